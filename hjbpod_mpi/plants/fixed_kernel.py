"""`FixedSubsteps` as machine code, for the models of `dense_kernels`. Some runs at a time share each matrix product."""

import numpy as np

from .._types import Array
from ..linalg.tiles import multiply_into
from ..runtime.compiled import helper, rows_at
from .dense_kernels import (
    CONTROL_WEIGHT,
    DYNAMICS,
    FLOWS,
    INNER,
    NUMBERS,
    OFFSETS,
    STATE_WEIGHT,
    STEP,
    TARGETS,
    VALUES,
    of_control,
    pointwise,
    simpson,
)
from .native import matrix, native_step, vector

_SUBSTEPS = 3  # their number's place in the `NUMBERS`
_RUNS_AT_ONCE = 24  # whole tiles of a product, whose factors stay in cache


@helper
def _copy(source: Array, copy: Array) -> None:
    for run in range(len(source)):
        for a in range(source.shape[1]):
            copy[run, a] = source[run, a]


@helper
def _forcings(context: int, arguments: Array, features: Array, forcings: Array) -> None:
    """The rates, less their linear part, at the states with which the rows of `features` begin."""
    inner = matrix(context, INNER)
    offsets = vector(context, OFFSETS)
    first_value = len(inner) + len(matrix(context, CONTROL_WEIGHT)) + 1
    multiply_into(features, inner, arguments, False)
    for run in range(len(features)):
        for p in range(len(offsets)):
            arguments[run, p] += offsets[p]
        pointwise(context, VALUES, arguments[run], features[run, first_value:])
    multiply_into(features, matrix(context, DYNAMICS), forcings, False)


@helper
def _add_costs(context: int, share: float, states: Array, offsets: Array, weighed: Array, costs: Array) -> None:
    """That share of each state's running cost. `offsets` and `weighed` are room to work in."""
    weight = matrix(context, STATE_WEIGHT)
    target = vector(context, TARGETS)
    size = weight.shape[1]
    for run in range(len(states)):
        for a in range(size):
            offsets[run, a] = states[run, a] - target[a]
            weighed[run, a] = weight[0, a] * offsets[run, a]
    if len(weight) > 1:  # or else its one row is a diagonal
        multiply_into(offsets, weight, weighed, False)
    for run in range(len(states)):
        total = 0.0
        for a in range(size):
            total += offsets[run, a] * weighed[run, a]
        costs[run] += share * total


@helper
def _substep(context: int, arguments: Array, features: Array, terms: Array, pair: Array, work: Array) -> None:
    """Cox and Matthews's method of order 4. `terms` begins with the states; `work` gets the middles and the ends.

    `FLOWS` has the exponential and `h phi_1` of half a substep, a whole one's exponential, and the stages' weights.
    """
    flows = matrix(context, FLOWS)
    size = flows.shape[1]
    runs = len(terms)
    middle = work[0]
    result = work[1]
    _copy(terms[:, :size], features[:, :size])
    _forcings(context, arguments, features, result)
    _copy(result[:, :size], terms[:, size : 2 * size])
    multiply_into(terms, flows[: 2 * size], middle, False)
    _copy(middle[:, :size], features[:, :size])
    _forcings(context, arguments, features, result)
    for run in range(runs):
        for a in range(size):
            terms[run, 2 * size + a] = result[run, a]
            pair[run, a] = result[run, a] - terms[run, size + a]
    multiply_into(pair, flows[size : 2 * size], result, False)
    for run in range(runs):
        for a in range(size):
            pair[run, a] = middle[run, a]
            features[run, a] = middle[run, a] + result[run, a]
            middle[run, a] += result[run, a] / 2
    _forcings(context, arguments, features, result)
    for run in range(runs):
        for a in range(size):
            terms[run, 2 * size + a] += result[run, a]
            pair[run, size + a] = 2 * result[run, a] - terms[run, size + a]
    multiply_into(pair, flows[: 2 * size], result, False)
    _copy(result[:, :size], features[:, :size])
    _forcings(context, arguments, features, result)
    _copy(result[:, :size], terms[:, 3 * size :])
    multiply_into(terms, flows[2 * size :], result, False)


@native_step
def fixed_substeps(
    context: int, count: int, states: int, controls: int, next_states: int, costs: int, rows: int, derivatives: int
) -> None:
    """The rate, less its linear part, is `[state, features] @ DYNAMICS`. It gives no derivatives."""
    numbers = vector(context, NUMBERS)
    size, points = matrix(context, INNER).shape
    inputs = len(matrix(context, CONTROL_WEIGHT))
    length = numbers[STEP] / numbers[_SUBSTEPS]
    spare = np.empty(2 * inputs)
    for first in range(0, count, _RUNS_AT_ONCE):
        runs = min(_RUNS_AT_ONCE, count - first)
        held = rows_at(controls, count, inputs)[first : first + runs]
        paid = rows_at(costs, 1, count)[0, first : first + runs]
        arguments = np.empty((runs, points))
        features = np.empty((runs, len(matrix(context, DYNAMICS))))
        terms = np.empty((runs, 4 * size))
        pair = np.empty((runs, 2 * size))
        work = np.empty((4, runs, size))
        ends = work[1]
        paid[:] = 0.0
        _copy(rows_at(states, count, size)[first : first + runs], ends)
        _copy(held, features[:, size : size + inputs])
        features[:, size + inputs] = 1.0
        duration = 0.0  # discounted
        late = 0.0
        for number in range(int(numbers[_SUBSTEPS])):
            shares = simpson(context, number * length, length)
            _add_costs(context, late + shares[0], ends, work[2], work[3], paid)
            _copy(ends[:, :size], terms[:, :size])
            _substep(context, arguments, features, terms, pair, work)
            _add_costs(context, shares[1], work[0], work[2], work[3], paid)
            late = shares[2]
            duration += shares[0] + shares[1] + shares[2]
        _add_costs(context, late, ends, work[2], work[3], paid)
        _copy(ends, rows_at(next_states, count, size)[first : first + runs])
        for run in range(runs):
            paid[run] += duration * of_control(context, held[run], spare)
