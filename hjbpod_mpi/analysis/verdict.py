"""Judge a closed loop, and say in plain words what is wrong with it and what to change."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..controller import Controller
from ..problem.arrays import dense
from ..problem.controls import ControlList
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..simulation.plant import Trajectory
from .baselines import Baselines
from .distances import distances_to_target, missed_by

POOR_GAP = 0.02
_SETTLED = 0.05  # of the largest distance from the target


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


def _settles(problem: Problem, run: Trajectory, baselines: Baselines) -> bool:
    """Near the target over the last tenth of the run, or not much farther off than the optimum."""
    if run.cost == np.inf:
        return False
    distances = distances_to_target(problem, run)
    tail = len(distances) - 1 - len(distances) // 10
    allowed = _SETTLED * distances.max()
    if baselines.optimum is not None:  # the target may be out of reach, or the horizon short
        allowed += 1.25 * distances_to_target(problem, baselines.optimum.trajectory)[tail:].max()
    return bool(distances[tail:].max() <= allowed)


def unstable_modes(small: Problem, basis: Basis) -> Array:
    """Real vectors, one a row, that span the growing modes at the target; from a faithful small model."""
    rates, vectors = np.linalg.eig(dense(small.model._jacobians(small._target, small._rest_control)[0]))
    growing = vectors[:, rates.real > 1e-9 * np.abs(rates).max()]
    return (basis.modes @ (growing.real + growing.imag)).T


def _gap(cost: float, optimum: float) -> float | None:
    return (cost - optimum) / abs(optimum) if optimum else None


def outside_grid(controller: Controller, run: Trajectory) -> Array:
    """For each step, whether it starts outside the grid."""
    return ~controller._grid.contains(controller._project(run.states[:-1]).T)


def check(problem: Problem, controller: Controller, basis: Basis, run: Trajectory, baselines: Baselines) -> Checks:
    best = None if baselines.optimum is None else baselines.optimum.trajectory
    outside = outside_grid(controller, run)
    deviations = run.states[:: 1 + len(run.states) // 200] - basis.centre
    missed, unstable = None, baselines.unstable_modes
    if unstable is not None and len(unstable):
        missed = float(np.max(missed_by(basis, unstable) / np.linalg.norm(unstable, axis=1)))

    def beyond(path: Trajectory) -> float:
        """The value is for all time, but a run ends at the horizon."""
        return float(np.exp(-problem.discount * path.times[-1]) * controller.value(path.states[-1]))

    return Checks(
        gap=_gap(run.cost, best.cost) if best else None,
        gap_for_all_time=_gap(run.cost + beyond(run), best.cost + beyond(best)) if best else None,
        predicted_cost=float(controller.value(run.states[0]) - beyond(run)),
        realised_cost=run.cost,
        projection_error=float(missed_by(basis, deviations).max() / (np.linalg.norm(deviations, axis=1).max() or 1.0)),
        steps_outside_box=int(outside.sum()),
        time_outside_box=float(np.diff(run.times) @ outside),
        steps_under_riccati_law=int(np.sum(controller._nearness(controller._project(run.states[:-1])) < 0.75)),
        final_distance=float(distances_to_target(problem, run)[-1]),
        settles=_settles(problem, run, baselines),
        unstable_mode_missed=missed,
    )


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
    if cost > baselines.uncontrolled.cost + POOR_GAP * abs(cost) and not problem._rest_control.any():
        found.append("no control at all does better")
    if not checks.settles and (baselines.optimum is not None or found):
        found.append(f"the state does not settle (it ends {checks.final_distance:.3g} from the target)")
    return found


def _causes(checks: Checks, default_scheme: bool) -> list[str]:
    """Signs that the reduced problem does not stand for the plant."""
    found = []
    better_basis = (
        "Raise modes, or give other_starts or snapshots like these states."
        if default_scheme
        else "Raise modes, or use the default scheme, whose snapshots follow the controlled system."
    )
    if (checks.unstable_mode_missed or 0) > 0.3 and not checks.settles:
        found.append(
            f"The basis misses {checks.unstable_mode_missed:.0%} of an unstable mode, so the controller "
            f"cannot see it grow. {better_basis}"
        )
    if checks.projection_error > 0.3:
        found.append(f"The basis misses up to {checks.projection_error:.0%} of the closed-loop state. {better_basis}")
    if checks.steps_outside_box:
        wider = (
            "Widen box, or add other_starts farther out."
            if default_scheme
            else "Widen the snapshots, or use the default scheme, whose box grows."
        )
        found.append(
            f"The state is outside the grid for {checks.steps_outside_box} steps, where the control is a guess. {wider}"
        )
    if abs(checks.predicted_cost - checks.realised_cost) > 0.25 * abs(checks.realised_cost):
        found.append(
            f"The value predicts a cost of {checks.predicted_cost:.4g}, but the plant pays {checks.realised_cost:.4g}. "
            "Refine the grid (more nodes or a smaller spacing), or raise modes."
        )
    return found


def warnings_for(problem: Problem, checks: Checks, baselines: Baselines, default_scheme: bool) -> list[str]:
    """Causes are named only if the outcome is poor or cannot be checked: a near-optimal cost outweighs them."""
    faults, warnings = _faults(problem, checks, baselines), []
    if faults:
        advice = "Try more nodes, more modes or more control levels." if default_scheme else "Try the default scheme."
        warnings.append(f"The controller is poor: {'; '.join(faults)}. {advice}")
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
        warnings += _causes(checks, default_scheme)
    if baselines.optimum is not None and not baselines.optimum.converged:
        warnings.append(
            "The open-loop optimiser did not converge, so the true gap may be larger than the one given. "
            "A smooth cost, a positive control_weight or a smaller time step helps it."
        )
    return warnings
