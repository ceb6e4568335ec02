"""Exact steps of a linear model under a held control, with the exact integral of a quadratic cost."""

import math

import numpy as np

from .._types import Array
from ..errors import SimulationError
from ..problem.arrays import without_rounding
from ..problem.expansion import linearised_rate, quadratic_cost
from ..problem.functions import like
from ..problem.problem import Problem
from .stepping import LocalModel, Stepper

_SMALL_NORM = 0.125  # to which the matrix is scaled before the doubling
_TAYLOR_TERMS = 11  # leaves less than 1e-15 at that norm
_KEPT_ENTRIES = 50_000_000  # numbers in the matrices that are cached for several steps


def discretise(dynamics: Array, cost: Array, discount: float, step: float) -> LocalModel:
    """For `d' = dynamics @ z` and the running cost `z @ cost @ z`, where `z` is `d` followed by constants.

    A short step is summed as a series and then doubled. One exponential of Van Loan's block matrix would hold
    `exp(-dynamics)`, which overflows for stiff models.
    """
    size, width = dynamics.shape
    generator = np.vstack([dynamics, np.zeros((width - size, width))])
    square = np.abs(dynamics[:, :size])
    norm = step * (max(square.sum(axis=0).max(), square.sum(axis=1).max()) + discount)
    doublings = max(0, math.ceil(math.log2(norm / _SMALL_NORM))) if norm else 0
    short = step / 2**doublings
    # The exponential is kept less the identity, or the slow modes of a stiff model would be rounded away.
    change = power = short * generator
    integral = term = short * cost
    for order in range(2, _TAYLOR_TERMS + 2):
        power = power @ generator * (short / order)
        product = term @ generator
        term = (product + product.T - discount * term) * (short / order)
        change, integral = change + power, integral + term
    identity = np.eye(width)
    for _ in range(doublings):
        exponential = identity + change
        integral = integral + math.exp(-discount * short) * (exponential.T @ integral @ exponential)
        change = 2 * change + change @ change
        short = 2 * short
    return LocalModel((identity + change)[:size], (integral + integral.T) / 2)


class Exact(Stepper):
    """Steps of the problem's linearisation at its target, which for a linear-quadratic problem is the problem."""

    accuracy = 0.0

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._target = problem.target
        self._dynamics = linearised_rate(problem)
        self._cost = quadratic_cost(problem)
        self._kept: dict[float, LocalModel] = {}

    def local_model(self, step: float) -> LocalModel:
        key = without_rounding(step)
        if key not in self._kept:
            if not np.isfinite(self._dynamics).all():
                raise SimulationError("the model has no finite derivative at the target. Check it there.")
            if len(self._kept) * self._cost.size > _KEPT_ENTRIES:
                self._kept.popitem()
            with np.errstate(all="ignore"):
                self._kept[key] = discretise(self._dynamics, self._cost, self._problem.discount, step)
        return self._kept[key]

    def _stacked(self, states: Array, controls: Array) -> Array:
        return np.concatenate([states - like(self._target, states), controls, np.ones_like(controls[:1])])

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        dynamics, cost = self.local_model(step)
        points = self._stacked(states, controls)
        return dynamics @ points + like(self._target, states), np.einsum("i...,i...->...", points, cost @ points)

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        dynamics, cost = self.local_model(step)
        gradient = costate @ dynamics + 2 * weight * (cost @ self._stacked(state, control))
        return gradient[: len(state)], gradient[len(state) : -1]

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        dynamics, cost = self.local_model(step)
        return dynamics[None, :, :-1], 2 * self._stacked(states, controls).T @ cost[:, :-1]

    def curvature(self, step: float) -> tuple[Array, Array]:
        return 2 * self.local_model(step).cost[:-1, :-1], np.zeros((len(self._target),) * 2)
