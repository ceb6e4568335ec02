"""More runs to learn from, at a fraction of an optimisation each: optimal ones that are shaken off their course.

A closed loop strays from the optimal runs in the directions that the plant magnifies, which a random change of the
state hardly ever hits. A run under a noisy control strays in the same way, and its local models show the way back.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..._types import Array
from ...optimisation.trajectories import Optima, optimise, tracking
from ...problem.quadratic import Quadratic
from ...simulation.plant import Plant
from ...simulation.rollouts import roll_out


@dataclass(frozen=True)
class ShakingOptions:
    """How far the runs are shaken.

    Attributes:
        strength: the largest noise, over the usual size of the run's own control.
        duration: of one push, as a share of the steps. Shorter ones cancel before the state has moved.
        neighbours: the nearest other starts, to or from one of which a start is moved.
        most_loss: the share by which the noise may raise a run's cost. Beyond, its models no longer lead back.
    """

    strength: float = 0.7
    duration: float = 0.02
    neighbours: int = 4
    most_loss: float = 0.05


def _noise(controls: Array, rest: Array, random: np.random.Generator) -> Array:
    """Smooth in time, and of another strength for each run. Both are indexed by step and run."""
    options = ShakingOptions()
    noise = gaussian_filter1d(random.standard_normal(controls.shape), options.duration * len(controls), axis=0)
    usual = np.sqrt(np.mean((controls - rest) ** 2, axis=0))
    strengths = options.strength * random.random((len(usual), 1))
    return strengths * usual * noise / np.sqrt(np.mean(noise**2))


def _moved(starts: Array, random: np.random.Generator) -> Array:
    """Each along the line through a neighbour, which keeps it like the others."""
    count = len(starts)
    squares = np.sum(starts**2, axis=1)
    by_distance = np.argsort(squares - 2 * starts @ starts.T, axis=1)
    places = np.minimum(1 + random.integers(ShakingOptions().neighbours, size=count), count - 1)
    neighbours = starts[by_distance[np.arange(count), places]]
    return starts + random.uniform(-1, 1, (count, 1)) * (neighbours - starts)


def shaken(plant: Plant, optima: Optima, terminal: Quadratic, random: np.random.Generator) -> tuple[Optima, Array]:
    """Runs near the finite `optima`, with their local models; and the numbers of the optima that they come from."""
    runs = optima.runs
    if not len(runs):
        return optima, np.empty(0, int)
    noisy = runs.controls + _noise(runs.controls, plant.problem.rest_control, random)
    law = tracking(plant.problem, runs.states, noisy, optima.gains)
    strayed = roll_out(plant, law, _moved(runs.states[0], random), terminal)
    kept = np.flatnonzero(strayed.costs < runs.costs + ShakingOptions().most_loss * np.abs(runs.costs))
    return optimise(plant, strayed[kept], 0.0, 0, terminal=terminal, with_models=True), kept
