"""Running costs `g(y, u)`."""

import copy
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..errors import InputError
from .arrays import as_columns, as_matrix, as_square, as_vector, dense, require_definite
from .functions import ColumnFunction, column_jacobians, like


def _full_target(target: Array | None, size: int) -> Array:
    if target is None or target.size == 1:
        return np.full(size, 0.0 if target is None else target[0])
    return as_vector(target, "target", size)


class QuadraticCost:
    """`(y - target) @ state_weight @ (y - target) + u @ control_weight @ u`.

    A weight is a matrix, its diagonal or one number. With `output=C`, the state weight applies to
    `C @ (y - target)` instead.
    """

    def __init__(
        self, state_weight: Any = 1.0, control_weight: Any = 1.0, *, output: Any = None, target: Any = None
    ) -> None:
        self.state_weight = as_matrix(state_weight, "state_weight")
        self.control_weight = as_matrix(control_weight, "control_weight")
        self.output = None if output is None else as_matrix(output, "output")
        self._given_target = None if target is None else as_vector(target, "target")
        self.constant = 0.0  # what a reduced cost pays for the part of the target that it cannot reach

    def fitted_to(self, size: int, inputs: int) -> Self:
        """This cost with its shapes checked against a model."""
        cost = copy.copy(self)
        cost.target = _full_target(self._given_target, size)
        if self.output is not None and self.output.shape[1] != size:
            if self.output.shape[0] != size:
                raise InputError(f"output must have {size} columns, but has {self.output.shape[1]}.")
            cost.output = as_columns(self.output, "output", size).T
        weighted = size if cost.output is None else cost.output.shape[0]
        cost.state_weight = as_square(self.state_weight, "state_weight", weighted)
        cost.control_weight = dense(as_square(self.control_weight, "control_weight", inputs))
        require_definite(cost.state_weight, "state_weight", allow_singular=True)
        require_definite(cost.control_weight, "control_weight", allow_singular=True)
        return cost

    target: Array

    def weigh(self, deviations: Array) -> Array:
        if self.output is None:
            return self.state_weight @ deviations
        return self.output.T @ (self.state_weight @ (self.output @ deviations))

    def state_weights(self) -> Array:
        """What a unit deviation of each entry costs on its own."""
        if self.output is None:
            return self.state_weight.diagonal()
        output = sparse.csr_array(self.output)
        return np.asarray(output.multiply(self.state_weight @ output).sum(axis=0)).ravel()

    def of_state(self, states: Array) -> Array:
        deviations = states - like(self.target, states)
        return np.einsum("i...,i...->...", deviations, self.weigh(deviations)) + self.constant

    def of_control(self, controls: Array) -> Array:
        return np.einsum("i...,i...->...", controls, np.dot(self.control_weight, controls))

    def evaluate(self, states: Array, controls: Array) -> Array:
        return self.of_state(states) + self.of_control(controls)

    def gradients(self, states: Array, controls: Array) -> tuple[Array, Array]:
        return 2 * self.weigh(states - like(self.target, states)), 2 * self.control_weight @ controls

    def hessians(self, state: Array, control: Array) -> tuple[Array, Array]:
        return 2 * self.weigh(np.eye(len(state))), 2 * self.control_weight


class FunctionCost:
    """Any running cost `function(y, u)`. `target` is the state at which it is least; 0 by default."""

    def __init__(self, function: Callable[[Array, Array], Any], *, target: Any = None) -> None:
        self.evaluate = ColumnFunction(function, "the cost function", ())
        self._given_target = None if target is None else as_vector(target, "target")

    target: Array

    def fitted_to(self, size: int, inputs: int) -> Self:
        cost = copy.copy(self)
        cost.target = _full_target(self._given_target, size)
        return cost

    def gradients(self, states: Array, controls: Array) -> tuple[Array, Array]:
        by_state, by_control = column_jacobians(self.evaluate, states, controls)
        return by_state.T, by_control.T

    def hessians(self, state: Array, control: Array) -> tuple[Array, Array]:
        """The positive parts of the second derivatives in the state and in the control."""
        size = len(state)
        point = np.concatenate([state, control])[:, None]
        step = 1e-2 * max(np.abs(point).max(), 1.0)
        ahead, behind = (
            np.vstack(self.gradients(shifted[:size], shifted[size:]))
            for shifted in (point + step * np.eye(len(point)), point - step * np.eye(len(point)))
        )
        hessian = (ahead - behind) / (2 * step)

        def positive_part(block: Array) -> Array:
            values, vectors = np.linalg.eigh((block + block.T) / 2)
            return (vectors * values.clip(0)) @ vectors.T

        return positive_part(hessian[:size, :size]), positive_part(hessian[size:, size:])


AnyCost: TypeAlias = QuadraticCost | FunctionCost
