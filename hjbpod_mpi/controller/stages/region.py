"""The stage that limits `contains` to where closed loops were seen to succeed."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .stage import Feedback, Signals, Stage


def distances_between(points: Array, others: Array) -> Array:
    """From each point to each row of `others`."""
    squares = (points**2).sum(axis=-1)[..., None] - 2 * points @ others.T + (others**2).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0))


@dataclass(frozen=True, eq=False)
class Region(Stage):
    """A union of balls, in the coordinates `projector @ (y - centre)`.

    The first is about the equilibrium. Lengths are nearly those of the Riccati value, so it is a level set of that.
    """

    prefix = "region_"

    projector: Array
    centre: Array
    landmarks: Array
    radii: Array

    def coordinates(self, states: Array) -> Array:
        """Those in which the balls are round."""
        return (states - self.centre) @ self.projector.T

    def covers(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        distances = distances_between(self.coordinates(states), self.landmarks)
        return inner.covers(states, signals) & np.any(distances <= self.radii, axis=-1)
