"""Compiled steps of a dense matrix model with pointwise terms and a quadratic cost.

The features of a state and control are `[control, 1, functions(state @ inner + offsets)]`, and the rate is the state
times the operator plus the features times a matrix. `TERMS` has a row for each function: the addresses of its program
and of its derivative's, its first value, slope and argument, and the number of its points. `SLOPE_PLACES` has the
number of each slope's value in its first row, and that of its argument in the second.
"""

import numpy as np

from .._types import Array
from ..linalg.tiles import add_product
from ..runtime.compiled import address_of, allocating_helper, call, helper, rows_at
from .native import integers, matrix, native_step, stack, vector

# The places in the context, and in its array of `NUMBERS`
TERMS, SLOPE_PLACES, INNER, OFFSETS, STATE_WEIGHT, CONTROL_WEIGHT, TARGETS = range(7)
NUMBERS, DYNAMICS, FLOWS, FROZEN, NORM = range(7, 12)
STEP, _DISCOUNT, _CONSTANT, _STATE_ERROR, _COST_ERROR, _QUIET_STATE, _QUIET_COST, _IS_LENIENT = range(8)
_MOST_SUBSTEPS = 1024  # of one step whose path is kept for its derivative
_BEND = 20.0  # the cost's bend within a substep that is allowed, over the cost's tolerance
VALUES, SLOPES = range(2)  # what the functions are asked for


@helper
def pointwise(context: int, wanted: int, arguments: Array, results: Array) -> None:
    """Writes the functions' `VALUES` or `SLOPES`."""
    for term in integers(context, TERMS):
        addresses = address_of(arguments) + 8 * term[4], address_of(results) + 8 * term[2 + wanted]
        call(term[wanted], (term[5], term[5]) + addresses)


@helper
def _arguments_at(context: int, state: Array, arguments: Array) -> None:
    offsets = vector(context, OFFSETS)
    for p in range(len(offsets)):
        arguments[p] = offsets[p]
    add_product(state, matrix(context, INNER), arguments)


@helper
def _weighed(weight: Array, point: Array, target: Array, gradient: Array) -> float:
    """`d @ weight @ d` for `d = point - target`, with half its gradient. A single row is a diagonal."""
    size = len(target)
    total = 0.0
    offset = gradient[size : 2 * size]
    for a in range(size):
        offset[a] = point[a] - target[a]
        gradient[a] = weight[0, a] * offset[a] if len(weight) == 1 else 0.0
    if len(weight) > 1:
        add_product(offset, weight, gradient)
    for a in range(size):
        total += gradient[a] * offset[a]
    return total


@helper
def _of_state(context: int, state: Array, gradient: Array) -> float:
    return _weighed(matrix(context, STATE_WEIGHT), state, vector(context, TARGETS)[: len(state)], gradient)


@helper
def of_control(context: int, control: Array, gradient: Array) -> float:
    """Its part of the running cost, with the constant."""
    target = vector(context, TARGETS)[-len(control) :]
    return _weighed(matrix(context, CONTROL_WEIGHT), control, target, gradient) + vector(context, NUMBERS)[_CONSTANT]


@native_step
def semi_implicit(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """A step is `[state, features] @ DYNAMICS`. It gives one row of derivatives, or none."""
    inner = matrix(context, INNER)
    dynamics = matrix(context, DYNAMICS)
    numbers = vector(context, NUMBERS)
    offsets = vector(context, OFFSETS)
    places = integers(context, SLOPE_PLACES)
    size, points = inner.shape
    inputs = len(matrix(context, CONTROL_WEIGHT))
    first = size + inputs + 1  # of the functions' values among the features
    starts = rows_at(states, count, size)
    held = rows_at(controls, count, inputs)
    ends = rows_at(next_states, count, size)
    arguments = np.zeros((count, points))
    features = np.empty((count, len(dynamics)))
    work = np.empty((3, 2 * len(dynamics)))
    seeds = rows_at(derivatives, count, size + inputs)
    derived = count if rows else 0
    slopes = np.empty((derived, places.shape[1]))
    costates = np.empty((derived, size))
    direct = np.empty((derived, first))
    if points:
        np.dot(starts, inner, arguments)
    for run in range(count):
        for p in range(points):
            arguments[run, p] += offsets[p]
        for a in range(size):
            features[run, a] = starts[run, a]
        for j in range(inputs + 1):
            features[run, size + j] = held[run, j] if j < inputs else 1.0
        pointwise(context, VALUES, arguments[run], features[run, first:])
        if rows:
            pointwise(context, SLOPES, arguments[run], slopes[run])
    np.dot(features, dynamics, ends)
    early = numbers[STEP] / 2
    late = early * np.exp(-numbers[_DISCOUNT] * numbers[STEP])
    for run in range(count):
        cost = early * _of_state(context, starts[run], work[0]) + late * _of_state(context, ends[run], work[1])
        rows_at(costs, 1, count)[0, run] = cost + (early + late) * of_control(context, held[run], work[2])
        if rows:
            weight = 2 * seeds[run, size]
            for a in range(size):
                costates[run, a] = seeds[run, a] + weight * late * work[1, a]
                direct[run, a] = weight * early * work[0, a]
            for j in range(inputs):
                direct[run, size + j] = weight * (early + late) * work[2, j]
    if rows:
        np.dot(costates, dynamics.T, features)
        by_arguments = np.zeros((count, points))
        for run in range(count):
            for s in range(places.shape[1]):
                by_arguments[run, places[1, s]] += slopes[run, s] * features[run, first + places[0, s]]
        costates[:] = 0.0
        if points:
            np.dot(by_arguments, inner.T, costates)
        for run in range(count):
            for a in range(size + inputs):
                seeds[run, a] = features[run, a] + direct[run, a] + (costates[run, a] if a < size else 0.0)


@helper
def _forcing(context: int, state: Array, steady: Array, arguments: Array, values: Array, forcing: Array) -> None:
    """The rate, less the part that `FLOWS` take exactly. `steady` is what the control and the source give."""
    dynamics, frozen = matrix(context, DYNAMICS), vector(context, FROZEN)
    places = integers(context, SLOPE_PLACES)
    _arguments_at(context, state, arguments)
    pointwise(context, VALUES, arguments, values)
    for s in range(len(frozen)):
        values[places[0, s]] -= frozen[s] * arguments[places[1, s]]
    for a in range(len(state)):
        forcing[a] = steady[a]
    add_product(values, dynamics[len(dynamics) - len(values) :], forcing)


@helper
def _substep(context: int, level: int, steady: Array, arguments: Array, values: Array, work: Array) -> None:
    """Cox and Matthews's method of order 3. `work` has the state and its forcing in its first two rows, and gets
    the middle, the end and the error in the next three."""
    whole = stack(context, FLOWS)[4 * level :]
    half = stack(context, FLOWS)[4 * level + 4 :]
    state = work[0]
    first = work[1]
    middle = work[2]
    end = work[3]
    error = work[4]
    second = work[5]
    third = work[6]
    mixed = work[7]
    size = work.shape[1]
    for a in range(size):
        middle[a] = end[a] = error[a] = 0.0
    add_product(state, half[0], middle)
    add_product(first, half[1], middle)
    _forcing(context, middle, steady, arguments, values, second)
    for a in range(size):
        second[a] -= first[a]
    add_product(state, whole[0], end)
    add_product(first, whole[1], end)
    for a in range(size):
        mixed[a], third[a] = end[a], 2 * second[a]
    add_product(third, whole[1], mixed)
    _forcing(context, mixed, steady, arguments, values, third)
    for a in range(size):
        third[a] -= first[a]
        mixed[a] = third[a] - 2 * second[a]
    add_product(mixed, whole[3], error)
    add_product(third, whole[2], end)
    add_product(second, half[2], middle)
    for a in range(size):
        end[a] += error[a]


@helper
def _distance(weights: Array, first: Array, second: Array) -> float:
    total = 0.0
    for a in range(len(weights)):
        total += weights[a] * (first[a] - second[a]) ** 2
    return np.sqrt(total)


@helper
def simpson(context: int, since: float, length: float) -> tuple[float, float, float]:
    """The discounted weights of a substep's start, middle and end."""
    rate = vector(context, NUMBERS)[_DISCOUNT]
    first = length / 6 * np.exp(-rate * since)
    ratio = np.exp(-rate * length / 2)
    return first, 4 * first * ratio, first * ratio * ratio


@helper
def _priced(
    context: int, since: float, length: float, held_cost: float, work: Array, spare: Array
) -> tuple[float, bool]:
    """A substep's cost, and whether it will do; by the tests of `Substepping`."""
    numbers = vector(context, NUMBERS)
    weights = vector(context, NORM)
    target = vector(context, TARGETS)
    early, middle, late = simpson(context, since, length)
    a = _of_state(context, work[0], spare) + held_cost
    b = _of_state(context, work[2], spare) + held_cost
    c = _of_state(context, work[3], spare) + held_cost
    cost = early * a + middle * b + late * c
    size = numbers[_QUIET_STATE]
    bend = 0.0
    error = 0.0
    size += max(_distance(weights, work[0], target), _distance(weights, work[3], target))
    for k in range(len(weights)):
        bend += weights[k] * (work[0, k] - 2 * work[2, k] + work[3, k]) ** 2
        error += weights[k] * work[4, k] ** 2
    allowed = numbers[_COST_ERROR] * (cost + numbers[STEP] * (1e-3 * min(a, b, c) + numbers[_QUIET_COST]))
    good = np.sqrt(error) <= numbers[_STATE_ERROR] * size and abs(early * a - middle * b / 2 + late * c) <= 2 * allowed
    return cost, good and np.sqrt(bend * length / numbers[STEP]) <= _BEND * numbers[_COST_ERROR] * size < np.inf


@allocating_helper
def _back_through(context: int, path: Array, places: Array, control: Array, seeds: Array) -> None:
    """Turns rows of weights on (next state, cost) into their derivatives, by the exponential midpoint rule on the same
    substeps. `path` has the start, the middle and the end of each, and `places` its level, time and length."""
    inner = matrix(context, INNER)
    dynamics = matrix(context, DYNAMICS)
    frozen = vector(context, FROZEN)
    size, points = inner.shape
    inputs = len(control)
    flows = stack(context, FLOWS)
    outer = dynamics[inputs + 1 :]
    costates = seeds[:, :size].copy()
    weights = 2 * seeds[:, size]
    slope_places = integers(context, SLOPE_PLACES)
    arguments = np.empty(points)
    slopes = np.empty(len(frozen))
    half = np.empty(2 * (size + inputs))
    by_forcing = np.zeros_like(costates)
    total = 0.0
    scaled = np.empty((points, size))

    def priced(rows: Array, state: Array, share: float) -> None:
        _of_state(context, state, half)
        for row in range(len(rows)):
            for a in range(size if weights[row] else 0):
                rows[row, a] += share * weights[row] * half[a]

    for k in range(len(places) - 1, -1, -1):
        level = int(places[k, 0])
        shares = simpson(context, places[k, 1], places[k, 2])
        _arguments_at(context, path[k, 1], arguments)
        pointwise(context, SLOPES, arguments, slopes)
        scaled[:] = 0.0
        for s in range(len(frozen)):
            of_the_value = outer[slope_places[0, s]]
            of_the_argument = scaled[slope_places[1, s]]
            for a in range(size):
                of_the_argument[a] += (slopes[s] - frozen[s]) * of_the_value[a]
        jacobian = inner @ scaled if points and len(seeds) > 1 else scaled[:0]
        priced(costates, path[k, 2], shares[2])
        late = costates @ flows[4 * level + 1].T
        middle = late @ jacobian.T if len(jacobian) else late @ scaled.T @ inner.T
        priced(middle, path[k, 1], shares[1])
        early = middle @ flows[4 * level + 5].T
        costates = costates @ flows[4 * level].T + middle @ flows[4 * level + 4].T
        costates += early @ jacobian.T if len(jacobian) else early @ scaled.T @ inner.T
        priced(costates, path[k, 0], shares[0])
        by_forcing += early + late
        total += shares[0] + shares[1] + shares[2]
    of_control(context, control, half)
    by_control = by_forcing @ dynamics[:inputs].T
    for row in range(len(seeds)):
        for a in range(size):
            seeds[row, a] = costates[row, a]
        for j in range(inputs):
            seeds[row, size + j] = by_control[row, j] + total * weights[row] * half[j]


@native_step
def exponential(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """Accurate steps, each halved until its errors are small. The rate is the features times `DYNAMICS`, with the
    `FROZEN` slopes of the functions taken out. `FLOWS` has four matrices for each halving: the exponential of the
    linear part, `h phi_1`, `h phi_2` and `h (4 phi_3 - 2 phi_2)`."""
    dynamics = matrix(context, DYNAMICS)
    numbers = vector(context, NUMBERS)
    size, points = matrix(context, INNER).shape
    inputs = len(matrix(context, CONTROL_WEIGHT))
    deepest = len(stack(context, FLOWS)) // 4 - 2
    arguments = np.empty(points)
    values = np.empty(len(dynamics) - inputs - 1)
    work = np.empty((8, size))
    steady = np.empty(size)
    spare = np.empty(2 * (size + inputs))
    path = np.empty((_MOST_SUBSTEPS if rows else 0, 3, size))
    places = np.empty((_MOST_SUBSTEPS if rows else 0, 3))
    for run in range(count):
        control = rows_at(controls, count, inputs)[run]
        state = rows_at(states, count, size)[run]
        end = work[3]
        for a in range(size):
            work[0, a], steady[a] = state[a], dynamics[inputs, a]
        add_product(control, dynamics[:inputs], steady)
        held_cost = of_control(context, control, spare)
        cost = 0.0
        level = 0
        done = 0  # in the shortest substeps
        taken = 0
        moved = True
        while done < 1 << deepest and taken < _MOST_SUBSTEPS:
            if moved:
                _forcing(context, work[0], steady, arguments, values, work[1])
            since = numbers[STEP] * done / (1 << deepest)
            length = numbers[STEP] / (1 << level)
            _substep(context, level, steady, arguments, values, work)
            added, moved = _priced(context, since, length, held_cost, work, spare)
            if not moved and level < deepest:
                level += 1
                continue
            if not (moved or numbers[_IS_LENIENT] and np.isfinite(added)):
                break
            for a in range(size if rows else 0):
                path[taken, 0, a], path[taken, 1, a], path[taken, 2, a] = work[0, a], work[2, a], end[a]
                places[taken, 0], places[taken, 1], places[taken, 2] = level, since, length
            for a in range(size):
                work[0, a] = end[a]
            cost = cost + added
            done = done + (1 << deepest - level)
            taken += 1
            moved = True
            if level and done % (2 << deepest - level) == 0:
                level -= 1
        lost = 0.0 if done == 1 << deepest else np.nan
        for a in range(size):
            rows_at(next_states, count, size)[run, a] = work[0, a] + lost
        rows_at(costs, 1, count)[0, run] = cost + lost
        if rows:
            seeds = rows_at(derivatives + 8 * run * rows * (size + inputs), rows, size + inputs)
            for row in range(rows if rows > 1 else 0):
                for a in range(size + 1):
                    seeds[row, a] = row == a
            _back_through(context, path[:taken], places[:taken], control, seeds)
            seeds[0, 0] += lost
