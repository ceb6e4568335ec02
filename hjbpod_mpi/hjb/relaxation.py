"""Compiled loops for the linear system of one policy, `v[i] = constants[i] + weights[i] @ v[columns[i]]`.

Columns count within the rank's window of values, in which its own rows begin at `offset`.
"""

import numpy as np

from .._types import Array
from ..runtime.compiled import inlined, kernel

_SYSTEM = "u4[:, ::1], f8[:, ::1], f8[::1]"


@kernel(f"void(i8[::1], i8[:, ::1], f8[:, ::1], f8[::1], f8, i8, i8, {_SYSTEM})")
def set_rows(
    rows: Array, vertices: Array, stencil_weights: Array, costs: Array, discount: float, window_start: int,
    offset: int, columns: Array, weights: Array, constants: Array,
) -> None:  # fmt: skip
    """Store `v = cost + discount * P v` for these rows, each solved for its own unknown."""
    for j in range(len(rows)):
        row, staying = rows[j], 0.0
        itself = window_start + offset + row
        for k in range(vertices.shape[1]):
            staying += stencil_weights[j, k] if vertices[j, k] == itself else 0.0
        scale = 1.0 / (1.0 - discount * staying)
        constants[row] = scale * costs[j]
        for k in range(vertices.shape[1]):
            columns[row, k] = vertices[j, k] - window_start
            weights[row, k] = 0.0 if vertices[j, k] == itself else scale * discount * stencil_weights[j, k]


@inlined
def _relax(
    width: int, columns: Array, weights: Array, constants: Array, values: Array, own: Array, rows: range
) -> float:
    largest = 0.0
    for signed_row in rows:
        row = np.uint64(signed_row)
        total = constants[row]
        for k in range(width):
            total += weights[row, k] * values[columns[row, k]]
        change = abs(total - own[row])
        largest = change if change > largest else largest
        own[row] = total
    return largest


@kernel(f"f8({_SYSTEM}, f8[::1], i8, i8[::1], b1)")
def gauss_seidel(
    columns: Array, weights: Array, constants: Array, values: Array, offset: int, cuts: Array, backward: bool
) -> float:
    """Visit the slabs of rows between `cuts` in turn, each there and back; returns the largest change.

    With both orders of the slabs, that follows the flow in four directions, and the way back finds the
    slab in cache.
    """
    largest, own, width = 0.0, values[offset:], columns.shape[1]
    for visit in range(2 * (len(cuts) - 1)):
        slab = len(cuts) - 2 - visit // 2 if backward else visit // 2
        first, last = cuts[slab], cuts[slab + 1] - 1
        rows = range(last, first - 1, -1) if (visit % 2 == 1) != backward else range(first, last + 1, 1)
        # A constant width lets the compiler unroll the row.
        if width == 4:
            change = _relax(4, columns, weights, constants, values, own, rows)
        elif width == 5:
            change = _relax(5, columns, weights, constants, values, own, rows)
        else:
            change = _relax(width, columns, weights, constants, values, own, rows)
        largest = max(largest, change)
    return largest
