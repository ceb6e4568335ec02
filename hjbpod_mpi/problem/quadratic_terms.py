"""Terms that are quadratic in the state, such as a flow's convection."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_matrix, dense, shape_text
from .nonlinearity import Polynomial


def _scaled_rows(factors: Array, matrix: Matrix) -> Matrix:
    return sparse.diags_array(factors) @ matrix


class QuadraticTerm:
    """The term `outer @ ((left @ y) * (right @ y))`, as finite elements give convection. It is reduced exactly.

    Args:
        left: a matrix with a row for each product, such as the velocity at each quadrature point.
        right: one of the same shape, such as the velocity's gradient there.
        outer: a matrix with a row for each unknown and a column for each product, such as the weighted test
            functions. The mass matrix is not applied to it.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> product = hjb.QuadraticTerm([[1, 0]], [[0, 1]], outer=[[1], [0]])  # y[0] y[1] in the first equation
        >>> hjb.Model(np.zeros((2, 2)), [0, 1], nonlinearity=product).rate(np.array([2.0, 3.0]), np.zeros(1)).tolist()
        [6.0, 0.0]
    """

    def __init__(self, left: Any, right: Any, *, outer: Any) -> None:
        self.left = as_matrix(left, "left")
        self.right = as_matrix(right, "right")
        self.outer = as_matrix(outer, "outer")
        if self.left.shape != self.right.shape:
            raise InputError(
                f"right must have the shape of left, {shape_text(self.left)}, but is {shape_text(self.right)}. Each "
                "has a row for each product and a column for each state."
            )
        if self.outer.shape[1] != self.left.shape[0]:
            hint = " Transpose it." if self.outer.shape[0] == self.left.shape[0] else ""
            raise InputError(
                f"outer must have a column for each of the {self.left.shape[0]} rows of left, but is "
                f"{shape_text(self.outer)}.{hint}"
            )

    @classmethod
    def from_kronecker(cls, matrix: Any) -> Self:
        """The term `matrix @ kron(y, y)`. Only the products that occur in it are ever formed.

        Args:
            matrix: n x n**2, best sparse. In a model with more unknowns, it is for the first n of them and of
                the equations, as for a flow whose pressure comes last.
        """
        listed = sparse.coo_array(as_matrix(matrix, "kronecker"))
        size = listed.shape[0]
        if listed.shape[1] != size**2:
            raise InputError(
                f"kronecker must be n x n^2, but is {shape_text(listed)}. Give it a column for each entry of "
                "kron(y, y), also for products that occur twice."
            )
        factors = np.sort(np.divmod(listed.col.astype(np.int64), size), axis=0)
        pairs, columns = np.unique(np.append(0, factors[0] * size + factors[1]), return_inverse=True)
        left, right = (sparse.eye_array(size, format="csr")[chosen] for chosen in np.divmod(pairs, size))
        term = cls(left, right, outer=sparse.csr_array((listed.data, (listed.row, columns[1:])), (size, len(pairs))))
        term._is_for_the_first = True
        return term

    _is_for_the_first = False

    def between(self, left: Matrix, right: Matrix, outer: Matrix) -> Self:
        term = copy.copy(self)
        term.left = left
        term.right = right
        term.outer = outer
        return term

    def fitted_to(self, size: int, mass: Matrix) -> Self:
        """This term with its shapes checked against a model."""
        given = self.left.shape[1]
        if self._is_for_the_first and given < size:
            if mass is None or abs(sparse.csr_array(mass)[given:]).sum():
                raise InputError(
                    f"kronecker is for {given} states, but the model has {size}. It may leave out only the last ones, "
                    "and only if they have zero rows in mass, as a pressure has."
                )
            first = sparse.eye_array(given, size, format="csr")
            return self.between(self.left @ first, self.right @ first, sparse.csr_array(first.T @ self.outer))
        for name, length, sides in (("left", given, "columns"), ("outer", self.outer.shape[0], "rows")):
            if length != size:
                name = "kronecker" if self._is_for_the_first else name
                raise InputError(f"{name} is for {length} states, but the model has {size}. Check its {sides}.")
        return self

    def evaluate(self, states: Array) -> Array:
        return self.outer @ ((self.left @ states) * (self.right @ states))

    def jacobian(self, state: Array) -> Matrix:
        return self.outer @ (_scaled_rows(self.right @ state, self.left) + _scaled_rows(self.left @ state, self.right))

    def column_jacobians(self, states: Array) -> Array:
        return np.array([dense(self.jacobian(state)) for state in states.T])

    def vjp(self, costate: Array, state: Array) -> Array:
        weights = self.outer.T @ costate
        return self.left.T @ (weights * (self.right @ state)) + self.right.T @ (weights * (self.left @ state))


def products_as_squares(left: Array, right: Array, outer: Array) -> Polynomial:
    """`outer @ ((left @ x) * (right @ x))`, by `4 a b = (a + b)^2 - (a - b)^2` with `a` and `b` of like size."""
    first, second = (np.where((sizes := np.linalg.norm(rows, axis=1)) > 0, sizes, 1) for rows in (left, right))
    left = left / first[:, None]
    right = right / second[:, None]
    outer = outer * (first * second / 4)
    return Polynomial([0, 0, 1], inner=np.vstack([left + right, left - right]), outer=np.hstack([outer, -outer]))


class QuadraticTensor:
    """The term whose entry `a` is `x @ tensor[a] @ x`, for few unknowns. Each `tensor[a]` is symmetric."""

    def __init__(self, tensor: Array) -> None:
        self.tensor = tensor
        self._pairs = np.triu_indices(len(tensor))

    @cached_property
    def _packed(self) -> Array:
        """A column for each product, which halves the work."""
        first, second = self._pairs
        multiplicities = np.where(first == second, 1, 2).astype(self.tensor.dtype)
        return np.ascontiguousarray(self.tensor[:, first, second] * multiplicities)

    def as_squares(self) -> Polynomial:
        """Of each unknown, and of the sum of each two."""
        first, second = self._pairs
        identity = np.eye(len(self.tensor))
        outer = self.tensor[:, first, second]
        outer[:, first == second] = 2 * outer[:, first == second] - self.tensor.sum(axis=2)
        return Polynomial([0, 0, 1], inner=np.maximum(identity[first], identity[second]), outer=outer)

    def evaluate(self, states: Array) -> Array:
        products = states[self._pairs[0]]
        products *= states[self._pairs[1]]
        return self._packed @ products

    def jacobian(self, state: Array) -> Array:
        return self.tensor @ (2 * state)

    def column_jacobians(self, states: Array) -> Array:
        size = len(states)
        return (2 * states.T @ self.tensor.reshape(-1, size).T).reshape(-1, size, size)

    def vjp(self, costate: Array, state: Array) -> Array:
        forms = (costate.T @ self.tensor.reshape(len(state), -1)).reshape(-1, len(state), len(state))
        return 2 * (forms @ state.T.reshape(-1, len(state), 1)).reshape(state.T.shape).T
