"""Compiled semi-implicit steps of a small dense model, one state a row. They take plain arrays and decide nothing.

A step is `[state, control, 1, series(state @ inner + offsets)] @ motion`. A series has a column of `series`, highest
coefficient first, and holds while its argument is within `reach`.
"""

import numpy as np

from .._types import Array
from ..runtime.compiled import inlined, kernel

_MODEL = "f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1]"


@inlined
def _step(
    states: Array, controls: Array, limit: float, inner: Array, offsets: Array, series: Array, reach: Array,
    motion: Array, arguments: Array, features: Array, arrivals: Array,
) -> bool:  # fmt: skip
    size, first, within = states.shape[1], len(motion) - len(offsets), True
    if len(offsets):
        np.dot(states, inner, arguments)
    for run in range(len(states)):
        row, argument = features[run], arguments[run]
        for a in range(size):
            row[a] = states[run, a]
        for j in range(controls.shape[1]):
            row[size + j] = controls[run, j]
        values = row[first:]
        for p in range(len(offsets)):
            argument[p] += offsets[p]
            within &= abs(argument[p]) <= reach[p]
            values[p] = series[0, p]
        for k in range(1, len(series)):
            for p in range(len(offsets)):
                values[p] = values[p] * argument[p] + series[k, p]
    np.dot(features, motion, arrivals)
    for run in range(len(states)):
        for a in range(size):
            within &= abs(arrivals[run, a]) < limit
    return within


@kernel(f"b1(f8[:, ::1], f8[:, ::1], f8, {_MODEL}, f8[:, ::1])")
def step(
    states: Array, controls: Array, limit: float, inner: Array, offsets: Array, series: Array, reach: Array,
    motion: Array, arrivals: Array,
) -> bool:  # fmt: skip
    """False if a series was used beyond its reach, or if an entry is not below `limit`."""
    arguments, features = np.empty((len(states), len(offsets))), np.ones((len(states), len(motion)))
    return _step(states, controls, limit, inner, offsets, series, reach, motion, arguments, features, arrivals)


@kernel(
    f"i8(i8, f8, f8[:, :, ::1], f8[:, :, :, ::1], f8[:, :, ::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], {_MODEL}, "
    "f8[:, :, ::1], f8[:, :, ::1])"
)
def roll(
    first: int, limit: float, held: Array, gains: Array, references: Array, chosen: Array, projector: Array,
    lower: Array, upper: Array, inner: Array, offsets: Array, series: Array, reach: Array, motion: Array,
    states: Array, controls: Array,
) -> int:  # fmt: skip
    """Fill `states` and `controls` from step `first` on, under an `Affine` law.

    Gives the first step for which `step` would be false. It has filled in the controls of that one.
    """
    count, ends = states.shape[1], states[1:]
    arguments, features = np.empty((count, len(offsets))), np.ones((count, len(motion)))
    for k in range(first, len(controls)):
        seen, at = np.dot(states[k], projector.T) if projector.size else states[k], min(k, len(gains) - 1)
        for run in range(count):
            which = chosen[min(run, len(chosen) - 1)]
            for j in range(len(lower)):
                total = held[min(k, len(held) - 1), min(run, held.shape[1] - 1), j]
                for a in range(seen.shape[1]):
                    total += gains[at, which, j, a] * (seen[run, a] - references[at, which, a])
                controls[k, run, j] = min(max(total, lower[j]), upper[j]) if total == total else total
        if not _step(
            states[k], controls[k], limit, inner, offsets, series, reach, motion, arguments, features, ends[k]
        ):
            return k
    return len(controls)
