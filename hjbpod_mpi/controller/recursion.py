"""The clipped law of the Riccati recursion, for a state whose last entry is the time."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from .law import Trace


@dataclass(frozen=True, eq=False)
class RecursionLaw:
    """docs/formats.md says what each array means."""

    kind: ClassVar[str] = "riccati"

    projector: Array
    centre: Array
    times: Array
    gains: Array
    forms: Array
    lower: Array
    upper: Array
    radius: Array
    linear: Array

    @property
    def size(self) -> int:
        return len(self.centre) + 1

    @property
    def error_bound(self) -> float:
        return 0.0

    def _points(self, states: Array) -> Array:
        offsets = (states[..., :-1] - self.centre) @ self.projector.T
        return np.concatenate([offsets, np.ones((*offsets.shape[:-1], 1))], axis=-1)

    def _products(self, matrices: Array, states: Array) -> Array:
        places = np.interp(states[..., -1], self.times, np.arange(len(self.times)))
        first = np.minimum(places, len(self.times) - 2).astype(int)
        points = self._points(states)[..., None]
        early, late = ((matrices[index] @ points)[..., 0] for index in (first, first + 1))
        return early + (places - first)[..., None] * (late - early)

    def control(self, states: Array) -> Array:
        return self._products(self.gains, states).clip(self.lower, self.upper)

    def value(self, states: Array) -> Array:
        return (self._points(states) * self._products(self.forms, states)).sum(axis=-1)

    def covers(self, states: Array) -> Array:
        is_free = np.all(self.control(states) == self._products(self.gains, states), axis=-1)
        return (np.linalg.norm(self._points(states)[..., :-1], axis=-1) <= self.radius) | (is_free & bool(self.linear))

    def trace(self, states: Array) -> Trace:
        return Trace(np.empty((len(states), 0)), ~self.covers(states), np.ones(len(states), bool))

    def arrays(self) -> dict[str, Array]:
        return {f"recursion_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        law = cls(**{field.name: arrays[f"recursion_{field.name}"] for field in fields(cls)})
        if law.gains.shape != (len(law.times), len(law.lower), len(law.projector) + 1):
            raise ValueError("its arrays do not fit together")
        return law
