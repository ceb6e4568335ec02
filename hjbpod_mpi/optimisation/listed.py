"""Cheap runs that use only the controls of a list. The optimum of their box may be out of any such run's reach."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from ..problem.quadratic import Quadratic
from ..simulation.plant import Plant
from ..simulation.rollouts import roll_out
from .trajectories import Optima, tracking

_CANDIDATES = 1200  # that the beam search tries at each step
_MOST_KEPT = 48  # its greatest width
_FEWEST_KEPT = 2  # its least width


def rounded_costs(plant: Plant, relaxed: Optima, terminal: Quadratic | None) -> Array:
    """Of following the optima of the box with the nearest listed control; their feedback mends the rounding."""
    problem, runs = plant.problem, relaxed.runs
    follow = tracking(problem, runs.states, runs.controls, relaxed.gains)

    def rounded(index: int, states: Array) -> Array:
        return problem.controls.nearest(follow(index, states))

    return roll_out(plant, rounded, runs.states[0], terminal).costs


def beam_cost(plant: Plant, start: Array, value: Callable[[int, Array], Array], terminal: Quadratic | None) -> float:
    """Try every control from the most promising runs so far, step after step. `value` prices rows at a step."""
    problem = plant.problem
    listed = plant.problem.controls.values
    kept = int(np.clip(_CANDIDATES // len(listed), _FEWEST_KEPT, _MOST_KEPT))
    states = start[None]
    costs = np.zeros(1)
    discounts = np.exp(-problem.discount * problem.times)
    with np.errstate(all="ignore"):
        for index, step in enumerate(np.diff(problem.times).tolist()):
            before = np.repeat(states, len(listed), axis=0).T
            held = np.tile(listed, (len(states), 1)).T
            next_states, realised = plant.stepper.advance(before, held, step)
            states = problem.wrapped(next_states.T)
            costs = np.repeat(costs, len(listed)) + discounts[index] * realised
            finite = np.isfinite(costs + states.sum(axis=1))
            if not finite.any():
                return np.inf
            states, costs = states[finite], costs[finite]
            best = np.argsort(costs + discounts[index + 1] * value(index + 1, states))[:kept]
            states, costs = states[best], costs[best]
    return float(np.min(costs + discounts[-1] * (terminal or problem.last_costs)(states.T)))
