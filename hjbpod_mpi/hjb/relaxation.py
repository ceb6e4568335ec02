"""Compiled loops for the linear system of one policy, `v[i] = constants[i] + weights[i] @ v[columns[i]]`.

Columns count within the rank's window of values, in which its own rows begin at `offset`.
"""

import numpy as np

from .._types import Array
from ..runtime.compiled import inlined, kernel

_SYSTEM = "u4[:, ::1], f8[:, ::1], f8[::1]"


@kernel(f"void(i8[::1], i8[:, ::1], f8[:, ::1], f8[::1], f8, i8, {_SYSTEM})")
def set_rows(
    rows: Array, slots: Array, stencil_weights: Array, costs: Array, discount: float, offset: int,
    columns: Array, weights: Array, constants: Array,
) -> None:  # fmt: skip
    """Store `v = cost + discount * P v` for these rows, each solved for its own unknown."""
    for j in range(len(rows)):
        row = rows[j]
        staying = 0.0
        itself = offset + row
        for k in range(slots.shape[1]):
            staying += stencil_weights[j, k] if slots[j, k] == itself else 0.0
        scale = 1.0 / (1.0 - discount * staying)
        constants[row] = scale * costs[j]
        for k in range(slots.shape[1]):
            counts = slots[j, k] != itself and stencil_weights[j, k] != 0.0
            columns[row, k] = slots[j, k] if counts else itself
            weights[row, k] = scale * discount * stencil_weights[j, k] if counts else 0.0


@kernel("void(u4[:, ::1], i8, i4[::1])")
def count_readers(columns: Array, offset: int, readers: Array) -> None:
    """For each slot, how many other rows read it."""
    for row in range(len(columns)):
        for k in range(columns.shape[1]):
            column = columns[np.uint64(row), k]
            readers[column] += column != offset + row


@kernel("i8(u4[:, ::1], i8, i4[::1], u4[::1], i8)")
def peel(columns: Array, offset: int, readers: Array, order: Array, done: int) -> int:
    """Add to the first `done` rows of `order` each row that none but those read; gives their new number.

    The count of such a row becomes negative. The far end of `order` holds the rows that wait their turn.
    """
    end = len(order)
    own = readers[offset:]
    for first in range(end):
        if own[np.uint64(first)]:
            continue
        top = end - 1
        order[end - 1] = first
        while top < end:
            row = order[np.uint64(top)]
            order[np.uint64(done)], own[row] = row, -1
            top, done = top + 1, done + 1
            for k in range(columns.shape[1]):
                column = columns[row, k]
                readers[column] -= 1
                if readers[column] == 0 and offset <= column < offset + first:  # the scan will meet later ones
                    top -= 1
                    order[np.uint64(top)] = column - offset
    return done


@inlined
def _relax(
    width: int, columns: Array, weights: Array, constants: Array, values: Array, own: Array, rows: Array, places: range
) -> float:
    largest = 0.0
    for place in places:
        row = rows[np.uint64(place)]
        total = constants[row]
        for k in range(width):
            total += weights[row, k] * values[columns[row, k]]
        change = abs(total - own[row])
        largest = change if change > largest else largest
        own[row] = total
    return largest


@kernel(f"f8({_SYSTEM}, f8[::1], i8, u4[::1], i8[:, ::1])")
def gauss_seidel(
    columns: Array, weights: Array, constants: Array, values: Array, offset: int, rows: Array, ranges: Array
) -> float:
    """Visit the `rows` at each range (start, stop, step) of places in turn; returns the largest change."""
    largest = 0.0
    own = values[offset:]
    width = columns.shape[1]
    for visit in range(len(ranges)):
        places = range(ranges[visit, 0], ranges[visit, 1], ranges[visit, 2])
        # A constant width lets the compiler unroll the row.
        if width == 4:
            change = _relax(4, columns, weights, constants, values, own, rows, places)
        elif width == 5:
            change = _relax(5, columns, weights, constants, values, own, rows, places)
        else:
            change = _relax(width, columns, weights, constants, values, own, rows, places)
        largest = max(largest, change)
    return largest
