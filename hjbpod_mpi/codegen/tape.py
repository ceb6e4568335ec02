"""A function as a straight list of scalar operations. Needs NumPy alone, so that a stored observer can run one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from .._types import Array

T = TypeVar("T")

# Stored observers refer to these by their places, so a new one goes last. A comparison gives 0 or 1.
OPERATIONS = (
    "add", "subtract", "multiply", "divide", "negative", "absolute", "sqrt", "floor", "rint", "minimum", "maximum",
    "less", "less_equal", "equal", "where", "power", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin",
    "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh", "cbrt", "erf",
    "erfc", "fmod", "hypot", "copysign",
)  # fmt: skip
COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    name: getattr(np, name, None) or np.vectorize(getattr(math, name), otypes=[float]) for name in OPERATIONS
}


def libm_name(operation: str) -> str:
    return {"power": "pow", "absolute": "fabs"}.get(operation, operation.replace("arc", "a"))


def in_numpy(operation: str, *arguments: Any) -> Any:
    result = _IN_NUMPY[operation](*arguments)
    return result * 1.0 if operation in COMPARISONS else result


@dataclass(frozen=True, eq=False)
class Tape:
    """Values are numbered: the inputs, the constants, then one for each row of `code`.

    A row is the place of an operation in `OPERATIONS`, and the numbers of its arguments, filled up with -1.
    """

    inputs: int
    constants: Array
    code: Array
    outputs: Array

    def __len__(self) -> int:
        return len(self.code)

    def __bool__(self) -> bool:
        return True

    @cached_property
    def _rows(self) -> list[tuple[str, list[int]]]:
        return [(OPERATIONS[row[0]], [number for number in row[1:] if number >= 0]) for row in self.code.tolist()]

    def run(self, inputs: Sequence[T | float], apply: Callable[..., T | float]) -> list[T | float]:
        """The outputs, where `apply(operation, *arguments)` carries out one operation on values of any kind."""
        values = [*inputs, *self.constants.tolist()]
        for operation, arguments in self._rows:
            values.append(apply(operation, *[values[number] for number in arguments]))
        return [values[number] for number in self.outputs.tolist()]

    def __call__(self, points: Array) -> Array:
        """The first axis is that of the inputs, and of the outputs."""
        results = np.empty((len(self.outputs), *points.shape[1:]))
        with np.errstate(all="ignore"):
            for row, value in enumerate(self.run(list(points), in_numpy)):
                results[row] = value
        return results

    def arrays(self, prefix: str) -> dict[str, Array]:
        return {prefix + name: np.asarray(getattr(self, name)) for name in ("inputs", "constants", "code", "outputs")}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], prefix: str) -> Self:
        inputs, *others = (arrays[prefix + name] for name in ("inputs", "constants", "code", "outputs"))
        tape = cls(int(inputs), *others)
        tape(np.zeros(tape.inputs))  # raises if the numbers do not fit together
        return tape
