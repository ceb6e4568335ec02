"""Nonlinear terms of the form `outer @ phi(inner @ y)`."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_matrix, as_vector, shape_text
from .functions import like


class Term(Protocol):
    """What a model needs of a nonlinear term."""

    def _evaluate(self, states: Array) -> Array: ...

    def _jacobian(self, state: Array) -> Matrix: ...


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
        self._function = function
        self._derivative = derivative
        self._inner = None if inner is None else as_matrix(inner, "inner")
        self._outer = None if outer is None else as_matrix(outer, "outer")
        self._offset: Array | None = None

    def _between(self, inner: Matrix, outer: Matrix, offset: Array | None = None) -> Self:
        term = copy.copy(self)
        term._inner, term._outer, term._offset = inner, outer, offset
        return term

    def _bound(self, size: int, mass: Matrix) -> Self:
        """This term with its defaults filled in and its shapes checked against a model."""
        outer = mass if self._outer is None else self._outer
        points = size if self._inner is None else self._inner.shape[0]
        if self._inner is not None and self._inner.shape[1] != size:
            raise InputError(f"inner must have {size} columns, but is {shape_text(self._inner)}.")
        if ((size, size) if outer is None else outer.shape) != (size, points):
            raise InputError(f"outer must be a {size} x {points} matrix, to fit the model and inner.")
        trial = np.linspace(0.25, 0.75, 6).reshape(2, 3)
        try:
            with np.errstate(all="ignore"):
                whole, corner = np.asarray(self._function(trial)), self._function(trial[1:, 2])
            pointwise = whole.shape == trial.shape and np.allclose(whole[1, 2], corner, equal_nan=True)
        except (TypeError, ValueError):
            pointwise = False
        if not pointwise or whole.dtype.kind == "c":
            raise InputError(
                "a pointwise function must map a real array of any shape entry by entry (numpy.sin, not "
                "math.sin). Put coefficients that vary in space into outer, or use FunctionModel."
            )
        return self._between(self._inner, outer, self._offset)

    def _arguments(self, states: Array) -> Array:
        arguments = states if self._inner is None else self._inner @ states
        return arguments if self._offset is None else arguments + like(self._offset, states)

    def _evaluate(self, states: Array) -> Array:
        values = self._function(self._arguments(states))
        return values if self._outer is None else self._outer @ values

    def _jacobian(self, state: Array) -> Matrix:
        arguments = self._arguments(state)
        if self._derivative is None:
            step = 1e-5 * max(np.abs(arguments).max(), 1e-2)
            slopes = (self._function(arguments + step) - self._function(arguments - step)) / (2 * step)
        else:
            slopes = self._derivative(arguments) * np.ones_like(arguments)
        if isinstance(self._outer, np.ndarray):
            scaled = self._outer * slopes
        else:
            scaled = sparse.diags_array(slopes) if self._outer is None else self._outer.multiply(slopes)
        return scaled if self._inner is None else scaled @ self._inner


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
        self._coefficients = as_vector(coefficients, "polynomial")
        if not self._coefficients.size:
            raise InputError("polynomial is empty. List its coefficients from the constant up, as in [0, 1, 0, -1].")
        slope = np.polynomial.polynomial.polyder(self._coefficients)
        super().__init__(_horner(self._coefficients), _horner(slope), inner=inner, outer=outer)
