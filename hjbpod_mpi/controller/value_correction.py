"""A correction of a law's value, interpolated from what its closed loops were seen to pay."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .._types import Array


def likeness(points: Array, landmarks: Array) -> Array:
    """Matern's kernel of order 3/2, between each row of `points` and each landmark."""
    squares = (points**2).sum(axis=-1)[..., None] - 2 * points @ landmarks.T + (landmarks**2).sum(axis=1)
    distances = np.sqrt(np.maximum(squares, 0))
    return (1 + distances) * np.exp(-distances)


@dataclass(frozen=True, eq=False)
class ValueCorrection:
    """docs/results.md says what each array means."""

    projector: Array
    centre: Array
    landmarks: Array
    weights: Array

    def corrected(self, values: Array, states: Array) -> Array:
        exponents = likeness((states - self.centre) @ self.projector.T, self.landmarks) @ self.weights
        return values + np.abs(np.where(np.isfinite(values), values, 0)) * np.expm1(exponents)

    def arrays(self) -> dict[str, Array]:
        return {f"pricing_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        return cls(*(arrays[f"pricing_{field.name}"] for field in fields(cls))) if "pricing_weights" in arrays else None
