"""The open-loop optimum, by iterative LQR with control bounds. It is a local optimum."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from .._types import Array
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..simulation.plant import Plant, Steering, Trajectory, quadrature_weights
from ..simulation.steppers import make_stepper


@dataclass(frozen=True, eq=False)
class Optimum:
    """`gains[k]` turns a deviation from the trajectory at step `k` into the best change of control."""

    trajectory: Trajectory
    gains: Array
    converged: bool
    iterations: int


def _bounded_step(curvature: Array, slope: Array, coupling: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The minimiser of the quadratic within the bounds, and its derivative in the state."""
    if len(slope) == 1:
        free_step = -slope[0] / curvature[0, 0]
        inside = low[0] < free_step < high[0]
        return np.array([min(max(free_step, low[0]), high[0])]), coupling * (-float(inside) / curvature[0, 0])
    change, gain = -np.linalg.solve(curvature, slope), np.zeros_like(coupling)
    if np.any(change < low) or np.any(change > high):
        root = np.linalg.cholesky(curvature).T
        root /= np.abs(root).max()
        change = lsq_linear(
            root, root @ change, (low, np.maximum(high, np.nextafter(low, np.inf))), "bvls", tol=1e-14
        ).x
    margin = 1e-12 * (high - low)
    free = (change > low + margin) & (change < high - margin)
    gain[free] = -np.linalg.solve(curvature[free][:, free], coupling[free])
    return change, gain


class _Optimiser:
    """Gauss-Newton steps. Curvature comes from a small model; the gradient is the plant's, and so is the optimum."""

    def __init__(self, plant: Plant, small: Problem, basis: Basis | None) -> None:
        self.plant, self.problem, self.basis = plant, plant.problem, basis
        self.small_stepper = make_stepper(small)
        self.steps = np.diff(small.times).tolist()
        self.at_start, self.at_end = quadrature_weights(small)
        self.hessians = small.cost.hessians(small.target, small.rest_control)
        self.projector = np.eye(small.model.size) if basis is None else basis.projector

    def linearise(self, path: Trajectory) -> list[tuple[Array, Array]]:
        points = path.states if self.basis is None else self.basis.project(path.states.T).T
        steps = zip(points, path.controls, points[1:], self.steps, strict=False)
        return [self.small_stepper.jacobians(*step) for step in steps]

    def cost_slopes(self, path: Trajectory) -> tuple[Array, Array]:
        """Partial derivatives of the total cost in each state and each control."""
        starts, ends = (
            self.problem.cost.gradients(states.T, path.controls.T) for states in (path.states[:-1], path.states[1:])
        )
        by_state = np.zeros_like(path.states)
        by_state[:-1] += (starts[0] * self.at_start).T
        by_state[1:] += (ends[0] * self.at_end).T
        return by_state, (starts[1] * self.at_start + ends[1] * self.at_end).T

    def exact_slopes(self, path: Trajectory, by_state: Array, by_control: Array, gains: Array) -> tuple[Array, Array]:
        """Slopes for the small model that give the plant's gradient. The feedback keeps the adjoint stable."""
        costate, totals = by_state[-1], np.empty_like(by_control)
        for k in reversed(range(len(totals))):
            step = path.states[k], path.controls[k], path.states[k + 1], self.steps[k]
            pulled, through_control = self.plant.stepper.adjoint(costate, *step)
            totals[k] = by_control[k] + through_control
            costate = by_state[k] + pulled + (totals[k] @ gains[k]) @ self.projector
        return np.vstack([-np.einsum("ku,kux->kx", totals, gains), np.zeros(gains.shape[2])]), totals

    def backward(
        self,
        path: Trajectory,
        jacobians: list[tuple[Array, Array]],
        by_state: Array,
        by_control: Array,
        damping: float,
    ) -> tuple[Array, Array, float]:
        """Control changes, gains, and the decrease of the cost that they promise."""
        state_hessian, control_hessian = self.hessians
        state_weights = np.append(self.at_start, 0) + np.append(0, self.at_end)
        control_weights = self.at_start + self.at_end
        lows, highs = self.problem.controls.lower - path.controls, self.problem.controls.upper - path.controls
        changes, gains = np.empty_like(path.controls), np.empty((*path.controls.shape, len(state_hessian)))
        slope, form, promised = by_state[-1], state_weights[-1] * state_hessian, 0.0
        identity = np.eye(len(control_hessian))
        for k in reversed(range(len(changes))):
            a, b = jacobians[k]
            weighted = b.T @ form
            curvature, coupling = control_weights[k] * control_hessian + weighted @ b, weighted @ a
            control_slope = by_control[k] + slope @ b
            damped = curvature + (damping * curvature.trace() or control_weights[k] or 1.0) * identity
            changes[k], gains[k] = change, gain = _bounded_step(damped, control_slope, coupling, lows[k], highs[k])
            pushed = curvature @ change
            promised -= change @ (control_slope + pushed / 2)
            slope = by_state[k] + slope @ a + (control_slope + pushed) @ gain + change @ coupling
            form = state_weights[k] * state_hessian + a.T @ form @ a + gain.T @ (curvature @ gain + 2 * coupling)
            form = (form + form.T) / 2
        return changes, gains, promised

    def direction(self, path: Trajectory, damping: float) -> tuple[Array, Array, float]:
        jacobians, (by_state, by_control) = self.linearise(path), self.cost_slopes(path)
        if self.basis is not None:
            gains = self.backward(path, jacobians, by_state @ self.basis.modes, by_control, damping)[1]
            by_state, by_control = self.exact_slopes(path, by_state, by_control, gains)
        return self.backward(path, jacobians, by_state, by_control, damping)


def tracking(problem: Problem, states: Array, controls: Array, gains: Array, projector: Array) -> Steering:
    """The law that follows a trajectory; the gains act on the projected deviation."""
    lower, upper = problem.controls.lower, problem.controls.upper

    def law(index: int, state: Array) -> Array:
        deviation = projector @ (state - states[index])
        return np.minimum(np.maximum(controls[index] + gains[index] @ deviation, lower), upper)

    return law


def optimise(
    plant: Plant,
    start: Trajectory,
    tolerance: float,
    max_iterations: int,
    small: Problem | None = None,
    basis: Basis | None = None,
) -> Optimum:
    """Improve the controls of `start` until the promised decrease is below `tolerance` times the cost.

    A model too large for dense matrices needs `small`, its reduction on `basis`. A finite control set is
    relaxed to its bounding box.
    """
    optimiser = _Optimiser(plant, small or plant.problem, basis)
    path, damping, fraction = start, 1e-9, 1.0
    for iteration in range(1, max_iterations + 1):
        with np.errstate(all="ignore"):
            changes, gains, promised = optimiser.direction(path, damping)
        if promised <= tolerance * abs(path.cost) and damping < 1e-3:
            return Optimum(path, gains, True, iteration)
        fraction = min(1.0, 4 * fraction)
        while fraction > 1e-4:
            law = tracking(
                plant.problem,
                path.states,
                path.controls + fraction * changes,
                gains,
                optimiser.projector,
            )
            trial = plant.run(law, path.states[0], strict=False)
            if trial.cost < path.cost - 0.1 * fraction * promised:
                path, damping = trial, max(damping / 100, 1e-9)
                break
            fraction /= 2.5
        else:
            damping, fraction = max(100 * damping, 1e-2), 1.0
            if damping > 1e4:
                break
    return Optimum(path, gains, False, iteration)
