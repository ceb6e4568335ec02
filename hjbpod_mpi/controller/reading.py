"""How a controller reads a state before its law sees it."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Reading:
    """Entries with a period are brought within half of it from `centre`. If `stacked`, states may be complex."""

    periods: Array
    centre: Array
    stacked: Array

    def wrapped(self, states: Array) -> Array:
        return states - self.periods * np.rint((states - self.centre) / np.where(self.periods > 0, self.periods, 1))

    def arrays(self) -> dict[str, Array]:
        return {f"reading_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        return cls(*(arrays[f"reading_{field.name}"] for field in fields(cls))) if "reading_periods" in arrays else None
