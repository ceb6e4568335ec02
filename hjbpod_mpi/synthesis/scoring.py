"""Score a law by its closed loops from the training starts."""

import numpy as np

from .._types import Array
from ..optimisation.gap import gap

_WEIGHT_OF_OTHERS = 0.1  # of the mean gap from the variations, beside the gap from the initial state
_BLOWN_UP = 1e3  # the gap that stands for an infinite one in a mean
_OWN_GOAL = 1.5e-3  # the gap from the initial state at which the search for a law ends
_WORST_VARIED_GOAL = 2e-2  # the worst gap from its variations that it then accepts
_MEDIAN_GOAL_OF_MANY = 1e-3  # the median gap that it accepts from the user's `other_starts`
_WORST_GOAL_OF_MANY = 1e-2  # the worst gap that it accepts from those
TIE = 2e-4  # a grid that does this well keeps its place
_WORTHWHILE_SAVING = 1e-3  # of a grid's cost: for less, its truer value is not given up
_SIGNIFICANT = 2.0  # standard errors


def score_of(gaps: Array, has_other_starts: bool = False) -> float:
    """The mean gap over a family. Otherwise that from the problem's own start, plus a tenth of the others' mean."""
    if has_other_starts:
        return float(gaps.clip(0, 10).mean())
    own, *others = gaps.clip(0)
    return own + _WEIGHT_OF_OTHERS * np.minimum(others, 1).sum() / max(len(others), 1)


def meets_the_goal(gaps: Array, has_other_starts: bool) -> bool:
    """The first gap is from the problem's own start."""
    typical, worst = (_MEDIAN_GOAL_OF_MANY, _WORST_GOAL_OF_MANY) if has_other_starts else (np.inf, _WORST_VARIED_GOAL)
    return bool(gaps[0] <= _OWN_GOAL and np.median(gaps) <= typical and gaps.max() <= worst)


def mean_gaps(first: Array, second: Array) -> tuple[float, float]:
    """Of two laws' costs, each against the lower of the two from every start that either survives."""
    best = np.minimum(first, second)
    kept = best < np.inf
    if not kept.any():
        return 0.0, 0.0
    one, other = (gap(costs[kept], best[kept]).clip(max=_BLOWN_UP).mean() for costs in (first, second))
    return float(one), float(other)


def is_no_worse(costs: Array, rival: Array) -> bool:
    """In score, in the mean gap and in total. The total counts only if it loses no fewer starts to a blow-up."""
    best = np.minimum(costs, rival)
    kept = best < np.inf
    both = np.isfinite(costs + rival)
    if not kept.any():
        return True
    scores = [score_of(gap(some[kept], best[kept])) for some in (costs, rival)]
    means = mean_gaps(costs, rival)
    saves_more = np.sum(costs == np.inf) < np.sum(rival == np.inf)
    in_total = saves_more or costs[both].sum() <= rival[both].sum() + TIE * np.abs(rival[both]).sum()
    return bool(in_total and means[0] <= means[1] + TIE and scores[0] <= scores[1] + TIE)


def is_clearly_cheaper(costs: Array, rival: Array, are_random: bool) -> bool:
    """Whether the costs save a worthwhile share of the rival's in total; beyond chance, if they `are_random`."""
    if np.isinf([costs, rival]).any():
        return bool(np.isinf(costs).sum() < np.isinf(rival).sum())
    savings = rival - costs - _WORTHWHILE_SAVING * np.abs(rival)
    doubt = _SIGNIFICANT * savings.std() / np.sqrt(len(savings)) if are_random else 0.0
    return bool(savings.mean() > doubt)
