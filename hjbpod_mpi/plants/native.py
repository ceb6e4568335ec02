"""A time step as a C function, so that one compiled rollout serves every kind of plant.

Its arguments are integers: `(context, count, states, controls, next_states, costs, rows, derivatives)`. The arrays are
addresses, and have one of `count` runs a row. `context` is a table with the address and the shape of each array that
the function needs. Unless `rows` is 0, it fills that many rows of derivatives in (state, control) for each run: those
of the next state and of the cost, or, if it is 1, that of the combination of them whose weights it finds there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import float64, int64

from .._types import Array
from ..codegen.native import Callback, Compiled
from ..runtime.compiled import address_of, array_in_table, c_function, call, kernel

native_step = c_function(f"void({', '.join(['i8'] * 8)})")

# For native steps: (context, number) -> that array
vector, matrix, stack = map(array_in_table, (float64[::1], float64[:, ::1], float64[:, :, ::1]))
integers = array_in_table(int64[:, ::1])


@kernel("void(i8, i8, f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8[:, :, ::1])")
def _take(
    function: int, context: int, states: Array, controls: Array, next_states: Array, costs: Array, derivatives: Array
) -> None:
    arrays = address_of(states), address_of(controls), address_of(next_states), address_of(costs)
    call(function, (context, len(states)) + arrays + (derivatives.shape[1], address_of(derivatives)))


class NativeStep:
    """A `native_step` with its context. The `programs` are those whose addresses the `arrays` hold.

    One that `declines` gives NaN for a step that is beyond it. `derives` are the values of `rows` that it takes.
    """

    def __init__(
        self,
        function: Any,
        arrays: Sequence[Array],
        programs: Sequence["Compiled | Callback | NativeStep"],
        derives: Sequence[int],
        declines: bool = False,
    ) -> None:
        self._arrays = [np.ascontiguousarray(array) for array in arrays]
        self._programs = programs
        self._table = np.array([[array.ctypes.data, *array.shape, 0, 0][:4] for array in self._arrays], np.int64)
        self.addresses: tuple[int, int] = function.address, self._table.ctypes.data
        self.derives = derives
        self.declines = declines
        self.tally = np.zeros((1, 1), np.int64)  # a step that chooses its own substeps counts them here
        self.calls_back: bool = any(program.calls_back for program in programs)

    @property
    def substeps(self) -> int:
        """How many have been tried so far, in all runs, by this step and those that it wraps."""
        return int(self.tally.sum()) + sum(inner.substeps for inner in self._programs if isinstance(inner, NativeStep))

    def raise_if_failed(self) -> None:
        for program in self._programs if self.calls_back else ():
            program.raise_if_failed()

    def __call__(self, states: Array, controls: Array, derivatives: Array | None = None) -> tuple[Array, Array]:
        """Next states and costs, for one state or for columns."""
        rows = np.array(states.T, float, order="C", ndmin=2)
        next_states = np.empty_like(rows)
        costs = np.empty(len(rows))
        held = np.array(controls.T, float, order="C", ndmin=2)
        _take(*self.addresses, rows, held, next_states, costs, _NO_DERIVATIVES if derivatives is None else derivatives)
        self.raise_if_failed()
        return (next_states[0], costs[0]) if states.ndim == 1 else (next_states.T, costs)


_NO_DERIVATIVES = np.empty((0, 0, 0))
