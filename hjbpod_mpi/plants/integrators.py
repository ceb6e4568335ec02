"""Compiled steps of a small model, for many runs at once: explicit maps, backward Euler, and adaptive integration.

The model is a program of (state, control, time) that gives `size` values and a cost; a second one adds the nonzero
entries of their derivatives. Runs lie side by side in the last axis, so that every loop over them is vectorised, and
the first `active` of them are still being worked on. `z` holds the state and the cost, and then, if derivatives are
wanted, those of both in each entry of (state, control).
"""

import numpy as np

from .._types import Array
from ..runtime.compiled import address_of, allocating_helper, call, helper, rows_at
from .native import integers, matrix, native_step, stack, vector
from .substeps import CHATTER_DOUBLES, DAMPED, DEFECT_SHARE, MOST_CHATTER, UNCONVERGED

# The places in the context, and in its arrays of `SIZES` and of `NUMBERS`
SIZES, PATTERN, NUMBERS, NORM, EXPLICIT, STIFF, TALLY = range(7)
_STATES, _INPUTS, _BATCH, _VALUES, _SLOPES, _STARTS_STIFF, _IS_LENIENT, _SWITCHES, _SWITCH_COUNT = range(9)
_STEP, _DISCOUNT, _EXPLICIT_ERROR, _STIFF_ERROR, _QUIET_STATE, _QUIET_COST, _SHORTEST, _FOLDS_AT_REST = range(8)

_MOST_ATTEMPTS = 40_000  # substeps of one step, after which the run is lost
_NEWTON_STEPS = 40  # the most that one Newton iteration takes
_STIFF_FROM = 30.0  # the fastest rate times the rest of the step, from which an implicit method takes over
_NARROWEST = 2.0**-14  # share of a step, down to which a branch that is passed through is sought
_UNSTABLE_FROM = 2.0  # the fastest rate times the substep, from which stability limits an explicit one


@helper
def _evaluate(context: int, z: Array, inputs: Array, outputs: Array, active: int, sloped: bool) -> None:
    sizes = integers(context, SIZES)[0]
    for a in range(sizes[_STATES]):
        for i in range(active):
            inputs[a, i] = z[a, i]
    program = sizes[_SLOPES if sloped else _VALUES]
    call(program, (active, inputs.shape[1], address_of(inputs), address_of(outputs)))


@helper
def _rates(context: int, z: Array, inputs: Array, outputs: Array, scales: Array, active: int, rates: Array) -> None:
    """Of all rows of `z`, times `scales`."""
    size = integers(context, SIZES)[0, _STATES]
    pattern = integers(context, PATTERN)
    height = size + 1
    blocks = len(z) // (size + 1)
    _evaluate(context, z, inputs, outputs, active, blocks > 1)
    for a in range(height):
        for i in range(active):
            rates[a, i] = scales[i] * outputs[a, i]
    if blocks == 1:
        return
    for row in range(height, len(z)):
        for i in range(active):
            rates[row, i] = 0.0
    for k in range(pattern.shape[1]):
        a = pattern[0, k]
        b = pattern[1, k]
        slopes = outputs[height + k]
        for i in range(active):
            slopes[i] *= scales[i]
        if b >= size:
            for i in range(active):
                rates[(1 + b) * height + a, i] += slopes[i]
            continue
        for block in range(1, blocks):
            into, tangent = rates[block * height + a], z[block * height + b]
            for i in range(active):
                into[i] += slopes[i] * tangent[i]


@helper
def _factorise(context: int, outputs: Array, scales: Array, active: int, factors: Array, pivots: Array) -> None:
    """The LU factors of `1 - scale * jacobian` for each run. An entry that is not finite counts as 0."""
    pattern = integers(context, PATTERN)
    height = factors.shape[1]
    for i in range(active):
        lu = factors[i]
        for a in range(height):
            for b in range(height):
                lu[a, b] = a == b
        for k in range(pattern.shape[1]):
            if pattern[1, k] < height - 1 and np.isfinite(outputs[height + k, i]):
                lu[pattern[0, k], pattern[1, k]] -= scales[i] * outputs[height + k, i]
        for k in range(height - 1):
            pivot = k
            for a in range(k + 1, height - 1):
                pivot = a if abs(lu[a, k]) > abs(lu[pivot, k]) else pivot
            pivots[i, k] = pivot
            for b in range(height):
                lu[k, b], lu[pivot, b] = lu[pivot, b], lu[k, b]
            lu[k, k] = 1 / lu[k, k]
            for a in range(k + 1, height):
                lu[a, k] *= lu[k, k]
                for b in range(k + 1, height - 1):
                    lu[a, b] -= lu[a, k] * lu[k, b]


@helper
def _solve(factors: Array, pivots: Array, active: int, z: Array, blocks: int) -> None:
    height = factors.shape[1]
    for i in range(active):
        lu = factors[i]
        for first in range(0, blocks * height, height):
            for k in range(height - 1):
                other = first + pivots[i, k]
                z[first + k, i], z[other, i] = z[other, i], z[first + k, i]
            for a in range(1, height):
                for b in range(a):
                    z[first + a, i] -= lu[a, b] * z[first + b, i]
            for a in range(height - 2, -1, -1):
                for b in range(a + 1, height - 1):
                    z[first + a, i] -= lu[a, b] * z[first + b, i]
                z[first + a, i] *= lu[a, a]


@helper
def _add(weights: Array, stages: Array, rows: int, active: int, total: Array) -> None:
    batch = total.shape[1]
    rows, active, batch = (1, rows * batch, rows * batch) if 4 * active > batch or batch == 8 else (rows, active, batch)
    into = rows_at(address_of(total), rows, batch)  # one long loop is faster than many short ones
    for s in range(len(weights)):
        weight = weights[s]
        stage = rows_at(address_of(stages[s]), rows, batch)
        for row in range(rows if weight else 0):
            for i in range(active):
                into[row, i] += weight * stage[row, i]


@helper
def _copy(source: Array, rows: int, active: int, copy: Array) -> None:
    for row in range(rows):
        for i in range(active):
            copy[row, i] = source[row, i]


@helper
def _swap(z: Array, inputs: Array, clock: Array, i: int, j: int) -> None:
    if i != j:
        for array in (z, inputs, clock):
            for row in range(len(array)):
                array[row, i], array[row, j] = array[row, j], array[row, i]


@helper
def _load(states: Array, controls: Array, z: Array, inputs: Array) -> None:
    """With derivatives that start as the identity."""
    size = states.shape[1]
    for row in range(size, len(z)):
        for i in range(len(states)):
            z[row, i] = row // (size + 1) - 1 == row % (size + 1) < size
    for i in range(len(states)):
        for a in range(size):
            z[a, i] = states[i, a]
        for j in range(controls.shape[1]):
            inputs[size + j, i] = controls[i, j]
        inputs[-1, i] = 0.0


@helper
def _store(z: Array, i: int, run: int, next_states: Array, costs: Array, derivatives: Array) -> None:
    size = next_states.shape[1]
    for a in range(size):
        next_states[run, a] = z[a, i]
    costs[0, run], width = z[size, i], len(z) // (size + 1) - 1
    for b in range(width):
        for a in range(size + 1):
            derivatives[run, a * width + b] = z[(1 + b) * (size + 1) + a, i]


@allocating_helper
def _workspace(context: int, count: int, rows: int) -> tuple[Array, Array, Array]:
    """`z`, and the programs' inputs and outputs, for a batch of runs."""
    sizes = integers(context, SIZES)[0]
    entries = integers(context, PATTERN).shape[1]
    size = sizes[_STATES]
    width = sizes[_STATES] + sizes[_INPUTS]
    batch = min(sizes[_BATCH], (count + 7) // 8 * 8)
    z = np.zeros(((size + 1) * (1 + width if rows else 1), batch))
    return z, np.zeros((width + 1, batch)), np.zeros((size + 1 + entries, batch))


@native_step
def explicit_map(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """The program gives the next state and the step's cost."""
    z, inputs, outputs = _workspace(context, count, rows)
    size = integers(context, SIZES)[0, _STATES]
    held = integers(context, SIZES)[0, _INPUTS]
    batch = z.shape[1]
    ends, ones = np.empty_like(z), np.ones(batch)
    results = (
        rows_at(next_states, count, size),
        rows_at(costs, 1, count),
        rows_at(derivatives, count, rows * (size + held)),
    )
    for first in range(0, count, batch):
        last = min(first + batch, count)
        _load(rows_at(states, count, size)[first:last], rows_at(controls, count, held)[first:last], z, inputs)
        _rates(context, z, inputs, outputs, ones, last - first, ends)
        for i in range(last - first):
            _store(ends, i, first + i, *results)


@helper
def _newton(
    context: int, z: Array, guess: Array, update: Array, inputs: Array, outputs: Array, lengths: Array, active: int,
    factors: Array, pivots: Array, settled: Array,
) -> None:  # fmt: skip
    """Leaves the roots in `guess`, NaN where none is found. A run stops on its own, so others cannot change it."""
    size = factors.shape[1] - 1
    _copy(z, size, active, guess)
    settled[:] = False
    for iteration in range(_NEWTON_STEPS):
        _evaluate(context, guess, inputs, outputs, active, iteration % 2 == 0)
        if iteration % 2 == 0:
            _factorise(context, outputs, lengths, active, factors, pivots)
        for a in range(size):
            for i in range(active):
                update[a, i] = guess[a, i] - z[a, i] - lengths[i] * outputs[a, i]
        _solve(factors, pivots, active, update, 1)
        left = 0
        for i in range(active):
            change, scale = 0.0, 0.0
            for a in range(0 if settled[i] else size):
                guess[a, i] -= update[a, i]
                change = change + abs(update[a, i])
                scale = scale + abs(guess[a, i]) + abs(z[a, i])
            settled[i] = not change > 1e-10 * scale
            left += not settled[i]
        if not left:
            return
    for i in range(active):
        guess[0, i] = guess[0, i] if settled[i] else np.nan


@helper
def _is_spurious(z: Array, guess: Array, i: int, factors: Array, pivots: Array) -> bool:
    """Where a state runs away, the step's own root ends at a fold, and Newton's method may land on another.

    Such a root lies far off, and the determinant of the step's matrix has changed its sign there.
    """
    moved = 0.0
    start = 0.0
    folded = False
    for a in range(factors.shape[1] - 1):
        moved = max(moved, abs(guess[a, i] - z[a, i]))
        start = max(start, abs(z[a, i]))
        folded ^= (factors[i, a, a] < 0) ^ (pivots[i, a] != a)
    return folded and moved > start


@native_step
def backward_euler(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """The program gives the rate and the running cost, which is summed by the trapezoidal rule."""
    z, inputs, outputs = _workspace(context, count, rows)
    size = integers(context, SIZES)[0, _STATES]
    held = integers(context, SIZES)[0, _INPUTS]
    batch = z.shape[1]
    numbers = vector(context, NUMBERS)
    height = size + 1
    blocks = len(z) // (size + 1)
    early = np.zeros_like(z)
    late = np.zeros_like(z)
    guess = np.zeros_like(z)
    lengths = np.full(batch, numbers[_STEP])
    settled = np.empty(batch, np.bool_)
    factors = np.empty((batch, height, height))
    pivots = np.empty((batch, height), np.int64)
    results = (
        rows_at(next_states, count, size),
        rows_at(costs, 1, count),
        rows_at(derivatives, count, rows * (size + held)),
    )
    for first in range(0, count, batch):
        last = min(first + batch, count)
        active = last - first
        _load(rows_at(states, count, size)[first:last], rows_at(controls, count, held)[first:last], z, inputs)
        _rates(context, z, inputs, outputs, lengths, active, early)
        _newton(context, z, guess, late, inputs, outputs, lengths, active, factors, pivots, settled)
        if rows:  # the derivatives solve the step's own equation, linearised
            guess[height:] = 0.0
            _rates(context, guess, inputs, outputs, lengths, active, late)
            for row in range(height, len(z)):
                for i in range(active):
                    guess[row, i] = z[row, i] + late[row, i]
            _evaluate(context, guess, inputs, outputs, active, True)
            _factorise(context, outputs, lengths, active, factors, pivots)
            _solve(factors, pivots, active, guess[height:], blocks - 1)
        _rates(context, guess, inputs, outputs, lengths, active, late)
        for i in range(active):
            for row in range(size, len(z), height):
                guess[row, i] = (early[row, i] + numbers[_DISCOUNT] * late[row, i]) / 2
            if np.isnan(guess[0, i]) or not numbers[_FOLDS_AT_REST] and _is_spurious(z, guess, i, factors, pivots):
                for a in range(height):
                    guess[a, i] = np.nan
            _store(guess, i, first + i, *results)


@helper
def _add_what_is_held_back(
    context: int, z: Array, ends: Array, inputs: Array, outputs: Array, clock: Array, active: int, stages: Array,
    errors: Array, factors: Array, pivots: Array,
) -> None:  # fmt: skip
    """See `substeps.held_back`."""
    size = len(errors) - 1
    defects = stages[0]
    corrections = stages[1]
    _evaluate(context, ends, inputs, outputs, active, False)
    for a in range(size + 1):
        for i in range(active):
            defects[a, i] = corrections[a, i] = (a < size) * (clock[1, i] * outputs[a, i] - ends[a, i] + z[a, i])
    _solve(factors, pivots, active, corrections, 1)
    for a in range(size):
        for i in range(active):
            least = UNCONVERGED * abs(ends[a, i] - z[a, i]) + 1e-15 * abs(z[a, i])
            if least < abs(corrections[a, i]) < DAMPED * abs(defects[a, i]):
                errors[a, i] = abs(errors[a, i]) + DEFECT_SHARE * abs(defects[a, i])


@helper
def _substep(
    context: int, stiff: bool, z: Array, inputs: Array, outputs: Array, clock: Array, active: int, stages: Array,
    ends: Array, errors: Array, factors: Array, pivots: Array,
) -> None:  # fmt: skip
    """Fills `ends` and `errors`. `clock` has a row of times, one of the substeps' lengths, and two of its own.

    The second of those gets an estimate of the fastest rate times the length, from the last two explicit stages.
    Its last two rows have each run's number, and the count of its rejected substeps.
    """
    tableau = stack(context, STIFF if stiff else EXPLICIT)
    points = tableau[0]
    carried = tableau[1]
    others = tableau[2]
    height = len(errors)
    count = len(points)
    scales = clock[2]
    for i in range(active):
        scales[i], inputs[-1, i] = others[3, 0] * clock[1, i], clock[0, i]
    if stiff:
        _evaluate(context, z, inputs, outputs, active, True)
        _factorise(context, outputs, scales, active, factors, pivots)
    for s in range(count):
        if s == count - 1:
            _copy(ends, height, active, errors)
        _copy(z, len(z), active, ends)
        _add(points[s, :s], stages, len(z), active, ends)
        for i in range(active):
            inputs[-1, i] = clock[0, i] + others[2, s] * clock[1, i]
        rows = len(z) if stiff or s < count - 1 else height  # the last explicit stage only measures the error
        _rates(context, ends[:rows], inputs, outputs, scales, active, stages[s])
        if stiff:
            _add(carried[s, :s], stages, len(z), active, stages[s])
            _solve(factors, pivots, active, stages[s], len(z) // height)
    weights = matrix(context, NORM)[0]
    for i in range(0 if stiff else active):
        rise, run = 0.0, 1e-300
        for a in range(height - 1):
            rise += weights[a] * (stages[count - 1, a, i] - stages[count - 2, a, i]) ** 2
            run += weights[a] * (ends[a, i] - errors[a, i]) ** 2
        clock[3, i] = np.sqrt(rise / run)
    errors[:] = 0.0
    _add(others[1], stages, height, active, errors)
    if stiff:
        _copy(z, len(z), active, ends)
        _add(others[0], stages, len(z), active, ends)
        _solve(factors, pivots, active, errors, 1)  # the embedded method overstates what has died out
        _add_what_is_held_back(context, z, ends, inputs, outputs, clock, active, stages, errors, factors, pivots)


@helper
def _switch_levels(context: int, z: Array, ends: Array, inputs: Array, active: int, levels: Array) -> None:
    """Of the model's switching functions: at the start, the middle and the end of each substep's chord."""
    sizes = integers(context, SIZES)[0]
    for point in range(3):
        for a in range(sizes[_STATES]):
            for i in range(active):
                inputs[a, i] = z[a, i] + point / 2 * (ends[a, i] - z[a, i])
        call(sizes[_SWITCHES], (active, inputs.shape[1], address_of(inputs), address_of(levels[point])))


@helper
def _may_skip_a_branch(levels: Array, i: int) -> bool:
    """The stages may all miss a narrow branch: one between two switches, or where one switch dips through zero."""
    crossing = -1.0
    for k in range(levels.shape[1]):
        start, middle, end = levels[0, k, i], levels[1, k, i], levels[2, k, i]
        if start * end < 0:
            share = start / (start - end)
            if crossing >= 0 and abs(share - crossing) > 1e-9:
                return True
            crossing = share
        elif start * end > 0:
            bend = abs(start) - 2 * abs(middle) + abs(end)
            if start * middle <= 0 or min(abs(start), abs(middle), abs(end)) < bend:
                return True
    return False


@helper
def _excess(context: int, stiff: bool, z: Array, ends: Array, errors: Array, clock: Array, i: int) -> float:
    """The error of a substep over the allowed one, in the state or in the cost."""
    numbers = vector(context, NUMBERS)
    size = len(errors) - 1
    weights, target = matrix(context, NORM)[0], matrix(context, NORM)[1]
    error = 0.0
    before = 0.0
    after = 0.0
    length = clock[1, i]
    quiet = numbers[_QUIET_STATE] * min(2.0 ** (clock[5, i] // CHATTER_DOUBLES), MOST_CHATTER)
    for a in range(size):
        error += weights[a] * errors[a, i] ** 2
        before += weights[a] * (z[a, i] - target[a]) ** 2
        after += weights[a] * (ends[a, i] - target[a]) ** 2
    if not np.isfinite(error + after + ends[size, i]):
        return np.inf
    added = abs(ends[size, i] - z[size, i])
    # The share of the whole step lets a jump in the cost pass, once it is narrowed down.
    allowed = abs(z[size, i]) + added * (1 + 1e-2 * numbers[_STEP] / length) + numbers[_QUIET_COST] + 1e-300
    of_state = np.sqrt(error) / (np.sqrt(max(before, after)) + quiet)
    return max(of_state, abs(errors[size, i]) / allowed) / numbers[_STIFF_ERROR if stiff else _EXPLICIT_ERROR]


@helper
def _judge(
    context: int, stiff: bool, z: Array, ends: Array, errors: Array, levels: Array, clock: Array, i: int, last: bool
) -> bool:
    """Take a run's substep or not, and choose its next. Says whether this method goes on with it."""
    numbers = vector(context, NUMBERS)
    size = len(errors) - 1
    lenient = integers(context, SIZES)[0, _IS_LENIENT]
    step = numbers[_STEP]
    length = clock[1, i]
    excess = _excess(context, stiff, z, ends, errors, clock, i)
    shortest = length <= numbers[_SHORTEST]
    can_be_halved = length > max(_NARROWEST * step, 2 * numbers[_SHORTEST])
    if excess <= 1 and can_be_halved and not last and _may_skip_a_branch(levels, i):
        clock[1, i] = length / 2
        return True
    taken = not last and (excess <= 1 or bool(lenient) and stiff and shortest and excess < np.inf)
    if taken:
        for row in range(len(z)):
            z[row, i] = ends[row, i]
        clock[0, i] = step if length >= step - clock[0, i] else clock[0, i] + length
        if clock[0, i] == step:
            return False
    elif last or shortest and (stiff or not lenient):  # no substep can follow it
        lost = np.nan if np.isnan(errors[0, i] + errors[size, i]) and abs(z[0, i]) < 1e100 else np.inf
        for a in range(size + 1):
            z[a, i] = lost
        clock[0, i] = step
        return False
    clock[5, i] += not taken
    factor = min(max(0.9 * (excess + 1e-30) ** (-1 / 3 if stiff else -1 / 5), 0.1), 5.0)
    left = step - clock[0, i]
    clock[1, i] = left / np.ceil(left / max(factor * length, 0.99 * numbers[_SHORTEST]))
    is_stiff = taken and clock[3, i] > _UNSTABLE_FROM and clock[3, i] * left > _STIFF_FROM * length
    return stiff or not (is_stiff or shortest and not taken)


@native_step
def adaptive(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """The program gives the rate and the discounted running cost. Each run has its own substeps: explicit ones, and
    linearly implicit ones from where it proves stiff. The derivatives are those of these very substeps."""
    z, inputs, outputs = _workspace(context, count, rows)
    sizes = integers(context, SIZES)[0]
    step = vector(context, NUMBERS)[_STEP]
    batch = z.shape[1]
    size = sizes[_STATES]
    held = sizes[_INPUTS]
    height = sizes[_STATES] + 1
    stages = np.zeros((stack(context, EXPLICIT).shape[1], len(z), batch))
    ends = np.zeros_like(z)
    errors = np.zeros((height, batch))
    clock = np.zeros((6, batch))
    levels = np.zeros((3, sizes[_SWITCH_COUNT], batch))
    factors = np.empty((batch, height, height))
    pivots = np.empty((batch, height), np.int64)
    results = (
        rows_at(next_states, count, size),
        rows_at(costs, 1, count),
        rows_at(derivatives, count, rows * (size + held)),
    )
    for first in range(0, count, batch):
        last = min(first + batch, count)
        _load(rows_at(states, count, size)[first:last], rows_at(controls, count, held)[first:last], z, inputs)
        for i in range(last - first):
            clock[0, i], clock[1, i], clock[4, i], clock[5, i] = 0.0, step, first + i, 0.0
        for method in range(sizes[_STARTS_STIFF], 2):
            active = 0
            stiff = method == 1
            for i in range(last - first):
                if clock[0, i] < step:
                    _swap(z, inputs, clock, i, active)
                    active += 1
            attempts = 0
            while active:
                attempts += 1
                integers(context, TALLY)[0, 0] += active
                _substep(context, stiff, z, inputs, outputs, clock, active, stages, ends, errors, factors, pivots)
                if sizes[_SWITCH_COUNT]:
                    _switch_levels(context, z, ends, inputs, active, levels)
                for i in range(active - 1, -1, -1):
                    if not _judge(context, stiff, z, ends, errors, levels, clock, i, attempts > _MOST_ATTEMPTS):
                        active -= 1
                        _swap(z, inputs, clock, i, active)
        for i in range(last - first):
            _store(z, i, int(clock[4, i]), *results)
