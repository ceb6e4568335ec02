"""Time discretisations: where a point goes in one step under a control, and what that costs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.cost import QuadraticCost
from ..problem.functions import like
from ..problem.model import Model
from ..problem.problem import Problem
from ..simulation.steppers import make_stepper


class Arrivals(NamedTuple):
    """Under control `u`, node `i` goes to `points[u, :, i] + shifts[u]` and pays `costs[u, i] + fees[u]`.

    `points` and `costs` have a single layer, shared by all controls, where the scheme is separable.
    """

    points: Array
    costs: Array
    shifts: Array
    fees: Array


@dataclass(frozen=True, eq=False)
class Scheme:
    """The equation `v(x) = min over u of cost(x, u) + discount_factor * v(arrival(x, u))`.

    `advance` maps columns of points and controls to arrivals and costs. `separable` gives each control's
    shift and fee where a control does no more than add those to the step with control zero.
    """

    advance: Callable[[Array, Array], tuple[Array, Array]]
    controls: Array
    step: float
    discount_factor: float
    separable: tuple[Array, Array] | None = None

    def move(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """`advance`, for one control or a column each, refusing a result that is not finite."""
        if controls.ndim == 1:
            controls = np.repeat(controls[:, None], points.shape[1], axis=1)
        with np.errstate(all="ignore"):
            arrivals, costs = self.advance(points, controls)
            finite = np.isfinite(arrivals.sum() + costs.sum())
        if not finite:
            raise InputError(
                "the reduced model or the cost is NaN or infinite at some grid nodes. "
                "Use a smaller box or time step, or make the functions finite on the whole box."
            )
        return np.ascontiguousarray(arrivals), costs

    def arrivals(self, points: Array) -> Arrivals:
        if self.separable is not None:
            drifted, costs = self.move(points, np.zeros(self.controls.shape[1]))
            return Arrivals(drifted[None], costs[None], *self.separable)
        moves = [self.move(points, control) for control in self.controls]
        reached, costs = (np.array(part) for part in zip(*moves, strict=True))
        return Arrivals(reached, costs, np.zeros((len(moves), len(points))), np.zeros(len(moves)))


def require_contraction(discount: float, step: float) -> None:
    if discount * step >= 1:
        raise InputError(
            f"discount x step is {discount * step:g}, but the paper's scheme needs it below 1. "
            f"Set hjb_step below {1 / discount:g}; by default it is a tenth of the spacing."
        )


def explicit_euler(problem: Problem, controls: Array, step: float) -> Scheme:
    """The paper's: one explicit Euler step, the cost taken at its start, discount `1 - discount * step`."""
    require_contraction(problem.discount, step)
    model, cost = problem.model, problem.cost

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        return points + step * model.rate(points, applied), step * cost._evaluate(points, applied)

    separable = None
    if isinstance(model, Model) and isinstance(cost, QuadraticCost):
        separable = step * controls @ model.input.T, step * cost._of_control(controls.T)
    return Scheme(advance, controls, step, 1 - problem.discount * step, separable)


def plant_steps(problem: Problem, controls: Array, step: float, lower: Array, upper: Array) -> Scheme:
    """The simulator's own steps and trapezoidal cost, repeated for the time `step`; exact discount."""
    repeats = max(1, round(step / problem._typical_step))
    short, cost = step / repeats, problem.cost
    weights = short * np.exp(-problem.discount * short * np.arange(repeats + 1))
    weights[[0, -1]] /= 2
    stepper = make_stepper(problem)
    # Corners of the box can lie where the explicit terms are unstable; fencing them in keeps them finite.
    fence = (1.5 * lower - 0.5 * upper)[:, None], (1.5 * upper - 0.5 * lower)[:, None]

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        quadratic = isinstance(cost, QuadraticCost)
        total = weights.sum() * cost._of_control(applied) if isinstance(cost, QuadraticCost) else 0.0
        for index, weight in enumerate(weights):
            if index:
                points = stepper.advance(points, applied, short)
                np.clip(points, *fence, out=points)
            total = total + weight * (cost._of_state(points) if quadratic else cost._evaluate(points, applied))
        return points, total

    return Scheme(advance, controls, step, float(np.exp(-problem.discount * step)))


def relative_to(scheme: Scheme, guide: Callable[[Array], Array], lower: Array, upper: Array, share: float) -> Scheme:
    """The scheme for `v - share * guide`, with a charge for leaving the box."""

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        arrivals, costs = scheme.advance(points, applied)
        inside = guide(np.clip(arrivals, like(lower, points), like(upper, points)))
        charge = np.maximum(guide(arrivals) - inside, 0)
        return arrivals, costs + scheme.discount_factor * (charge + share * inside) - share * guide(points)

    return replace(scheme, advance=advance, separable=None)
