"""The stage that reads angles and complex states as users give them."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .stage import Signals, Stage


@dataclass(frozen=True, eq=False)
class Reading(Stage):
    """Brings entries with a period within half of it from `centre`. If `stacked`, states may be complex."""

    prefix = "reading_"

    periods: Array
    centre: Array
    stacked: Array

    def inner_states(self, states: Array, signals: Signals) -> Array:
        turns = np.rint((states - self.centre) / np.where(self.periods > 0, self.periods, 1))
        return states - self.periods * turns
