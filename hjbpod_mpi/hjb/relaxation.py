"""Compiled loops for the linear system of one policy, `v[i] = constants[i] + weights[i] @ v[columns[i]]`.

Columns count within the rank's window of values, in which its own rows begin at `offset`.
"""

import numba
import numpy as np

from .._types import Array
from ..runtime.compiled import kernel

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


@numba.njit(inline="always")
def _relax(
    width: int, columns: Array, weights: Array, constants: Array, values: Array, own: Array, backward: bool
) -> float:
    largest, last = 0.0, len(constants) - 1
    for j in range(last + 1):
        row = np.uint64(last - j if backward else j)
        total = constants[row]
        for k in range(width):
            total += weights[row, k] * values[columns[row, k]]
        change = abs(total - own[row])
        largest = change if change > largest else largest
        own[row] = total
    return largest


@kernel(f"f8({_SYSTEM}, f8[::1], i8, b1)")
def gauss_seidel(columns: Array, weights: Array, constants: Array, values: Array, offset: int, backward: bool) -> float:
    """One pass over the rows; returns the largest change."""
    # A constant width lets the compiler unroll the row.
    if columns.shape[1] == 4:
        return _relax(4, columns, weights, constants, values, values[offset:], backward)
    if columns.shape[1] == 5:
        return _relax(5, columns, weights, constants, values, values[offset:], backward)
    return _relax(columns.shape[1], columns, weights, constants, values, values[offset:], backward)
