"""The step of a learnt model: linear, plus powers of linear combinations. Projection keeps that form."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..codegen.symbols import Symbols, refuse
from .functions import ColumnFunction
from .model import AnyModel, StepModel

_MOST_TRACED_ENTRIES = 4000  # of the matrices that are written out in a tape


def powers_less_one(arguments: Array, powers: Array) -> Array:
    """Of each row. `powers` ascend from 2; products are many times faster than `**`."""
    result = arguments.copy()
    for first in np.searchsorted(powers, np.arange(3, powers.max(initial=0) + 1)):
        result[first:] *= arguments[first:]
    return result


@dataclass(frozen=True, eq=False)
class Ridges:
    """`y+ = dynamics @ z + outer @ clip(inner @ z, -1, 1) ** powers`, with `z = (y, u, 1, cos(phases @ (y, 1)))`.

    The clip lies beyond the data, where a polynomial would mean nothing, and blow up.
    """

    dynamics: Array
    inner: Array
    outer: Array
    powers: Array
    phases: Array

    def _angles(self, states: Array) -> Array:
        return self.phases[:, :-1] @ states + self.phases[:, -1:]

    def _variables(self, states: Array, controls: Array) -> Array:
        waves = [np.cos(self._angles(states))] if len(self.phases) else []
        return np.concatenate([states, controls, np.ones((1, states.shape[1])), *waves])

    def __call__(self, states: Array, controls: Array) -> Array:
        """For one state and control, or for matching columns."""
        if states.ndim == 1:
            return self(states[:, None], controls[:, None])[:, 0]
        variables = self._variables(states, controls)
        if not self.powers.size:
            return self.dynamics @ variables
        arguments = np.minimum(np.maximum(self.inner @ variables, -1), 1)
        return self.dynamics @ variables + self.outer @ (powers_less_one(arguments, self.powers) * arguments)

    @cached_property
    def _factors(self) -> Array:
        """A row for each power, whose sum with the slopes as weights is the derivative in `z`."""
        products = self.powers[:, None, None] * self.outer.T[:, :, None] * self.inner[:, None]
        return products.reshape(len(self.powers), self.dynamics.size)

    def jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """In state and control. The first axis is the column."""
        arguments = self.inner @ self._variables(states, controls)
        size, width = self.dynamics.shape
        slopes = powers_less_one(arguments * (np.abs(arguments) < 1), self.powers)
        whole: Array = (slopes.T @ self._factors).reshape(-1, size, width)
        whole += self.dynamics
        if len(self.phases):
            through = whole[:, :, width - len(self.phases) :] * np.sin(self._angles(states)).T[:, None]
            whole[:, :, :size] -= through @ self.phases[:, :-1]
        return whole[:, :, :size], whole[:, :, size : size + len(controls)]

    def pulled_back(self, costates: Array, states: Array, controls: Array) -> Array:
        """For each column, its costate times the derivative in (state, control), which is never formed."""
        arguments = self.inner @ self._variables(states, controls)
        slopes = self.powers[:, None] * powers_less_one(arguments * (np.abs(arguments) < 1), self.powers)
        gradients = self.dynamics.T @ costates + self.inner.T @ (slopes * (self.outer.T @ costates))
        if len(self.phases):
            through = gradients[-len(self.phases) :] * np.sin(self._angles(states))
            gradients[: len(states)] -= self.phases[:, :-1].T @ through
        return gradients[: len(states) + len(controls)]

    def projected(self, modes: Array, centre: Array, test: Array, damping: Array | float = 0.0) -> Self:
        """For the `x` of `y = centre + modes @ x`, which moves by `test @ (y+ - y) + damping @ x`."""
        size, count = modes.shape
        width = self.dynamics.shape[1]
        into = block_diag(modes, np.eye(width - size))
        into[:size, count + width - size - len(self.phases) - 1] = centre
        dynamics = test @ (self.dynamics - np.eye(size, width)) @ into
        dynamics[:, :count] += np.eye(count) + damping
        phases = np.column_stack([self.phases[:, :-1] @ modes, self.phases @ np.append(centre, 1)])
        return type(self)(dynamics, self.inner @ into, test @ self.outer, self.powers, phases)


class RidgeFunction(ColumnFunction):
    """It has exact derivatives, and needs no trace."""

    def __init__(self, ridges: Ridges) -> None:
        super().__init__(ridges, "the learnt model", (len(ridges.dynamics),), trusted=True)
        self.ridges = ridges
        self.is_traced = True

    def __call__(self, states: Array, controls: Array) -> Array:
        if isinstance(states, Symbols) and self.ridges.inner.size + self.ridges.dynamics.size > _MOST_TRACED_ENTRIES:
            refuse("products with its matrices are faster than a tape")
        return self.ridges(states, controls)

    def jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        return self.ridges.jacobians(states, controls)


def ridge_model(ridges: Ridges, step: float, periods: Array | None = None) -> StepModel:
    size, width = ridges.dynamics.shape
    model = StepModel(ridges, size, width - size - 1 - len(ridges.phases)).sampled(step, periods)
    model.function = RidgeFunction(ridges)
    model.is_ours = True
    return model


def ridges_of(model: AnyModel) -> Ridges | None:
    return model.function.ridges if isinstance(model, StepModel) and isinstance(model.function, RidgeFunction) else None
