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
from ..codegen.native import Compiled
from ..codegen.symbols import Symbols, as_symbols, inlined, objects, refuse, symbol_of, value_of
from ..codegen.tape import Tape
from ..codegen.tracing import trace
from ..errors import InputError
from .arrays import as_matrix, as_vector, dense, numeric_array, shape_text, whole_number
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


def _by_fields(function: Callable[[Array], Any], fields: int, arguments: Array) -> Array:
    """A function of rows, for arguments that list one field after another. Its rows follow one another likewise."""
    rows = arguments.reshape(fields, -1).copy()
    results = function(rows)
    if len(results) != fields:
        raise InputError(f"a pointwise function of {fields} fields must give {fields} rows, not {len(results)}.")
    return np.stack([_as_a_row(result, rows[0]) for result in results]).reshape(-1, *arguments.shape[1:])


def _as_a_row(entries: Any, like_this: Array) -> Array:
    """A constant fills the row. A list, as in a derivative, gives several rows."""
    if isinstance(entries, list | tuple):
        return np.stack([_as_a_row(entry, like_this) for entry in entries])
    return entries if np.ndim(entries) else entries + np.zeros(len(like_this))


def _run_tape(compiled: Compiled, arguments: Array) -> Array:
    values = compiled(arguments.reshape(compiled.tape.inputs, -1))
    return values.reshape(-1, *arguments.shape[1:]).astype(arguments.dtype, copy=False)


@lru_cache(maxsize=64)
def slope_tape(tape: Tape) -> Tape:
    """The derivative of each of a tape's outputs in each of its inputs, output by output."""
    derivatives = differentiated(tape)

    def slopes(arguments: Array) -> Array:
        matrix = objects(np.zeros((len(tape.outputs), tape.inputs)))
        matrix[derivatives.rows, derivatives.columns] = inlined(derivatives.tape, arguments)[len(tape.outputs) :]
        return matrix

    return trace(slopes, tape.inputs)


class Pointwise:
    """The term `outer @ function(inner @ y)` of a `Model`. It is reduced by empirical interpolation (DEIM).

    Args:
        function: it acts alike on each entry of an array. With `fields` it gets a row for each field and a column
            for each point, treats all columns alike, and returns as many rows.
        derivative: that of `function`; with `fields`, its row `[i][j]` is the derivative of row `i` in field `j`.
            Without it a solve takes that of the function's trace, or else differences.
        inner: a matrix; by default the identity.
        outer: a matrix; by default the model's mass matrix, so that the term adds `function(y)` to `y'`.
        fields: the number of fields that react with each other. `inner @ y` lists one after another.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> model = hjb.Model(0, 1, nonlinearity=hjb.Pointwise(np.exp))
        >>> model.rate(np.zeros(1), np.zeros(1)).tolist()
        [1.0]
        >>> predation = hjb.Pointwise(lambda y: [-y[0] * y[1], y[0] * y[1]], fields=2)
        >>> model = hjb.Model(np.zeros((4, 4)), np.ones(4), nonlinearity=predation)
        >>> model.rate(np.array([1.0, 2.0, 3.0, 4.0]), np.zeros(1)).tolist()
        [-3.0, -8.0, 3.0, 8.0]
    """

    is_ours = False  # whether its tape is its definition, and so needs no check

    def __init__(
        self,
        function: Callable[[Array], Any],
        derivative: Callable[[Array], Any] | None = None,
        *,
        inner: Any = None,
        outer: Any = None,
        fields: int | None = None,
    ) -> None:
        if not callable(function) or not (derivative is None or callable(derivative)):
            raise InputError("a pointwise term and its derivative must be functions, such as numpy.sin.")
        self.fields = 1 if fields is None else whole_number(fields, "fields")  # arguments at a point
        self.outputs = self.fields  # values at a point

        def guarded(given: Callable[[Array], Any]) -> Callable[[Array], Array]:
            if self.is_ours:
                return given
            return partial(_on_a_copy, given) if fields is None else partial(_by_fields, given, self.fields)

        self.function = guarded(function)
        self._derivative = None if derivative is None else guarded(derivative)
        self.inner = None if inner is None else as_matrix(inner, "inner")
        self.outer = None if outer is None else as_matrix(outer, "outer")
        self.offset: Array | None = None
        self.tape: Tape | None = None  # of the function at one point, once it is traced

    @property
    def is_scalar(self) -> bool:
        """Whether the function has one argument and one value."""
        return self.fields == self.outputs == 1

    def points(self, size: int) -> int:
        """The number of points at which the function is taken, in a model of that size."""
        return (size if self.inner is None else self.inner.shape[0]) // self.fields

    def between(self, inner: Matrix, outer: Matrix, offset: Array | None = None) -> Self:
        term = copy.copy(self)
        term.inner = inner
        term.outer = outer
        term.offset = offset
        return term

    def fitted_to(self, size: int, mass: Matrix) -> Self:
        """This term with its defaults filled in and its shapes checked against a model."""
        outer = mass if self.outer is None else self.outer
        arguments = size if self.inner is None else self.inner.shape[0]
        if self.inner is not None and self.inner.shape[1] != size:
            raise InputError(f"inner must have {size} columns, but is {shape_text(self.inner)}.")
        if arguments % self.fields:
            raise InputError(
                f"{arguments} values cannot be {self.fields} fields of one length. Correct fields, or pick the "
                "entries that react with inner and outer."
            )
        values = self.points(size) * self.outputs
        if ((size, size) if outer is None else outer.shape) != (size, values):
            raise InputError(f"outer must be a {size} x {values} matrix, to fit the model and inner.")
        if not self.is_ours and not self._acts_point_by_point():
            raise InputError(
                "a pointwise function must map a real array of any shape entry by entry (numpy.sin, not "
                "math.sin), or with fields column by column. Put coefficients that vary in space into outer, or use "
                "FunctionModel."
            )
        return self.between(self.inner, outer, self.offset)

    def _acts_point_by_point(self) -> bool:
        """Tried near and far, since a term such as `max(y)` may be inactive near. Far may be outside its domain."""
        sizes = np.linspace(1, 0.6, self.fields)[:, None, None]  # so that the fields differ
        near = sizes * np.linspace(0.25, 0.75, 6).reshape(2, 3)
        far = sizes * np.outer([1, -1], np.geomspace(1e-3, 1e3, 7))
        for trial in (near, far):
            try:
                with np.errstate(all="ignore"):
                    whole = self.function(trial.reshape(-1, trial.shape[2]))
                    alone = np.transpose([self.function(point) for point in trial.reshape(self.fields, -1).T])
                    alone = alone.reshape(-1, trial.shape[2])
            except InputError:
                raise
            except (IndexError, TypeError, ValueError):
                return trial is far
            if whole.shape != alone.shape or whole.dtype.kind == "c" or not np.allclose(whole, alone, equal_nan=True):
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
            by_point = [objects(inlined(self.tape, point)) for point in arguments.reshape(self.fields, -1).T]
            values = as_symbols(np.transpose(by_point).ravel())
        return values if self.outer is None else self.outer @ values

    def slopes(self, states: Array) -> Array:
        """Of the function's values in its arguments: by output, then by field, then by point."""
        arguments = self.arguments(states)
        if self._derivative is not None:
            slopes = self._derivative(arguments)
            return slopes * np.ones_like(arguments) if self.is_scalar else slopes
        by_field = arguments.reshape(self.fields, -1, *arguments.shape[1:])
        if self.tape is not None and np.isfinite((exact := slope_tape(self.tape)(by_field)).sum()):
            return exact.reshape(-1, *arguments.shape[1:])
        slopes = np.empty((self.outputs, *by_field.shape))
        for field, values in enumerate(by_field):
            step = 1e-5 * np.abs(values).max(axis=0).clip(1e-2)
            move = np.zeros_like(by_field)
            move[field] = step
            move = move.reshape(arguments.shape)
            change = self.function(arguments + move) - self.function(arguments - move)
            slopes[:, field] = change.reshape(self.outputs, *values.shape) / (2 * step)
        return slopes.reshape(-1, *arguments.shape[1:])

    def slope_places(self, points: int) -> tuple[Array, Array]:
        """For each of the `slopes` at so many points, the number of its value and that of its argument."""
        output, field, point = np.indices((self.outputs, self.fields, points)).reshape(3, -1)
        return output * points + point, field * points + point

    def dense_matrices(self, size: int) -> tuple[Array, Array]:
        """`inner` and `outer` for a model of that size."""
        inner, outer = (np.eye(size) if matrix is None else dense(matrix) for matrix in (self.inner, self.outer))
        return inner, outer

    def jacobian_factors(self, size: int) -> Array:
        """A dense matrix for each of the `slopes`, whose sum with those as weights is the Jacobian."""
        inner, outer = self.dense_matrices(size)
        values, arguments = self.slope_places(self.points(size))
        return outer.T[values, :, None] * inner[arguments, None]

    def column_jacobians(self, states: Array) -> Array:
        size, count = states.shape
        slopes = np.ascontiguousarray(self.slopes(states).T).reshape(count, 1, self.outputs, self.fields, -1)
        outer = (np.eye(size) if self.outer is None else dense(self.outer)).reshape(size, self.outputs, 1, -1)
        scaled = outer[:, 0] * slopes[:, :, 0]
        for output in range(1, self.outputs):
            scaled += outer[:, output] * slopes[:, :, output]
        scaled = scaled.reshape(count * size, -1)
        return (scaled if self.inner is None else scaled @ self.inner).reshape(count, size, size)

    def vjp(self, costate: Array, state: Array) -> Array:
        by_values = costate if self.outer is None else self.outer.T @ costate
        products = self.slopes(state).reshape(self.outputs, self.fields, -1) * by_values.reshape(self.outputs, 1, -1)
        by_arguments = products.sum(axis=0).reshape(-1, *state.shape[1:])
        return by_arguments if self.inner is None else self.inner.T @ by_arguments

    def jacobian(self, state: Array) -> Matrix:
        slopes = self.slopes(state)
        points = self.points(len(state))
        shape = self.outputs * points, self.fields * points
        scaled = sparse.csr_array((slopes, self.slope_places(points)), shape)
        scaled = scaled if self.outer is None else self.outer @ scaled
        return scaled if self.inner is None else scaled @ self.inner


class TapedPointwise(Pointwise):
    """The term whose function at each point is a tape."""

    is_ours = True

    def __init__(self, tape: Tape, inner: Matrix, outer: Matrix, offset: Array) -> None:
        super().__init__(partial(_run_tape, Compiled(tape)), inner=inner, outer=outer, fields=tape.inputs)
        self.outputs = len(tape.outputs)
        self.offset = offset
        self.tape = tape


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

    is_ours = True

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
