"""The stage of a problem that ends: it hands the law the time, and knows that some states never arrive."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...errors import InputError
from ..arguments import checked_rows
from ..trajectories import STEP_ROUNDING
from .stage import Feedback, Signals, Stage

NEVER = 1e30  # stands for infinity in a table of values, which could not interpolate that
NEAR_NEVER = 1e20  # an interpolated value above this has some weight on such a node
TIME_ROUNDING = 1e-8  # of half the horizon, by which a time may lie outside it


def times_for(states: Array, signals: Signals) -> Array:
    """The time of a call, as one more entry for each state."""
    if signals.time is None:
        raise InputError("this controller depends on the time, since its problem ends or repeats. Pass it as time=.")
    times = checked_rows(signals.time, "time", 1)
    count = len(np.atleast_2d(states))
    if times.size not in (1, count):
        raise InputError(f"time must be one number, or one for each state; not {times.size} for {count}.")
    return np.broadcast_to(times.ravel(), count).reshape(*states.shape[:-1], 1)


@dataclass(frozen=True, eq=False)
class Ending(Stage):
    """With a finite `horizon`, the time becomes the last entry of the law's state.

    If that horizon `repeats`, it is a period; and one of a single step needs no time.
    """

    prefix = "ending_"

    horizon: Array
    step: Array
    repeats: Array

    @property
    def adds_the_time(self) -> bool:
        return bool(self.horizon < np.inf)

    @property
    def is_timed(self) -> bool:
        return self.adds_the_time and not (self.repeats and self.horizon < 1.5 * self.step)

    def size(self, inner: Feedback) -> int:
        return inner.size - self.adds_the_time

    def inner_states(self, states: Array, signals: Signals) -> Array:
        if not self.adds_the_time:
            return states
        times = times_for(states, signals if self.is_timed else signals._replace(time=0.0))
        if self.repeats:
            rounding = STEP_ROUNDING * self.step
            times = (times + rounding) % self.horizon - rounding
        elif np.any(np.abs(2 * times / self.horizon - 1) > 1 + TIME_ROUNDING):
            raise InputError(f"time must be from 0 to {self.horizon:g}: one number, or one for each state.")
        return np.concatenate([states, times.clip(0, self.horizon)], axis=-1)

    def value(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        values = super().value(inner, states, signals)
        return np.where(values > NEAR_NEVER, np.inf, values)[()]
