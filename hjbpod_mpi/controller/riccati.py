"""The clipped Riccati law."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from .law import Trace


@dataclass(frozen=True, eq=False)
class RiccatiLaw:
    """`u = offset - gain @ y`, clipped; docs/formats.md says what each array means."""

    kind: ClassVar[str] = "riccati"

    gain: Array
    offset: Array
    lower: Array
    upper: Array
    projector: Array
    centre: Array
    form: Array
    slope: Array
    constant: Array
    level: Array
    linear: Array

    @property
    def size(self) -> int:
        return self.gain.shape[1]

    @property
    def error_bound(self) -> float:
        return 0.0

    def unclipped(self, states: Array) -> Array:
        return self.offset - states @ self.gain.T

    def control(self, states: Array) -> Array:
        return np.minimum(np.maximum(self.unclipped(states), self.lower), self.upper)

    def _offsets(self, states: Array) -> Array:
        offsets = states - self.centre
        return offsets @ self.projector.T if self.projector.size else offsets

    def height(self, states: Array) -> Array:
        """The quadratic part of the value."""
        offsets = self._offsets(states)
        return ((offsets @ self.form) * offsets).sum(axis=-1)

    def value(self, states: Array) -> Array:
        return self.height(states) + self._offsets(states) @ self.slope + self.constant

    def covers(self, states: Array) -> Array:
        within_bounds = np.all(self.control(states) == self.unclipped(states), axis=-1)
        return (self.height(states) <= self.level) | (within_bounds & bool(self.linear))

    def trace(self, states: Array) -> Trace:
        return Trace(np.empty((len(states), 0)), ~self.covers(states), np.ones(len(states), bool))

    def arrays(self) -> dict[str, Array]:
        return {f"riccati_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        law = cls(**{field.name: arrays[f"riccati_{field.name}"] for field in fields(cls)})
        if law.gain.shape != (len(law.lower), len(law.centre)) or law.form.shape != (len(law.slope),) * 2:
            raise ValueError("its arrays do not fit together")
        return law
