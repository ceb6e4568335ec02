"""The stage of a problem that ends: it hands the law the time, and knows that some states never arrive."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..arguments import checked_rows
from .stage import Feedback, Signals, Stage

NEVER = 1e30  # stands for infinity in a table of values, which could not interpolate that
NEAR_NEVER = 1e20  # an interpolated value above this has some weight on such a node
TIME_ROUNDING = 1e-8  # of half the horizon, by which a time may lie outside it


@dataclass(frozen=True, eq=False)
class Ending(Stage):
    """With a finite `horizon`, the time becomes the last entry of the law's state."""

    prefix = "ending_"

    horizon: Array
    step: Array

    @property
    def is_timed(self) -> bool:
        return bool(self.horizon < np.inf)

    def size(self, inner: Feedback) -> int:
        return inner.size - self.is_timed

    def inner_states(self, states: Array, signals: Signals) -> Array:
        if not self.is_timed:
            return states
        if signals.time is None:
            raise InputError("this controller depends on the time, since its problem ends. Pass it as time=.")
        times = checked_rows(signals.time, "time", 1)
        count = len(np.atleast_2d(states))
        is_outside = np.abs(2 * times / self.horizon - 1) > 1 + TIME_ROUNDING
        if times.size not in (1, count) or is_outside.any():
            raise InputError(f"time must be from 0 to {self.horizon:g}: one number, or one for each state.")
        times = np.broadcast_to(times.ravel().clip(0, self.horizon), count)
        return np.concatenate([states, times.reshape(*states.shape[:-1], 1)], axis=-1)

    def value(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        values = super().value(inner, states, signals)
        return np.where(values > NEAR_NEVER, np.inf, values)[()]
