"""Which steps of a finite horizon a law's tables keep."""

import numpy as np

from ..._types import Array
from ...problem.problem import Problem

_MOST_NUMBERS = 16_000_000  # in a table over time; beyond that, only some steps are kept
_FEWEST_TIMES = 9  # that it keeps in any case


def kept_steps(problem: Problem, numbers_a_step: int) -> Array:
    """All, if they fit; else densely near the end, where the law changes fastest. The first and last two are kept."""
    steps = len(problem.times) - 1
    count = max(_MOST_NUMBERS // numbers_a_step, _FEWEST_TIMES)
    if count > steps:
        return np.arange(steps + 1)
    before_the_end = np.arange(count - 1) + (steps - count + 1) * np.linspace(0, 1, count - 1) ** 2
    return np.append(steps - 1 - before_the_end.round().astype(int)[::-1], steps)
