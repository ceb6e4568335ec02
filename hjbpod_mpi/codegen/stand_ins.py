"""Stand-ins for the functions of NumPy, SciPy and `math` that would turn a symbol into a number."""

import builtins
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .symbols import (
    ARRAY_FUNCTIONS,
    CALL,
    SCALAR_FUNCTIONS,
    Boolean,
    Symbol,
    Symbols,
    as_python,
    as_symbols,
    entrywise,
    is_boolean,
    is_symbolic,
    objects,
    refuse,
    symbol_of,
    value_of,
)
from .tape import libm_name

_LIBRARIES = ("numpy.", "scipy.", f"{__package__}.")
_ABSENT = object()


def _where(condition: Any, *choices: Any) -> Any:
    return entrywise("where", condition, *choices) if choices else refuse("it lists the entries that meet a condition")


def _clip(values: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **bounds: Any) -> Any:
    lower, upper = bounds.get("min", a_min), bounds.get("max", a_max)
    values = values if lower is None else np.maximum(values, lower)
    return np.positive(values if upper is None else np.minimum(values, upper), out=out)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    knots = np.array(xp, float)
    heights = as_symbols(objects(fp))
    result = heights[0] if left is None else left
    for k in np.flatnonzero(np.diff(knots) > 0):
        slope = (heights[k + 1] - heights[k]) / (knots[k + 1] - knots[k])
        result = _where(entrywise("less", x, knots[k]), result, heights[k] + slope * (x - knots[k]))
    result = _where(entrywise("greater", x, knots[-1]), heights[-1] if right is None else right, result)
    return _where(entrywise("isnan", x), x, result)


def _norm(values: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    sizes = abs(np.atleast_1d(values))
    if ord is None or ord == "fro":
        return np.sqrt((values * values).sum(axis=axis, keepdims=keepdims))
    if sizes.ndim > 1 and not isinstance(axis, int):
        refuse("it takes the norm of a matrix")
    if abs(ord) == np.inf:
        return (sizes.max if ord > 0 else sizes.min)(axis=axis, keepdims=keepdims)
    if ord == 0:
        return (sizes != 0).sum(axis=axis, keepdims=keepdims)
    return (sizes**ord).sum(axis=axis, keepdims=keepdims) ** (1 / ord)


def _eliminated(matrix: Any, right_side: Any) -> tuple[Any, Any]:
    """The solution and the determinant, by Gauss-Jordan elimination with the pivots chosen in the graph."""
    rows = list(as_symbols(np.column_stack([objects(matrix), objects(right_side)])))
    determinant: Any = 1.0
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = _where(swap, rows[i], rows[k]), _where(swap, -rows[k], rows[i])
        determinant = determinant * rows[k][k]
        rows[k] = rows[k] / rows[k][k]
        rows = [row if i == k else row - row[k] * rows[k] for i, row in enumerate(rows)]
    return objects([list(row[len(rows) :]) for row in rows]).reshape(np.shape(right_side)), determinant


def _solve(matrix: Any, right_side: Any) -> Any:
    if is_symbolic(matrix):
        return _eliminated(matrix, right_side)[0]
    return np.linalg.inv(objects(matrix).astype(float)) @ objects(right_side)


def _like(function: Callable[..., Any], prototype: Any, *arguments: Any, dtype: Any = None, **options: Any) -> Any:
    options.pop("subok", None)
    kind = np.dtype(dtype or float)
    return _writable(function)(np.zeros(np.shape(prototype)), *arguments, dtype=kind, **options)


_FOR_NUMPY: dict[Any, Any] = {
    np.where: _where,
    np.clip: _clip,
    np.select: _select,
    np.interp: _interp,
    np.real: lambda values: values,
    np.round: lambda values, decimals=0: np.rint(values * 10.0**decimals) / 10.0**decimals,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.eye(len(matrix))),
    np.linalg.det: lambda matrix: _eliminated(matrix, np.zeros(len(matrix)))[1],
    np.empty_like: partial(_like, np.zeros_like),
    **{function: partial(_like, function) for function in (np.zeros_like, np.ones_like)},
    np.full_like: lambda prototype, value, **_: _like(np.zeros_like, prototype) + value,
}
ARRAY_FUNCTIONS.update(_FOR_NUMPY)


def _writable(create: Callable[..., Any]) -> Callable[..., Any]:
    """Its arrays of floats can take symbols."""

    def created(*arguments: Any, **options: Any) -> Any:
        array = create(*arguments, **options)
        return array.astype(object).view(Symbols) if array.dtype.kind in "fO" else array

    return created


def _converting(convert: Callable[..., Any]) -> Callable[..., Any]:
    def converted(value: Any, dtype: Any = None, **options: Any) -> Any:
        if not (is_symbolic(value) or isinstance(value, Symbols)):
            return convert(value, dtype=dtype, **options)
        array = convert(value, dtype=object, **options).view(Symbols)
        is_mixed = len({is_boolean(entry) for entry in objects(array).flat}) > 1
        starts_with_boolean = array.size and isinstance(objects(array).flat[0], Boolean)
        if is_mixed or dtype is not None and (starts_with_boolean or np.dtype(dtype).kind != "f"):
            return array.astype(dtype or float)
        return array

    return converted


def _scalar(original: Callable[..., Any], on_symbols: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        if not is_symbolic(arguments):
            return original(*arguments)
        return as_python(on_symbols(*(symbol_of(value_of(argument)) for argument in arguments)))

    return function


def _sparse_product(original: Callable[..., Any]) -> Callable[..., Any]:
    def product(matrix: Any, other: Any) -> Any:
        if not isinstance(other, Symbols):
            return original(matrix, other)
        entries = matrix.tocoo()
        result = np.zeros((matrix.shape[0], *other.shape[1:])).astype(object)
        np.add.at(result, entries.row, (entries.data * objects(other)[entries.col].T).T)
        return as_symbols(result)

    return product


class _FloatType(type):
    """For a stand-in that is still `float` to `isinstance` and to NumPy."""

    dtype = np.dtype(float)

    def __call__(cls, value: Any = 0.0) -> Any:
        return as_python(value) if is_symbolic(value) else builtins.float(value)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, builtins.float | Symbol)


def _in_traced_code(original: Callable[..., Any], stand_in: Callable[..., Any]) -> Callable[..., Any]:
    """Other threads, the libraries themselves, and whoever keeps it beyond the trace get the original."""

    @wraps(original)
    def function(*arguments: Any, **options: Any) -> Any:
        caller = sys._getframe(1).f_globals.get("__name__", "")
        return (stand_in if CALL.get() and not caller.startswith(_LIBRARIES) else original)(*arguments, **options)

    return function


def _replacements() -> Iterator[tuple[Any, str, Callable[..., Any]]]:
    for name in ("zeros", "ones", "full", "eye", "identity", "zeros_like", "ones_like", "empty", "empty_like"):
        yield np, name, _writable(getattr(np, name.replace("empty", "zeros")))
    for name in ("array", "asarray", "asanyarray", "ascontiguousarray"):
        yield np, name, _converting(getattr(np, name))
    for operation, function in SCALAR_FUNCTIONS.items():
        if operation != "remainder" and hasattr(math, name := libm_name(operation)):  # `math` rounds the other way
            yield math, name, _scalar(getattr(math, name), function)


@contextmanager
def standing_in(namespace: dict[str, Any]) -> Iterator[None]:
    """While it lasts, the modules hold the stand-ins, and so do the globals in `namespace` that came from them."""

    def restore(name: str, original: Any) -> None:
        namespace.pop(name) if original is _ABSENT else namespace.update({name: original})

    with ExitStack() as undo:
        known: dict[int, Any] = {}
        for module, name, stand_in in list(_replacements()):
            original = getattr(module, name)
            undo.callback(setattr, module, name, original)
            setattr(module, name, known.setdefault(id(original), _in_traced_code(original, stand_in)))
        for owner in sparse.csr_array.__mro__:
            original = vars(owner).get("__matmul__")
            if original:
                undo.callback(setattr, owner, "__matmul__", original)
                owner.__matmul__ = _sparse_product(original)  # type: ignore[operator]
        if not namespace.get("__name__", "").startswith(_LIBRARIES):
            changes = {name: known[id(value)] for name, value in namespace.items() if id(value) in known}
            for name, stand_in in (
                {} if "float" in namespace else {"float": _FloatType("float", (), {})} | changes
            ).items():
                undo.callback(restore, name, namespace.get(name, _ABSENT))
                namespace[name] = stand_in
        yield
