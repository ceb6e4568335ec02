"""Whether closed loops keep the constraints, and if not whether any control could; and the offset at set points."""

from dataclasses import asdict, dataclass

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...safety.certificate import Certificate
from ...safety.scenarios import from_starts, is_noisy
from ...safety.testbed import Failure
from ...simulation.excess import excess_of
from ...simulation.policies import with_memory
from ...simulation.rollouts import roll_out
from ...synthesis.task import Task
from ...transforms.extension.extended import ExtendedPlant
from ...transforms.extension.transform import StateExtension
from ..evidence import Evidence
from ..failures import examined, least_excesses, named
from ..finding import RARE_UNDER_NOISE, Findings, percent

_NEARLY_THE_LEAST = 1.25  # times the least excess; a law within this does about as well as any control
_WIDEN = "Relax the constraints, or start elsewhere."
_HORIZONS = 3  # after which a set point's offset is taken
_ALLOWED_OFFSET = 5e-3  # of the set points' range


@dataclass(frozen=True)
class Excess:
    """Over the constraints, as shares of their scales; `limits.excess` in the summary.

    Attributes:
        own: the largest from the initial state, on the full model.
        own_bound: that constraint, in words.
        own_least: the least that any control was seen to reach from there, if the law has any.
        starts: how many other initial conditions the certificate ran.
        worst: the largest from those.
        law_fails: from so many the law breaks a constraint needlessly.
        out_of_reach: from so many no control was found that keeps them.
    """

    own: float
    own_bound: str
    own_least: float
    starts: int
    worst: float
    law_fails: int
    out_of_reach: int
    on_full_model: bool


def _from_the_initial_state(evidence: Evidence, found: Findings) -> tuple[float, str, float]:
    """The excess on the plant itself without noise, that constraint in words, and the least excess of any control."""
    task = evidence.model.task
    problem = task.problem
    own, broken = task.comm.bcast(excess_of(task.plant, evidence.steady_run(evidence.model)))
    if not own:
        return 0.0, "", 0.0
    start = problem.initial_state[None]
    least = float(least_excesses(evidence, start, from_starts(problem, start))[0])
    if least:
        found.warnings.append(
            f"From initial_state no control was found that keeps the constraints: {broken}. The least excess is "
            f"{percent(least)} of a constraint's scale, and the controller's {percent(own)}. {_WIDEN}"
        )
    else:
        _require_another_law(task, f"from initial_state {broken}")
        found.warnings.append(
            f"The law breaks a constraint, though a control seems to exist that keeps it: {broken}. Leave law out, try "
            "another seed, or tighten that constraint."
        )
    return own, broken, least


def _require_another_law(task: Task, how_it_fails: str) -> None:
    """A Riccati law knows nothing of constraints. It is refused where its safeguard alone does not keep them."""
    if task.settings.law == "riccati":
        raise InputError(f"law = 'riccati' does not keep the constraints: {how_it_fails}. Leave law out.")


def _from_the_others(evidence: Evidence, certificate: Certificate, own: float, found: Findings) -> tuple[int, int]:
    """From how many starts the law breaks a constraint needlessly; and from how many no control keeps them."""
    problem = evidence.model.task.problem
    excesses = certificate.outcomes.excesses
    broken = np.flatnonzero(certificate.outcomes.failures == Failure.BREAKS_A_CONSTRAINT)
    if own:  # that has its own warning
        broken = broken[~certificate.are_from_the_initial_state[broken]]
    if not broken.size:
        return 0, 0
    worst = f"by up to {percent(excesses[broken].max())} of its scale"
    if is_noisy(problem) and certificate.is_random and len(broken) <= RARE_UNDER_NOISE * len(excesses):
        found.opening = "It keeps the constraints on most paths, but not on all"
        found.claims.append(f"Under the noise, {named(certificate, broken)} break a constraint, {worst}.")
        return len(broken), 0

    some = examined(broken)
    scenarios = certificate.scenarios[some]
    least = least_excesses(evidence, certificate.testbed.lift(scenarios.starts), scenarios)
    is_out_of_reach = least > 0
    is_needless = excesses[some] > _NEARLY_THE_LEAST * least + least.clip(max=_NEARLY_THE_LEAST - 1)

    def those(marked: Array) -> str:
        return named(certificate, broken if certificate.is_random else some[marked], marked.mean())

    if is_out_of_reach.any():
        found.warnings.append(
            f"From {those(is_out_of_reach)} no control was found that keeps the constraints. {_WIDEN}"
        )
    if is_needless.any():
        _require_another_law(evidence.model.task, f"it breaks them from {those(is_needless)}")
        advice = "Give more other_starts like them, or tighten the constraints."
        if is_noisy(problem) or certificate.through_sensors:
            advice = "Tighten the constraints, take shorter steps, or measure more of the state."
        found.warnings.append(f"From {those(is_needless)} the law breaks a constraint, {worst}. {advice}")
    if len(some) < len(broken) and not certificate.is_random:
        found.warnings.append(f"In all, a constraint is broken from {named(certificate, broken)}.")
    return round(is_needless.mean() * len(broken)), round(is_out_of_reach.mean() * len(broken))


def _add_excess(evidence: Evidence, record: dict, found: Findings) -> None:
    own, own_bound, own_least = _from_the_initial_state(evidence, found)
    certificate = evidence.certificate
    excess = Excess(own, own_bound, own_least, 0, 0.0, 0, 0, True)
    if certificate is not None:
        others = certificate.outcomes.excesses[0 if certificate.is_random else 1 :]
        law_fails, out_of_reach = _from_the_others(evidence, certificate, own, found)
        on_full_model = certificate.testbed.model is None
        worst = float(others.max(initial=0))
        excess = Excess(own, own_bound, own_least, len(others), worst, law_fails, out_of_reach, on_full_model)
        if evidence.model.task.problem.diffusion is not None:
            record["paths_exceeding"] = float(np.mean(certificate.outcomes.excesses > 0))
    record["excess"] = asdict(excess)
    if not found.claims:
        found.claims.append("The constraints are kept.")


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
    """For a plant with constraints, slew, set points or disturbances."""
    extension = evidence.route.transform(StateExtension)
    if extension is None:
        return None
    task = evidence.model.task
    plant = evidence.plant.task.plant
    baselines = evidence.baselines
    offset = _set_point_offset(evidence, extension.extended)
    record: dict = {
        "excess": None,
        "paths_exceeding": None,
        "lqr_excess": baselines.lqr and excess_of(plant, baselines.lqr)[0],
        "uncontrolled_excess": excess_of(plant, baselines.uncontrolled)[0],
        "set_point_offset": offset,
    }
    found = Findings("limits", task.plant_name, {"limits": record})
    if plant.problem.constraints is not None:
        _add_excess(evidence, record, found)
    if offset is not None and offset > _ALLOWED_OFFSET:
        found.warnings.append(
            f"At an end of set_point_range the output is still {percent(offset)} of that range off after {_HORIZONS} "
            "horizons. Lengthen the horizon, or narrow the range."
        )
    return found
