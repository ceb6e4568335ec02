"""The loops of a network's training that are no matrix products, in single precision."""

from typing import Any

import numpy as np

from ..._types import Array
from ...runtime.compiled import helper, kernel, summing_helper

_ROWS, _STACK, _VECTOR = "f4[:, ::1]", "f4[:, :, ::1]", "f4[::1]"
_ONE, _TWO, _FLAT_FROM = np.float32(1), np.float32(2), np.float32(8)
_TAYLOR = tuple(np.float32(1 / factorial) for factorial in (120, 24, 6, 2, 1, 1))


@helper
def _gate(z: Any) -> Any:
    """`1 + tanh z` to 1e-6, by arithmetic alone, which the compiler can vectorise."""
    x = min(max(z, -_FLAT_FROM), _FLAT_FROM) * np.float32(-1 / 16)
    power = np.float32(0)
    for coefficient in _TAYLOR:
        power = power * x + coefficient
    for _ in range(5):
        power *= power
    return _TWO / (_ONE + power)


@summing_helper
def _dot(first: Array, second: Array) -> Any:
    total = np.float32(0)
    for a in range(len(first)):
        total += first[a] * second[a]
    return total


@kernel(f"void({_ROWS}, {_VECTOR}, {_ROWS})")
def activate(sums: Array, bias: Array, slopes: Array) -> None:
    """In place, as `controller.networks.network` does; `slopes` gets the derivatives, unless it has no rows."""
    for i in range(len(sums)):
        row = sums[i]
        if len(slopes):
            slope = slopes[i]
            for j in range(len(bias)):
                z = row[j] + bias[j]
                gate = _gate(z)
                row[j], slope[j] = z * gate, gate + z * gate * (_TWO - gate)
        else:
            for j in range(len(bias)):
                z = row[j] + bias[j]
                row[j] = z * _gate(z)


@kernel(f"void({_ROWS}, {_ROWS}, {_ROWS}, f4, f4, f4)")
def adam(gradient: Array, mean: Array, square: Array, momentum: float, memory: float, scale: float) -> None:
    """Updates the two moments, and leaves the direction in `gradient`."""
    for i in range(len(gradient)):
        for j in range(gradient.shape[1]):
            mean[i, j] += (_ONE - momentum) * (gradient[i, j] - mean[i, j])
            square[i, j] += (_ONE - memory) * (gradient[i, j] * gradient[i, j] - square[i, j])
            gradient[i, j] = scale * mean[i, j] / (np.sqrt(square[i, j]) + np.float32(1e-8))


@kernel(f"void(i8[::1], {_ROWS}, {_VECTOR}, {_ROWS}, {_ROWS})")
def perturb(chosen: Array, points: Array, spread: Array, moves: Array, perturbed: Array) -> None:
    """Scales the `moves` by `spread` and by the length of each chosen point, and adds them to it."""
    for i in range(len(chosen)):
        point = points[chosen[i]]
        length = np.sqrt(_dot(point, point))
        for a in range(len(point)):
            moves[i, a] *= spread[a] * length
            perturbed[i, a] = point[a] + moves[i, a]


@kernel(f"void(i8[::1], {f'{_ROWS}, ' * 3}{_STACK}, {_STACK}{f', {_ROWS}' * 5})")
def regret_slopes(
    chosen: Array, riccati: Array, controls: Array, slopes: Array, couplings: Array, curvatures: Array, gain: Array,
    limits: Array, moves: Array, shares: Array, outputs: Array,
) -> None:  # fmt: skip
    """Turns the network's `outputs` into the slope of the cost in them.

    `limits` has the bounds, the outputs' scales, the range of the Riccati law's part, and the control that it fades to.
    `shares` of that part are left.
    """
    inputs = len(gain)
    errors = np.empty(inputs, np.float32)
    beyond = np.empty(inputs, np.float32)
    for i in range(len(chosen)):
        k = chosen[i]
        for j in range(inputs):
            wanted = riccati[k, j] - _dot(gain[j], moves[i])
            wanted = shares[i, 0] * min(max(wanted, limits[3, j]), limits[4, j]) + (_ONE - shares[i, 0]) * limits[5, j]
            wanted += limits[2, j] * outputs[i, j]
            applied = min(max(wanted, limits[0, j]), limits[1, j])
            errors[j], beyond[j] = applied - controls[k, j], wanted - applied
        for j in range(inputs):
            slope = slopes[k, j] + _dot(couplings[k, j], moves[i])
            for other in range(inputs):
                slope += curvatures[k, j, other] * errors[other]
            # Beyond a bound nothing is lost if the bound is right, and otherwise the law is drawn back.
            outputs[i, j] = 0 if slope * beyond[j] < 0 else (slope + curvatures[k, j, j] * beyond[j]) * limits[2, j]


@kernel(f"void(i8[::1], {_VECTOR}, {_VECTOR}, {_ROWS})")
def weigh(chosen: Array, weights: Array, errors: Array, slopes: Array) -> None:
    """Averages the length of each chosen example's slope into its error, and multiplies the slope by its weight."""
    for i in range(len(chosen)):
        square = np.float32(0)
        for j in range(slopes.shape[1]):
            square += slopes[i, j] * slopes[i, j]
            slopes[i, j] *= weights[chosen[i]]
        errors[chosen[i]] = (errors[chosen[i]] + np.sqrt(square)) / _TWO
