"""Measurements on a closed loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..controller.feedback import Controller
from ..problem.problem import Problem
from ..simulation.plant import Trajectory
from ..synthesis.task import Design
from .baselines import Baselines
from .distances import distances_to_target, missed_by

POOR_GAP = 0.02
_SETTLED = 0.05  # of the largest distance from the target
_LAST_PART = 10  # a run is settled if it stays near over its last tenth
_AS_NEAR_AS_OPTIMUM = 1.25
_PROJECTED_STATES = 200


@dataclass(frozen=True)
class Checks:
    """Measurements on the noise-free closed loop; docs/results.md defines each."""

    gap: float | None
    gap_for_all_time: float | None
    predicted_cost: float
    realised_cost: float
    projection_error: float
    steps_outside_box: int
    time_outside_box: float
    steps_under_riccati_law: int
    final_distance: float
    settles: bool
    unstable_mode_missed: float | None

    @property
    def gap_is_large(self) -> bool:
        return (self.gap or 0) > POOR_GAP

    @property
    def horizon_explains_gap(self) -> bool:
        """The optimum may let the state go before the horizon; a controller for all time may not."""
        return self.gap_is_large and self.settles and (self.gap_for_all_time or 0) < POOR_GAP / 2


def comes_to_rest(problem: Problem, run: Trajectory, optimum: Trajectory | None = None) -> bool:
    """Near the target over the last tenth of the run, or not much farther off than `optimum`."""
    if run.cost == np.inf:
        return False
    distances = distances_to_target(problem, run)
    tail = len(distances) - 1 - len(distances) // _LAST_PART
    allowed = _SETTLED * distances.max()
    if optimum is not None:  # the target may be out of reach, or the horizon short
        allowed += _AS_NEAR_AS_OPTIMUM * distances_to_target(problem, optimum)[tail:].max()
    return bool(distances[tail:].max() <= allowed)


def _gap(cost: float, optimum: float) -> float | None:
    return (cost - optimum) / abs(optimum) if 0 < abs(optimum) < np.inf else None


def run_record(problem: Problem, controller: Controller, run: Trajectory) -> dict[str, Any]:
    return {
        "cost": run.cost,
        "final_distance": float(distances_to_target(problem, run)[-1]),
        "steps_outside_box": int(controller.law.trace(run.states[:-1]).outside.sum()),
    }


def check(problem: Problem, design: Design, run: Trajectory, baselines: Baselines) -> Checks:
    controller, basis, units = design.controller, design.basis, problem.scales
    best = None if baselines.optimum is None else baselines.optimum.trajectory
    _, outside, under_riccati_law = controller.law.trace(run.states[:-1])
    deviations = run.states[:: 1 + len(run.states) // _PROJECTED_STATES] - basis.centre
    missed, unstable = None, baselines.unstable_modes
    if unstable is not None and len(unstable):
        missed = max(missed_by(basis, mode[None], units) for mode in unstable) if basis.modes.size else 0.0

    def beyond(path: Trajectory) -> float:
        """The value is for all time, but a run ends at the horizon."""
        return float(np.exp(-problem.discount * path.times[-1]) * controller.value(path.states[-1]))

    return Checks(
        gap=_gap(run.cost, best.cost) if best else None,
        gap_for_all_time=_gap(run.cost + beyond(run), best.cost + beyond(best)) if best else None,
        predicted_cost=float(controller.value(run.states[0])) - beyond(run),
        realised_cost=run.cost,
        projection_error=missed_by(basis, deviations, units) if basis.modes.size else 0.0,
        steps_outside_box=int(outside.sum()),
        time_outside_box=float(np.diff(run.times) @ outside),
        steps_under_riccati_law=int(under_riccati_law.sum()),
        final_distance=float(distances_to_target(problem, run)[-1]),
        settles=comes_to_rest(problem, run, best),
        unstable_mode_missed=missed,
    )
