"""Say in plain words what is wrong with a controller, and what to change."""

import numpy as np

from ..optimisation.groundwork import Groundwork
from ..problem.controls import ControlList
from ..problem.model import Model
from ..problem.problem import Problem
from ..reduction.growth import describe_unreachable, least_growth
from ..simulation.plant import Trajectory
from ..synthesis.task import Advice, Design
from .baselines import Baselines
from .checks import POOR_GAP, Checks, comes_to_rest
from .continuous import WARNED_LOSS, ContinuousCheck
from .unseen import UnseenGaps

_POOR_GAP_FROM_OTHERS = 2 * POOR_GAP
_MUCH_MISSED = 0.3  # of a state or an unstable mode
_MISPREDICTED = 0.25  # of the cost


def _from_other_starts(problem: Problem, design: Design, unseen: UnseenGaps | None) -> list[str]:
    """Only starts that the user gave can be a fault; the summary has the others."""
    gaps = [*design.surrogate_gaps[1:], *(unseen.gaps if unseen and unseen.origin != "drawn" else [])]
    poor = [gap for gap in gaps if gap > _POOR_GAP_FROM_OTHERS]
    if not poor or not problem.has_family or isinstance(problem.controls, ControlList):
        return []
    worst = "blows up" if max(poor) == np.inf else f"costs {max(poor):.1%} more"
    return [
        f"From {len(poor)} of {len(gaps)} other_starts it is more than {_POOR_GAP_FROM_OTHERS:.0%} above the "
        f"optimum; at worst it {worst}. {design.advice.poor}"
    ]


def _on_the_surrogate(problem: Problem, design: Design, baselines: Baselines) -> list[str]:
    """Stands in for the gap where the full model has no optimum. A list is not expected to reach that of its box."""
    own = (design.surrogate_gaps or (0.0,))[0]
    if baselines.optimum is not None or own <= POOR_GAP or isinstance(problem.controls, ControlList):
        return []
    return [f"On the surrogate model the controller costs {own:.1%} more than the optimum. {design.advice.poor}"]


def _faults(problem: Problem, checks: Checks, baselines: Baselines) -> list[str]:
    """What is wrong with the outcome."""
    cost, found = checks.realised_cost, []
    if cost == np.inf:
        return ["the plant blows up under it"]
    # The optimum may use any control between the listed ones, so a list is not expected to reach it.
    if checks.gap_is_large and not checks.horizon_explains_gap and not isinstance(problem.controls, ControlList):
        found.append(f"it costs {checks.gap:.1%} more than the open-loop optimum")
    if baselines.lqr is not None and cost > baselines.lqr.cost + POOR_GAP * abs(cost):
        found.append("clipped LQR does better")
    if cost > baselines.uncontrolled.cost + POOR_GAP * abs(cost) and not problem.rest_control.any():
        found.append("no control at all does better")
    if not checks.settles and (baselines.optimum is not None or found):
        found.append(f"the state does not settle (it ends {checks.final_distance:.3g} from the target)")
    return found


def _mispredicts(checks: Checks) -> bool:
    return abs(checks.predicted_cost - checks.realised_cost) > _MISPREDICTED * abs(checks.realised_cost)


def _misprediction(checks: Checks) -> str:
    return f"The value predicts a cost of {checks.predicted_cost:.4g}, but the plant pays {checks.realised_cost:.4g}."


def _causes(checks: Checks, advice: Advice) -> list[str]:
    """Signs that the reduced problem does not stand for the plant."""
    found = []
    if (checks.unstable_mode_missed or 0) > _MUCH_MISSED and not checks.settles:
        found.append(
            f"The basis misses {checks.unstable_mode_missed:.0%} of an unstable mode, so the controller "
            f"cannot see it grow. {advice.basis}"
        )
    if checks.projection_error > _MUCH_MISSED:
        found.append(f"The basis misses up to {checks.projection_error:.0%} of the closed-loop state. {advice.basis}")
    if checks.steps_outside_box:
        found.append(
            f"The state is outside what the law was built for during {checks.steps_outside_box} steps, where the "
            f"control is a guess. {advice.outside}"
        )
    if _mispredicts(checks):
        found.append(f"{_misprediction(checks)} {advice.value}")
    return found


def _unreachable(problem: Problem, run: Trajectory, baselines: Baselines) -> list[str]:
    """Inputs may hold a nonlinear model in ways that its linearisation does not show."""
    is_bilinear = isinstance(problem.model, Model) and problem.model.couplings
    proven = problem.model.is_linear or not (is_bilinear or comes_to_rest(problem, run))
    return [describe_unreachable(baselines.unreachable_rates)] if baselines.unreachable_rates and proven else []


def _coarse_steps(problem: Problem, continuous: ContinuousCheck, stepped_cost: float) -> list[str]:
    if continuous.cost == np.inf:
        outcome = "it blows up"
    elif (continuous.loss or 0) > WARNED_LOSS:
        outcome = f"it pays {continuous.cost:.4g}, and loses up to {continuous.loss:.1%} against the optimum"
    elif continuous.cost_is_misleading:
        outcome = f"it pays {continuous.cost:.4g}"
    else:
        return []
    return [
        f"The controller was designed and judged on {problem.stepping} steps, where it pays {stepped_cost:.4g}. On the "
        f"continuous plant {outcome}. Use stepping = 'accurate', or a smaller time step."
    ]


def notes_for(design: Design, groundwork: Groundwork, checks: Checks, warned: bool) -> list[str]:
    """What the user should know, though nothing is wrong."""
    notes = list(design.notes)
    if (
        design.is_optimal
        and (local := groundwork.riccati)
        and local.growth > least_growth(groundwork.largest_model.problem)
    ):
        notes.append(
            f"The optimal law lets a mode grow at the rate {local.growth:.3g}, since the cost ignores it or the "
            "discount outweighs it. To have it stabilised, give it weight or lower the discount."
        )
    if design.is_optimal and checks.gap_is_large:
        notes.append(
            "The gap is no fault: the open-loop optimum ignores what follows the horizon, and the law does not."
        )
    if not warned and not design.is_optimal and _mispredicts(checks):
        notes.append(f"{_misprediction(checks)} {design.advice.value}")
    if groundwork.is_trained and not groundwork.training.faithful:
        notes.append(
            f"The best surrogate, of {groundwork.training.surrogate.problem.model.size} unknowns, still differs from "
            f"the model by {groundwork.training.mismatch:.1%} in cost, so the gaps on it are rough."
        )
    return notes


def warnings_for(
    problem: Problem,
    design: Design,
    run: Trajectory,
    checks: Checks,
    baselines: Baselines,
    continuous: ContinuousCheck,
    unseen: UnseenGaps | None,
) -> list[str]:
    unreachable = _unreachable(problem, run, baselines)
    # An optimal law cannot be poor, and no setting mends a plant that cannot be held.
    settled = design.is_optimal or (unreachable and problem.model.is_linear)
    outcome = (
        []
        if settled
        else _of_the_outcome(problem, design, checks, baselines) + _from_other_starts(problem, design, unseen)
    )
    return [*unreachable, *design.warnings, *outcome, *_coarse_steps(problem, continuous, checks.realised_cost)]


def _of_the_outcome(problem: Problem, design: Design, checks: Checks, baselines: Baselines) -> list[str]:
    """Causes are named only if the outcome is poor or cannot be checked: a near-optimal cost outweighs them."""
    faults, warnings = _faults(problem, checks, baselines), _on_the_surrogate(problem, design, baselines)
    if faults:
        warnings.append(f"The controller is poor: {'; '.join(faults)}. {design.advice.poor}")
    elif checks.horizon_explains_gap:
        warnings.append(
            f"The horizon is too short to judge the controller. Its gap of {checks.gap:.1%} comes from the optimum "
            "neglecting what follows the horizon. Lengthen the horizon."
        )
    elif not checks.settles:
        warnings.append(
            f"The state ends {checks.final_distance:.3g} from the target, and no optimum is known to tell whether that "
            "can be bettered. Lengthen the horizon, widen the controls, or lower control_weight."
        )
    if faults or baselines.optimum is None:
        warnings += _causes(checks, design.advice)
    if baselines.optimum is not None and not baselines.optimum.converged:
        warnings.append(
            "The open-loop optimiser did not converge, so the true gap may be larger than the one given. "
            "A smooth cost, a positive control_weight or a smaller time step helps it."
        )
    return warnings
