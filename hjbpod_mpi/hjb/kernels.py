"""Compiled loops over grid nodes. They take plain arrays and decide nothing.

A tensor grid is passed as `axes` (padded to one length), `shape` and `uniform`. Points are located a tile
at a time, one short loop a stage, so that the compiler can vectorise each.
"""

import numba
import numpy as np

from .._types import Array
from ..runtime.compiled import kernel

_TILE = 256
_GRID = "f8[:, ::1], i8[::1], b1"
_helper = numba.njit(error_model="numpy", fastmath={"contract"})


@_helper
def _cells_on_uniform_axis(
    coordinates: Array, shift: float, axis: Array, stride: float, corners: Array, fraction: Array
) -> None:
    cells = len(axis) - 1.0
    scale, offset, last = cells / (axis[-1] - axis[0]), shift - axis[0], cells - 1.0
    for i in range(len(coordinates)):
        place = (coordinates[i] + offset) * scale
        place = place if place > 0.0 else 0.0
        place = place if place < cells else cells
        cell = float(np.int32(place if place < last else last))
        fraction[i] = place - cell
        corners[i] += cell * stride


@_helper
def _cells_on_any_axis(
    coordinates: Array, shift: float, axis: Array, stride: float, corners: Array, fraction: Array
) -> None:
    cell, one = np.uint64(0), np.uint64(1)
    for i in range(len(coordinates)):
        place = min(max(coordinates[i] + shift, axis[0]), axis[-1])
        # Neighbouring nodes arrive close together, so the last cell is a good start.
        while place < axis[cell]:
            cell -= one
        while place > axis[cell + one]:
            cell += one
        fraction[i] = (place - axis[cell]) / (axis[cell + one] - axis[cell])
        corners[i] += cell * stride


@_helper
def _larger_first(above: Array, below: Array, move_above: Array, move_below: Array, count: int) -> None:
    for i in range(count):
        high, low, high_move, low_move = above[i], below[i], move_above[i], move_below[i]
        swap = low > high
        above[i] = low if swap else high
        below[i] = high if swap else low
        move_above[i] = low_move if swap else high_move
        move_below[i] = high_move if swap else low_move


@_helper
def _locate_tile(
    points: Array, first: int, count: int, shift: Array, axes: Array, shape: Array, uniform: bool,
    corners: Array, fractions: Array, moves: Array,
) -> None:  # fmt: skip
    """Each point's cell corner, and its fractions in falling order with the index moves that go with them."""
    for i in range(count):
        corners[i] = 0.0
    stride = 1
    for a in range(len(shape) - 1, -1, -1):
        coordinates, axis, move = points[a][first : first + count], axes[a][: shape[a]], moves[a]
        if uniform:
            _cells_on_uniform_axis(coordinates, shift[a], axis, float(stride), corners, fractions[a])
        else:
            _cells_on_any_axis(coordinates, shift[a], axis, float(stride), corners, fractions[a])
        for i in range(count):
            move[i] = stride
        stride *= shape[a]
    for last in range(1, len(shape)):
        for a in range(last, 0, -1):
            _larger_first(fractions[a - 1], fractions[a], moves[a - 1], moves[a], count)


@numba.njit(inline="always")
def _interpolate(
    dimension: int,
    count: int,
    corners: Array,
    fractions: Array,
    moves: Array,
    values: Array,
    window_start: int,
    out: Array,
) -> None:
    for i in range(count):
        vertex = np.uint64(np.int64(corners[i]) - window_start)
        total = previous = values[vertex]
        for a in range(dimension):
            vertex += moves[a, i]
            current = values[vertex]
            total += fractions[a, i] * (current - previous)
            previous = current
        out[i] = total


@_helper
def _tile_buffers(dimension: int) -> tuple[Array, Array, Array]:
    return np.empty(_TILE), np.empty((dimension, _TILE)), np.empty((dimension, _TILE), np.uint64)


@kernel("void(i8, i8[::1], f8[:, ::1], f8[:, ::1])")
def fill_nodes(first: int, shape: Array, axes: Array, points: Array) -> None:
    """Coordinates of the nodes from `first` on, one a column."""
    run = 1
    for a in range(len(shape) - 1, -1, -1):
        index, left = (first // run) % shape[a], run - first % run
        coordinates = points[a]
        for i in range(len(coordinates)):
            coordinates[i] = axes[a, index]
            left -= 1
            if left == 0:
                index, left = (index + 1 if index + 1 < shape[a] else 0), run
        run *= shape[a]


@kernel(f"void(f8[:, ::1], f8[::1], {_GRID}, i8[:, ::1], f8[:, ::1])")
def fill_stencils(
    points: Array, shift: Array, axes: Array, shape: Array, uniform: bool, vertices: Array, weights: Array
) -> None:
    """Vertices (increasing) and weights for the columns of `points + shift`."""
    dimension = len(shape)
    corners, fractions, moves = _tile_buffers(dimension)
    for first in range(0, len(vertices), _TILE):
        count = min(_TILE, len(vertices) - first)
        _locate_tile(points, first, count, shift, axes, shape, uniform, corners, fractions, moves)
        tile_vertices, tile_weights = vertices[first:], weights[first:]
        for i in range(count):
            vertex, previous = np.uint64(np.int64(corners[i])), 1.0
            for a in range(dimension):
                tile_vertices[i, a], tile_weights[i, a] = vertex, previous - fractions[a, i]
                vertex, previous = vertex + moves[a, i], fractions[a, i]
            tile_vertices[i, dimension], tile_weights[i, dimension] = vertex, previous


@kernel(f"void(f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8, {_GRID}, f8[::1], i8, f8[::1], i2[::1])")
def minimise(
    points: Array, costs: Array, shifts: Array, fees: Array, discount: float, axes: Array, shape: Array,
    uniform: bool, values: Array, window_start: int, best: Array, policy: Array,
) -> None:  # fmt: skip
    """The Bellman minimum over all controls without matrices; `values` starts at node `window_start`."""
    dimension = len(shape)
    corners, fractions, moves = _tile_buffers(dimension)
    interpolated = np.empty(_TILE)
    for first in range(0, len(best), _TILE):
        count = min(_TILE, len(best) - first)
        tile_best, tile_policy = best[first:], policy[first:]
        tile_best[:count] = np.inf
        for control in range(len(fees)):
            layer = min(control, len(points) - 1)
            _locate_tile(points[layer], first, count, shifts[control], axes, shape, uniform, corners, fractions, moves)
            # A constant dimension lets the compiler unroll the walk through the simplex.
            if dimension == 3:
                _interpolate(3, count, corners, fractions, moves, values, window_start, interpolated)
            elif dimension == 4:
                _interpolate(4, count, corners, fractions, moves, values, window_start, interpolated)
            else:
                _interpolate(dimension, count, corners, fractions, moves, values, window_start, interpolated)
            tile_costs, fee = costs[layer][first:], fees[control]
            for i in range(count):
                candidate = tile_costs[i] + fee + discount * interpolated[i]
                better = candidate < tile_best[i]
                tile_policy[i] = control if better else tile_policy[i]
                tile_best[i] = candidate if better else tile_best[i]


@kernel("void(f8[::1], f8[::1], f8, f8, i2, f8[::1], i2[::1])")
def keep_minimum(
    expected: Array, costs: Array, fee: float, discount: float, control: int, best: Array, policy: Array
) -> None:
    """The pointwise minimum of `best` and one control's `costs + fee + discount * expected`."""
    for i in range(len(best)):
        candidate = costs[i] + fee + discount * expected[i]
        better = candidate < best[i]
        policy[i] = control if better else policy[i]
        best[i] = candidate if better else best[i]


@kernel("f8(f8[::1], f8[::1])")
def replace_values(values: Array, updated: Array) -> float:
    """Copy `updated` into `values`; returns the largest change, or infinity if one is NaN."""
    largest = 0.0
    for i in range(len(values)):
        change = abs(updated[i] - values[i])
        if not change <= largest:
            largest = change if change == change else np.inf
        values[i] = updated[i]
    return largest


@kernel(
    *(
        f"void(i8[:, ::1], f8[:, ::1], i8, i8, {i}[::1], {i}[::1], f8[::1], {i}[::1], {i}[::1], f8[::1])"
        for i in ("i4", "i8")
    )
)
def split_rows(
    vertices: Array, weights: Array, start: int, stop: int, own_pointers: Array, own_columns: Array,
    own_weights: Array, other_pointers: Array, other_columns: Array, other_weights: Array,
) -> None:  # fmt: skip
    """Append rows to PETSc's two CSR blocks: the columns from `start` to `stop`, and all others."""
    own, other = np.uint64(own_pointers[0]), np.uint64(other_pointers[0])
    for i in range(len(vertices)):
        for k in range(vertices.shape[1]):
            column = vertices[i, k]
            if start <= column < stop:
                own_columns[own], own_weights[own] = column - start, weights[i, k]
                own += np.uint64(1)
            else:
                other_columns[other], other_weights[other] = column, weights[i, k]
                other += np.uint64(1)
        own_pointers[i + 1], other_pointers[i + 1] = own, other
