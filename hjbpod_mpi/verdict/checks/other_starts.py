"""How the controller does from other initial conditions: those kept out of training, and those that the user gave."""

from dataclasses import asdict, dataclass, field

import numpy as np

from ..._types import Array
from ...optimisation.gap import gap
from ...synthesis.closed_loops import costs_of
from ...synthesis.design import Unseen
from ...synthesis.task import PLANT
from ...synthesis.trial import Outcome
from ..evidence import Evidence
from ..finding import MISPREDICTED, POOR_GAP, Findings, percent
from ..long_run import behaviours_of, total_cost
from ..sampling import sample_paths
from ..simulator_trial import SimulatorTrial
from .settling import more_authority, shown
from .suboptimality import is_beyond_mending
from .value import last_step_costs

_MOST_NAMED = 8  # rows of `other_starts` in one warning
_MOST_SHOWN_ENTRIES = 4  # of a row that is printed


@dataclass(frozen=True)
class UnseenGaps:
    """docs/results.md defines each. Starts from which nothing finite was found are only counted."""

    origin: str
    on_full_model: bool
    starts: int
    unsettled: int
    holds_from: int
    unrecoverable: int = 0
    out_of_reach: int = 0
    gaps: list[float] = field(default_factory=list)
    median_gap: float | None = None
    worst_gap: float | None = None
    lqr_gaps: list[float] = field(default_factory=list)
    lqr_median_gap: float | None = None
    lqr_worst_gap: float | None = None
    median_value_error: float | None = None
    worst_value_error: float | None = None


def _gap_fields(gaps: Array, prefix: str = "") -> dict:
    if not gaps.size:
        return {}
    fields = {"gaps": gaps.tolist(), "median_gap": float(np.median(gaps)), "worst_gap": float(gaps.max())}
    return {prefix + name: figure for name, figure in fields.items()}


def _outcomes(evidence: Evidence, starts: Array) -> tuple[Array, Array]:
    """For each start: whether the run settles, or ends as it should; and its cost for all time, NaN if unknown."""
    level = evidence.solved
    problem = evidence.solved.task.problem
    if problem.ends:
        sample = sample_paths(level, level.policy(), starts)
        succeeds = (sample.costs < np.inf) & ~(sample.missed & (problem.terminal_cost is None))
        totals = sample.costs + sample.beyond
    else:
        behaviours = behaviours_of(level.task, evidence.route.models.training, level.design, starts)
        succeeds = np.array([behaviour.settles for behaviour in behaviours])
        totals = np.array([total_cost(level.task, level.design, one) if one.settles else np.nan for one in behaviours])
    # One path says little of an expectation.
    return succeeds, np.where(succeeds & (problem.diffusion is None), totals, np.nan)


def _value_errors(evidence: Evidence, starts: Array, totals: Array) -> dict:
    """At the starts that the controller claims."""
    controller = evidence.solved.design.controller
    problem = evidence.solved.task.problem
    known = np.isfinite(totals) & controller.contains(starts, time=0)
    if not known.any():
        return {}
    values = controller.value(starts[known], time=0)
    slack = last_step_costs(problem, starts[known])
    errors = np.abs(gap(np.clip(totals[known], values - slack, values + slack), totals[known]))
    return {"median_value_error": float(np.median(errors)), "worst_value_error": float(errors.max())}


def _on_the_solved_plant(evidence: Evidence, unseen: Unseen) -> UnseenGaps | None:
    task = evidence.solved.task
    training = evidence.route.models.training
    lqr_law = evidence.solved_baselines.lqr_law
    if training is None or (unseen.least is not None and not np.any(unseen.least < np.inf)):
        return None
    succeeds, totals = _outcomes(evidence, unseen.starts)
    fields = _value_errors(evidence, unseen.starts, totals)
    is_good = succeeds.copy()
    if unseen.least is not None:
        least = unseen.least
        if lqr_law is not None:
            lqr_costs = costs_of(task, training, lqr_law, unseen.starts, training.terminal)
            least = np.minimum(least, lqr_costs)
            fields |= _gap_fields(Outcome(lqr_costs, least).gaps, "lqr_")
        outcome = Outcome(unseen.costs, least)
        is_near_optimal = np.zeros(len(least), bool)
        is_near_optimal[outcome.recoverable] = outcome.gaps <= POOR_GAP
        is_good &= is_near_optimal
        unrecoverable = int(np.sum(~outcome.recoverable))
        fields |= _gap_fields(outcome.gaps)
        fields |= {
            "unrecoverable": unrecoverable,
            "out_of_reach": unrecoverable + int(np.sum(is_near_optimal & ~succeeds)),
        }
    on_full_model = unseen.on_full_model and task.plant_name == PLANT
    return UnseenGaps(unseen.origin, on_full_model, len(succeeds), int(np.sum(~succeeds)), int(is_good.sum()), **fields)


def _on_the_simulator(trial: SimulatorTrial, origin: str) -> UnseenGaps:
    gaps = trial.gaps[1:]
    is_astray = np.isin(np.arange(1, 1 + len(gaps)), trial.astray)
    holds_from = int(np.sum(~is_astray & (gaps <= POOR_GAP)))
    return UnseenGaps(origin, True, len(gaps), int(is_astray.sum()), holds_from, **_gap_fields(gaps))


def _failure(evidence: Evidence) -> str:
    """What happens from a start that fails."""
    problem = evidence.solved.task.problem
    if problem.terminal_cost is not None:
        return "the plant blows up"
    return "the target set is not reached by the horizon" if problem.ends else "the state does not settle"


def _named(starts: Array, rows: list[int]) -> str:
    is_short = starts.shape[1] <= _MOST_SHOWN_ENTRIES
    names = [f"row {row + 1} {shown(starts[row])}" if is_short else f"row {row + 1}" for row in rows[:_MOST_NAMED]]
    if len(rows) > _MOST_NAMED:
        names.append("...")
    return f"{len(rows)} of other_starts ({', '.join(names)})"


def _failing_starts(evidence: Evidence, unseen: UnseenGaps | None) -> list[str]:
    """Warnings of the user's starts from which the loop fails. Each row of a list is run."""
    task = evidence.solved.task
    design = evidence.solved.design
    training = evidence.route.models.training
    starts = task.problem.other_starts
    advice = more_authority(task.problem)
    if starts is None:
        count = max(len(design.lost_starts), unseen.unsettled if unseen else 0)
        return [f"From {count} of the starts that other_starts drew, {_failure(evidence)}. {advice}."] if count else []
    if design.is_optimal or not (training or task.plant.affords(len(starts))):
        return []
    failing = np.flatnonzero(~_outcomes(evidence, starts)[0]).tolist()
    hopeless = [row for row in failing if any(np.array_equal(starts[row], lost) for lost in design.lost_starts)]
    others = [row for row in failing if row not in hopeless]
    as_given = evidence.model.task.problem.given_starts[1:]
    warnings = []
    if hopeless:
        warnings.append(
            f"No control was found that keeps the model finite from {_named(as_given, hopeless)}. {advice}."
        )
    if others and task.problem.ends:
        warnings.append(f"From {_named(as_given, others)} {_failure(evidence)}. {advice}.")
    elif others and evidence.settles:  # otherwise the loop from the initial state has said it all
        warnings.append(f"The state does not settle from {_named(as_given, others)}. {advice}, or lower the discount.")
    return warnings


def _costly_starts(evidence: Evidence, unseen: UnseenGaps | None) -> list[str]:
    """Warnings of the user's starts from which the cost or the value is far off."""
    design = evidence.solved.design
    warnings = []
    given = unseen if unseen and unseen.origin != "drawn" else None
    gaps = [*design.surrogate_gaps[1:], *(given.gaps if given else [])]
    poor = [one for one in gaps if one > POOR_GAP]
    if poor:
        worst = "blows up" if max(poor) == np.inf else f"costs {max(poor):.1%} more"
        warnings.append(
            f"From {len(poor)} of {len(gaps)} other_starts it is more than {POOR_GAP:.0%} above the optimum; at worst "
            f"it {worst}. {design.advice.poor}"
        )
    if given and (given.median_value_error or 0) > MISPREDICTED:
        error = f"{given.median_value_error:.0%}"
        warnings.append(f"From half of the unseen starts the value is {error} off, or more. {design.advice.value}")
    return warnings


def _add_claims(evidence: Evidence, unseen: UnseenGaps, found: Findings) -> None:
    problem = evidence.plant.task.problem
    count = unseen.starts
    succeeds = "settles"
    if problem.ends:
        succeeds = "arrives" if problem.terminal_cost is None else "stays finite"
    worst = "infinite" if unseen.worst_gap == np.inf else percent(max(unseen.worst_gap or 0, 0))
    if unseen.holds_from == count:
        found.claims.append(
            f"From all {count} unseen starts it {succeeds}"
            + (f", at worst {worst} above the best found." if unseen.gaps else ".")
        )
    else:
        which = "further starts, drawn round the given ones," if unseen.origin == "drawn" else "unseen starts"
        within = f" within {100 * POOR_GAP:g} % of the best found" if unseen.gaps else ""
        how_far = f" (worst gap {worst})" if unseen.gaps else ""
        found.claims.append(f"Of {count} {which} it {succeeds}{within} from only {unseen.holds_from}{how_far}.")
        if unseen.out_of_reach:
            found.claims.append(f"From {unseen.out_of_reach} no control was found that holds the state.")
        if unseen.holds_from + unseen.out_of_reach < count:
            found.claims.append("Add those that matter to other_starts.")
    value_error = unseen.worst_value_error or 0
    if value_error > MISPREDICTED:
        found.claims.append(f"From those its value is up to {100 * value_error:.0f} % off.")
    if unseen.holds_from < count or value_error > MISPREDICTED:
        given = "the given starts" if problem.has_family else "the initial state"
        found.opening = f"It holds from {given}, but not from all others"


def check(evidence: Evidence) -> Findings:
    """Only starts that the user gave can be a fault. The headline speaks of those that were made up."""
    design = evidence.solved.design
    trial = evidence.simulator_trial
    unseen = design.unseen and _on_the_solved_plant(evidence, design.unseen)
    found = Findings("other_starts", evidence.model.task.plant_name)
    if evidence.solved.task.problem.has_family:
        found.warnings += _failing_starts(evidence, unseen)
        found.warnings += [] if is_beyond_mending(evidence) else _costly_starts(evidence, unseen)
    if trial is not None and trial.gaps.size > 1 and evidence.exploration:
        unseen = _on_the_simulator(trial, evidence.exploration.origin)
    if unseen is None:
        if not design.is_optimal_on_surrogate:
            found.unchecked.append("starts kept out of training")
        return found
    found.figures["unseen_starts"] = asdict(unseen)
    _add_claims(evidence, unseen, found)
    if not unseen.on_full_model:
        where = "surrogate" if evidence.identification is None else "learnt model"
        found.unchecked.append(f"starts kept out of training (only on the {where})")
    return found
