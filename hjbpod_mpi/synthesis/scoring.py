"""Score a law by its closed loops from the training starts."""

import numpy as np

from .._types import Array

_SMALL_COST = 0.01  # of the median: a start that costs less is judged against the dearer ones
_WEIGHT_OF_OTHERS = 0.1
_BLOWN_UP = 1e3  # the gap that stands for an infinite one in a mean
_OWN_GOAL, _WORST_VARIED_GOAL = 1.5e-3, 2e-2
_FAMILY_MEDIAN_GOAL, _FAMILY_WORST_GOAL = 1e-3, 1e-2
TIE = 2e-4  # a grid that does this well keeps its place


def gaps_between(costs: Array, best: Array) -> Array:
    return (costs - best) / np.maximum(np.abs(best), _SMALL_COST * np.median(np.abs(best)) or 1.0)


def score_of(gaps: Array, has_family: bool = False) -> float:
    """The mean gap over a family. Otherwise that from the problem's own start, plus a tenth of the others' mean."""
    if has_family:
        return float(gaps.clip(0, 10).mean())
    own, *others = gaps.clip(0)
    return own + _WEIGHT_OF_OTHERS * np.minimum(others, 1).sum() / max(len(others), 1)


def meets_the_goal(gaps: Array, has_family: bool) -> bool:
    """The first gap is from the problem's own start."""
    typical, worst = (_FAMILY_MEDIAN_GOAL, _FAMILY_WORST_GOAL) if has_family else (np.inf, _WORST_VARIED_GOAL)
    return bool(gaps[0] <= _OWN_GOAL and np.median(gaps) <= typical and gaps.max() <= worst)


def mean_gaps(first: Array, second: Array) -> tuple[float, float]:
    """Of two laws' costs, each against the lower of the two from every start that either survives."""
    best = np.minimum(first, second)
    if not (kept := best < np.inf).any():
        return 0.0, 0.0
    one, other = (gaps_between(costs[kept], best[kept]).clip(max=_BLOWN_UP).mean() for costs in (first, second))
    return float(one), float(other)


def is_no_worse(costs: Array, rival: Array) -> bool:
    """In score, in the mean gap and in total. The total counts only if it loses no fewer starts to a blow-up."""
    best = np.minimum(costs, rival)
    kept, both = best < np.inf, np.isfinite(costs + rival)
    if not kept.any():
        return True
    scores = [score_of(gaps_between(some[kept], best[kept])) for some in (costs, rival)]
    means, saves_more = mean_gaps(costs, rival), np.sum(costs == np.inf) < np.sum(rival == np.inf)
    in_total = saves_more or costs[both].sum() <= rival[both].sum() + TIE * np.abs(rival[both]).sum()
    return bool(in_total and means[0] <= means[1] + TIE and scores[0] <= scores[1] + TIE)
