"""Functions of columns that compiled kernels can call: a tape as machine code, or Python code called back.

Both are C functions `(count, stride, inputs, outputs)`. Each array has a row of `stride` floats for each variable, of
which the first `count` matter. `stride` is a multiple of `WIDTH`.
"""

import ctypes
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array
from .simd import WIDTH, Program, machine_code
from .tape import Tape

_OPTIMISED_UP_TO = 1500  # operations
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


class Compiled:
    """A tape that is compiled when it is first needed."""

    batch = 64  # columns that a kernel works on together
    calls_back = False

    def __init__(self, tape: Tape) -> None:
        self.tape = tape

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.tape,)

    @cached_property
    def _code(self) -> Callable[..., None]:
        program = Program(4)
        count, stride, inputs, outputs = program.arguments
        with program.loop(count, WIDTH) as first:
            given = [program.load(inputs, program.index((row, stride), (first, 1))) for row in range(self.tape.inputs)]
            for row, value in enumerate(program.inline(self.tape, given)):
                program.store(outputs, program.index((row, stride), (first, 1)), value)
        return machine_code(program.text(), 4, len(self.tape) <= _OPTIMISED_UP_TO)

    @property
    def address(self) -> int:
        return _address(self._code)

    def __call__(self, *parts: Array) -> Array:
        """The outputs, for arrays of columns that follow one another as the inputs."""
        count = parts[0].shape[1]
        inputs = np.zeros((self.tape.inputs, count // WIDTH * WIDTH + WIDTH))
        np.concatenate(parts, out=inputs[:, :count])
        outputs = np.empty((len(self.tape.outputs), inputs.shape[1]))
        self._code(count, inputs.shape[1], inputs.ctypes.data, outputs.ctypes.data)
        return outputs[:, :count]

    def raise_if_failed(self) -> None:
        """Machine code raises nothing."""


class Callback:
    """A Python function of columns. No exception can cross a kernel: it gives NaN until `raise_if_failed`."""

    batch = 1024
    calls_back = True

    def __init__(self, function: Callable[[Array], Array], inputs: int, outputs: int) -> None:
        self._function = function
        self._rows = (inputs, outputs)
        self._error: BaseException | None = None
        self._code = _SIGNATURE(self._called)
        self.address = _address(self._code)

    def _called(self, count: int, stride: int, *addresses: int) -> None:
        def columns_at(address: int, rows: int) -> Array:
            memory = (ctypes.c_double * (rows * stride)).from_address(address)
            return np.frombuffer(memoryview(memory)).reshape(rows, stride)[:, :count]

        inputs, outputs = map(columns_at, addresses, self._rows)
        outputs[:] = np.nan
        try:
            if self._error is None:
                with np.errstate(all="ignore"):
                    outputs[:] = self._function(inputs)
        except BaseException as error:
            self._error = error

    def raise_if_failed(self) -> None:
        error = self._error
        self._error = None
        if error is not None:
            raise error
