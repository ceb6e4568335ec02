"""The states near those that a model was learnt from, or a law fitted to."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .._types import Array


def nearest_distances(points: Array, landmarks: Array) -> Array:
    squares = ((landmarks**2).sum(axis=1) - 2 * points @ landmarks.T).min(axis=-1) + (points**2).sum(axis=-1)
    return np.sqrt(np.maximum(squares, 0))


@dataclass(frozen=True, eq=False)
class DataRange:
    """docs/results.md says what each array means."""

    projector: Array
    centre: Array
    modes: Array
    units: Array
    residual_limit: Array
    landmarks: Array
    reach: Array

    def covers(self, states: Array) -> Array:
        points = (offsets := states - self.centre) @ self.projector.T
        residuals = np.linalg.norm((offsets - points @ self.modes.T) / self.units, axis=-1)
        return (nearest_distances(points, self.landmarks) <= self.reach) & (residuals <= self.residual_limit)

    def arrays(self) -> dict[str, Array]:
        return {f"data_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        return cls(*(arrays[f"data_{field.name}"] for field in fields(cls))) if "data_reach" in arrays else None
