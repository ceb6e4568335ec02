"""Long runs as predictive control makes them: a window is optimised, its beginning is kept, and it moves on."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array
from ..simulation.plant import Plant
from ..simulation.policies import Policy, open_loop
from ..simulation.rollouts import Rollouts, roll_out
from .guesses import cheapest_of_each, head_then_law, roughly_optimised


@dataclass(frozen=True)
class WindowOptions:
    """The effort.

    Attributes:
        windows: that the run is long.
        moves: of a window, until it has moved by its own length.
        random_tails: tried for each window's end, where the last one's optimum had nothing to lose.
        pieces: in which such a tail is constant.
    """

    windows: int = 4
    moves: int = 4
    random_tails: int = 24
    pieces: int = 3


def _with_the_cheapest_tail(window: Plant, law: Policy, starts: Array, head: Array, random_tails: Array) -> Rollouts:
    """After the controls of `head`: the law, or one of the `random_tails`, of which each start has as many."""
    tails = random_tails.shape[1] // len(starts)
    controls = np.concatenate([np.repeat(head, tails, axis=1), random_tails])
    tried = roll_out(window.rough(), open_loop(controls), np.repeat(starts, tails, axis=0))
    best = roll_out(window, open_loop(cheapest_of_each(tried, tails).controls), starts)
    best.keep_cheaper(roll_out(window, partial(head_then_law, head, law), starts))
    return best


def by_receding_horizon(plant: Plant, law: Policy, starts: Array, seeds: Array) -> Rollouts:
    """Nearly optimal runs that owe little to `law`, for a plant with no terminal cost. Each start has its own seed."""
    if not len(starts):
        return roll_out(plant, law, starts)
    options = WindowOptions()
    problem = plant.problem
    steps = len(problem.times) - 1
    move = max(steps // (options.windows * options.moves), 1)
    length = min(move * options.moves, steps)
    window = plant.shortened(length)
    generators = [np.random.default_rng(seed) for seed in seeds]
    shape = options.pieces, options.random_tails, problem.model.inputs
    head = np.empty((0, len(starts), problem.model.inputs))
    lowest, highest = problem.working_box
    kept = []
    states = starts
    for first in range(0, steps, move):
        levels = np.hstack([random.uniform(lowest, highest, shape) for random in generators])
        levels[:, :: options.random_tails] = problem.idle_control
        tails = levels[np.linspace(0, options.pieces, length - len(head), endpoint=False).astype(int)]
        guesses = _with_the_cheapest_tail(window, lambda k, x, first=first: law(first + k, x), states, head, tails)  # type: ignore[misc]
        runs = roughly_optimised(window, guesses)
        kept.append(runs.controls[:move])
        head = runs.controls[move : length - move]
        states = np.where(np.isfinite(runs.states[move]), runs.states[move], states)
    return roll_out(plant, open_loop(np.concatenate(kept)[:steps]), starts)
