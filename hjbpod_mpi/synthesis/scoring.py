"""Score a law by its closed loops from the training starts."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..simulation.plant import Trajectory

_SMALL_COST = 0.01  # of the median: a start that costs less is judged against the dearer ones
_WEIGHT_OF_OTHERS = 0.1


def costs_of(runs: Sequence[Trajectory]) -> Array:
    return np.array([run.cost for run in runs])


def gaps_between(costs: Array, best: Array) -> Array:
    return (costs - best) / np.maximum(np.abs(best), _SMALL_COST * np.median(np.abs(best)) or 1.0)


def score_of(gaps: Array) -> float:
    """The gap from the problem's own start, plus a tenth of the mean gap from the others."""
    own, *others = gaps.clip(0)
    return own + _WEIGHT_OF_OTHERS * np.minimum(others, 1).sum() / max(len(others), 1)
