"""Whether the closed loop comes to rest at its target, and if not, why. A diffusion is left out for this."""

import numpy as np

from ..._types import Array
from ...problem.cost import QuadraticCost
from ...problem.model import Model
from ...problem.problem import Problem
from ...problem.steady import holding_control
from ...reduction.growth import describe_unreachable, least_growth
from ...simulation.asymptotics import NEAR, Ending, ends_much_nearer, lengths
from ..distances import final_distance
from ..evidence import Evidence
from ..failures import shown
from ..finding import POOR_GAP, Findings
from ..long_run import LONG_TAIL, LongRun

_MOSTLY = 0.5  # of the steps


def more_authority(problem: Problem) -> str:
    """How to give the inputs more effect on the state, as the beginning of a sentence."""
    is_bounded = np.isfinite([problem.controls.lower, problem.controls.upper]).any()
    return "Widen the bounds" if is_bounded else "Move or add an actuator"


def unreachable_modes(evidence: Evidence) -> str | None:
    """Words on the growing modes that no input moves. Inputs may stabilise a nonlinear model in other ways."""
    model = evidence.solved.task.problem.model
    rates = evidence.solved_baselines.unreachable_rates
    long_run = evidence.long_run
    if not rates or long_run is None:
        return None
    is_stabilised = long_run.behaviour.ending == Ending.AT_TARGET and not long_run.growth
    is_bilinear = isinstance(model, Model) and bool(model.couplings)
    return describe_unreachable(rates) if model.is_linear or not (is_bilinear or is_stabilised) else None


def _lets_a_mode_grow(evidence: Evidence) -> str | None:
    linearisation = evidence.route.models.linearisation
    riccati = linearisation.riccati if linearisation else None
    if riccati is None or riccati.instability or evidence.solved_baselines.unreachable_rates:
        return None
    if riccati.growth <= least_growth(evidence.solved.task.problem):
        return None
    return (
        f"The optimal law lets a mode grow at the rate {riccati.growth:.3g}, since the cost ignores it or the "
        "discount outweighs it. To have it stabilised, give it weight or lower the discount."
    )


def _cause(evidence: Evidence, long_run: LongRun) -> str:
    """Of a state that diverges or keeps moving."""
    design = evidence.solved.design
    run = evidence.solved_run
    optimum = evidence.solved_baselines.optimum
    unreachable = unreachable_modes(evidence)
    if unreachable:
        return unreachable
    is_beaten = optimum is not None and (evidence.solved_gap or 0) > POOR_GAP and not design.is_optimal
    if (
        optimum
        and is_beaten
        and (run.cost == np.inf or ends_much_nearer(evidence.solved.task.problem, optimum.trajectory, run))
    ):
        return f"The best control found does better. {design.advice.poor}"
    if long_run.behaviour.saturated > _MOSTLY:
        return "The input is too weak: it stays at its bounds. Widen them, or start nearer to the target."
    return _lets_a_mode_grow(evidence) or (
        "Either the inputs have no effect on that motion, or stopping it is not worth its cost. Move an actuator, or "
        "lower control_weight or the discount."
    )


def _steady_control(problem: Problem) -> Array | None:
    """The admissible control that would keep the plant at its target, if the cost makes the law give less."""
    if not isinstance(problem.cost, QuadraticCost) or problem.cost.control_target.any():
        return None
    control = holding_control(problem.model, problem.target, problem.rest_control)
    if control is None or not problem.cost.of_control(control) > 0:
        return None
    return control if np.all((control >= problem.controls.lower) & (control <= problem.controls.upper)) else None


def _how_it_fails(evidence: Evidence, long_run: LongRun, distance: float) -> list[str]:
    behaviour = long_run.behaviour
    unreachable = unreachable_modes(evidence)
    if behaviour.ending == Ending.DIVERGES:
        blows_up = ": the plant blows up" if long_run.total == np.inf else ""
        return [f"The state diverges{blows_up}. {_cause(evidence, long_run)}"]
    if behaviour.ending == Ending.MOVING:
        horizons = len(behaviour.costs)
        return [f"The state does not settle: after {horizons} horizon(s) it still moves. {_cause(evidence, long_run)}"]
    warnings = [unreachable] if unreachable else []
    control = _steady_control(evidence.solved.task.problem) if behaviour.ending == Ending.ELSEWHERE else None
    if behaviour.ending == Ending.UNKNOWN:
        warnings.append(f"The state ends {distance:.3g} from the target, and may not settle. Lengthen the horizon.")
    elif long_run.growth and not unreachable:
        cause = _lets_a_mode_grow(evidence) or evidence.solved.design.advice.poor
        warnings.append(f"The equilibrium is unstable: a perturbation grows at the rate {long_run.growth:.3g}. {cause}")
    elif control is not None:
        warnings.append(
            f"The state settles {distance:.3g} from the target, since holding the target needs a steady control, which "
            f"the cost charges for. To reach it, give the cost control_target = {shown(control)}."
        )
    return warnings


def _has_endless_cost(evidence: Evidence, long_run: LongRun) -> bool:
    problem = evidence.solved.task.problem
    behaviour = long_run.behaviour
    if problem.discount or not behaviour.settles:
        return False
    at_rest = float(problem.cost.evaluate(behaviour.end, evidence.solved.design.controller(behaviour.end)))
    goes_on = at_rest * problem.times[-1] > LONG_TAIL * abs(evidence.solved_run.cost)
    return (behaviour.ending == Ending.ELSEWHERE and goes_on) or long_run.total == np.inf


def _notes(evidence: Evidence, long_run: LongRun, distance: float) -> list[str]:
    problem = evidence.solved.task.problem
    behaviour = long_run.behaviour
    is_in_doubt = evidence.solved.design.is_optimal and (not evidence.settles or long_run.growth)
    growing = _lets_a_mode_grow(evidence) if is_in_doubt else None
    notes = [growing] if growing else []
    moves_on = lengths(problem, evidence.solved_run.states[-1] - behaviour.end) > NEAR * behaviour.reach
    if behaviour.ending == Ending.ELSEWHERE and evidence.settles and _steady_control(problem) is None:
        notes.append(
            f"The state settles away from the target ({distance:.3g} at the horizon): the inputs cannot hold it there, "
            "or that is not worth its cost."
        )
    elif behaviour.ending == Ending.SLOWING or (behaviour.settles and moves_on):
        notes.append(f"The state settles only after the horizon, at which it is {distance:.3g} from the target.")
    return notes


def check(evidence: Evidence) -> Findings | None:
    """For every problem that does not end."""
    long_run = evidence.long_run
    task = evidence.solved.task
    if long_run is None:
        return None
    trial = evidence.simulator_trial
    ending = long_run.behaviour.ending
    on_the_simulator_too = trial is None or (evidence.run.cost < np.inf and 0 not in trial.astray)
    figures = {
        "settles": evidence.settles and on_the_simulator_too,
        "ending": str(ending),
        "growth_at_rest": long_run.growth,
    }
    distance = final_distance(task.problem, evidence.solved_run)
    found = Findings("settling", evidence.model.task.plant_name, figures, unchecked=list(long_run.unchecked))
    found.warnings = _how_it_fails(evidence, long_run, distance)
    found.notes = _notes(evidence, long_run, distance)
    if _has_endless_cost(evidence, long_run):
        found.warnings.append(
            "Without a discount the cost has no end, since the running cost is not 0 at the equilibrium. Give a "
            "discount, or a target and a control_target at which it has an equilibrium."
        )
    if ending == Ending.ELSEWHERE:
        found.claims.append("It settles away from the target.")
    elif evidence.gap is None:
        found.claims.append("The closed loop settles.")
    if task.plant_name != evidence.model.task.plant_name:
        found.unchecked.append(f"settling and stability (only on the {task.plant_name})")
    return found
