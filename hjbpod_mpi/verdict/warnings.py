"""Say in plain words what is wrong with a controller, and what to change."""

import numpy as np

from ..optimisation.training import Training
from ..problem.controls import ControlList
from .checks import MISPREDICTED, POOR_GAP, negligible_cost
from .continuous import WARNED_LOSS, ContinuousCheck
from .evidence import Evidence
from .sensors import sensor_warnings
from .settling import settling_notes, settling_warnings, unreachable

_MUCH_MISSED = 0.3  # of a state or an unstable mode
_TABLE_MISPREDICTED = 0.25  # for a grid that the user chose; a smaller error stands in the headline


def _from_other_starts(found: Evidence) -> list[str]:
    """Only starts that the user gave can be a fault; the headline speaks of the others."""
    unseen, advice, warnings = found.unseen, found.design.advice, []
    if not found.problem.has_family:
        return []
    given = unseen if unseen and unseen.origin != "drawn" else None
    gaps = [*found.design.surrogate_gaps[1:], *(given.gaps if given else [])]
    if poor := [gap for gap in gaps if gap > POOR_GAP]:
        worst = "blows up" if max(poor) == np.inf else f"costs {max(poor):.1%} more"
        warnings.append(
            f"From {len(poor)} of {len(gaps)} other_starts it is more than {POOR_GAP:.0%} above the "
            f"optimum; at worst it {worst}. {advice.poor}"
        )
    if given and (error := given.median_value_error or 0) > MISPREDICTED:
        warnings.append(f"From half of the unseen starts the value is {error:.0%} off, or more. {advice.value}")
    return warnings


def _faults(found: Evidence) -> list[str]:
    """What is wrong with the cost."""
    problem, checks, baselines, faults = found.problem, found.checks, found.baselines, []
    cost, own = checks.realised_cost, (found.design.surrogate_gaps or (0.0,))[0]
    if cost == np.inf:
        return ["the plant blows up under it"]
    margin = POOR_GAP * abs(cost) + negligible_cost(problem)
    if checks.gap_is_large and checks.listed_gap is not None and not checks.horizon_explains_gap:
        faults.append(f"it costs {checks.listed_gap:.1%} more than a run with the same list of controls")
    elif checks.gap_is_large and not checks.horizon_explains_gap:
        faults.append(f"it costs {checks.gap:.1%} more than the open-loop optimum")
    elif (found.long_run.gap or 0) > POOR_GAP and not isinstance(problem.controls, ControlList):
        faults.append(f"beyond the horizon it comes to cost {found.long_run.gap:.1%} more than the open-loop optimum")
    elif baselines.optimum is None and own > POOR_GAP:
        faults.append(f"on the surrogate model it costs {own:.1%} more than the optimum")
    if found.long_run.behaviour.settles and not checks.settles:
        faults.append(f"the state does not settle at the target (it ends {checks.final_distance:.3g} from it)")
    if checks.horizon_explains_gap or not checks.settles:  # the others, too, may be cheap only up to the horizon
        return faults
    if baselines.lqr is not None and cost > baselines.lqr.cost + margin:
        faults.append("clipped LQR does better")
    if cost > baselines.uncontrolled.cost + margin and not problem.rest_control.any():
        faults.append("no control at all does better")
    return faults


def _causes(found: Evidence) -> list[str]:
    """Signs that the reduced problem does not stand for the plant."""
    checks, advice, causes = found.checks, found.design.advice, []
    if (checks.unstable_mode_missed or 0) > _MUCH_MISSED and not checks.settles:
        causes.append(
            f"The basis misses {checks.unstable_mode_missed:.0%} of an unstable mode, so the controller "
            f"cannot see it grow. {advice.basis}"
        )
    if checks.projection_error > _MUCH_MISSED:
        causes.append(f"The basis misses up to {checks.projection_error:.0%} of the closed-loop state. {advice.basis}")
    if checks.steps_outside_box:
        causes.append(
            f"The state is outside what the law was built for during {checks.steps_outside_box} steps, where the "
            f"control is a guess. {advice.outside}"
        )
    return causes


def _misprediction(found: Evidence) -> str:
    realised = found.checks.cost_for_all_time
    value = realised + abs(realised) * (found.checks.value_error or 0)
    return f"The value predicts a cost of {value:.4g}, but the plant pays {realised:.4g}. {found.design.advice.value}"


def _of_the_cost(found: Evidence) -> list[str]:
    """Causes are named only if the outcome is poor or cannot be checked: a near-optimal cost outweighs them."""
    checks, optimum, advice = found.checks, found.baselines.optimum, found.design.advice
    faults, warnings = _faults(found), []
    if faults:
        warnings.append(f"The controller is poor: {'; '.join(faults)}. {advice.poor}")
    elif checks.horizon_explains_gap and checks.settles:
        warnings.append(
            f"The horizon is too short to judge the controller. Its gap of {checks.gap:.1%} comes from the optimum "
            "neglecting what follows the horizon. Lengthen the horizon."
        )
    if faults or optimum is None:
        warnings += _causes(found)
    if abs(checks.value_error or 0) > (_TABLE_MISPREDICTED if found.design.value_is_as_asked else MISPREDICTED):
        warnings.append(_misprediction(found))
    if optimum is not None and not optimum.converged and checks.settles:
        warnings.append(
            "The open-loop optimiser did not converge, so the true gap may be larger than the one given. "
            "A smooth cost, a positive control_weight or a smaller time step helps it."
        )
    return warnings


def _on_the_continuous_plant(continuous: ContinuousCheck | None) -> str:
    if continuous is None or continuous.cost == np.inf:
        return "it blows up" * (continuous is not None)
    if (continuous.loss or 0) > WARNED_LOSS:
        return f"it pays {continuous.cost:.4g}, and loses up to {continuous.loss:.1%} against the optimum"
    return f"it pays {continuous.cost:.4g}" if continuous.cost_is_misleading else ""


def coarse_steps(found: Evidence) -> list[str]:
    own, other = (_on_the_continuous_plant(check) for check in (found.continuous, found.continuous.other_starts))
    outcome = own or f"from one of other_starts {other}"
    return [
        f"The controller was designed and judged on {found.problem.stepping} steps, where it pays "
        f"{found.run.cost:.4g}. On the continuous plant {outcome}. Use stepping = 'accurate', or a smaller time step."
    ] * bool(own or other)


def warnings_for(found: Evidence) -> list[str]:
    # An optimal law cannot be poor, and no setting mends a plant that cannot be held.
    beyond_mending = found.design.is_optimal or (unreachable(found) and found.problem.model.is_linear)
    of_the_cost = [] if beyond_mending else _of_the_cost(found) + _from_other_starts(found)
    of_the_input = found.problem.cost.warnings
    return [
        *of_the_input,
        *settling_warnings(found),
        *found.design.warnings,
        *of_the_cost,
        *coarse_steps(found),
        *sensor_warnings(found.sensors),
    ]


def notes_for(found: Evidence, training: Training | None) -> list[str]:
    """What the user should know, though nothing is wrong."""
    notes = [*found.problem.notes, *found.design.notes, *settling_notes(found)]
    if found.design.value_is_as_asked and MISPREDICTED < abs(found.checks.value_error or 0) <= _TABLE_MISPREDICTED:
        notes.append(_misprediction(found))
    if found.design.is_optimal and found.checks.gap_is_large:
        notes.append(
            "The gap is no fault: the open-loop optimum ignores what follows the horizon, and the law does not."
        )
    if training is not None and not training.faithful:
        notes.append(
            f"The best surrogate, of {training.surrogate.problem.model.size} unknowns, still differs from "
            f"the model by {training.mismatch:.1%} in cost, so the gaps on it are rough."
        )
    return notes
