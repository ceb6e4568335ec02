"""The rollout's compiled loop, for any native step. Arrays are indexed by step and run."""

import numpy as np

from .._types import Array
from ..runtime.compiled import address_of, call, kernel

_PLANT = "i8, i8, f8[:, ::1], f8[:, ::1], f8[::1], f8"
_RUNS = "f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1]"


@kernel("void(f8[::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def _wrap(state: Array, centre: Array, counters: Array, shifts: Array) -> None:
    for turn in range(len(shifts)):
        count = 0.0
        for a in range(len(state)):
            count += (state[a] - centre[a]) * counters[a, turn]
        count = np.rint(count)
        for a in range(len(state) if count else 0):
            state[a] -= count * shifts[turn, a]


@kernel(f"b1(i8, {_PLANT}, {_RUNS})")
def step(
    k: int, function: int, context: int, counters: Array, shifts: Array, target: Array, limit: float, states: Array,
    controls: Array, costs: Array,
) -> bool:  # fmt: skip
    """Fill the states after step `k`, and its costs. False unless every entry is below `limit`."""
    next_states = states[k + 1]
    within = True
    arrays = address_of(states[k]), address_of(controls[k]), address_of(next_states), address_of(costs[k])
    call(function, (context, len(next_states)) + arrays + (0, 0))
    for run in range(len(next_states)):
        if len(shifts):
            _wrap(next_states[run], target, counters, shifts)
        for a in range(len(target)):
            within &= abs(next_states[run, a]) < limit
    return within


@kernel(
    f"i8(i8, i8, f8[:, :, ::1], f8[:, :, :, ::1], f8[:, :, ::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], f8[:, ::1], "
    f"f8[:, ::1], {_PLANT}, {_RUNS})"
)
def steps_under_affine_law(
    first: int, stop: int, held: Array, gains: Array, references: Array, chosen: Array, projector: Array, lower: Array,
    upper: Array, law_counters: Array, law_shifts: Array, function: int, context: int, counters: Array, shifts: Array,
    target: Array, limit: float, states: Array, controls: Array, costs: Array,
) -> int:  # fmt: skip
    """Gives the first step for which `step` is false, whose controls it has filled in; or else `stop`."""
    point = np.empty(references.shape[2])
    for k in range(first, stop):
        seen = np.dot(states[k], projector.T) if projector.size else states[k]
        at = min(k, len(gains) - 1)
        for run in range(states.shape[1]):
            which = chosen[min(run, len(chosen) - 1)]
            for a in range(len(point)):
                point[a] = seen[run, a]
            if len(law_shifts):
                _wrap(point, references[at, which], law_counters, law_shifts)
            for j in range(len(lower)):
                total = held[min(k, len(held) - 1), min(run, held.shape[1] - 1), j]
                for a in range(len(point)):
                    total += gains[at, which, j, a] * (point[a] - references[at, which, a])
                controls[k, run, j] = min(max(total, lower[j]), upper[j]) if total == total else total
        if not step(k, function, context, counters, shifts, target, limit, states, controls, costs):
            return k
    return stop
