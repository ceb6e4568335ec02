"""Linear-quadratic laws for a small problem, linearised at its target."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..errors import SimulationError
from ..linalg.doubling import continuous_riccati, discrete_riccati
from ..problem.controls import ControlBox, ControlSet
from ..problem.expansion import linearised_rate, quadratic_cost
from ..problem.quadratic import Quadratic
from ..reduction.basis import Basis
from ..simulation.plant import Plant
from ..simulation.policies import Policy, clipped_gain

_LEAST_PRICE = 1e-12  # of an input, relative to its effect: a free one has no Riccati law
_ROUNDING = 1e-7  # of the start's distance from the target
_CAYLEY_RATE = 2**0.5  # over the step; irrational, so as to miss the rates that people type


@dataclass(frozen=True, eq=False)
class LinearLaw:
    """`u = offset - gain @ y`."""

    gain: Array
    offset: Array

    def clipped(self, controls: ControlSet) -> Policy:
        """For one state, or for each row."""
        if isinstance(controls, ControlBox):
            return clipped_gain(self.gain, self.offset, controls.lower, controls.upper)
        return partial(self._nearest, controls)

    def _nearest(self, controls: ControlSet, _: int, states: Array) -> Array:
        return controls.nearest(self.offset - states @ self.gain.T)

    def lifted(self, basis: Basis) -> "LinearLaw":
        """The law for the full states, if this one is for the coordinates of `basis`."""
        gain = self.gain @ basis.projector
        return LinearLaw(gain, self.offset + gain @ basis.centre)


class FullLaws(NamedTuple):
    """The full model's own: for its step, and in continuous time.

    The columns of `heeded` are states that a surrogate must hold: those that the law responds to, and those that grow.
    """

    sampled: LinearLaw
    lqr: LinearLaw | None
    heeded: Array


@dataclass(frozen=True, eq=False)
class LocalLaw(LinearLaw):
    """Under it the linearisation has the value `value + constant`, and modes that grow at most at the rate `growth`.

    `curvature` is the second derivative of the cost to go in the control.
    If it is stabilising, the value's centre is where the state comes to rest; otherwise that is the target.
    A surrogate's may be one of the `full` laws, as its coordinates see it; the value is then still its own.
    One that needed a larger discount says in `instability` what it does not hold.
    """

    value: Quadratic
    constant: float
    growth: float
    curvature: Array
    full: FullLaws | None = None
    instability: str = ""

    def lifted(self, basis: Basis) -> LinearLaw:
        return super().lifted(basis) if self.full is None else self.full.sampled

    def giving_way_to(self, full: FullLaws, basis: Basis) -> "LocalLaw":
        gain, offset = full.sampled.gain, full.sampled.offset
        return replace(self, gain=gain @ basis.modes, offset=offset - gain @ basis.centre, full=full, instability="")

    @property
    def stabilising(self) -> bool:
        return self.growth < 0


def sampled_law(
    plant: Plant, ignored: Array | None = None, further: float = 0.0, by_qz: bool = True
) -> LocalLaw | None:
    """The optimal law without bounds for the plant's own step and cost; None if there is none.

    `ignored` has orthonormal rows, which measure modes that no law can hold. They are taken to vanish, and
    the value is infinite. `further` is added to the discount.
    """
    problem = plant.problem
    size = problem.model.size
    step = problem.typical_step
    discount = np.exp(-(problem.discount + further) * step)
    with np.errstate(all="ignore"):
        try:
            dynamics, cost = plant.stepper.local_model(step)
            a = dynamics[:, :size]
            b = dynamics[:, size:-1]
            drift = dynamics[:, -1]
            if ignored is not None:
                a = a - (a @ ignored.T) @ ignored
            weights = cost[:-1, :-1].copy()
            prices = weights.diagonal()[size:]
            weights[size:, size:] += np.diag(_LEAST_PRICE * np.where(prices > 0, prices, prices.max() or 1.0))
            found = discrete_riccati(np.sqrt(discount) * a, np.sqrt(discount) * b, weights, by_qz)
            if found is None:
                return None
            form, gain = found
            closed = a - b @ gain
            # A target that is no equilibrium, or not the cheapest state, needs a steady control as well.
            gradient = cost[:size, -1] - gain.T @ cost[size:-1, -1] + discount * closed.T @ form @ drift
            slope = np.linalg.solve(np.eye(size) - discount * closed.T, gradient) if gradient.any() else gradient
            force = cost[size:-1, -1] + discount * b.T @ (form @ drift + slope)
            curvature = weights[size:, size:] + discount * b.T @ form @ b
            offset = -np.linalg.solve(curvature, force)
            growth = float(np.log(np.abs(np.linalg.eigvals(closed)).max()) / step)
            steady = drift + b @ offset
            rest = np.linalg.solve(np.eye(size) - closed, steady) if growth < 0 and steady.any() else 0 * steady
        except (np.linalg.LinAlgError, SimulationError):
            return None
        parts = np.array([cost[-1, -1], discount * drift @ (form @ drift + 2 * slope), force @ offset])
        # Without a discount, a steady cost adds up for ever, unless it is only the rounding of a steady state.
        away = problem.initial_state - problem.target
        endless = abs(parts.sum()) > 1e-9 * np.abs(parts).sum() + _ROUNDING**2 * abs(away @ form @ away)
        constant = parts.sum() / (1 - discount) if discount < 1 else np.inf if endless else 0.0
    constant = np.inf if ignored is not None else constant + rest @ (form @ rest + 2 * slope)
    value = Quadratic(form, 2 * (slope + form @ rest), problem.target + rest)
    return LocalLaw(gain, offset + gain @ problem.target, value, float(constant), growth, 2 * curvature)


def lqr_law(plant: Plant) -> LinearLaw | None:
    """In continuous time, with `A - discount / 2` for the discount, unless time is discrete; or None."""
    problem = plant.problem
    if problem.stepping == "discrete":
        return sampled_law(plant)
    size = problem.model.size
    identity = np.eye(problem.model.size)
    try:
        with np.errstate(all="ignore"):
            rate, cost = linearised_rate(problem), quadratic_cost(problem)
        a = rate[:, :size]
        b = rate[:, size:-1]
        drift = rate[:, -1]
        q = cost[:size, :size]
        r = cost[size:-1, size:-1]
        q_slope = cost[:size, -1]
        r_slope = cost[size:-1, -1]
        cross = cost[:size, size:-1]
        crossed = np.linalg.solve(r, cross.T)  # the gain that takes the cross term out
        shifted = a - b @ crossed - problem.discount / 2 * identity
        form = continuous_riccati(shifted, b, q - cross @ crossed, r, _CAYLEY_RATE / problem.typical_step)
        if form is None:
            return None
        gain = np.linalg.solve(r, b.T @ form) + crossed
        gradient = q_slope - gain.T @ r_slope + form @ drift
        slope = gradient
        if gradient.any():
            slope = np.linalg.solve(problem.discount * identity - (a - b @ gain).T, gradient)
        offset = -np.linalg.solve(r, r_slope + b.T @ slope)
    except np.linalg.LinAlgError:
        return None
    return LinearLaw(gain, offset + gain @ problem.target)
