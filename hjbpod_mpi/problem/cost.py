"""Running costs `g(y, u)`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..errors import InputError
from .arrays import as_columns, as_matrix, as_square, as_vector, dense, numeric_array, require_definite
from .functions import ColumnFunction, column_jacobians, like
from .mass import row_sizes
from .model import AnyModel
from .stacking import on_unstacked, stacked_matrix, stacked_vectors
from .steady import Rest, rest_with_outputs, shortest_solution


def _given(vector: Any, name: str) -> Array | None:
    return None if vector is None else numeric_array(vector, name, as_vector)


def _spread(vector: Array | None, name: str, size: int, stacked: bool = False) -> Array:
    """One number stands for all entries, and none for zeros."""
    if vector is not None and stacked:
        vector = stacked_vectors(vector, name, size)
    if vector is None or vector.size == 1:
        return np.zeros(size) + (0 if vector is None else as_vector(vector, name))
    return as_vector(vector, name, size)


class QuadraticCost:
    """`(y - target) @ state_weight @ (y - target) + (u - control_target) @ control_weight @ (u - control_target)`.

    A weight is a matrix, its diagonal or one number. With `output=C`, the state weight applies to
    `C @ (y - target)` instead, or to `C @ y - output_target`.
    """

    def __init__(
        self,
        state_weight: Any = 1.0,
        control_weight: Any = 1.0,
        *,
        output: Any = None,
        target: Any = None,
        output_target: Any = None,
        control_target: Any = None,
    ) -> None:
        if output_target is not None and (output is None or target is not None):
            raise InputError("output_target needs output, and stands in place of target. Give one of the two targets.")
        self.state_weight = numeric_array(state_weight, "state_weight", as_matrix)
        self.control_weight = as_matrix(control_weight, "control_weight")
        self.output = None if output is None else numeric_array(output, "output", as_matrix)
        self._given_target, self._target_is_a_number = _given(target, "target"), np.isscalar(target)
        self._output_target = _given(output_target, "output_target")
        self._given_control = _given(control_target, "control_target")
        self.constant = 0.0  # what is paid for the part of the target that no state reaches
        self.warnings: list[str] = []

    def fitted_to(self, model: AnyModel, checked: bool = True) -> Self:
        """This cost with its shapes, and if `checked` its signs, checked against a model."""
        cost, size = copy.copy(self), model.size
        if model.is_complex:
            cost._stack(size // 2)
        if cost.output is not None:
            if size not in cost.output.shape:
                raise InputError(f"output must have {size} columns, but has {cost.output.shape[1]}.")
            fits = cost.output.shape[1] == size
            cost.output = as_matrix(cost.output, "output") if fits else as_columns(cost.output, "output", size).T
        weighted = size if cost.output is None else cost.output.shape[0]
        cost.state_weight = as_square(cost.state_weight, "state_weight", weighted)
        cost.control_weight = dense(as_square(self.control_weight, "control_weight", model.inputs))
        if checked:
            require_definite(cost.state_weight, "state_weight", allow_singular=True)
            require_definite(cost.control_weight, "control_weight", allow_singular=True)
        cost.control_target = _spread(self._given_control, "control_target", model.inputs)
        cost._check_target_is_a_state(model)
        cost.target = _spread(self._given_target, "target", size, model.is_complex)
        if self._output_target is not None:
            cost._aim_at(_spread(self._output_target, "output_target", weighted, model.is_complex), model)
        return cost

    target: Array
    control_target: Array

    def _stack(self, size: int) -> None:
        """What has the stacked size is left as it is."""
        if self.output is not None:
            if 2 * size in self.output.shape and self.output.shape[1] != size:
                return
            self.output = stacked_matrix(self.output if self.output.shape[1] == size else self.output.T)
        weighted = size if self.output is None else self.output.shape[0] // 2
        if 2 * weighted not in self.state_weight.shape:
            square = numeric_array(self.state_weight, "state_weight", partial(as_square, size=weighted))
            self.state_weight = stacked_matrix(square)

    def _check_target_is_a_state(self, model: AnyModel) -> None:
        """As many entries as there are outputs suggest that it was meant for those."""
        given, copies = self._given_target, 2 if model.is_complex else 1
        if given is None or self.output is None or not given.any() or len(given) in (model.size, model.size // copies):
            return
        if len(given) * copies != self.output.shape[0]:
            return
        if len(given) == 1 and copies == 1 and np.allclose(self.output @ np.ones(model.size), 1):
            return  # both readings give the same cost
        advice = f"For a target of the outputs use output_target; a state to reach has {model.size // copies} entries."
        if not self._target_is_a_number:
            raise InputError(f"target has {len(given)} entries, as many as there are outputs. {advice}")
        self.warnings = [f"target is one number, and was taken for every state, not for the output. {advice}"]

    def _aim_at(self, wanted: Array, model: AnyModel) -> None:
        """Any state with these outputs gives the same cost. One at which the model can rest is best to linearise at."""
        output, guess = sparse.csr_array(self.output), Rest(self.target, self.control_target)
        state = rest_with_outputs(model, output, wanted, guess).state
        # Outputs that depend on one another may not all be met; the weights decide.
        values, vectors = np.linalg.eigh(dense(self.state_weight))
        units = 1 / np.where((sizes := row_sizes(output)) > 0, sizes, 1)
        scaled = sparse.diags_array(units) @ output
        root, reachable = (vectors * np.sqrt(values.clip(0))).T, dense(scaled @ scaled.T) / units[:, None]
        missing = reachable @ np.linalg.lstsq(root @ reachable, root @ (wanted - output @ state), rcond=1e-12)[0]
        self.target = state + shortest_solution(scaled, units * missing)
        self.constant = float(np.sum((root @ (output @ self.target - wanted)) ** 2))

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
        offsets = controls - like(self.control_target, controls)
        return np.einsum("i...,i...->...", offsets, np.dot(self.control_weight, offsets))

    def evaluate(self, states: Array, controls: Array) -> Array:
        return self.of_state(states) + self.of_control(controls)

    def gradients(self, states: Array, controls: Array) -> tuple[Array, Array]:
        by_control = 2 * self.control_weight @ (controls - like(self.control_target, controls))
        return 2 * self.weigh(states - like(self.target, states)), by_control

    def hessians(self, state: Array, control: Array) -> tuple[Array, Array]:
        return 2 * self.weigh(np.eye(len(state))), 2 * self.control_weight


class FunctionCost:
    """Any running cost `function(y, u)`. It is least at `target` and `control_target`; 0 by default."""

    def __init__(
        self, function: Callable[[Array, Array], Any], *, target: Any = None, control_target: Any = None
    ) -> None:
        self._function = function
        self.evaluate = ColumnFunction(function, "the cost function", ())
        self._given_target, self._given_control = _given(target, "target"), _given(control_target, "control_target")
        self.warnings: list[str] = []

    target: Array
    control_target: Array

    def fitted_to(self, model: AnyModel, checked: bool = True) -> Self:
        """Unless `checked`, the function is one of our own."""
        cost = copy.copy(self)
        function = partial(on_unstacked, self._function) if model.is_complex else self._function
        cost.evaluate = ColumnFunction(function, "the cost function", (), trusted=not checked)
        cost.target = _spread(self._given_target, "target", model.size, model.is_complex)
        cost.control_target = _spread(self._given_control, "control_target", model.inputs)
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
