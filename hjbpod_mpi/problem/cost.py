"""Running costs `g(y, u)`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import (
    MayBeDistributed,
    as_columns,
    as_matrix,
    as_square,
    dense,
    is_function,
    numeric_array,
    require_definite,
    shape_text,
)
from .functions import ColumnFunction, like, symmetric_estimate
from .model import AnyModel
from .parameters import names_taken
from .stacking import on_unstacked, stacked_matrix
from .targets import doubts_about, full_target, given_target, nearest_with_outputs, state_with_outputs

_MOST_CHECKED = 2000  # unknowns, for the sign of a cost with a cross weight


def _stacked(output: Matrix, weight: Matrix, size: int) -> tuple[Matrix, Matrix]:
    """For `size` complex unknowns. What has the stacked size is left as it is."""
    if output is not None:
        if 2 * size in output.shape and output.shape[1] != size:
            return output, weight
        output = stacked_matrix(output if output.shape[1] == size else output.T)
    weighted = size if output is None else output.shape[0] // 2
    if 2 * weighted in weight.shape:
        return output, weight
    return output, stacked_matrix(numeric_array(weight, "state_weight", partial(as_square, size=weighted)))


def _checked_slew_weight(given: Matrix | None, inputs: int) -> Array | None:
    """As a dense square matrix; None if it is zero."""
    if given is None:
        return None
    weight = dense(as_square(given, "slew_weight", inputs))
    require_definite(weight, "slew_weight", allow_singular=True)
    return weight if weight.any() else None


def _has_moving_targets(targets: dict[str, Any]) -> bool:
    """Such a cost is only ever read as it is `given`, by the problem of a family."""
    for name, target in targets.items():
        if is_function(target) and not names_taken(target, 0):
            raise InputError(f"a function as {name} must take t, p or both, and nothing else.")
    return any(map(is_function, targets.values()))


class QuadraticCost(MayBeDistributed):
    """The running cost `d @ state_weight @ d + e @ control_weight @ e`.

    Here `d = y - target` and `e = u - control_target`. A weight is a positive semidefinite matrix, its diagonal or one
    number. Each of the three targets may be a function of the time `t`, of the parameters `p`, or of both.

    Args:
        state_weight: on the state, or on the outputs.
        control_weight: on the control.
        output: a matrix C. The state weight then applies to `C @ d`.
        target: the state to reach; 0 by default.
        output_target: the value of `C @ y` to reach, in place of `target`.
        control_target: the control that costs nothing, such as the one that holds the target; 0 by default.
        slew_weight: a step costs `change @ slew_weight @ change / step` more, for the change of the control. The
            controller then needs the control before.
        cross_weight: a matrix N with a column for each input, and a row for each unknown or output. It adds
            `2 d @ N @ e`.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> level = hjb.QuadraticCost(output=[0, 1], output_target=2, control_target=2)
        >>> tanks = hjb.Model([[-1, 0], [1, -1]], [1, 0])
        >>> problem = hjb.Problem(tanks, level, hjb.ControlBox(0, 5), [0, 0], discount=1, step=0.1, horizon=5)
        >>> problem.cost.target.round(6).tolist()
        [2.0, 2.0]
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
        slew_weight: Any = None,
        cross_weight: Any = None,
    ) -> None:
        if output_target is not None and (output is None or target is not None):
            raise InputError("output_target needs output, and stands in place of target. Give one of the two targets.")
        targets = {"target": target, "output_target": output_target, "control_target": control_target}
        weights = {"state_weight": state_weight, "control_weight": control_weight, "slew_weight": slew_weight}
        if self.waits_for_its_model(**weights, **targets, output=output, cross_weight=cross_weight):
            return
        if _has_moving_targets(targets):
            return
        self.state_weight = numeric_array(state_weight, "state_weight", as_matrix)
        self.control_weight = as_matrix(control_weight, "control_weight")
        self.output = None if output is None else numeric_array(output, "output", as_matrix)
        self._given_target = given_target(target, "target")
        self._target_is_a_number = np.isscalar(target)
        self._output_target = given_target(output_target, "output_target")
        self._given_control = given_target(control_target, "control_target")
        self.slew_weight = None if slew_weight is None else as_matrix(slew_weight, "slew_weight")
        self.cross_weight = None if cross_weight is None else as_matrix(cross_weight, "cross_weight")
        self.constant = 0.0  # what is paid for the part of the target that no state reaches
        self.warnings: list[str] = []

    def fitted_to(self, model: AnyModel, checked: bool = True, start: Array | None = None) -> Self:
        """This cost with its shapes, and if `checked` its signs, checked against a model.

        A rest with the `output_target` is sought from the `start` too.
        """
        cost = copy.copy(self)
        size = model.size
        if model.is_complex:
            cost.output, cost.state_weight = _stacked(self.output, self.state_weight, size // 2)
        if cost.output is not None:
            if size not in cost.output.shape:
                raise InputError(f"output must have {size} columns, but has {cost.output.shape[1]}.")
            fits = cost.output.shape[1] == size
            cost.output = as_matrix(cost.output, "output") if fits else as_columns(cost.output, "output", size).T
        weighted = size if cost.output is None else cost.output.shape[0]
        cost.state_weight = as_square(cost.state_weight, "state_weight", weighted)
        weight = cost.state_weight
        is_diagonal = sparse.issparse(weight) and weight.count_nonzero() == np.count_nonzero(weight.diagonal())
        cost._diagonal = weight.diagonal() if is_diagonal and cost.output is None else None
        cost.control_weight = dense(as_square(self.control_weight, "control_weight", model.inputs))
        if checked:
            require_definite(cost.state_weight, "state_weight", allow_singular=True)
            require_definite(cost.control_weight, "control_weight", allow_singular=True)
        cost.slew_weight = _checked_slew_weight(self.slew_weight, model.inputs)
        if self.cross_weight is not None:
            cost.cross_weight = cost.checked_cross_weight(size, checked)
        cost.control_target = full_target(self._given_control, "control_target", model.inputs)
        cost.warnings = doubts_about(self._given_target, self._target_is_a_number, cost.output, model)
        cost.target = full_target(self._given_target, "target", size, model.is_complex)
        if self._output_target is not None:
            are_stacked = model.is_complex and weighted % 2 == 0  # real rows may pick parts of a stacked state
            wanted = full_target(self._output_target, "output_target", weighted, are_stacked)
            cost.target = state_with_outputs(model, cost.output, cost.state_weight, wanted, cost.control_target, start)
            missed = wanted - cost.output @ cost.target
            cost.constant = float(missed @ (cost.state_weight @ missed))
        return cost

    target: Array
    control_target: Array
    _diagonal: Array | None

    def checked_cross_weight(self, size: int, checked: bool) -> Array | None:
        """With a row for each unknown."""
        given, inputs = dense(self.cross_weight), len(self.control_weight)
        for rows in (size, self.state_weight.shape[0]):
            if given.shape in ((rows, inputs), (inputs, rows)):
                cross = given if given.shape == (rows, inputs) else given.T
                cross = cross if rows == size else self.output.T @ cross  # type: ignore[union-attr]
                break
        else:
            raise InputError(f"cross_weight must be {size} x {inputs}, but is {shape_text(given)}.")
        if checked and size <= _MOST_CHECKED:
            whole = np.block([[dense(self.weigh(np.eye(size))), cross], [cross.T, self.control_weight]])
            values = np.linalg.eigvalsh(whole)
            if values[0] < -1e-10 * values[-1]:
                raise InputError("cross_weight makes the cost negative for some states and controls. Make it smaller.")
        return cross if cross.any() else None

    @property
    def has_control_target(self) -> bool:
        """Whether the user gave one."""
        return self._given_control is not None

    @property
    def aims_at_outputs(self) -> bool:
        """Whether `target` is only one of the states that would do."""
        return self._output_target is not None

    def with_outputs_met(self, state: Array) -> Array:
        """The nearest state with the outputs of the target."""
        assert self.output is not None
        return nearest_with_outputs(state, self.output, self.state_weight, self.output @ self.target)

    def weigh(self, deviations: Array) -> Array:
        if self._diagonal is not None:
            return deviations * like(self._diagonal, deviations)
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
        return self.squared_lengths(deviations) + self.constant

    def squared_lengths(self, deviations: Array) -> Array:
        """Of one deviation or of columns, in the state weight."""
        if self._diagonal is not None:
            return self._diagonal @ (deviations * deviations)
        return np.einsum("i...,i...->...", deviations, self.weigh(deviations))

    def of_control(self, controls: Array) -> Array:
        offsets = controls - like(self.control_target, controls)
        return np.einsum("i...,i...->...", offsets, np.dot(self.control_weight, offsets))

    def evaluate(self, states: Array, controls: Array) -> Array:
        costs = self.of_state(states) + self.of_control(controls)
        if self.cross_weight is None:
            return costs
        crossed = self.cross_weight.T @ (states - like(self.target, states))
        return costs + 2 * (crossed * (controls - like(self.control_target, controls))).sum(axis=0)

    def gradients(self, states: Array, controls: Array) -> tuple[Array, Array]:
        deviations = states - like(self.target, states)
        offsets = controls - like(self.control_target, controls)
        by_state = 2 * self.weigh(deviations)
        by_control = 2 * self.control_weight @ offsets
        if self.cross_weight is None:
            return by_state, by_control
        return by_state + 2 * self.cross_weight @ offsets, by_control + 2 * self.cross_weight.T @ deviations

    def hessian(self, state: Array, control: Array) -> Array:
        """In (state, control)."""
        cross = np.zeros((len(state), len(control))) if self.cross_weight is None else self.cross_weight
        return 2 * np.block([[dense(self.weigh(np.eye(len(state)))), cross], [cross.T, self.control_weight]])

    def hessians(self, state: Array, control: Array) -> tuple[Array, Array]:
        return 2 * self.weigh(np.eye(len(state))), 2 * self.control_weight


class FunctionCost:
    """Any running cost. It is traced as a `FunctionModel` is.

    Args:
        function: `function(y, u)` gives one number.
        target: the state at which it is least; 0 by default. Leave it out if there is no one such state.
        control_target: the control at which it is least; 0 by default.
        slew_weight: as for a `QuadraticCost`.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> fuel = hjb.FunctionCost(lambda y, u: y[0] ** 2 + abs(u[0]))
        >>> problem = hjb.Problem(hjb.Model(0, 0), fuel, hjb.ControlBox(-1, 1), 2, discount=0, step=0.5, horizon=1)
        >>> hjb.simulate(problem, -1, comm=MPI.COMM_WORLD).cost
        5.0
    """

    cross_weight = None

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        *,
        target: Any = None,
        control_target: Any = None,
        slew_weight: Any = None,
    ) -> None:
        self._function = function
        self.evaluate = ColumnFunction(function, "the cost function", ())
        targets = {"target": target, "control_target": control_target}
        self.given = {"function": function, "slew_weight": slew_weight, **targets}
        if _has_moving_targets(targets):
            return
        self.has_target = target is not None
        self._given_target = given_target(target, "target")
        self._given_control = given_target(control_target, "control_target")
        self.slew_weight = None if slew_weight is None else as_matrix(slew_weight, "slew_weight")
        self.warnings: list[str] = []

    target: Array
    control_target: Array

    def fitted_to(self, model: AnyModel, checked: bool = True, start: Array | None = None) -> Self:
        """Unless `checked`, the function is one of our own."""
        cost = copy.copy(self)
        function = partial(on_unstacked, self._function) if model.is_complex else self._function
        cost.evaluate = ColumnFunction(function, "the cost function", (), trusted=not checked)
        cost.target = full_target(self._given_target, "target", model.size, model.is_complex)
        cost.control_target = full_target(self._given_control, "control_target", model.inputs)
        cost.slew_weight = _checked_slew_weight(self.slew_weight, model.inputs)
        return cost

    def gradients(self, states: Array, controls: Array) -> tuple[Array, Array]:
        by_state, by_control = self.evaluate.jacobians(states, controls)
        return by_state.T, by_control.T

    def hessian(self, state: Array, control: Array) -> Array:
        """The positive part of the second derivative in (state, control)."""
        size = len(state)
        point = np.concatenate([state, control])[:, None]
        step = 1e-2 * max(np.abs(point).max(), 1.0)
        ahead, behind = (
            np.vstack(self.gradients(shifted[:size], shifted[size:]))
            for shifted in (point + step * np.eye(len(point)), point - step * np.eye(len(point)))
        )
        hessian = symmetric_estimate((ahead - behind) / (2 * step))
        units = np.sqrt(np.where(hessian.diagonal() != 0, np.abs(hessian.diagonal()), 1))  # or rounding would mix them
        values, vectors = np.linalg.eigh(hessian / np.outer(units, units))
        return (vectors * values.clip(0)) @ vectors.T * np.outer(units, units)

    def hessians(self, state: Array, control: Array) -> tuple[Array, Array]:
        """Its blocks in the state and in the control."""
        whole = self.hessian(state, control)
        size = len(state)
        return whole[:size, :size], whole[size:, size:]


AnyCost: TypeAlias = QuadraticCost | FunctionCost
