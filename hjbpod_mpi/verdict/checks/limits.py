"""Whether closed loops keep the state bounds, and if not whether any control could; and the offset at set points."""

from dataclasses import asdict, dataclass

import numpy as np

from ..._types import Array
from ...optimisation.discounted import holding_or_discounted_law
from ...optimisation.guesses import MOST_ITERATIONS, TOLERANCE, first_guesses, simple_policies
from ...optimisation.trajectories import optimise
from ...runtime.collective import dealt_out, on_root
from ...simulation.paths import paths
from ...simulation.plant import Plant
from ...simulation.policies import Policy, feedback, open_loop, with_memory
from ...simulation.rollouts import roll_out
from ...synthesis.task import Task
from ...transforms.extension.extended import ExtendedPlant
from ...transforms.extension.transform import StateExtension
from ..evidence import Evidence
from ..excess import ALLOWED_EXCESS, excess_of, excesses_of
from ..finding import Findings, percent

_MOST_STARTS = 96  # from which the bounds are checked
_STIFFER = (1, 10)  # times the design's penalty, in the search for the least excess
_NEARLY_THE_LEAST = 1.25  # times the least excess
_FEW_PATHS = 0.05  # the share on which a diffusion may push the state over a bound; no law can make it 0
_HORIZONS = 3  # after which a set point's offset is taken
_ALLOWED_OFFSET = 5e-3  # of the set points' range


@dataclass(frozen=True)
class Excess:
    """docs/limits.md defines each."""

    own: float
    own_bound: str
    own_least: float
    starts: int
    worst: float
    law_fails: int
    out_of_reach: int
    on_full_model: bool


def _least_excess(task: Task, extended: ExtendedPlant, law: Policy, starts: Array) -> Array:
    """That any control was seen to reach: under the penalty of the design, and then under a stiffer one."""
    first = Plant(extended.problem)
    local = on_root(task.comm, lambda: holding_or_discounted_law(first))

    def work(some: Array) -> Array:
        runs = first_guesses(first, [*simple_policies(first, local), law], starts[some])
        least = np.full(len(some), np.inf)
        for factor in _STIFFER:
            plant = Plant(extended.with_stiffness(factor * extended.stepper.stiffness).problem)
            runs = optimise(
                plant, roll_out(plant, open_loop(runs.controls), starts[some]), TOLERANCE, MOST_ITERATIONS
            ).runs
            least = np.minimum(least, extended.excess(runs))
        return least

    parts, order = dealt_out(task.comm, lambda some: work(some) if some.size else np.empty(0), len(starts))
    return np.concatenate(parts)[order]


def _other_starts(task: Task) -> Array:
    """The unseen ones, and those that were given. One that we made up has to keep the bounds itself."""
    problem = task.problem
    starts = task.family.unseen
    assert problem.state_bounds is not None
    if task.family.origin in ("drawn", "varied"):
        starts = starts[problem.state_bounds.excess(starts.T).max(axis=0) <= 0]
    return np.vstack([starts, problem.given_starts[1:]])[:_MOST_STARTS]


def _excesses_on_the_full_model(evidence: Evidence, starts: Array) -> Array:
    task = evidence.model.task
    law = feedback(evidence.model.design.controller)
    plant = task.plant.on_its_own().without_diffusion()
    parts, order = dealt_out(
        task.comm, lambda some: excesses_of(task.problem, paths(plant, law, starts[some])), len(starts)
    )
    return np.concatenate(parts)[order]


def _excess(evidence: Evidence, extension: StateExtension) -> Excess:
    """From the initial state and the others, without a diffusion."""
    task = evidence.model.task
    extended = extension.extended
    design = evidence.solved.design
    law = extended.policy_of(design.controller)
    others = _other_starts(task)
    starts = extension.inner_states(np.vstack([task.problem.initial_state, others]))
    if extended.extension.steady.lower.size and design.unseen is not None:
        starts = np.vstack([starts, design.unseen.starts])  # these have other set points and disturbances too
    found = task.comm.bcast(extended.excess(paths(evidence.solved.task.plant.without_diffusion(), law, starts)))
    on_full_model = extended.base.is_whole or task.plant.affords(len(others))
    if on_full_model and not extended.base.is_whole:
        found[1 : 1 + len(others)] = _excesses_on_the_full_model(evidence, others)
    found[0], own_bound = task.comm.bcast(excess_of(task.problem, evidence.steady_run(evidence.model)))

    broken = np.flatnonzero(found > ALLOWED_EXCESS)
    least = np.zeros(len(found))
    least[broken] = _least_excess(task, extended, law, starts[broken])
    is_out_of_reach = least > ALLOWED_EXCESS
    law_fails = found > np.where(is_out_of_reach, _NEARLY_THE_LEAST * least, 0) + ALLOWED_EXCESS
    return Excess(
        own=float(found[0]),
        own_bound=own_bound,
        own_least=float(least[0]),
        starts=len(found) - 1,
        worst=float(found[1:].max(initial=0)),
        law_fails=int(law_fails[1:].sum()),
        out_of_reach=int(is_out_of_reach[1:].sum()),
        on_full_model=on_full_model,
    )


def _add_excess(excess: Excess, are_given: bool, found: Findings) -> None:
    """Only starts that `are_given` by the user can be a fault."""
    widen = "Widen the limits, or start elsewhere."
    if excess.own_least > ALLOWED_EXCESS:
        found.warnings.append(
            f"From initial_state no control was found that keeps the state bounds: the least excess is "
            f"{percent(excess.own_least)} of a bound's range, and the controller's {percent(excess.own)}. {widen}"
        )
    elif excess.own > ALLOWED_EXCESS:
        found.warnings.append(
            f"The law breaks a state bound, though a control exists that keeps it: {excess.own_bound}, by "
            f"{percent(excess.own)} of its range. Leave law out, try another seed, or tighten that bound."
        )
    of_others = found.warnings if are_given else found.notes
    if excess.out_of_reach:
        of_others.append(
            f"From {excess.out_of_reach} of {excess.starts} other starts no control was found that keeps the state "
            f"bounds. {widen}"
        )
    if excess.law_fails:
        of_others.append(
            f"From {excess.law_fails} of {excess.starts} other starts the law breaks a state bound by more than it "
            f"need; the worst excess is {percent(excess.worst)} of a bound's range. Give more other_starts like them, "
            "or tighten the bounds."
        )
    most, where = (excess.own, " from initial_state") if found.notes else (max(excess.own, excess.worst), "")
    found.claims.append(f"The state bounds are kept to {percent(most)} of their range{where}.")


def _add_paths(excesses: Array, found: Findings) -> float:
    """Gives the share of a diffusion's paths that exceed a bound."""
    over = excesses > ALLOWED_EXCESS
    said = f"the state exceeds a bound on {over.sum()} of {len(over):,} paths"
    if over.mean() > _FEW_PATHS:
        found.warnings.append(
            f"Under the diffusion {said}, by up to {percent(excesses.max())} of its range. Tighten the bounds, take "
            "shorter steps, or widen the controls."
        )
    found.claims.append(f"That is without the diffusion; with it {said}.")
    return float(over.mean())


def _set_point_offset(evidence: Evidence, extended: ExtendedPlant) -> float | None:
    """The largest at rest, as a share of the range, for its two ends; on the full model if that is affordable."""
    task = evidence.model.task
    controller = evidence.model.design.controller
    points = task.problem.set_points
    if points is None or task.problem.ends:
        return None
    wanted = np.array([points.lower, points.upper])
    on_full_model = task.plant.affords(2 * _HORIZONS)
    plant = task.plant.on_its_own() if on_full_model else extended.base.plant
    lift = np.asarray if on_full_model else extended.base.lift
    law = with_memory(
        lambda _, y, before: controller(lift(y), previous=before, set_point=wanted), controller.first_control
    )
    runs = roll_out(plant.lengthened(_HORIZONS), law, np.tile(plant.problem.initial_state, (2, 1)))
    missed = (points.matrix @ lift(runs.states[-1]).T).T + points.offset - wanted
    offset = np.abs(missed).max() / (points.upper - points.lower).max() if np.all(runs.costs < np.inf) else np.inf
    return float(offset)


def check(evidence: Evidence) -> Findings | None:
    """For a plant with state bounds, slew, set points or disturbances."""
    extension = evidence.route.transform(StateExtension)
    if extension is None:
        return None
    task = evidence.model.task
    problem = evidence.plant.task.problem
    baselines = evidence.baselines
    offset = _set_point_offset(evidence, extension.extended)
    record: dict = {
        "excess": None,
        "paths_exceeding": None,
        "lqr_excess": baselines.lqr and excess_of(problem, baselines.lqr)[0],
        "uncontrolled_excess": excess_of(problem, baselines.uncontrolled)[0],
        "set_point_offset": offset,
    }
    found = Findings("limits", task.plant_name, {"limits": record})
    if problem.state_bounds is not None:
        excess = _excess(evidence, extension)
        record["excess"] = asdict(excess)
        _add_excess(excess, task.problem.has_family, found)
    if problem.state_bounds is not None and evidence.expectations:
        record["paths_exceeding"] = _add_paths(evidence.expectations["controller"].excesses, found)
    if offset is not None and offset > _ALLOWED_OFFSET:
        found.warnings.append(
            f"At an end of set_point_range the output is still {percent(offset)} of that range off after {_HORIZONS} "
            "horizons. Lengthen the horizon, or narrow the range."
        )
    return found
