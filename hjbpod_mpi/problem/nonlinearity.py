"""Nonlinear terms of the form `outer @ phi(inner @ y)`."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_matrix, as_vector, dense, shape_text
from .functions import like


class Term(Protocol):
    """What a model needs of a nonlinear term."""

    def evaluate(self, states: Array) -> Array: ...

    def jacobian(self, state: Array) -> Matrix: ...

    def column_jacobians(self, states: Array) -> Array:
        """A dense Jacobian for each column."""

    def pull(self, costate: Array, state: Array) -> Array:
        """`costate @ jacobian(state)`."""


class Pointwise:
    """The term `outer @ function(inner @ y)`, where `function` acts alike on each entry of an array.

    `inner` defaults to the identity and `outer` to the model's mass matrix, so that the term adds
    `function(y)` to `y'`. Without `derivative`, central differences are used.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        derivative: Callable[[Array], Array] | None = None,
        *,
        inner: Any = None,
        outer: Any = None,
    ) -> None:
        if not callable(function) or not (derivative is None or callable(derivative)):
            raise InputError("a pointwise term and its derivative must be functions, such as numpy.sin.")
        self.function = function
        self._derivative = derivative
        self.inner = None if inner is None else as_matrix(inner, "inner")
        self.outer = None if outer is None else as_matrix(outer, "outer")
        self.offset: Array | None = None

    def between(self, inner: Matrix, outer: Matrix, offset: Array | None = None) -> Self:
        term = copy.copy(self)
        term.inner, term.outer, term.offset = inner, outer, offset
        return term

    def fitted_to(self, size: int, mass: Matrix) -> Self:
        """This term with its defaults filled in and its shapes checked against a model."""
        outer = mass if self.outer is None else self.outer
        points = size if self.inner is None else self.inner.shape[0]
        if self.inner is not None and self.inner.shape[1] != size:
            raise InputError(f"inner must have {size} columns, but is {shape_text(self.inner)}.")
        if ((size, size) if outer is None else outer.shape) != (size, points):
            raise InputError(f"outer must be a {size} x {points} matrix, to fit the model and inner.")
        trial = np.linspace(0.25, 0.75, 6).reshape(2, 3)
        try:
            with np.errstate(all="ignore"):
                whole, corner = np.asarray(self.function(trial)), self.function(trial[1:, 2])
            pointwise = whole.shape == trial.shape and np.allclose(whole[1, 2], corner, equal_nan=True)
        except (TypeError, ValueError):
            pointwise = False
        if not pointwise or whole.dtype.kind == "c":
            raise InputError(
                "a pointwise function must map a real array of any shape entry by entry (numpy.sin, not "
                "math.sin). Put coefficients that vary in space into outer, or use FunctionModel."
            )
        return self.between(self.inner, outer, self.offset)

    def arguments(self, states: Array) -> Array:
        arguments = states if self.inner is None else self.inner @ states
        return arguments if self.offset is None else arguments + like(self.offset, states)

    def evaluate(self, states: Array) -> Array:
        values = self.function(self.arguments(states))
        return values if self.outer is None else self.outer @ values

    def slopes(self, states: Array) -> Array:
        arguments = self.arguments(states)
        if self._derivative is not None:
            return self._derivative(arguments) * np.ones_like(arguments)
        step = 1e-5 * np.abs(arguments).max(axis=0).clip(1e-2)
        return (self.function(arguments + step) - self.function(arguments - step)) / (2 * step)

    def jacobian_factors(self, size: int) -> Array:
        """A dense matrix for each of the `slopes`, whose sum with those as weights is the Jacobian."""
        inner, outer = (np.eye(size) if matrix is None else dense(matrix) for matrix in (self.inner, self.outer))
        return outer.T[:, :, None] * inner[:, None]

    def column_jacobians(self, states: Array) -> Array:
        slopes = np.ascontiguousarray(self.slopes(states).T)
        scaled = (np.eye(slopes.shape[1]) if self.outer is None else dense(self.outer)) * slopes[:, None]
        if self.inner is None:
            return scaled
        return (scaled.reshape(-1, slopes.shape[1]) @ self.inner).reshape(len(slopes), -1, len(states))

    def pull(self, costate: Array, state: Array) -> Array:
        pulled = self.slopes(state) * (costate if self.outer is None else costate @ self.outer)
        return pulled if self.inner is None else pulled @ self.inner

    def jacobian(self, state: Array) -> Matrix:
        slopes = self.slopes(state)
        if isinstance(self.outer, np.ndarray):
            scaled = self.outer * slopes
        else:
            scaled = sparse.diags_array(slopes) if self.outer is None else self.outer.multiply(slopes)
        return scaled if self.inner is None else scaled @ self.inner


def _horner(coefficients: Array) -> Callable[[Array], Array]:
    highest, *lower = coefficients[::-1].tolist()

    def evaluate(arguments: Array) -> Array:
        values = np.full_like(arguments, highest)
        for coefficient in lower:
            values *= arguments
            if coefficient:
                values += coefficient
        return values

    return evaluate


class Polynomial(Pointwise):
    """The pointwise term `c[0] + c[1] y + c[2] y**2 + ...`; `inner` and `outer` are as for `Pointwise`.

    It is reduced exactly, where any other pointwise term is interpolated.
    """

    def __init__(self, coefficients: Any, *, inner: Any = None, outer: Any = None) -> None:
        self.coefficients = as_vector(coefficients, "polynomial")
        if not self.coefficients.size:
            raise InputError("polynomial is empty. List its coefficients from the constant up, as in [0, 1, 0, -1].")
        slope = np.polynomial.polynomial.polyder(self.coefficients)
        super().__init__(_horner(self.coefficients), _horner(slope), inner=inner, outer=outer)
