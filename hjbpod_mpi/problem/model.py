"""Models `M y' = f(y, u)`, from matrices or from a function."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_columns, as_matrix, as_square, as_vector, dense, require_definite, shape_text, whole_number
from .functions import ColumnFunction, column_jacobians, difference_jacobians, like
from .nonlinearity import Pointwise, Term

_LARGEST_DIFFERENCED = 3000


def _checked_mass(mass: Any, size: int) -> Matrix:
    if mass is None:
        return None
    matrix = as_square(mass, "mass", size)
    require_definite(matrix, "mass")
    return matrix


def _listed_matrices(value: Any) -> list[Any]:
    """A list of rows of numbers is one matrix; any other list, or a stack, is several."""
    if value is None:
        return []
    if isinstance(value, list | tuple):
        is_row = [isinstance(row, list | tuple) and not any(isinstance(x, list | tuple) for x in row) for row in value]
        return [value] if value and all(is_row) else list(value)
    return list(value) if isinstance(value, np.ndarray) and value.ndim == 3 else [value]


def _coupling(value: Any, size: int) -> Matrix:
    matrix = as_matrix(value, "bilinear")
    if matrix.shape != (size, size):
        raise InputError(f"bilinear must hold {size} x {size} matrices, but one is {shape_text(matrix)}.")
    return matrix


class Model:
    """`mass @ y' = operator @ y + input @ u + source + nonlinearity(y) + sum of u[i] bilinear[i] @ y`.

    Matrices may be NumPy, SciPy sparse or PETSc; every rank keeps them whole. `nonlinearity` is a
    `Polynomial`, a `Pointwise`, or a list of them. `bilinear` is a list with a square matrix or None for each
    input, or the one matrix of a single input; with it, `input` may be None.
    """

    def __init__(
        self,
        operator: Any,
        input: Any,
        *,
        mass: Any = None,
        nonlinearity: Pointwise | Sequence[Pointwise] = (),
        source: Any = None,
        bilinear: Any = None,
    ) -> None:
        self.operator = as_matrix(operator, "operator")
        self.size: int = self.operator.shape[0]
        if self.operator.shape[1] != self.size:
            raise InputError(f"operator must be square, but is {shape_text(self.operator)}.")
        couplings = _listed_matrices(bilinear)
        self.input = as_columns(
            np.zeros((self.size, len(couplings))) if input is None and couplings else input, "input", self.size
        )
        self.inputs: int = self.input.shape[1]
        if len(couplings) not in (0, self.inputs):
            raise InputError(
                f"bilinear has {len(couplings)} matrices, but input has {self.inputs} column(s). Give one for each."
            )
        self.couplings = {i: _coupling(matrix, self.size) for i, matrix in enumerate(couplings) if matrix is not None}
        self.mass = _checked_mass(mass, self.size)
        self.source = None if source is None else as_vector(source, "source", self.size)
        terms = list(nonlinearity) if isinstance(nonlinearity, Sequence) else [nonlinearity]
        if not all(isinstance(term, Pointwise) for term in terms):
            raise InputError("nonlinearity must be Polynomial([...]), Pointwise(function), or a list of them.")
        self.terms: list[Term] = [term.fitted_to(self.size, self.mass) for term in terms]

    @property
    def is_linear(self) -> bool:
        return not self.terms and not self.couplings

    def rate(self, states: Array, controls: Array) -> Array:
        """`f(y, u)` for one state and control, or for matching columns."""
        return self.operator @ states + self.explicit_rate(states, controls)

    def explicit_rate(self, states: Array, controls: Array) -> Array:
        rate = np.dot(self.input, controls)
        if self.source is not None:
            rate += like(self.source, states)
        for term in self.terms:
            rate += term.evaluate(states)
        for index, matrix in self.couplings.items():
            rate += controls[index] * (matrix @ states)
        return rate

    def jacobians(self, state: Array, control: Array) -> tuple[Matrix, Array]:
        parts = [term.jacobian(state) for term in self.terms]
        parts += [control[index] * matrix for index, matrix in self.couplings.items()]
        return sum(parts, self.operator), self._input_at(state)

    def _input_at(self, state: Array) -> Array:
        columns = self.input.copy() if self.couplings else self.input
        for index, matrix in self.couplings.items():
            columns[:, index] += matrix @ state
        return columns

    def explicit_jacobians(self, states: Array, controls: Array) -> Array:
        """Of `explicit_rate` in (state, control), for each column; a single one if they are all the same."""
        jacobians = np.zeros((1 if self.is_linear else states.shape[1], self.size, self.size + self.inputs))
        jacobians[:, :, self.size :] = self.input
        for term in self.terms:
            jacobians[:, :, : self.size] += term.column_jacobians(states)
        for index, matrix in self.couplings.items():
            jacobians[:, :, : self.size] += controls[index, :, None, None] * dense(matrix)
            jacobians[:, :, self.size + index] += (matrix @ states).T
        return jacobians

    def column_jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        explicit = self.explicit_jacobians(states, controls)
        return explicit[:, :, : self.size] + dense(self.operator), explicit[:, :, self.size :]

    def explicit_pull(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        parts = [term.pull(costate, state) for term in self.terms]
        parts += [control[index] * (costate @ matrix) for index, matrix in self.couplings.items()]
        return sum(parts, np.zeros(self.size)), costate @ self._input_at(state)

    def pull(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        """`costate` times each of `jacobians`, without forming them."""
        by_state, by_control = self.explicit_pull(costate, state, control)
        return by_state + self._transposed @ costate, by_control

    @cached_property
    def _transposed(self) -> Matrix:
        return self.operator.T


class FunctionModel:
    """`mass @ y' = function(y, u)`, with `size` unknowns and `inputs` controls.

    A function that also works on columns (`y` of shape `(size, k)`, `u` of `(inputs, k)`) is detected
    and is far faster. `jacobian(y, u)` gives the derivative in `y`, dense or sparse.
    """

    is_linear = False

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        size: int,
        inputs: int = 1,
        *,
        mass: Any = None,
        jacobian: Callable[[Array, Array], Any] | None = None,
    ) -> None:
        self.size = whole_number(size, "size")
        self.inputs = whole_number(inputs, "inputs")
        self.mass = _checked_mass(mass, self.size)
        if jacobian is None and self.size > _LARGEST_DIFFERENCED:
            raise InputError(f"a FunctionModel of more than {_LARGEST_DIFFERENCED} unknowns needs a sparse jacobian.")
        self.function = ColumnFunction(function, "the model function", (self.size,))
        self.jacobian = jacobian

    def rate(self, states: Array, controls: Array) -> Array:
        """`f(y, u)` for one state and control, or for matching columns."""
        return self.function(states, controls)

    def jacobians(self, state: Array, control: Array) -> tuple[Matrix, Array]:
        if self.jacobian is None:
            return difference_jacobians(self.rate, state, control)

        def rate_at_state(_: Array, controls: Array) -> Array:
            return self.rate(np.tile(state[:, None], controls.shape[1]), controls)

        by_control = difference_jacobians(rate_at_state, np.ones(1), control)[1]
        return as_square(self.jacobian(state, control), "jacobian", self.size), by_control

    def column_jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        if self.jacobian is None:
            return column_jacobians(self.rate, states, controls)
        pairs = [self.jacobians(*pair) for pair in zip(states.T, controls.T, strict=True)]
        return np.array([dense(pair[0]) for pair in pairs]), np.array([pair[1] for pair in pairs])

    def pull(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        by_state, by_control = self.jacobians(state, control)
        return costate @ by_state, costate @ by_control


AnyModel: TypeAlias = Model | FunctionModel
