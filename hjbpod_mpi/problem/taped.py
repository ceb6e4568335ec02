"""A function of state and control that runs as machine code, with exact derivatives."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..codegen.derivatives import Derivatives, differentiated
from ..codegen.graph import Untraceable
from ..codegen.native import Compiled
from ..codegen.symbols import Symbols, inlined
from ..codegen.tape import Tape
from ..codegen.tracing import trace
from .functions import ColumnFunction


class TracedFunction(ColumnFunction):
    """The tape of `original`, with its exact derivatives."""

    def __init__(self, original: ColumnFunction, tape: Tape) -> None:
        super().__init__(original.function, original.name, original.shape, trusted=True)
        self.original = original
        self.compiled = Compiled(tape)
        self.is_traced = True

    def __call__(self, states: Array, controls: Array) -> Array:
        if isinstance(states, Symbols):
            values = inlined(self.compiled.tape, states, controls)
            return values if self.shape else values[0]
        values = self.compiled(states.reshape(len(states), -1), controls.reshape(len(controls), -1))
        return values.reshape(self.shape + states.shape[1:])

    @cached_property
    def _derivatives(self) -> tuple[Derivatives, Compiled] | None:
        try:
            found = differentiated(self.compiled.tape)
            return found, Compiled(found.tape)
        except Untraceable:
            return None

    def jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        if self._derivatives is None:
            return super().jacobians(states, controls)
        derivatives, compiled = self._derivatives
        size = len(states)
        whole = derivatives.jacobians(compiled(states, controls), size + len(controls))
        whole = whole.reshape(len(whole), *self.shape, size + len(controls))
        singular = np.flatnonzero(~np.isfinite(whole.reshape(len(whole), -1).sum(axis=1)))
        if singular.size:
            whole[singular] = np.concatenate(super().jacobians(states[:, singular], controls[:, singular]), axis=-1)
        return whole[..., :size], whole[..., size:]


def with_tape(function: ColumnFunction, size: int, inputs: int) -> TracedFunction:
    """Raises `Untraceable`."""
    function.is_untraceable = True
    tape = trace(function.function, size, inputs)
    function.is_untraceable = False
    if len(tape.outputs) != (function.shape or (1,))[0]:
        raise Untraceable(f"it gives {len(tape.outputs)} values")
    return TracedFunction(function, tape)
