"""Compiled steps of a small model from many points, a tile at a time. They take plain arrays and decide nothing.

A tile's features are its rows: 1, the state, the control, products of earlier rows (the quadratic ones first), and
series of linear combinations of the state. A step and every cost is a linear combination of those.
"""

import numba
import numpy as np

from .._types import Array
from ..runtime.compiled import helper, kernel

GROUP = 8  # features are combined so many at a time, so their number is padded to a multiple
_TILE = 160
_ROW = _TILE + 8  # an odd number of cache lines, so that rows do not compete for the same sets


@helper
def _multiply(features: Array, products: Array, first_row: int) -> None:
    for k in range(len(products)):
        left, right, out = features[products[k, 0]], features[products[k, 1]], features[first_row + k]
        for i in range(_TILE):
            out[i] = left[i] * right[i]


@helper
def _add(weights: Array, used: int, features: Array, out: Array) -> None:
    for k in range(0, used, GROUP):
        w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        w4, w5, w6, w7 = weights[k + 4], weights[k + 5], weights[k + 6], weights[k + 7]
        f0, f1, f2, f3 = features[k], features[k + 1], features[k + 2], features[k + 3]
        f4, f5, f6, f7 = features[k + 4], features[k + 5], features[k + 6], features[k + 7]
        for i in range(_TILE):
            early = out[i] + w0 * f0[i] + w1 * f1[i] + w2 * f2[i] + w3 * f3[i]
            out[i] = early + (w4 * f4[i] + w5 * f5[i] + w6 * f6[i] + w7 * f7[i])


@helper
def _combine(weights: Array, used: int, features: Array, out: Array) -> None:
    for i in range(_TILE):
        out[i] = 0.0
    _add(weights, used, features, out)


@helper
def _sum_series(series: Array, arguments: Array, out: Array) -> None:
    """Horner's rule, four coefficients a pass; the highest comes first."""
    for i in range(_TILE):
        out[i] = 0.0
    for k in range(0, len(series), 4):
        c0, c1, c2, c3 = series[k], series[k + 1], series[k + 2], series[k + 3]
        for i in range(_TILE):
            x = arguments[i]
            out[i] = (((out[i] * x + c0) * x + c1) * x + c2) * x + c3


@helper
def _copy(source: Array, out: Array, count: int) -> None:
    for i in range(count):
        out[i] = source[i]


@helper
def _clip(source: Array, low: float, high: float, out: Array) -> None:
    for i in range(_TILE):
        below = source[i] if source[i] < high else high  # which NaN gives too
        out[i] = below if below > low else low


@numba.njit
def _aligned_rows(count: int) -> Array:
    """Vector loads that straddle two cache lines take twice as long."""
    flat = np.zeros(count * _ROW + 8)
    skip = (-np.int64(flat.ctypes.data) % 64) // 8
    return flat[skip : skip + count * _ROW].reshape(count, _ROW)


@kernel(
    "void(f8[:, ::1], f8[:, :, ::1], i8[:, ::1], i8, f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], "
    "f8[:, :, ::1], f8[:, ::1])"
)
def advance(
    points: Array, controls: Array, products: Array, quadratic: int, arguments: Array, series: Array, motion: Array,
    prices: Array, bounds: Array, arrivals: Array, costs: Array,
) -> None:  # fmt: skip
    """From the columns of `points` under each layer of `controls`, which has one column or one for each point.

    `prices` has a row for each state along the steps, then the exit charge's, then the one for the point in the box.
    `bounds` are the fence and the box. `quadratic` counts the products that the prices need.
    """
    size, inputs, repeats = len(points), controls.shape[1], len(prices) - 3
    first_product = 1 + size + inputs
    first_series, priced = first_product + len(products), first_product + quadratic
    features, work = _aligned_rows(motion.shape[1]), _aligned_rows(size + 3)
    paid, outside, inside = work[size], work[size + 1], work[size + 2]
    features[0] = 1.0
    for first in range(0, points.shape[1], _TILE):
        count = min(_TILE, points.shape[1] - first)
        for layer in range(len(controls)):
            for a in range(size):
                _copy(points[a][first:], features[1 + a], count)
            for j in range(inputs):
                if controls.shape[2] == 1:
                    features[1 + size + j] = controls[layer, j, 0]
                else:
                    _copy(controls[layer, j][first:], features[1 + size + j], count)
            paid[:] = 0.0
            for repeat in range(repeats):
                _multiply(features, products, first_product)
                for k in range(len(series)):
                    _combine(arguments[k], 1 + size, features, inside)
                    _sum_series(series[k], inside, features[first_series + k])
                _add(prices[repeat], priced, features, paid)
                for a in range(size):
                    _combine(motion[a], len(features), features, work[a])
                for a in range(size):
                    _clip(work[a], bounds[0, a], bounds[1, a], features[1 + a])
            _multiply(features, products[:quadratic], first_product)
            _add(prices[repeats], priced, features, paid)
            _combine(prices[repeats + 1], priced, features, outside)
            for a in range(size):
                _clip(features[1 + a], bounds[2, a], bounds[3, a], work[a])
                _copy(work[a], features[1 + a], count)
                _copy(work[a], arrivals[layer, a][first:], count)
            _multiply(features, products[:quadratic], first_product)
            _combine(prices[repeats + 1], priced, features, inside)
            _add(prices[repeats + 2], priced, features, paid)
            out = costs[layer][first:]
            for i in range(count):
                gain = outside[i] - inside[i]
                out[i] = paid[i] + (gain if gain > 0.0 else 0.0)
