"""Measurements on a closed loop."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..controller.feedback import Controller
from ..problem.problem import Problem
from ..simulation.plant import Trajectory
from ..synthesis.task import Design
from .asymptotics import Ending, distances_from, last_part
from .baselines import Baselines
from .distances import final_distance, missed_by, traced
from .long_run import LongRun

POOR_GAP = 0.02
ALLOWED_EXCESS = 5e-3  # of a state bound's range
MISPREDICTED = 0.1  # of the cost for all time
_NEGLIGIBLE = 1e-20  # of what the largest controls would cost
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
    listed_gap: float | None
    ending: str
    growth_at_rest: float | None
    cost_for_all_time: float
    value_error: float | None

    @property
    def gap_is_large(self) -> bool:
        """A list is judged against the best run with its own controls, if it falls short of its box."""
        return (self.gap or 0) > POOR_GAP and (self.listed_gap is None or self.listed_gap > POOR_GAP)

    @property
    def horizon_explains_gap(self) -> bool:
        """The optimum may let the state go before the horizon; a controller for all time may not."""
        return self.gap_is_large and self.gap_for_all_time is not None and self.gap_for_all_time < POOR_GAP / 2


def negligible_cost(problem: Problem) -> float:
    """Rounding leaves less than this of a cost that is zero."""
    with np.errstate(all="ignore"):
        dearest = max(abs(problem.cost.evaluate(problem.initial_state, control)) for control in problem.working_box)
    return float(_NEGLIGIBLE * problem.duration * dearest) if dearest < np.inf else 0.0


def relative_gap(cost: float, optimum: float, negligible: float) -> float | None:
    if abs(cost - optimum) <= negligible:
        return 0.0
    return (cost - optimum) / abs(optimum) if 0 < abs(optimum) < np.inf else None


def ends_much_nearer(problem: Problem, run: Trajectory, other: Trajectory) -> bool:
    near, far = (distances_from(problem, last_part(path.states), problem.target).max() for path in (run, other))
    return bool(near < far / 2)


def run_record(problem: Problem, controller: Controller, run: Trajectory) -> dict[str, Any]:
    return {
        "cost": run.cost,
        "final_distance": final_distance(problem, run),
        "steps_outside_box": int(traced(controller, run).outside.sum()),
    }


def check(
    problem: Problem, design: Design, run: Trajectory, baselines: Baselines, long_run: LongRun, listed_gap: float | None
) -> Checks:
    negligible = negligible_cost(problem)
    controller, basis, units = design.controller, design.basis, problem.scales
    best = None if baselines.optimum is None else baselines.optimum.trajectory
    _, outside, under_riccati_law = traced(controller, run)
    sampled = run.states[:: 1 + len(run.states) // _PROJECTED_STATES]
    missed, unstable = None, baselines.unstable_modes
    if unstable is not None and len(unstable):
        missed = max(missed_by(basis, mode[None], 0, units) for mode in unstable) if basis.modes.size else 0.0

    def beyond(path: Trajectory) -> float:
        """The value is for all time, but a run ends at the horizon."""
        return float(np.exp(-problem.discount * path.times[-1]) * controller.value(path.states[-1]))

    is_beyond_the_value = best and problem.has_dear_steps and not controller.contains(best.states[-1])
    for_all_time, value = long_run.gap, float(controller.value(run.states[0]))
    if for_all_time is None and best and long_run.behaviour.settles and not is_beyond_the_value:
        for_all_time = relative_gap(run.cost + beyond(run), best.cost + beyond(best), negligible)
    gap = relative_gap(run.cost, best.cost, negligible) if best else None
    is_stuck = long_run.behaviour.ending == Ending.ELSEWHERE and (gap or 0) > POOR_GAP and not design.is_optimal
    return Checks(
        gap=gap,
        gap_for_all_time=for_all_time,
        predicted_cost=value - beyond(run),
        realised_cost=run.cost,
        projection_error=missed_by(basis, sampled, basis.centre, units) if basis.modes.size else 0.0,
        steps_outside_box=int(outside.sum()),
        time_outside_box=float(np.diff(run.times) @ outside),
        steps_under_riccati_law=int(under_riccati_law.sum()),
        final_distance=final_distance(problem, run),
        settles=long_run.behaviour.settles and not (is_stuck and best and ends_much_nearer(problem, best, run)),
        unstable_mode_missed=missed,
        listed_gap=listed_gap,
        ending=str(long_run.behaviour.ending),
        growth_at_rest=long_run.growth,
        cost_for_all_time=long_run.total,
        value_error=relative_gap(value, long_run.total, negligible) if long_run.behaviour.settles else None,
    )
