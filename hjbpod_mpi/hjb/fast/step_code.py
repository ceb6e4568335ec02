"""The programs that take the default scheme's steps from many points, under several controls each.

Both take the number of points, of layers of controls and of the controls' columns; 1 if each point has its own column,
else 0; the points; the controls; and two arrays to fill.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...codegen.simd import WIDTH, Integer, Program, Variable, Vector
from ...codegen.tape import Tape


@dataclass(frozen=True, eq=False)
class StepFormula:
    """A step is `repeats` times the `substep`, a tape from (state, control) to (state, cost), each discounted by
    `decay` more. `ending` takes (start, end) to the next state and to what is added to the cost."""

    substep: Tape
    repeats: int
    decay: float
    ending: Tape
    discount_factor: float

    @property
    def operations(self) -> int:
        return self.repeats * len(self.substep) + len(self.ending)


def _step(
    program: Program, formula: StepFormula, start: list[Vector], control: list[Vector]
) -> tuple[list[Vector], Vector]:
    *state, cost = program.inline(formula.substep, start + control)
    if formula.repeats > 1:
        kept = [Variable(program, entry) for entry in (*state, cost)]
        weight = Variable(program, formula.decay)
        with program.loop(formula.repeats - 1):
            *state, cost = program.inline(formula.substep, [entry.get() for entry in kept[:-1]] + control)
            for entry, value in zip(kept, (*state, kept[-1].get() + weight.get() * cost), strict=True):
                entry.set(value)
            weight.set(weight.get() * formula.decay)
        *state, cost = (entry.get() for entry in kept)
    *next_state, added = program.inline(formula.ending, start + state)
    return next_state, cost + added


@contextmanager
def _each_control(program: Program, formula: StepFormula, first: str) -> Iterator[tuple[str, list[Vector], Vector]]:
    """Gives the layer, and next state and cost under it. What does not depend on the control is done once."""
    count, layers, columns, each, points, controls = program.arguments[:6]
    size = len(formula.substep.outputs) - 1
    start = [program.load(points, program.index((first, 1), (a, count))) for a in range(size)]
    inputs = formula.substep.inputs - size
    for tape in (formula.substep, formula.ending):
        program.hoist(tape, start)
    with program.loop(layers) as layer:
        rows = (program.index((layer, inputs), (j, 1)) for j in range(inputs))
        control = [program.load(controls, program.index((row, columns), (first, each))) for row in rows]
        yield layer, *_step(program, formula, start, control)


def advancing(formula: StepFormula) -> Program:
    """It fills the next states and the costs."""
    program = Program(8)
    count = program.arguments[0]
    next_states, costs = program.arguments[6:]
    with program.loop(count, WIDTH) as first, _each_control(program, formula, first) as (layer, next_state, cost):
        for a, entry in enumerate(next_state):
            row = program.index((layer, len(next_state)), (a, 1))
            program.store(next_states, program.index((row, count), (first, 1)), entry)
        program.store(costs, program.index((layer, count), (first, 1)), cost)
    return program


def lookup_tables(axes: list[Array], most_bins: int) -> tuple[Array, Array] | None:
    """For `minimising`: each axis' layout, and a row for each of its equal bins, which hold at most one node.

    The row has the first node from the bin on, that node's number, and one over the widths below and above it.
    """
    layouts: list[tuple[float, ...]] = []
    rows = np.empty((0, 4))
    for a, axis in enumerate(axes):
        widths = np.diff(axis)
        length = axis[-1] - axis[0]
        bins = int(length / widths.min()) + 1
        if bins > most_bins:
            return None
        knots = np.searchsorted(axis[:-1], np.linspace(axis[0], axis[-1], bins + 1))
        slopes = 1 / np.pad(widths, 1, "edge")
        stride = math.prod(map(len, axes[a + 1 :]))
        layouts.append((axis[0], axis[-1], bins / length, len(rows), len(axis) - 2, stride))
        rows = np.vstack([rows, np.column_stack([axis[knots], knots, slopes[knots], slopes[knots + 1]])])
    return np.repeat(np.array(layouts, float).ravel(), WIDTH), rows


def _interpolated(program: Program, point: list[Vector], layouts: str, bins: str, values: str) -> Vector:
    """On Kuhn's simplex, which is walked along the axes in the order of falling fractions."""
    vertex = program.constant(0.0)
    moves = []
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
        total = total + fraction * (current - previous)
        previous = current
    return total


def minimising(formula: StepFormula) -> Program:
    """It fills the Bellman minimum and its layer, and also takes the two `lookup_tables` and the grid's values."""
    program = Program(11)
    minima, minimisers, *grid = program.arguments[6:]
    with program.loop(program.arguments[0], WIDTH) as first:
        best, best_layer, number = (Variable(program, start) for start in (np.inf, 0.0, 0.0))
        with _each_control(program, formula, first) as (_, next_state, cost):
            total = cost + _interpolated(program, next_state, *grid) * formula.discount_factor
            best_layer.set((total < best.get()).choose(number.get(), best_layer.get()))
            best.set(total.at_most(best.get()))
            number.set(number.get() + 1.0)
        program.store(minima, first, best.get())
        program.store(minimisers, first, best_layer.get())
    return program
