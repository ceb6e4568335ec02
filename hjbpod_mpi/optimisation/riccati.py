"""Linear-quadratic laws for a problem linearised at its target."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._types import Array
from ..problem.arrays import dense
from ..problem.controls import ControlSet
from ..problem.problem import Problem
from ..simulation.plant import Steering
from ..simulation.steppers import make_stepper


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """`u = offset - gain @ y`."""

    gain: Array
    offset: Array

    def clipped(self, controls: ControlSet) -> Steering:
        return lambda _, state: controls.nearest(self.offset - self.gain @ state)


@dataclass(frozen=True, eq=False)
class LocalLaw(LinearLaw):
    """Under it the linearisation rests at `centre`; its value is `d @ form @ d + slope @ d`, `d = y - centre`."""

    centre: Array
    form: Array
    slope: Array
    stabilising: bool


def _quadratic_cost(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """`Q, R, q, r` with `g = d Q d + u R u + 2 q d + 2 r u + constant`, where `d = y - target`."""
    target, zero = problem.target, np.zeros(problem.model.inputs)
    by_state, by_control = problem.cost.hessians(target, zero)
    state_slope, control_slope = problem.cost.gradients(target[:, None], zero[:, None])
    return (by_state + by_state.T) / 4, by_control / 2, state_slope[:, 0] / 2, control_slope[:, 0] / 2


def sampled_law(problem: Problem) -> LocalLaw | None:
    """The optimal unconstrained law for the linearised time step and its trapezoidal cost; for small models."""
    target, zero, step = problem.target, np.zeros(problem.model.inputs), problem.typical_step
    stepper, discount = make_stepper(problem), np.exp(-problem.discount * step)
    try:
        with np.errstate(all="ignore"):
            arrival = stepper.advance(target, zero, step)
            a, b = stepper.jacobians(target, zero, arrival, step)
            q, r, q_slope, r_slope = (step * part for part in _quadratic_cost(problem))
            r, r_slope, drift = r * (1 + discount) / 2, r_slope * (1 + discount) / 2, arrival - target
            r = r + 1e-9 * np.trace(b.T @ q @ b) * np.eye(len(r))  # a free control has no Riccati law
            # With half of the first state cost added to the value, the trapezoidal rule becomes a plain sum.
            form = scipy.linalg.solve_discrete_are(np.sqrt(discount) * a, np.sqrt(discount) * b, q, r)
            curvature = r + discount * b.T @ form @ b
            gain = np.linalg.solve(curvature, discount * b.T @ form @ a)
            closed: Array = a - b @ gain
            pull = q_slope - gain.T @ r_slope + discount * closed.T @ form @ drift
            slope = np.linalg.solve(np.eye(len(a)) - discount * closed.T, pull)
            offset = -np.linalg.solve(curvature, r_slope + discount * b.T @ (form @ drift + slope))
            stabilising = bool(np.abs(np.linalg.eigvals(closed)).max() < 1)
            rest = np.linalg.solve(np.eye(len(a)) - closed, drift + b @ offset) if stabilising else 0 * drift
    except (np.linalg.LinAlgError, ValueError):
        return None
    form, slope = form - q / 2, slope - q_slope / 2
    return LocalLaw(gain, offset + gain @ target, target + rest, form, 2 * (slope + form @ rest), stabilising)


def lqr_law(problem: Problem) -> LinearLaw | None:
    """The continuous-time law, with `A - discount / 2` for the discount; None if there is none."""
    model, target, zero = problem.model, problem.target, np.zeros(problem.model.inputs)
    try:
        a, b = map(dense, model.jacobians(target, zero))
        drift = model.rate(target, zero)
        if model.mass is not None:
            a, b, drift = (np.linalg.solve(dense(model.mass), part) for part in (a, b, drift))
        q, r, q_slope, r_slope = _quadratic_cost(problem)
        identity = np.eye(model.size)
        form = scipy.linalg.solve_continuous_are(a - problem.discount / 2 * identity, b, q, r)
        gain = np.linalg.solve(r, b.T @ form)
        # A target that is no equilibrium needs a steady control as well.
        slope = np.linalg.solve(
            problem.discount * identity - (a - b @ gain).T, q_slope - gain.T @ r_slope + form @ drift
        )
        offset = -np.linalg.solve(r, r_slope + b.T @ slope)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return LinearLaw(gain, offset + gain @ target)
