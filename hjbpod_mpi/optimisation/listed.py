"""Cheap runs that use only the controls of a list. The optimum of their box may be out of any such run's reach."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..problem.quadratic import Quadratic
from ..simulation.plant import Plant
from ..simulation.rollouts import roll_out
from .trajectories import Optima, tracking

_CANDIDATES, _MOST_KEPT, _FEWEST_KEPT = 1200, 48, 2  # of a beam search, at each step


def rounded_costs(plant: Plant, relaxed: Optima, terminal: Quadratic | None) -> Array:
    """Of following the optima of the box with the nearest listed control; their feedback mends the rounding."""
    problem, runs = plant.problem, relaxed.runs
    follow = tracking(problem, runs.states, runs.controls, relaxed.gains)
    return roll_out(
        plant, lambda k, states: problem.controls.nearest(follow(k, states)), runs.states[0], terminal
    ).costs


def beam_cost(plant: Plant, start: Array, value: Callable[[Array], Array], terminal: Quadratic | None) -> float:
    """Try every control from the most promising runs so far, step after step. `value` prices rows of states."""
    problem, listed = plant.problem, plant.problem.controls.values
    kept = int(np.clip(_CANDIDATES // len(listed), _FEWEST_KEPT, _MOST_KEPT))
    states, costs, discounts = start[None], np.zeros(1), np.exp(-problem.discount * problem.times)
    with np.errstate(all="ignore"):
        for index, step in enumerate(np.diff(problem.times).tolist()):
            before, held = np.repeat(states, len(listed), axis=0).T, np.tile(listed, (len(states), 1)).T
            next_states, realised = plant.stepper.advance(before, held, step)
            states = problem.wrapped(next_states.T)
            costs = np.repeat(costs, len(listed)) + discounts[index] * realised
            if not (finite := np.isfinite(costs + states.sum(axis=1))).any():
                return np.inf
            states, costs = states[finite], costs[finite]
            best = np.argsort(costs + discounts[index + 1] * value(states))[:kept]
            states, costs = states[best], costs[best]
    return float(np.min(costs + (0 if terminal is None else discounts[-1] * terminal(states.T))))
