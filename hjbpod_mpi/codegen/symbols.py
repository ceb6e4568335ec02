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

_LONGEST_TABLE = 250  # entries; each takes one way through the function


class Call:
    """One call of a traced function. A branch goes the way that `taken` says, and any further one is entered.

    `refusal` outlives a function that catches it. `index` is the last value that became a whole number, with that
    number; `lengths` has, for such values, the number from which a look-up by them is known to fail.
    """

    def __init__(self, taken: dict[Node, bool], lengths: dict[Node, int]) -> None:
        self.taken = dict(taken)
        self.lengths = lengths
        self.index: tuple[Node, int] | None = None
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
    """With the sign of `b`."""
    left = np.fmod(a, b)
    return where(np.sign(left) * np.sign(b) < 0, left + b, left)


def _floor_divide(a: Any, b: Any) -> Any:
    left = np.fmod(a, b)
    whole = np.rint((a - left) / b) - (np.sign(left) * np.sign(b) < 0)
    return where(b == 0, a / b, whole)


def _sign(a: Any) -> Any:
    return where(a > 0, 1, where(a < 0, -1, abs(a)))  # NaN stays


def _expit(a: Any) -> Any:
    small = np.exp(where(a < 0, a, -a))
    return where(a < 0, small, 1) / (1 + small)


def _logaddexp(a: Any, b: Any) -> Any:
    larger = where(a < b, b, a)
    return larger + np.log1p(np.exp(where(a == b, where(abs(a) < np.inf, b - a, 0), where(a < b, a - b, b - a))))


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
    "heaviside": lambda a, at_zero: where(a == 0, at_zero, np.maximum(_sign(a), 0)),
    "ceil": lambda a: -np.floor(-a),
    "trunc": lambda a: where(a < 0, -np.floor(-a), np.floor(a)),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "exp2": lambda a: _primitive("power")(2.0, a),
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "logaddexp": _logaddexp,
    "expit": _expit,
    "deg2rad": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
}
_SYNONYMS = {"radians": "deg2rad", "degrees": "rad2deg", "invert": "logical_not"}
_SYNONYMS |= {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor")}
SCALAR_FUNCTIONS |= {name: SCALAR_FUNCTIONS[other] for name, other in _SYNONYMS.items()}
# These give NumPy's booleans; and the next do so from such, for which a sum is an "or".
_TESTS = {*COMPARISONS, "greater", "greater_equal", "not_equal", "isnan", "isinf", "isfinite", "invert"}
_TESTS |= {name for name in SCALAR_FUNCTIONS if name.startswith(("logical_", "bitwise_"))}
_OF_BOOLEANS = {"add": "logical_or"} | {name: name for name in ("multiply", "minimum", "maximum", "absolute")}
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


def is_boolean(entry: Any) -> bool:
    """Whether `entry` is a truth value, traced or plain."""
    return isinstance(entry, Boolean | bool | np.bool_)


def _typed(name: str, *entries: Any) -> Any:
    """One of the `SCALAR_FUNCTIONS`, as NumPy computes it for the types of these entries."""
    of_booleans = all(map(is_boolean, entries[1:] if name == "where" else entries))
    function = SCALAR_FUNCTIONS[_OF_BOOLEANS.get(name, name) if of_booleans else name]
    result = value_of(function(*(symbol_of(value_of(entry)) for entry in entries)))
    if name in _TESTS or of_booleans and name in (*_OF_BOOLEANS, "where"):
        return Boolean(result) if isinstance(result, Node) else np.bool_(result)
    return symbol_of(result)


def as_numbers(value: Any) -> Any:
    """With 0 and 1 for booleans."""
    return entrywise("positive", value)


def as_python(entry: Any) -> Any:
    """What stands for a `float` of Python's own."""
    value = value_of(entry)
    return PythonNumber(value) if isinstance(value, Node) else value


@cache
def _on_objects(name: str, inputs: int, identity: Any) -> Any:
    options = {} if identity is None and name not in ("minimum", "maximum") else {"identity": identity}
    return np.frompyfunc(partial(_typed, name), inputs, 1, **options)


def entrywise(name: str, *arguments: Any) -> Any:
    return as_symbols(_on_objects(name, len(arguments), None)(*map(objects, arguments)))


_PRODUCTS: dict[str, Callable[[Array, Array], Any]] = {
    "matmul": np.matmul,
    "matvec": lambda matrix, vector: np.matmul(matrix, vector[..., None])[..., 0],
    "vecmat": lambda vector, matrix: np.matmul(vector[..., None, :], matrix)[..., 0, :],
}


def _ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    counts = method != "__call__" and ufunc in (np.add, np.multiply)  # a sum of booleans counts them
    if options.pop("dtype", None) not in (None, bool) and ufunc.__name__ not in _TESTS or counts:
        inputs = as_numbers(inputs[0]), *inputs[1:]
    mask = options.pop("where", True)
    if ufunc.__name__ in _PRODUCTS and not options:
        result = _PRODUCTS[ufunc.__name__](*map(objects, inputs))
    elif ufunc.__name__ == "vecdot":
        products = objects(inputs[0]) * objects(inputs[1])
        result = products.sum(options.get("axis", -1), keepdims=options.get("keepdims", False))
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

    def __index__(self) -> int:
        """Each number from 0 up is a branch, so that a table can be looked up. Other ones count as out of range."""
        call = CALL.get()
        if call and np.greater(self, -1):
            for number in range(call.lengths.get(self.node, _LONGEST_TABLE)):
                if np.less(self, number + 1):
                    call.index = self.node, number
                    return number
        raise IndexError("a whole number is out of range")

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
    copy = sum = squeeze = _itself
    item = tolist = as_python
    real = T = property(_itself)


class Boolean(Symbol):
    """Stands for one of NumPy's."""

    __slots__ = ()


class PythonNumber(Symbol):
    """Stands for Python's own `float` or `bool`. Unlike NumPy's, two of those booleans add up to 2."""

    __slots__ = ()


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(symbol: Symbol, *others: Any) -> Any:
        operands = (*others, symbol) if reflected else (symbol, *others)
        if any(isinstance(other, np.ndarray | list | tuple) for other in others):
            return entrywise(name, *operands)
        if not all(isinstance(other, Symbol | numbers.Number | np.bool_) for other in others):
            return NotImplemented
        if all(type(operand) in (PythonNumber, float, int, bool) for operand in operands):
            return as_python(SCALAR_FUNCTIONS[name](*(symbol_of(value_of(operand)) for operand in operands)))
        return _typed(name, *operands)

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
            return as_numbers(self)
        return entrywise("trunc", self) if np.dtype(kind).kind in "iu" else entrywise("not_equal", self, 0)

    def tolist(self) -> Any:
        return [entry.tolist() if isinstance(entry, Symbols) else as_python(entry) for entry in self]

    def __getitem__(self, index: Any) -> Any:
        return as_symbols(objects(self)[_decided(index)])

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __setitem__(self, index: Any, value: Any) -> None:
        plain = objects(self)
        if plain.size and not is_boolean(plain.flat[0]) and any(map(is_boolean, objects(value).flat)):
            value = as_numbers(value)
        given = objects(value)
        if isinstance(index, Symbols) and index.shape == self.shape and not given.ndim and _is_mask(index):
            plain[...] = entrywise("where", index, value, self)
        else:
            index = _decided(index)
            plain[index] = given if isinstance(plain[index], np.ndarray) else given.item()


def _is_mask(index: Symbols) -> bool:
    return all(map(is_boolean, objects(index).flat))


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
