"""A native step between two formulas. A wrapper in Python would lose the machine code of the step that it wraps."""

import numpy as np

from .._types import Array
from ..codegen.native import Compiled
from ..codegen.simd import WIDTH
from ..codegen.tape import Tape
from ..runtime.compiled import address_of, call, helper, rows_at
from .native import NativeStep, integers, native_step

_LENGTHS, _ADDRESSES = range(2)  # the rows of the one array in the context


@helper
def _transpose(source: Array, target: Array) -> None:
    """As many entries as both have."""
    for i in range(min(source.shape[0], target.shape[1])):
        for j in range(min(source.shape[1], target.shape[0])):
            target[j, i] = source[i, j]


@helper
def _through_all_three(context: int, known: Array, made: Array, inner_states: Array, inner_controls: Array) -> None:
    """`known` has the inputs of both formulas, and `made` gets their outputs. They take a run in each column."""
    before, after, inner_step, inner_context = integers(context, 0)[_ADDRESSES]
    _, count, inner_size = inner_states.shape
    columns = count, known.shape[1], address_of(known), address_of(made)
    call(before, columns)
    _transpose(made, inner_states[0])
    _transpose(made[inner_size:], inner_controls)
    arrays = address_of(inner_states[0]), address_of(inner_controls), address_of(inner_states[1]), address_of(known[-1])
    call(inner_step, (inner_context, count) + arrays + (0, 0))
    _transpose(inner_states[1], known[-1 - inner_size :])
    call(after, columns)


@native_step
def _wrapped(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """It gives no derivatives."""
    size, inputs, inner_size, inner_inputs = integers(context, 0)[_LENGTHS]
    stride = (count + WIDTH - 1) // WIDTH * WIDTH
    known = np.zeros((size + inputs + inner_size + 1, stride))
    made = np.empty((max(inner_size + inner_inputs, size + 1), stride))
    _transpose(rows_at(states, count, size), known)
    _transpose(rows_at(controls, count, inputs), known[size:])
    _through_all_three(context, known, made, np.empty((2, count, inner_size)), np.empty((count, inner_inputs)))
    _transpose(made, rows_at(next_states, count, size))
    _transpose(made[size:], rows_at(costs, count, 1))


def wrapped_step(inner: NativeStep, before: Tape, after: Tape) -> NativeStep:
    """The step of a plant that is built round another.

    Args:
        inner: the other plant's step.
        before: from (state, control) to the inner (state, control).
        after: from (state, control, inner next state, inner cost) to (next state, cost).
    """
    size = len(after.outputs) - 1
    inner_size = after.inputs - before.inputs - 1
    programs = Compiled(before), Compiled(after)
    lengths = size, before.inputs - size, inner_size, len(before.outputs) - inner_size
    addresses = *(program.address for program in programs), *inner.addresses
    return NativeStep(_wrapped, [np.array([lengths, addresses], np.int64)], [*programs, inner], [], inner.declines)
