"""The sampler of a transformed problem, which draws from the problem that it was made from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._types import Array
from ..runtime.rows import blocks_of_rows

if TYPE_CHECKING:
    from .problem import Problem


@dataclass(frozen=True, eq=False)
class MappedSampler:
    """Draws the starts of `source`, and maps their rows to other states."""

    source: "Problem"
    mapped: Callable[[Array], Array]

    def rows(self, random: np.random.Generator, count: int) -> Array:
        """So many starts, at least one. They are checked and mapped together, which is far faster than one by one."""
        parts = blocks_of_rows(count, self.source.model.size)
        return np.vstack([self.mapped(self.source.sampled_starts(random, part.stop - part.start)) for part in parts])

    def __call__(self, random: np.random.Generator) -> Array:
        return self.rows(random, 1)[0]
