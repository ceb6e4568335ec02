"""Scalars and arrays that NumPy code can compute with, and that record in a graph what it computes."""

import itertools
import math
import numbers
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, NoReturn

import numpy as np

from .._types import Array
from .graph import Node, Untraceable, Value, apply
from .tape import COMPARISONS, OPERATIONS, Tape


class Call:
    """One call of a traced function. A branch goes the way that `taken` says, and any further one is entered.

    `refusal` outlives a function that catches it.
    """

    def __init__(self, taken: dict[Node, bool]) -> None:
        self.taken = dict(taken)
        self.refusal: Untraceable | None = None


CALL: ContextVar[Call | None] = ContextVar("call", default=None)


def refuse(reason: str) -> NoReturn:
    refusal = Untraceable(reason)
    call = CALL.get()
    if call:
        call.refusal = refusal
    raise refusal


def value_of(entry: Any) -> Value:
    if isinstance(entry, Symbol):
        return entry.node
    if isinstance(entry, np.ndarray) and entry.size == 1:
        return value_of(entry.item())
    if not isinstance(entry, numbers.Real | np.bool_):
        refuse(f"it computes with a {type(entry).__name__}")
    return float(entry)


def symbol_of(value: Value) -> Any:
    return Symbol(value) if isinstance(value, Node) else np.float64(value)


def _primitive(operation: str) -> Callable[..., Any]:
    return lambda *arguments: symbol_of(apply(operation, *map(value_of, arguments)))


def _remainder(a: Any, b: Any) -> Any:
    return a - b * np.floor(a / b)


def _sign(a: Any) -> Any:
    return 1.0 * (a > 0) - 1.0 * (a < 0)


def _truncated(a: Any) -> Any:
    return _sign(a) * np.floor(abs(a))


where = _primitive("where")
# By the names of NumPy's and SciPy's ufuncs.
SCALAR_FUNCTIONS: dict[str, Callable[..., Any]] = {name: _primitive(name) for name in OPERATIONS} | {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": _primitive("absolute"),
    "float_power": _primitive("power"),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "greater": lambda a, b: _primitive("less")(b, a),
    "greater_equal": lambda a, b: _primitive("less_equal")(b, a),
    "not_equal": lambda a, b: 1 - _primitive("equal")(a, b),
    "logical_not": lambda a: where(a, 0, 1),
    "logical_and": lambda a, b: where(a, where(b, 1, 0), 0),
    "logical_or": lambda a, b: where(a, 1, where(b, 1, 0)),
    "logical_xor": lambda a, b: where(a, where(b, 0, 1), where(b, 1, 0)),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == np.inf,
    "isfinite": lambda a: abs(a) < np.inf,
    "fmin": lambda a, b: where(a < b, a, where(b == b, b, a)),
    "fmax": lambda a, b: where(a > b, a, where(b == b, b, a)),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "sign": _sign,
    "copysign": lambda a, b: where(b < 0, -abs(a), abs(a)),
    "heaviside": lambda a, at_zero: where(a == 0, at_zero, a > 0),
    "ceil": lambda a: -np.floor(-a),
    "trunc": _truncated,
    "remainder": _remainder,
    "fmod": lambda a, b: a - b * _truncated(a / b),
    "floor_divide": lambda a, b: np.floor(a / b),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "exp2": lambda a: np.exp(math.log(2) * a),
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "logaddexp": lambda a, b: where(a < b, b + np.log1p(np.exp(a - b)), a + np.log1p(np.exp(b - a))),
    "expit": lambda a: 0.5 + 0.5 * np.tanh(a / 2),
    "erfc": lambda a: 1 - _primitive("erf")(a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
}
_SYNONYMS = {"radians": "deg2rad", "degrees": "rad2deg", "invert": "logical_not"}
_SYNONYMS |= {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")}
SCALAR_FUNCTIONS |= {name: SCALAR_FUNCTIONS[other] for name, other in _SYNONYMS.items()}
ARRAY_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}  # for those of NumPy's that need numbers


def objects(value: Any) -> Array:
    """A plain array of symbols and floats; a view, if it is one of those already."""
    return np.asarray(value, dtype=object)


def as_symbols(value: Any) -> Any:
    """What NumPy gave for `objects`, fit to go on computing with."""
    if isinstance(value, tuple | list):
        return type(value)(map(as_symbols, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else as_symbols(value.item())
    return np.float64(value) if isinstance(value, float) else value


def is_symbolic(value: Any) -> bool:
    """Whether it holds anything that depends on the inputs."""
    if isinstance(value, tuple | list):
        return any(map(is_symbolic, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(is_symbolic, value.flat))
    return isinstance(value, Symbol)


@cache
def _on_objects(name: str, inputs: int, identity: Any) -> Any:
    function = SCALAR_FUNCTIONS[name]
    options = {} if identity is None and name not in ("minimum", "maximum") else {"identity": identity}
    return np.frompyfunc(lambda *entries: function(*(symbol_of(value_of(e)) for e in entries)), inputs, 1, **options)


def entrywise(name: str, *arguments: Any) -> Any:
    return as_symbols(_on_objects(name, len(arguments), None)(*map(objects, arguments)))


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    options.pop("dtype", None)
    mask = options.pop("where", True)
    if ufunc is np.matmul:
        result = np.matmul(*map(objects, inputs))
    elif ufunc.__name__ in SCALAR_FUNCTIONS and method != "at" and (mask is True or out):
        operands = [objects(inputs[0]), *(inputs[1:] if method == "reduceat" else map(objects, inputs[1:]))]
        result = getattr(_on_objects(ufunc.__name__, ufunc.nin, ufunc.identity), method)(*operands, **options)
    else:
        refuse(f"it calls {ufunc.__name__}{'' if method == '__call__' else '.' + method}")
    if out is None:
        return as_symbols(result)
    out[0][...] = entrywise("where", mask, result, out[0])
    return out[0]


def _function(_: Any, function: Any, types: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if function in ARRAY_FUNCTIONS:
        return as_symbols(ARRAY_FUNCTIONS[function](*arguments, **options))
    if function.__module__.startswith(("numpy.linalg", "numpy.fft")) and not is_symbolic(arguments):
        return function(*(objects(a).astype(float) if isinstance(a, Symbols) else a for a in arguments), **options)
    if np.dtype(options.get("dtype") or object).kind == "f":
        options = options | {"dtype": object}
    given = (objects(a).view(Symbols) if isinstance(a, Symbol) else a for a in arguments)
    return as_symbols(getattr(function, "_implementation", function)(*given, **options))


class Symbol:
    """A scalar. It refuses to become a number, since that number would stand in the graph for all others."""

    __slots__ = ("node",)
    __array_ufunc__, __array_function__ = _ufunc, _function
    shape, ndim, size, imag = (), 0, 1, 0.0

    def __init__(self, node: Node) -> None:
        self.node = node

    def __bool__(self) -> bool:
        call = CALL.get()
        if call is None:
            refuse("it keeps values from one call to the next")
        return call.taken.setdefault(self.node, True)

    def __float__(self) -> NoReturn:
        refuse("it needs a plain number, for an array of floats or for compiled code")

    def __index__(self) -> NoReturn:
        refuse("it needs a whole number")

    def __hash__(self) -> NoReturn:
        refuse("it looks a value up")

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(objects(self).view(Symbols), digits or 0)

    def __deepcopy__(self, _: Any) -> "Symbol":
        return self

    def _itself(self, *_: Any, **__: Any) -> "Symbol":
        return self

    def astype(self, kind: Any, **_: Any) -> Any:
        return objects([self]).view(Symbols).astype(kind)[0]

    def __getattr__(self, name: str) -> Any:
        """NumPy calls `entry.sin()` for a plain array of objects."""
        if name in SCALAR_FUNCTIONS:
            return partial(SCALAR_FUNCTIONS[name], self)
        if name in ("reshape", "ravel", "flatten"):
            return getattr(objects(self).view(Symbols), name)
        raise AttributeError(name)

    __int__, __complex__ = __index__, __float__
    item = copy = sum = squeeze = _itself
    real = T = property(_itself)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(symbol: Symbol, *others: Any) -> Any:
        operands = (*others, symbol) if reflected else (symbol, *others)
        if any(isinstance(other, np.ndarray | list | tuple) for other in others):
            return entrywise(name, *operands)
        if not all(isinstance(other, Symbol | numbers.Number | np.bool_) for other in others):
            return NotImplemented
        return SCALAR_FUNCTIONS[name](*operands)

    return method


_BINARY = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power", "mod": "remainder"}
_BINARY |= {"floordiv": "floor_divide", "and": "logical_and", "or": "logical_or", "xor": "logical_xor"}
_OTHERS = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
_OTHERS |= {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "logical_not"}
_OTHERS |= {name: name for name in ("floor", "ceil", "trunc")}
for _short, _name in (_BINARY | _OTHERS).items():
    setattr(Symbol, f"__{_short}__", _operator(_name))
for _short, _name in _BINARY.items():
    setattr(Symbol, f"__r{_short}__", _operator(_name, reflected=True))


class Symbols(np.ndarray):
    """An array of symbols and floats. It shares its memory with its views, as the user's own would."""

    __array_ufunc__, __array_function__ = _ufunc, _function  # type: ignore[assignment]

    def astype(self, kind: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        if np.dtype(kind).kind in "fO":
            return self.copy()
        return entrywise("trunc", self) if np.dtype(kind).kind in "iu" else entrywise("where", self, 1, 0)

    def __getitem__(self, index: Any) -> Any:
        return as_symbols(objects(self)[_decided(index)])

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __setitem__(self, index: Any, value: Any) -> None:
        plain, given = objects(self), objects(value)
        if isinstance(index, Symbols) and index.shape == self.shape and not given.ndim and _is_mask(index):
            plain[...] = entrywise("where", index, value, self)
        else:
            index = _decided(index)
            plain[index] = given if isinstance(plain[index], np.ndarray) else given.item()


def _is_mask(index: Symbols) -> bool:
    def is_truth(value: Value) -> bool:
        if not isinstance(value, Node):
            return value in (0, 1)
        return value.operation in COMPARISONS or value.operation == "where" and all(map(is_truth, value.arguments[1:]))

    return is_symbolic(index) and all(is_truth(value_of(entry)) for entry in objects(index).flat)


def _decided(index: Any) -> Any:
    """A mask picks entries by a branch for each."""
    if isinstance(index, tuple):
        return tuple(map(_decided, index))
    if not isinstance(index, Symbols):
        return index
    if not _is_mask(index):
        refuse("it takes an index from the state")
    return np.reshape([bool(entry) for entry in objects(index).flat], index.shape)


def inlined(tape: Tape, *arguments: Any) -> Any:
    """The outputs of a tape for symbols, or for vectors of them, which follow one another as its inputs."""
    inputs = [value_of(entry) for entry in itertools.chain(*(objects(argument).flat for argument in arguments))]
    return as_symbols(objects([symbol_of(value) for value in tape.run(inputs, apply)]))
