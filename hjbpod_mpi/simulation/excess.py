"""By how much runs exceed the constraints: along each step of a differential equation, and at each step of a map."""

import numpy as np

from .._types import Array
from ..problem.constraints import ROUNDING, Constraints
from ..runtime.histories import parts_of
from ..runtime.rows import blocks_of_rows
from .plant import Plant, Trajectory
from .rollouts import Rollouts

# Between this many points a parabola rises by 1/256 of what it does between a step's two ends.
_POINTS_A_STEP = 16


def _along(plant: Plant, constraints: Constraints, states: Array, controls: Array, parts: int) -> Array:
    """The largest excesses at the points that cut a step into so many parts, for columns."""
    step = plant.problem.typical_step / parts
    stepper = plant.stepper_for(step)
    largest = np.full((constraints.count, states.shape[1]), -np.inf)
    for _ in range(parts - 1):
        states = stepper.advance(states, controls, step)[0]
        largest = np.fmax(largest, constraints.excess(states, controls))
    return largest


def step_excesses(plant: Plant, states: Array, controls: Array, next_states: Array) -> Array:
    """The largest excess of each constraint in each step. All arrays have a column for each step.

    Steps whose midpoint shows that they stay clear of every constraint are not looked at more closely.
    """
    problem = plant.problem
    constraints = problem.constraints
    assert constraints is not None
    with np.errstate(all="ignore"):
        first = constraints.excess(states, controls)
        last = constraints.excess(next_states, controls)
        if problem.stepping != "accurate":
            last[constraints.depends_on_control] = -np.inf  # the next state of a map comes with the next control
            largest = np.maximum(first, last)
        else:
            middle = _along(plant, constraints, states, controls, 2)
            largest = np.fmax(np.maximum(first, last), middle)
            bulge = np.abs(middle - (first + last) / 2)
            close = np.flatnonzero(np.any(largest + bulge > 0, axis=0))
            if close.size:
                within = _along(plant, constraints, states[:, close], controls[:, close], _POINTS_A_STEP)
                largest[:, close] = np.maximum(largest[:, close], within)
    return np.where(problem.has_arrived(states), first, largest)


def excesses_of(plant: Plant, runs: Rollouts) -> Array:
    """The largest excess of each run; 0 if it keeps the constraints, and infinite if it blew up."""
    constraints = plant.problem.constraints
    is_finite = runs.costs < np.inf
    if constraints is None or not is_finite.any():
        return np.where(is_finite, 0.0, np.inf)
    finite = runs if is_finite.all() else runs[is_finite]
    largest = np.zeros(len(finite))
    entries_a_step = len(finite) * max(constraints.count, finite.states.shape[2])
    for part in blocks_of_rows(len(finite.controls), entries_a_step):
        arrays = finite.states[:-1], finite.controls, finite.states[1:]
        columns = (array[part].reshape(-1, array.shape[2]).T for array in arrays)
        largest = np.maximum(largest, step_excesses(plant, *columns).reshape(-1, len(finite)).max(axis=0))
    excesses = np.full(len(runs), np.inf)
    excesses[is_finite] = np.where(largest > ROUNDING, largest, 0.0)
    return excesses


def excess_of(plant: Plant, run: Trajectory) -> tuple[float, str]:
    """The largest excess of one run, as `excesses_of` has it; and that constraint in words."""
    constraints = plant.problem.constraints
    if constraints is None or not len(run.controls):
        return 0.0, ""
    by_row = np.full(constraints.count, -np.inf)
    for part in parts_of(run.states[1:]):
        columns = run.states[:-1][part].T, run.controls[part].T, run.states[1:][part].T
        by_row = np.fmax(by_row, step_excesses(plant, *columns).max(axis=1))
    row = int(by_row.argmax())
    largest = float(by_row[row]) if by_row[row] > ROUNDING else 0.0
    return largest if run.cost < np.inf else np.inf, constraints.described(row, largest) if largest else ""
