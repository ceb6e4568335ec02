"""The backward pass of iterative LQR, compiled. It takes plain arrays and decides nothing."""

import numpy as np

from .._types import Array
from ..linalg.tiles import MOST_TILED, multiply_into
from ..runtime.compiled import helper, kernel


@helper
def _mirror(matrix: Array) -> None:
    """Copies the lower triangle into the upper one."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@helper
def _factor(curvature: Array, free: Array, count: int, factor: Array) -> None:
    """Cholesky's factor of the free rows and columns."""
    for i in range(count):
        for j in range(i + 1):
            total = curvature[free[i], free[j]]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if i == j:
                factor[i, i] = np.sqrt(max(total, 1e-14 * curvature[free[i], free[i]]))
            else:
                factor[i, j] = total / factor[j, j]


@helper
def _solve(factor: Array, count: int, rows: Array, width: int) -> None:
    """In place, for the first `width` columns."""
    for i in range(count):
        for k in range(i):
            for j in range(width):
                rows[i, j] -= factor[i, k] * rows[k, j]
        for j in range(width):
            rows[i, j] /= factor[i, i]
    for i in range(count - 1, -1, -1):
        for k in range(i + 1, count):
            for j in range(width):
                rows[i, j] -= factor[k, i] * rows[k, j]
        for j in range(width):
            rows[i, j] /= factor[i, i]


@helper
def _slope_at(curvature: Array, slope: Array, change: Array, i: int) -> float:
    total = slope[i]
    for j in range(len(change)):
        total += curvature[i, j] * change[j]
    return total


@helper
def _bounded_step(
    curvature: Array, slope: Array, low: Array, high: Array, change: Array, held: Array, free: Array,
    factor: Array, work: Array,
) -> int:  # fmt: skip
    """Minimise the quadratic within the bounds by an active-set method, from 0, which is admissible.

    Gives the number of free inputs; they are listed in `free`, and `factor` is theirs.
    """
    inputs = len(slope)
    count = 0
    for i in range(inputs):
        change[i] = 0.0
        held[i] = (low[i] >= 0 and slope[i] >= 0) or (high[i] <= 0 and slope[i] <= 0)
    for _ in range(5 * inputs + 5):
        count = 0
        for i in range(inputs):
            if not held[i]:
                free[count], work[count, 0] = i, -_slope_at(curvature, slope, change, i)
                count += 1
        _factor(curvature, free, count, factor)
        _solve(factor, count, work, 1)
        share = 1.0
        blocking = -1
        for k in range(count):
            room = (high[free[k]] if work[k, 0] > 0 else low[free[k]]) - change[free[k]]
            if abs(room) < share * abs(work[k, 0]):
                share = abs(room / work[k, 0])
                blocking = k
        for k in range(count):
            change[free[k]] += share * work[k, 0]
        if blocking >= 0:
            i = free[blocking]
            held[i], change[i] = True, high[i] if work[blocking, 0] > 0 else low[i]
            continue
        gain = 0.0
        released = -1
        for i in range(inputs):
            if held[i]:
                inward = _slope_at(curvature, slope, change, i)
                movable = change[i] > low[i] if inward > 0 else change[i] < high[i]
                if movable and inward * inward / curvature[i, i] > gain:
                    gain = inward * inward / curvature[i, i]
                    released = i
        if released < 0:
            break
        held[released] = False
    return count


@kernel(
    "void(f8[:, :, :, ::1], f8[:, :, ::1], f8[:, :, :, ::1], f8[:, :, :, ::1], f8, f8[:, :, ::1], f8[:, :, ::1], "
    "f8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1], f8[:, :, ::1], f8[:, :, :, ::1], f8[:, :, :, ::1])"
)
def backward(
    jacobians: Array, slopes: Array, at_start: Array, at_end: Array, discount: float, lows: Array, highs: Array,
    dampings: Array, forms: Array, costates: Array, promised: Array, changes: Array, gains: Array,
    models: Array,
) -> None:  # fmt: skip
    """Carry each run's quadratic model of the value (`forms`, `costates`) back over some steps of equal length.

    Arrays are indexed by step and run; `jacobians` may have one entry for all, and so may `at_start` and `at_end`,
    a stepper's curvature. `promised` gains the decrease of the cost that `changes` and `gains` promise.
    Unless it has no entries, `models` gets the slope of the cost to go in the control, as a matrix that acts on the
    changes of (state, control) and on 1. Of the `forms` and the curvatures, only the lower triangles count.
    """
    steps, runs, inputs = changes.shape
    size, width = jacobians.shape[2:]
    ahead = np.empty((size, size))
    carried = np.empty((size, width))
    total = np.zeros((width, width))
    slope = np.empty(width)
    damped = np.empty((inputs, inputs))
    factor = np.empty((inputs, inputs))
    work = np.empty((inputs, size))
    # Their product is what the feedback adds to the form.
    factors, mixed = np.empty((2 * inputs, size)), np.empty((2 * inputs, size))
    held, free = np.empty(inputs, np.bool_), np.empty(inputs, np.int64)
    for run in range(runs):
        form, costate = forms[run], costates[run]
        for k in range(steps - 1, -1, -1):
            dynamics = jacobians[min(k, jacobians.shape[0] - 1), min(run, jacobians.shape[1] - 1)]
            beginning = at_start[min(k, at_start.shape[0] - 1), min(run, at_start.shape[1] - 1)]
            ending = at_end[min(k, at_end.shape[0] - 1), min(run, at_end.shape[1] - 1)]
            change, gain = changes[k, run], gains[k, run]
            for i in range(size):
                for j in range(size):
                    ahead[i, j] = discount * form[i, j] + ending[i, j]
            _mirror(ahead)
            if size <= MOST_TILED:
                multiply_into(ahead.T, dynamics, carried, False)
                multiply_into(dynamics.T, carried, total, True)
            else:
                np.dot(ahead, dynamics, carried)
                np.dot(dynamics.T, carried, total)
            for j in range(width):
                slope[j] = 0.0
            for i in range(size):
                for j in range(width):
                    slope[j] += costate[i] * dynamics[i, j]
            for i in range(width):
                slope[i] = discount * slope[i] + slopes[k, run, i]
            for i in range(size, width):
                for j in range(i + 1):
                    total[i, j] += beginning[i, j]
            _mirror(total[size:, size:])
            for i in range(inputs):
                for j in range(inputs):
                    damped[i, j] = total[size + i, size + j]
                damped[i, i] = (1 + dampings[run]) * damped[i, i] if damped[i, i] > 0 else 1.0
            if models.shape[3]:
                for i in range(inputs):
                    models[k, run, i, width] = slope[size + i]
                    for j in range(width):
                        models[k, run, i, j] = total[size + i, j]
            count = _bounded_step(damped, slope[size:], lows[k, run], highs[k, run], change, held, free, factor, work)
            for i in range(count):
                for j in range(size):
                    work[i, j] = -total[size + free[i], j]
            _solve(factor, count, work, size)
            gain.fill(0.0)
            for i in range(count):
                for j in range(size):
                    gain[free[i], j] = work[i, j]

            promised[run] *= discount
            for j in range(size):
                costate[j] = slope[j]
            for i in range(inputs):
                pushed = 0.0
                for j in range(size):
                    mixed[i, j] = total[size + i, j]
                for other in range(inputs):
                    pushed += total[size + i, size + other] * change[other]
                    for j in range(size):
                        mixed[i, j] += total[size + i, size + other] * gain[other, j]
                promised[run] -= change[i] * (slope[size + i] + pushed / 2)
                for j in range(size):
                    costate[j] += (slope[size + i] + pushed) * gain[i, j] + change[i] * total[size + i, j]
                    factors[i, j] = mixed[inputs + i, j] = gain[i, j]
                    factors[inputs + i, j] = total[size + i, j]
            multiply_into(factors.T, mixed, ahead, True)
            for i in range(size):
                for j in range(size):
                    form[i, j] = total[i, j] + beginning[i, j] + ahead[i, j]
