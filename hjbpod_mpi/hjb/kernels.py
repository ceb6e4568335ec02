"""Compiled loops over grid nodes. They take plain arrays and decide nothing.

A tensor grid is passed as `axes` (padded to one length), `shape` and `uniform`. Points are located a tile
at a time, one short loop a stage, so that the compiler can vectorise each.

Kuhn's simplex needs a point's fractions in falling order, each with its axis. A key holds both: the float
`1 + fraction` with the axis in its last four bits. Keys sort by minimum and maximum alone, without
branches, and a fraction loses less than 4e-15.
"""

import numba
import numpy as np

from .._types import Array
from ..runtime.compiled import helper, inlined, kernel

_TILE = 504  # no power of two, whose rows would compete for the same cache sets
_GRID = "f8[:, ::1], i8[::1], b1"
_AXIS_BITS = np.uint64(15)


@helper
def _cells_on_uniform_axis(
    coordinates: Array, shift: float, axis: Array, stride: float, corners: Array, keys: Array
) -> None:
    cells = len(axis) - 1.0
    scale = cells / (axis[-1] - axis[0])
    offset = shift - axis[0]
    last = cells - 1.0
    for i in range(len(coordinates)):
        place = (coordinates[i] + offset) * scale
        place = place if place > 0.0 else 0.0
        place = place if place < cells else cells
        cell = float(np.int32(place if place < last else last))
        keys[i] = 1.0 + (place - cell)
        corners[i] += cell * stride


@helper
def _cells_on_any_axis(
    coordinates: Array, shift: float, axis: Array, stride: float, corners: Array, keys: Array
) -> None:
    low = axis[0]
    high = axis[-1]
    one = np.uint64(1)
    cell = np.uint64(0)
    left = low
    right = axis[1]
    scale = 1.0 / (axis[1] - low)
    corner = 0.0
    for i in range(len(coordinates)):
        place = coordinates[i] + shift
        place = place if place > low else low
        place = place if place < high else high
        # Neighbouring nodes arrive close together, mostly in the same cell.
        if place < left or place > right:
            while place < axis[cell]:
                cell -= one
            while place > axis[cell + one]:
                cell += one
            left = axis[cell]
            right = axis[cell + one]
            corner = float(cell) * stride
            scale = 1.0 / (right - left)
        keys[i] = 1.0 + (place - left) * scale
        corners[i] += corner


@helper
def _larger_first(above: Array, below: Array, count: int) -> None:
    """On the keys' bits: positive floats and their bit patterns have the same order."""
    for i in range(count):
        first, second = above[i], below[i]
        above[i], below[i] = max(first, second), min(first, second)


@helper
def _locate_tile(
    points: Array, first: int, count: int, shift: Array, axes: Array, shape: Array, uniform: bool,
    strides: Array, corners: Array, keys: Array, bits: Array,
) -> None:  # fmt: skip
    """Each point's cell corner, and its keys in falling order. `bits` is `keys` seen as integers."""
    for i in range(count):
        corners[i] = 0.0
    for a in range(len(shape)):
        coordinates = points[a][first : first + count]
        axis = axes[a][: shape[a]]
        tagged = bits[a]
        if uniform:
            _cells_on_uniform_axis(coordinates, shift[a], axis, float(strides[a]), corners, keys[a])
        else:
            _cells_on_any_axis(coordinates, shift[a], axis, float(strides[a]), corners, keys[a])
        for i in range(count):
            tagged[i] = (tagged[i] & ~_AXIS_BITS) | np.uint64(a)
        for b in range(a, 0, -1):
            _larger_first(bits[b - 1], bits[b], count)


@numba.njit
def _tile_buffers(shape: Array) -> tuple[Array, Array, Array, Array]:
    strides = np.ones(len(shape), np.uint64)
    for a in range(len(shape) - 1, 0, -1):
        strides[a - 1] = strides[a] * np.uint64(shape[a])
    keys = np.empty((len(shape), _TILE))
    return strides, np.empty(_TILE), keys, keys.view(np.uint64)


@inlined
def _interpolate(
    dimension: int, count: int, strides: Array, corners: Array, keys: Array, bits: Array, values: Array, out: Array
) -> None:  # fmt: skip
    for i in range(count):
        vertex = np.uint64(np.int64(corners[i]))
        total = previous = values[vertex]
        for a in range(dimension):
            vertex += strides[bits[a, i] & _AXIS_BITS]
            current = values[vertex]
            total += (keys[a, i] - 1.0) * (current - previous)
            previous = current
        out[i] = total


@kernel("void(i8, f8[:, ::1], i8[::1], f8[:, ::1])")
def fill_nodes(first: int, axes: Array, shape: Array, points: Array) -> None:
    """Coordinates of the nodes from `first` on, one a column."""
    run = 1
    for a in range(len(shape) - 1, -1, -1):
        index = (first // run) % shape[a]
        left = run - first % run
        coordinates = points[a]
        for i in range(len(coordinates)):
            coordinates[i] = axes[a, index]
            left -= 1
            if left == 0:
                index = index + 1 if index + 1 < shape[a] else 0
                left = run
        run *= shape[a]


@kernel(f"void(f8[:, ::1], f8[::1], {_GRID}, i8[:, ::1], f8[:, ::1])")
def fill_stencils(
    points: Array, shift: Array, axes: Array, shape: Array, uniform: bool, vertices: Array, weights: Array
) -> None:
    """Vertices (increasing) and weights for the columns of `points + shift`."""
    dimension = len(shape)
    strides, corners, keys, bits = _tile_buffers(shape)
    for first in range(0, len(vertices), _TILE):
        count = min(_TILE, len(vertices) - first)
        _locate_tile(points, first, count, shift, axes, shape, uniform, strides, corners, keys, bits)
        tile_vertices, tile_weights = vertices[first:], weights[first:]
        for i in range(count):
            vertex = np.uint64(np.int64(corners[i]))
            previous = 1.0
            for a in range(dimension):
                fraction = min(keys[a, i] - 1.0, 1.0)
                tile_vertices[i, a], tile_weights[i, a] = vertex, previous - fraction
                vertex = vertex + strides[bits[a, i] & _AXIS_BITS]
                previous = fraction
            tile_vertices[i, dimension], tile_weights[i, dimension] = vertex, previous


@kernel(f"void(f8[:, :, ::1], f8[:, ::1], {_GRID}, b1[::1])")
def mark_vertices(points: Array, shifts: Array, axes: Array, shape: Array, uniform: bool, marks: Array) -> None:
    """Those that `minimise` reads."""
    strides, corners, keys, bits = _tile_buffers(shape)
    for first in range(0, points.shape[2], _TILE):
        count = min(_TILE, points.shape[2] - first)
        for control in range(len(shifts)):
            layer = points[min(control, len(points) - 1)]
            _locate_tile(layer, first, count, shifts[control], axes, shape, uniform, strides, corners, keys, bits)
            for i in range(count):
                vertex = np.uint64(np.int64(corners[i]))
                marks[vertex] = True
                for a in range(len(shape)):
                    vertex += strides[bits[a, i] & _AXIS_BITS]
                    marks[vertex] = True


@kernel(f"void(f8[:, :, ::1], f8[:, ::1], f8[:, ::1], f8[::1], f8, {_GRID}, f8[::1], f8[::1], i2[::1])")
def minimise(
    points: Array, costs: Array, shifts: Array, control_costs: Array, discount: float, axes: Array, shape: Array,
    uniform: bool, values: Array, best: Array, policy: Array,
) -> None:  # fmt: skip
    """The Bellman minimum over all controls without matrices."""
    dimension = len(shape)
    strides, corners, keys, bits = _tile_buffers(shape)
    interpolated = np.empty(_TILE)
    for first in range(0, len(best), _TILE):
        count = min(_TILE, len(best) - first)
        tile_best, tile_policy = best[first:], policy[first:]
        tile_best[:count] = np.inf
        for control in range(len(control_costs)):
            layer = min(control, len(points) - 1)
            _locate_tile(
                points[layer], first, count, shifts[control], axes, shape, uniform, strides, corners, keys, bits
            )
            # A constant dimension lets the compiler unroll the walk through the simplex.
            if dimension == 3:
                _interpolate(3, count, strides, corners, keys, bits, values, interpolated)
            elif dimension == 4:
                _interpolate(4, count, strides, corners, keys, bits, values, interpolated)
            else:
                _interpolate(dimension, count, strides, corners, keys, bits, values, interpolated)
            tile_costs = costs[layer][first:]
            control_cost = control_costs[control]
            for i in range(count):
                candidate = tile_costs[i] + control_cost + discount * interpolated[i]
                better = candidate < tile_best[i]
                tile_policy[i] = control if better else tile_policy[i]
                tile_best[i] = candidate if better else tile_best[i]


@kernel("void(f8[::1], f8[::1], f8, f8, i2, f8[::1], i2[::1])")
def keep_minimum(
    expected: Array, costs: Array, control_cost: float, discount: float, control: int, best: Array, policy: Array
) -> None:
    """The pointwise minimum of `best` and one control's `costs + control_cost + discount * expected`."""
    for i in range(len(best)):
        candidate = costs[i] + control_cost + discount * expected[i]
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
