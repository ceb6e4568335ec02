"""The stage that limits `contains` to the states that a model was learnt from, or a law fitted to."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ..law import Trace
from .stage import Feedback, Signals, Stage


def nearest_distances(points: Array, landmarks: Array) -> Array:
    """The distance from each row of `points` to the nearest row of `landmarks`."""
    squares = points @ (-2 * landmarks.T)
    squares += (landmarks**2).sum(axis=1)
    return np.sqrt(np.maximum(squares.min(axis=-1) + (points**2).sum(axis=-1), 0))


@dataclass(frozen=True, eq=False)
class DataRange(Stage):
    """The states near the span of some modes, whose coordinates are within `reach` of a landmark."""

    prefix = "data_"

    projector: Array
    centre: Array
    modes: Array
    units: Array
    residual_limit: Array
    landmarks: Array
    reach: Array

    def includes(self, states: Array) -> Array:
        """Whether each state is in the range."""
        offsets = states - self.centre
        points = offsets @ self.projector.T
        residuals = np.linalg.norm((offsets - points @ self.modes.T) / self.units, axis=-1)
        return (nearest_distances(points, self.landmarks) <= self.reach) & (residuals <= self.residual_limit)

    def covers(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        return inner.covers(states, signals) & self.includes(states)

    def trace(self, inner: Feedback, states: Array, signals: Signals) -> Trace:
        trace = inner.trace(states, signals)
        return trace._replace(outside=trace.outside | ~self.includes(states))
