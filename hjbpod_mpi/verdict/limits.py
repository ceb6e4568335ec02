"""Whether closed loops keep the state bounds, and if not whether any control could; and the offset at set points."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..additions.extended import ExtendedPlant
from ..controller.feedback import Controller
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.family import Family
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE, first_guesses, simple_policies
from ..optimisation.trajectories import optimise
from ..problem.problem import Problem
from ..runtime.collective import dealt_out, on_root
from ..runtime.histories import by_parts
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy, feedback, open_loop, with_memory
from ..simulation.rollouts import roll_out
from ..synthesis.task import Task
from .checks import ALLOWED_EXCESS
from .headline import percent

_MOST_STARTS, _STIFFER = 96, (1, 10)
_NEARLY_THE_LEAST = 1.25  # times the least excess
_HORIZONS, _ALLOWED_OFFSET = 3, 5e-3  # the second of the set points' range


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


def excess_of(problem: Problem, run: Trajectory) -> tuple[float, str]:
    """The largest, as a share of its bound's range; and that bound in words."""
    if problem.state_bounds is None or len(run.states) < 2:
        return 0.0, ""
    bounds = problem.state_bounds
    shares = by_parts(lambda states: bounds.excess(states.T).max(axis=0), run.states[1:])
    largest = max(float(shares.max()), 0.0) if run.cost < np.inf else np.inf
    return largest, bounds.broken_by(run.states[1 + shares.argmax()])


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


def _other_starts(task: Task, family: Family) -> Array:
    """The unseen ones, and those that were given. One that we made up has to keep the bounds itself."""
    problem, starts = task.problem, family.unseen
    assert problem.state_bounds is not None
    if family.origin in ("drawn", "varied"):
        starts = starts[problem.state_bounds.excess(starts.T).max(axis=0) <= 0]
    return np.vstack([starts, problem.given_starts[1:]])[:_MOST_STARTS]


def excess_from_all(
    task: Task, family: Family, extended: ExtendedPlant, controller: Controller, run: Trajectory, inner_starts: Array
) -> Excess | None:
    """`inner_starts` are unseen ones of the extended problem, which also have other set points and disturbances."""
    problem, extension, bounds = task.problem, extended.extension, task.problem.state_bounds
    if bounds is None:
        return None
    law, others = extended.policy_of(controller), _other_starts(task, family)
    starts = extension.extended(
        np.vstack([problem.initial_state, others]), extension.first_control, extension.parameters(None, None)
    )
    starts = np.vstack([starts, inner_starts]) if extension.steady.lower.size else starts
    found = task.comm.bcast(extended.excess(roll_out(Plant(extended.problem), law, starts)))
    if (on_full_model := extended.base.is_whole or task.plant.affords(len(others))) and not extended.base.is_whole:

        def work(some: Array) -> Array:
            runs = roll_out(task.plant.on_its_own(), feedback(controller), others[some])
            return np.array([excess_of(problem, runs.trajectory(k, problem.times))[0] for k in range(len(runs))])

        parts, order = dealt_out(task.comm, work, len(others))
        found[1 : 1 + len(others)] = np.concatenate(parts)[order]
    found[0], named = task.comm.bcast(excess_of(problem, run))
    broken, least = np.flatnonzero(found > ALLOWED_EXCESS), np.zeros(len(found))
    least[broken] = _least_excess(task, extended, law, starts[broken])
    law_fails = found > _NEARLY_THE_LEAST * least * (least > ALLOWED_EXCESS) + ALLOWED_EXCESS
    counts = int(law_fails[1:].sum()), int(np.sum(least[1:] > ALLOWED_EXCESS))
    return Excess(
        float(found[0]), named, float(least[0]), len(found) - 1, float(found[1:].max(initial=0)), *counts, on_full_model
    )


def excess_warnings(found: Excess | None, are_given: bool) -> tuple[list[str], list[str]]:
    """And notes. Only starts that `are_given` by the user can be a fault."""
    if found is None:
        return [], []
    own, others, widen = [], [], "Widen the limits, or start elsewhere."
    if found.own_least > ALLOWED_EXCESS:
        own.append(
            f"From initial_state no control was found that keeps the state bounds: the least excess is "
            f"{percent(found.own_least)} of a bound's range, and the controller's {percent(found.own)}. {widen}"
        )
    elif found.own > ALLOWED_EXCESS:
        own.append(
            f"The law breaks a state bound, though a control exists that keeps it: {found.own_bound}, by "
            f"{percent(found.own)} of its range. Leave law out, try another seed, or tighten that bound."
        )
    if found.out_of_reach:
        others.append(
            f"From {found.out_of_reach} of {found.starts} other starts no control was found that keeps the state "
            f"bounds. {widen}"
        )
    if found.law_fails:
        others.append(
            f"From {found.law_fails} of {found.starts} other starts the law breaks a state bound by more than it "
            f"need; the worst excess is {percent(found.worst)} of a bound's range. Give more other_starts like them, "
            "or tighten the bounds."
        )
    return (own + others, []) if are_given else (own, others)


def set_point_offset(task: Task, extended: ExtendedPlant, controller: Controller) -> float | None:
    """The largest at rest, as a share of the range, for its two ends; on the full model if that is affordable."""
    if (points := task.problem.set_points) is None:
        return None
    base, wanted = extended.base, np.array([points.lower, points.upper])
    plant, lift = (
        (task.plant.on_its_own(), np.asarray) if task.plant.affords(2 * _HORIZONS) else (base.plant, base.lift)
    )
    law = with_memory(
        lambda _, y, before: controller(lift(y), previous=before, set_point=wanted), controller.first_control
    )
    runs = roll_out(plant.lengthened(_HORIZONS), law, np.tile(plant.problem.initial_state, (2, 1)))
    missed = (points.matrix @ lift(runs.states[-1]).T).T + points.offset - wanted
    offset = np.abs(missed).max() / (points.upper - points.lower).max() if np.all(runs.costs < np.inf) else np.inf
    return task.comm.bcast(float(offset))


def offset_warnings(offset: float | None) -> list[str]:
    if offset is None or offset <= _ALLOWED_OFFSET:
        return []
    return [
        f"At an end of set_point_range the output is still {percent(offset)} of that range off after {_HORIZONS} "
        "horizons. Lengthen the horizon, or narrow the range."
    ]
