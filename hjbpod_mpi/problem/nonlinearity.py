"""Nonlinear terms of the form `outer @ phi(inner @ y)`."""

import copy
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Protocol, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..codegen.derivatives import differentiated
from ..codegen.graph import Graph
from ..codegen.symbols import Symbols, as_symbols, inlined, refuse, symbol_of, value_of
from ..codegen.tape import Tape
from ..codegen.tracing import trace
from ..errors import InputError
from .arrays import as_matrix, as_vector, dense, numeric_array, shape_text
from .functions import like
from .stacking import stacked_matrix


class ExpandedTerm(Protocol):
    """What a model needs of a nonlinear term."""

    def evaluate(self, states: Array) -> Array: ...

    def jacobian(self, state: Array) -> Matrix: ...

    def column_jacobians(self, states: Array) -> Array:
        """A dense Jacobian for each column."""

    def vjp(self, costate: Array, state: Array) -> Array:
        """`costate @ jacobian(state)`, for one state or for matching columns."""


def _on_a_copy(function: Callable[[Array], Array], arguments: Array) -> Array:
    """A user's function may write into its argument, or reuse the array that it returns."""
    return np.array(function(arguments.copy()))


@lru_cache(maxsize=16)
def with_slope(tape: Tape) -> Tape:
    """A tape of one argument, with the derivative as a second output."""
    derivatives = differentiated(tape)
    if len(derivatives.rows):
        return derivatives.tape
    return trace(lambda argument: [inlined(tape, argument)[0], 0], 1)


class Pointwise:
    """The term `outer @ function(inner @ y)` of a `Model`. A grid reduces it by empirical interpolation.

    Args:
        function: it acts alike on each entry of an array.
        derivative: that of `function`. Without it a solve takes that of the function's trace, or else differences.
        inner: a matrix; by default the identity.
        outer: a matrix; by default the model's mass matrix, so that the term adds `function(y)` to `y'`.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> model = hjb.Model(0, 1, nonlinearity=hjb.Pointwise(np.exp))
        >>> model.rate(np.zeros(1), np.zeros(1)).tolist()
        [1.0]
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
        self.function = function if isinstance(self, Polynomial) else partial(_on_a_copy, function)
        self._derivative = (
            derivative if isinstance(self, Polynomial) else derivative and partial(_on_a_copy, derivative)
        )
        self.inner = None if inner is None else as_matrix(inner, "inner")
        self.outer = None if outer is None else as_matrix(outer, "outer")
        self.offset: Array | None = None
        self.tape: Tape | None = None  # of the function, once it is traced

    def between(self, inner: Matrix, outer: Matrix, offset: Array | None = None) -> Self:
        term = copy.copy(self)
        term.inner = inner
        term.outer = outer
        term.offset = offset
        return term

    def fitted_to(self, size: int, mass: Matrix) -> Self:
        """This term with its defaults filled in and its shapes checked against a model."""
        outer = mass if self.outer is None else self.outer
        points = size if self.inner is None else self.inner.shape[0]
        if self.inner is not None and self.inner.shape[1] != size:
            raise InputError(f"inner must have {size} columns, but is {shape_text(self.inner)}.")
        if ((size, size) if outer is None else outer.shape) != (size, points):
            raise InputError(f"outer must be a {size} x {points} matrix, to fit the model and inner.")
        if not self._acts_entry_by_entry():
            raise InputError(
                "a pointwise function must map a real array of any shape entry by entry (numpy.sin, not "
                "math.sin). Put coefficients that vary in space into outer, or use FunctionModel."
            )
        return self.between(self.inner, outer, self.offset)

    def _acts_entry_by_entry(self) -> bool:
        """Tried near and far, since a term such as `max(y)` may be inactive near. Far may be outside its domain."""
        far = np.outer([1, -1], np.geomspace(1e-3, 1e3, 7))
        for trial in (np.linspace(0.25, 0.75, 6).reshape(2, 3), far):
            try:
                with np.errstate(all="ignore"):
                    whole = self.function(trial)
                    alone = np.reshape([self.function(entry) for entry in trial.reshape(-1, 1)], trial.shape)
            except (TypeError, ValueError):
                return trial is far
            if whole.shape != trial.shape or whole.dtype.kind == "c" or not np.allclose(whole, alone, equal_nan=True):
                return False
        return True

    def arguments(self, states: Array) -> Array:
        arguments = states if self.inner is None else self.inner @ states
        return arguments if self.offset is None else arguments + like(self.offset, states)

    def evaluate(self, states: Array) -> Array:
        arguments = self.arguments(states)
        if not isinstance(states, Symbols):
            values = self.function(arguments)
        elif self.tape is None:
            refuse("a pointwise function has no tape")
        else:
            values = as_symbols(np.concatenate([inlined(self.tape, argument) for argument in arguments]))
        return values if self.outer is None else self.outer @ values

    def slopes(self, states: Array) -> Array:
        arguments = self.arguments(states)
        if self._derivative is not None:
            return self._derivative(arguments) * np.ones_like(arguments)
        if self.tape is not None and np.isfinite((exact := with_slope(self.tape)(arguments[None])[1]).sum()):
            return exact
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

    def vjp(self, costate: Array, state: Array) -> Array:
        cotangent = self.slopes(state) * (costate if self.outer is None else self.outer.T @ costate)
        return cotangent if self.inner is None else self.inner.T @ cotangent

    def jacobian(self, state: Array) -> Matrix:
        slopes = self.slopes(state)
        if isinstance(self.outer, np.ndarray):
            scaled = self.outer * slopes
        else:
            scaled = sparse.diags_array(slopes) if self.outer is None else self.outer.multiply(slopes)
        return scaled if self.inner is None else scaled @ self.inner


def _horner(descending: list[float], arguments: Array) -> Array:
    values = np.full_like(arguments, descending[0])
    for coefficient in descending[1:]:
        values *= arguments
        if coefficient:
            values += coefficient
    return values


def polynomial_tape(coefficients: Array, unit: float = 1.0, radius: float = np.inf) -> Tape:
    """In `argument / unit`, with the constant first. Beyond `radius` it gives NaN."""
    graph = Graph(1)
    argument = symbol_of(graph.inputs[0])
    value = np.float64(0)
    for coefficient in coefficients[::-1]:
        value = value * (argument / unit) + coefficient
    return graph.tape([value_of(value if radius == np.inf else np.where(abs(argument) <= radius, value, np.nan))])


def _ascending(coefficients: Any) -> Any:
    """NumPy's polynomial objects have their own orders, domains and bases."""
    if isinstance(coefficients, np.poly1d):
        return coefficients.coefficients[::-1]
    if type(coefficients).__module__.startswith("numpy.polynomial"):
        return coefficients.convert(kind=np.polynomial.Polynomial).coef
    return coefficients


class Polynomial(Pointwise):
    """The pointwise term `c[0] + c[1] y + c[2] y**2 + ...` of a `Model`. It is reduced exactly.

    Args:
        coefficients: the constant first; or a NumPy polynomial.
        inner: as for `Pointwise`.
        outer: as for `Pointwise`.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> model = hjb.Model(0, 1, nonlinearity=hjb.Polynomial([0, 1, 0, -1]))  # y' = y - y^3 + u
        >>> model.rate(np.array([2.0]), np.zeros(1)).tolist()
        [-6.0]
    """

    def __init__(self, coefficients: Any, *, inner: Any = None, outer: Any = None) -> None:
        self.coefficients = as_vector(_ascending(coefficients), "polynomial")
        if not self.coefficients.size:
            raise InputError("polynomial is empty. List its coefficients from the constant up, as in [0, 1, 0, -1].")
        slope = np.polynomial.polynomial.polyder(self.coefficients)
        function, derivative = (partial(_horner, series[::-1].tolist()) for series in (self.coefficients, slope))
        super().__init__(function, derivative, inner=inner, outer=outer)
        self.tape = polynomial_tape(self.coefficients)


class CubicModulus:
    """The term `mass @ (coefficient * abs(y)**2 * y)`, which makes a `Model` complex.

    Args:
        coefficient: a complex number, or one for each entry.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> model = hjb.Model(0, 1, nonlinearity=hjb.CubicModulus(-1j))
        >>> model.rate(np.array([2.0, 0.0]), np.zeros(1)).tolist()  # the real part, then the imaginary one
        [0.0, -8.0]
    """

    def __init__(self, coefficient: Any = 1.0) -> None:
        self.coefficient = numeric_array(coefficient, "coefficient", as_vector)

    def stacked(self, size: int, mass: Matrix) -> Polynomial:
        """For `y = a + i b` of `size` entries: the cubes of `a`, `b`, `a + b` and `a - b` make up both its parts."""
        if len(self.coefficient) not in (1, size):
            raise InputError(f"coefficient must be one number or {size}, not {len(self.coefficient)}.")
        identity = sparse.eye_array(size)
        inner = sparse.kron(np.array([[1, 0], [0, 1], [1, 1], [1, -1]]), identity, format="csr")
        parts = sparse.kron(np.array([[4, 0, 1, 1], [0, 4, 1, -1]]) / 6, identity, format="csr")
        outer = stacked_matrix(sparse.diags_array(self.coefficient * np.ones(size), format="csr")) @ parts
        return Polynomial([0, 0, 0, 1], inner=inner, outer=outer if mass is None else mass @ outer)
