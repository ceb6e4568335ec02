"""Look for cheaper basins than a law takes: for a while it acts as it would from another start nearby."""

from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...simulation.plant import Plant
from ...simulation.policies import Policy
from ...simulation.rollouts import roll_out

_FARTHEST = 0.8  # of the way to another start
_LONGEST = 0.5  # of the steps


class Restarts(NamedTuple):
    """A row for each start. The law sees the state off by `offsets`, which fall to nothing over `lengths` steps.

    `savings` are shares of what the law pays without them.
    """

    offsets: Array
    lengths: Array
    savings: Array

    def taken_by(self, law: Policy) -> Policy:
        return lambda index, states: law(index, states + self.offsets * (1 - index / self.lengths).clip(0))


def cheapest_restarts(plant: Plant, law: Policy, starts: Array, tries: int, random: np.random.Generator) -> Restarts:
    """The best of so many random ones, or none. The plant's horizon need only cover most of the cost."""
    count = len(starts)
    direct = roll_out(plant, law, starts).costs
    best = Restarts(np.zeros_like(starts), np.ones((count, 1)), np.zeros(count))
    least = direct
    for _ in range(tries):
        offsets = _FARTHEST * random.random((count, 1)) * (random.permutation(starts) - starts)
        lengths = 1 + _LONGEST * len(plant.problem.times) * random.random((count, 1))
        costs = roll_out(plant, best._replace(offsets=offsets, lengths=lengths).taken_by(law), starts).costs
        cheaper = costs < least
        best.offsets[cheaper], best.lengths[cheaper] = offsets[cheaper], lengths[cheaper]
        least = np.minimum(least, costs)
    with np.errstate(all="ignore"):
        return best._replace(savings=np.nan_to_num(1 - least / direct) * np.sign(direct))
