"""The loop through the sensors, beside full-state feedback and LQG."""

from dataclasses import asdict, replace

import numpy as np

from ..._types import Array
from ...optimisation.gap import gap
from ...synthesis.trial import Outcome
from ..evidence import Evidence
from ..finding import POOR_GAP, Findings, percent
from ..sensors import ThroughSensors, through_sensors
from ..simulator_trial import MISMATCH
from .simulator import MORE_CALLS

_ADVICE = "Move or add sensors; `hjbpod sensors` proposes places."


def sensor_warnings(found: ThroughSensors) -> list[str]:
    """What fails through the sensors, though it works with the full state."""
    warnings = []
    rates = found.unseen_mode_rates
    if rates:
        modes = "an unstable mode" if len(rates) == 1 else f"{len(rates)} unstable modes"
        warnings.append(
            f"The sensors cannot see {modes} (growth rate {max(rates):.3g}), so no observer can stabilise it. {_ADVICE}"
        )
    runs = found.seeds + len(found.unseen_losses)
    lost = [name.replace("_", " ") for name, recovers in found.recovers.items() if not recovers]
    if found.blown_up or found.unsettled:
        what = (
            f"the plant blows up in {found.blown_up}"
            if found.blown_up
            else f"the state does not settle in {found.unsettled}"
        )
        warnings.append(
            f"Through the sensors {what} of {runs} runs in which full-state feedback stabilises it. {_ADVICE}"
        )
    elif lost:
        warnings.append(f"Through the sensors it does not recover from: {', '.join(lost)}. {_ADVICE}")
    if found.lqg_cost is not None and found.cost > found.lqg_cost + POOR_GAP * abs(found.cost):
        warnings.append(f"Through the sensors it costs {found.cost:.4g}, and LQG only {found.lqg_cost:.4g}. {_ADVICE}")
    return warnings


def _other_starts(evidence: Evidence) -> tuple[Array, Array | None]:
    """The unseen starts that can be afforded; and the gaps of full-state feedback from them, if those are known."""
    task, design = evidence.model.task, evidence.solved.design
    starts = task.initial_conditions.unseen
    gaps = None
    if evidence.is_solved_on(evidence.model) and design.unseen is not None and design.unseen.least is not None:
        outcome = Outcome(design.unseen.costs, design.unseen.least)
        starts = design.unseen.starts[outcome.recoverable]
        gaps = outcome.gaps
    elif design.is_optimal:
        gaps = np.zeros(len(starts))
    return (starts, gaps) if task.plant.affords(len(starts)) else (starts[:0], None)


def _as_on_the_simulator(evidence: Evidence, on_the_model: ThroughSensors, found: Findings) -> ThroughSensors:
    """With the simulator's own costs, if its calls reached for a run through the sensors."""
    trial = evidence.simulator_trial
    if trial is None:
        return on_the_model
    costs = trial.costs("sensors").tolist()
    lqg_costs = trial.costs("lqg").tolist()
    full_state_cost = evidence.run.cost
    if not costs:
        found.unchecked.append("the sensors (only on the learnt model)")
        return on_the_model
    expected_loss = on_the_model.cost - on_the_model.full_state_cost
    if costs[0] - full_state_cost > 2 * expected_loss + MISMATCH * abs(full_state_cost):
        found.warnings.append(
            f"Through the sensors it costs {on_the_model.cost:.4g}, but on the simulator {costs[0]:.4g}. {MORE_CALLS}"
        )
    return replace(
        on_the_model,
        seeds=1,
        costs=costs,
        cost=costs[0],
        full_state_cost=full_state_cost,
        lqg_cost=lqg_costs[0] if lqg_costs else None,
        unseen_gaps=[],
        lqg_unseen_gaps=[],
        unseen_losses=[],
    )


def check(evidence: Evidence) -> Findings | None:
    """For a controller with an observer."""
    task = evidence.model.task
    controller = evidence.model.design.controller
    if controller.filter is None:
        return None
    task.progress.say("closing the loop through the sensors")
    starts, gaps = _other_starts(evidence)
    sensed = through_sensors(
        task.plant, controller, task.problem.initial_state, starts, gaps, task.settings.seed, task.comm
    )
    found = Findings("sensors", task.plant_name, warnings=sensor_warnings(sensed))
    if not sensed.unseen_losses:
        found.unchecked.append("the sensors from other initial conditions")
    sensed = _as_on_the_simulator(evidence, sensed, found)
    found.figures["sensors"] = asdict(sensed)
    with np.errstate(invalid="ignore"):
        loss = max(float(gap(sensed.cost, sensed.full_state_cost)), 0)
    found.claims.append(f"That is with the full state; through the sensors it costs {percent(loss)} more.")
    return found
