"""More starts, where the given ones are what the plant does when it is left alone: a limit cycle, or chaos.

Such starts lie on a thin set. Most mixtures of them lie off it, and a network would spend its room on those.
"""

import numpy as np
from scipy.spatial import KDTree

from ..._types import Array
from ...simulation.plant import Plant
from ...simulation.policies import open_loop
from ...simulation.rollouts import roll_out

_FEWEST_STARTS = 32  # with fewer, two samples cannot be told apart
_MOST_RUNS = 256  # whose states are far more than a fit draws
_LEEWAY = 0.2  # of the share of neighbours that are from a state's own sample, which is a half for like samples


def are_alike(first: Array, second: Array) -> bool:
    """Whether as many rows of each could be from one distribution, by Schilling's test of nearest neighbours."""
    rows = np.vstack([first, second])
    is_first = np.arange(len(rows)) < len(first)
    nearest = KDTree(rows).query(rows, k=2)[1][:, 1]
    shares = (is_first[nearest] == is_first).reshape(2, -1).mean(axis=1)
    return bool(np.all(np.abs(shares - 0.5) <= _LEEWAY))


def states_like(plant: Plant, starts: Array) -> Array:
    """Rows along runs without control from the `starts`; none unless those end distributed as they began."""
    starts = starts[:_MOST_RUNS]
    if len(starts) < _FEWEST_STARTS:
        return starts[:0]
    problem = plant.problem
    runs = roll_out(plant, open_loop(problem.idle_control), starts)
    if np.any(runs.costs == np.inf) or not are_alike(starts / problem.scales, runs.states[-1] / problem.scales):
        return starts[:0]
    return runs.states.reshape(-1, starts.shape[1])
