"""Exact derivatives of a tape, in forward mode. Only those that are not zero everywhere are formed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from .graph import Graph, Value, apply
from .symbols import symbol_of, value_of, where
from .tape import COMPARISONS, Tape

_MOST_OPERATIONS = 40_000  # in the tape of a derivative

# The result and the arguments -> the derivative in each argument
_PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda r, a, b: (1, 1),
    "subtract": lambda r, a, b: (1, -1),
    "multiply": lambda r, a, b: (b, a),
    "divide": lambda r, a, b: (1 / b, -r * (1 / b)),
    "negative": lambda r, a: (-1,),
    "absolute": lambda r, a: (np.sign(a),),
    "sqrt": lambda r, a: (0.5 / r,),
    "power": lambda r, a, b: (b * a ** (b - 1), r * np.log(a)),
    "exp": lambda r, a: (r,),
    "expm1": lambda r, a: (r + 1,),
    "log": lambda r, a: (1 / a,),
    "log1p": lambda r, a: (1 / (1 + a),),
    "sin": lambda r, a: (np.cos(a),),
    "cos": lambda r, a: (-np.sin(a),),
    "tan": lambda r, a: (1 + r * r,),
    "arcsin": lambda r, a: (1 / np.sqrt(1 - a * a),),
    "arccos": lambda r, a: (-1 / np.sqrt(1 - a * a),),
    "arctan": lambda r, a: (1 / (1 + a * a),),
    "arctan2": lambda r, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda r, a: (np.cosh(a),),
    "cosh": lambda r, a: (np.sinh(a),),
    "tanh": lambda r, a: (1 - r * r,),
    "arcsinh": lambda r, a: (1 / np.sqrt(a * a + 1),),
    "arccosh": lambda r, a: (1 / np.sqrt(a * a - 1),),
    "arctanh": lambda r, a: (1 / (1 - a * a),),
    "cbrt": lambda r, a: (1 / (3 * r * r),),
    "erf": lambda r, a: (2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "erfc": lambda r, a: (-2 / math.sqrt(math.pi) * np.exp(-a * a),),
    "fmod": lambda r, a, b: (1, (r - a) / b),
    "hypot": lambda r, a, b: (where(r, a / r, 0), where(r, b / r, 0)),
    "copysign": lambda r, a, b: (np.sign(a) * np.sign(r), 0),
}
_STEEP_SOMEWHERE = ("sqrt", "cbrt", "power")  # their slope is infinite at 0


class Derivatives(NamedTuple):
    """`tape` gives the function's outputs, and then the derivative of output `rows[k]` in input `columns[k]`."""

    tape: Tape
    rows: Array
    columns: Array

    def jacobians(self, outputs: Array, inputs: int) -> Array:
        """From columns of the tape's outputs, a dense matrix for each, in the first so many inputs."""
        first = len(outputs) - len(self.rows)
        matrices = np.zeros((outputs.shape[1], first, inputs))
        matrices[:, self.rows, self.columns] = outputs[first:].T
        return matrices


class _Dual(NamedTuple):
    value: Value
    slopes: dict[int, Value]


def _dual(value: _Dual | float) -> _Dual:
    return value if isinstance(value, _Dual) else _Dual(value, {})


def _chosen(condition: Value, first: _Dual, second: _Dual) -> dict[int, Value]:
    """No product with 0, since the branch that is not taken may have no finite derivative."""
    inputs = sorted(first.slopes | second.slopes)
    return {k: apply("where", condition, first.slopes.get(k, 0.0), second.slopes.get(k, 0.0)) for k in inputs}


def _differentiate(operation: str, *given: _Dual | float) -> _Dual:
    arguments = [_dual(argument) for argument in given]
    values = [argument.value for argument in arguments]
    result = apply(operation, *values)
    slopes: dict[int, Value] = {}
    if operation == "where":
        slopes = _chosen(values[0], *arguments[1:])
    elif operation in ("minimum", "maximum"):  # on a bound, the derivative is that from within
        low, high = values if operation == "minimum" else values[::-1]
        slopes = _chosen(apply("less_equal" if arguments[0].slopes else "less", low, high), *arguments)
    elif operation not in ("floor", "rint", *COMPARISONS) and any(argument.slopes for argument in arguments):
        with np.errstate(all="ignore"):
            partials = _PARTIALS[operation](*map(symbol_of, (result, *values)))
        for partial, argument in zip(map(value_of, partials), arguments, strict=True):
            for k, slope in argument.slopes.items():
                product = apply("multiply", partial, slope)
                if operation in _STEEP_SOMEWHERE:  # so that a norm has the slope 0 at the origin, as `abs` has
                    product = apply("where", slope, product, 0.0)
                slopes[k] = apply("add", slopes.get(k, 0.0), product)
    return _Dual(result, slopes)


def differentiated(tape: Tape, inputs: int | None = None) -> Derivatives:
    """In the first so many inputs; in all by default. Raises `Untraceable` if that takes too many operations."""
    graph = Graph(tape.inputs, _MOST_OPERATIONS)
    count = tape.inputs if inputs is None else inputs
    seeds = [_Dual(node, {k: 1.0} if k < count else {}) for k, node in enumerate(graph.inputs)]
    outputs = [_dual(output) for output in tape.run(seeds, _differentiate)]
    entries = [(row, k, s) for row, output in enumerate(outputs) for k, s in sorted(output.slopes.items()) if s != 0]
    rows, columns = (np.array([entry[part] for entry in entries], np.int64) for part in (0, 1))
    return Derivatives(graph.tape([*(output.value for output in outputs), *(e[2] for e in entries)]), rows, columns)
