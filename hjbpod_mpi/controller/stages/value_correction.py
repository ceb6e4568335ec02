"""The stage that corrects a law's value by what its closed loops were seen to cost."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .region import distances_between
from .stage import Feedback, Signals, Stage


def matern_kernel(points: Array, landmarks: Array) -> Array:
    """Matern's kernel of order 3/2, between each row of `points` and each landmark."""
    distances = distances_between(points, landmarks)
    return (1 + distances) * np.exp(-distances)


@dataclass(frozen=True, eq=False)
class ValueCorrection(Stage):
    """A kernel interpolant of the logarithm of true over predicted cost, in coordinates of its own."""

    prefix = "pricing_"

    projector: Array
    centre: Array
    landmarks: Array
    weights: Array

    def value(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        values = inner.value(states, signals)
        exponents = matern_kernel((states - self.centre) @ self.projector.T, self.landmarks) @ self.weights
        return values + np.abs(np.where(np.isfinite(values), values, 0)) * np.expm1(exponents)
