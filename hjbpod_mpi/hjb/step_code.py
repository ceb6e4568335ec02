"""The programs that take the default scheme's steps from many points, under several controls each.

Both take the number of points, of layers of controls and of the controls' columns; 1 if each point has its own column,
else 0; the points; the controls; and two arrays to fill.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..problem.quadratic import Quadratic
from ..runtime.lanes import WIDTH, Integer, Lanes, Program, Variable

Monomial = tuple[int, ...]  # its variables, in rising order


@dataclass(frozen=True, eq=False)
class StepFormula:
    """A substep ends at the sum of `monomials` of the state, of `series`, and of the inputs times their `pushes`.

    A series is its argument's weights in (1, state), its coefficients from the constant up, and the vector that it
    multiplies. `pushes[j]` acts on (1, state). `weights` are those of `of_state` at the ends of the substeps.
    """

    monomials: dict[Monomial, Array]
    series: list[tuple[Array, Array, Array]]
    pushes: Array
    weights: Array
    of_state: Quadratic
    of_control: Quadratic
    constant_cost: float
    charge: Quadratic
    guide: Quadratic
    discount_factor: float
    fence: Array
    box: Array

    @property
    def operations(self) -> int:
        """Of a substep."""
        size = self.box.shape[1]
        return (1 + size) * len(self.monomials) + sum(2 * size + len(entry[1]) for entry in self.series)


def _clipped(state: list[Lanes], bounds: Array) -> list[Lanes]:
    return [entry.at_most(high).at_least(low) for entry, low, high in zip(state, *bounds, strict=True)]


def _quadratic(program: Program, point: list[Lanes], *parts: tuple[float, Quadratic]) -> Lanes:
    """The sum of some multiples."""
    form = sum((scale * (part.form + part.form.T) for scale, part in parts), np.zeros((len(point),) * 2))
    slope = sum(
        (scale * part.gradients(np.zeros((len(point), 1)))[:, 0] for scale, part in parts), np.zeros(len(point))
    )
    total = program.constant(sum(scale * part(np.zeros((len(point), 1)))[0] for scale, part in parts))
    for a, entry in enumerate(point):
        row = np.append(form[a, a] / 2, form[a, a + 1 :])
        total = total + entry * program.combination(zip(row, point[a:], strict=True), slope[a])
    return total


def _drifted(program: Program, formula: StepFormula, state: list[Lanes]) -> list[Lanes]:
    """The end of a substep without control."""
    ends = [program.constant(entry) for entry in formula.monomials[()]]
    known: dict[Monomial, Lanes] = {(a,): entry for a, entry in enumerate(state)}

    def add(vector: Array, value: Lanes) -> None:
        ends[:] = [program.combination([(weight, value)], end) for weight, end in zip(vector, ends, strict=True)]

    def product(monomial: Monomial) -> Lanes:
        if monomial not in known:
            known[monomial] = product(monomial[:-1]) * state[monomial[-1]]
        return known[monomial]

    for monomial in sorted(formula.monomials)[1:]:
        add(formula.monomials[monomial], product(monomial))
    for weights, coefficients, vector in formula.series:
        argument = program.combination(zip(weights[1:], state, strict=True), weights[0])
        value = program.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = value * argument + coefficient
        add(vector, value)
    return ends


def _steered(
    program: Program, formula: StepFormula, state: list[Lanes], ends: list[Lanes], control: list[Lanes]
) -> list[Lanes]:
    for pushes, applied in zip(formula.pushes, control, strict=True):
        rates = (program.combination(zip(row[1:], state, strict=True), row[0]) for row in pushes)
        ends = [end + rate * applied for end, rate in zip(ends, rates, strict=True)]
    return _clipped(ends, formula.fence)


def _arrival_and_cost(
    program: Program, formula: StepFormula, state: list[Lanes], control: list[Lanes], paid: Lanes
) -> tuple[list[Lanes], Lanes]:
    """`state` is where the first substep ends, and `paid` what the start costs."""
    weights, discount = formula.weights, formula.discount_factor
    if len(weights) > 2:
        kept, total = [Variable(program, entry) for entry in state], Variable(program, paid)
        weight = Variable(program, weights[1])
        with program.loop(len(weights) - 2):
            state = [entry.get() for entry in kept]
            total.set(total.get() + weight.get() * _quadratic(program, state, (1.0, formula.of_state)))
            weight.set(weight.get() * (weights[1] / weights[0] / 2))
            ends = _steered(program, formula, state, _drifted(program, formula, state), control)
            for entry, end in zip(kept, ends, strict=True):
                entry.set(end)
        state, paid = [entry.get() for entry in kept], total.get()
    inside = _clipped(state, formula.box)
    beyond, within = (_quadratic(program, point, (discount, formula.charge)) for point in (state, inside))
    paid += _quadratic(program, state, (weights[-1], formula.of_state)) + (beyond - within).at_least(0.0)
    paid += _quadratic(program, control, (weights.sum(), formula.of_control))
    return inside, paid + _quadratic(program, inside, (discount, formula.guide))


@contextmanager
def _each_control(program: Program, formula: StepFormula, first: str) -> Iterator[tuple[str, list[Lanes], Lanes]]:
    """Gives the layer, and arrival and cost under it. The first substep is affine in the control, and so shared."""
    count, layers, columns, each, points, controls = program.arguments[:6]
    inputs, size = formula.pushes.shape[:2]
    start = [program.load(points, program.index((first, 1), (a, count))) for a in range(size)]
    drifted = _drifted(program, formula, start)
    paid = _quadratic(program, start, (formula.weights[0], formula.of_state), (-1.0, formula.guide))
    paid += formula.weights.sum() * formula.constant_cost
    with program.loop(layers) as layer:
        rows = (program.index((layer, inputs), (j, 1)) for j in range(inputs))
        control = [program.load(controls, program.index((row, columns), (first, each))) for row in rows]
        state = _steered(program, formula, start, drifted, control)
        yield layer, *_arrival_and_cost(program, formula, state, control, paid)


def advancing(formula: StepFormula) -> Program:
    """It fills the arrivals and the costs."""
    program = Program(8)
    count, (arrivals, costs) = program.arguments[0], program.arguments[6:]
    with program.loop(count, WIDTH) as first, _each_control(program, formula, first) as (layer, arrival, cost):
        for a, entry in enumerate(arrival):
            row = program.index((layer, len(arrival)), (a, 1))
            program.store(arrivals, program.index((row, count), (first, 1)), entry)
        program.store(costs, program.index((layer, count), (first, 1)), cost)
    return program


def lookup_tables(axes: list[Array], most_bins: int) -> tuple[Array, Array] | None:
    """For `minimising`: each axis' layout, and a row for each of its equal bins, which hold at most one node.

    The row has the first node from the bin on, that node's number, and one over the widths below and above it.
    """
    layouts: list[tuple[float, ...]] = []
    rows = np.empty((0, 4))
    for a, axis in enumerate(axes):
        widths, length = np.diff(axis), axis[-1] - axis[0]
        if (bins := int(length / widths.min()) + 1) > most_bins:
            return None
        knots = np.searchsorted(axis[:-1], np.linspace(axis[0], axis[-1], bins + 1))
        slopes, stride = 1 / np.pad(widths, 1, "edge"), math.prod(map(len, axes[a + 1 :]))
        layouts.append((axis[0], axis[-1], bins / length, len(rows), len(axis) - 2, stride))
        rows = np.vstack([rows, np.column_stack([axis[knots], knots, slopes[knots], slopes[knots + 1]])])
    return np.repeat(np.array(layouts, float).ravel(), WIDTH), rows


def _interpolated(program: Program, point: list[Lanes], layouts: str, bins: str, values: str) -> Lanes:
    """On Kuhn's simplex, which is walked along the axes in the order of falling fractions."""
    vertex, moves = program.constant(0.0), []
    for a, entry in enumerate(point):
        offsets: list[Integer] = [WIDTH * (6 * a + k) for k in range(6)]
        low, high, scale, first_bin, last_cell, stride = (program.load(layouts, offset) for offset in offsets)
        entry = entry.at_most(high).at_least(low)
        knot, number, below, above = program.gather(bins, ((entry - low) * scale + first_bin).truncated() * 4.0, 4)
        place = number + (entry - knot) * (entry > knot).choose(above, below)
        cell = place.at_most(last_cell).truncated()
        vertex += cell * stride
        moves.append((place - cell, stride))
        for b in range(a, 0, -1):
            (early, early_stride), (late, late_stride) = moves[b - 1 : b + 1]
            swapped = late > early
            moves[b - 1] = late.at_least(early), swapped.choose(late_stride, early_stride)
            moves[b] = late.at_most(early), swapped.choose(early_stride, late_stride)
    total = previous = program.gather(values, vertex)[0]
    for fraction, stride in moves:
        vertex += stride
        current = program.gather(values, vertex)[0]
        total, previous = total + fraction * (current - previous), current
    return total


def minimising(formula: StepFormula) -> Program:
    """It fills the Bellman minimum and its layer, and also takes the two `lookup_tables` and the grid's values."""
    program = Program(11)
    minima, minimisers, *grid = program.arguments[6:]
    with program.loop(program.arguments[0], WIDTH) as first:
        best, best_layer, number = (Variable(program, start) for start in (np.inf, 0.0, 0.0))
        with _each_control(program, formula, first) as (_, arrival, cost):
            total = cost + _interpolated(program, arrival, *grid) * formula.discount_factor
            best_layer.set((total < best.get()).choose(number.get(), best_layer.get()))
            best.set(total.at_most(best.get()))
            number.set(number.get() + 1.0)
        program.store(minima, first, best.get())
        program.store(minimisers, first, best_layer.get())
    return program
