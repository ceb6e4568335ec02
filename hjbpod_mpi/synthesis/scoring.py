"""Score a law by its closed loops from the training starts."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..optimisation.gap import gap

TIE = 2e-4  # a grid that does this well keeps its place


@dataclass(frozen=True)
class ScoringOptions:
    """The gaps at which the search for a law ends, and how laws are ranked until then.

    Attributes:
        own_goal: from the initial state. A surrogate's own error is about as large.
        worst_varied_goal: from its variations, which the user did not ask for: anything short of poor.
        median_goal_of_many: from the user's `other_starts`.
        worst_goal_of_many: from those; half of what the verdict calls poor, since it sees others.
        weight_of_others: of the mean gap from the variations, beside the gap from the initial state.
        blown_up: the gap that stands for an infinite one in a mean.
        worthwhile_saving: of a grid's cost: for less, its truer value is not given up.
        significant: standard errors, by which a random cost has to be lower.
    """

    own_goal: float = 1.5e-3
    worst_varied_goal: float = 2e-2
    median_goal_of_many: float = 1e-3
    worst_goal_of_many: float = 1e-2
    weight_of_others: float = 0.1
    blown_up: float = 1e3
    worthwhile_saving: float = 1e-3
    significant: float = 2.0


def score_of(gaps: Array, has_other_starts: bool = False) -> float:
    """The mean gap over a family. Otherwise that from the problem's own start, plus a tenth of the others' mean."""
    if has_other_starts:
        return float(gaps.clip(0, 10).mean())
    own, *others = gaps.clip(0)
    return own + ScoringOptions().weight_of_others * np.minimum(others, 1).sum() / max(len(others), 1)


def meets_the_goal(gaps: Array, has_other_starts: bool) -> bool:
    """The first gap is from the problem's own start."""
    options = ScoringOptions()
    typical, worst = (
        (options.median_goal_of_many, options.worst_goal_of_many)
        if has_other_starts
        else (np.inf, options.worst_varied_goal)
    )
    return bool(gaps[0] <= options.own_goal and np.median(gaps) <= typical and gaps.max() <= worst)


def mean_gaps(first: Array, second: Array) -> tuple[float, float]:
    """Of two laws' costs, each against the lower of the two from every start that either survives."""
    best = np.minimum(first, second)
    kept = best < np.inf
    if not kept.any():
        return 0.0, 0.0
    one, other = (gap(costs[kept], best[kept]).clip(max=ScoringOptions().blown_up).mean() for costs in (first, second))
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
    options = ScoringOptions()
    if np.isinf([costs, rival]).any():
        return bool(np.isinf(costs).sum() < np.isinf(rival).sum())
    savings = rival - costs - options.worthwhile_saving * np.abs(rival)
    doubt = options.significant * savings.std() / np.sqrt(len(savings)) if are_random else 0.0
    return bool(savings.mean() > doubt)
