"""What a controller knows of a problem that ends: its horizon, and that some states never arrive."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .._types import Array
from ..errors import InputError
from .observer import checked_rows

NEVER = 1e30  # in a table of values, since infinity cannot be interpolated
_NEAR_NEVER = 1e20


@dataclass(frozen=True, eq=False)
class Ending:
    """With a finite `horizon`, the time is the last entry of the law's state."""

    horizon: Array
    step: Array

    @property
    def is_timed(self) -> bool:
        return bool(self.horizon < np.inf)

    def with_time(self, states: Array, time: Any) -> Array:
        if not self.is_timed:
            return states
        if time is None:
            raise InputError("this controller depends on the time, since its problem ends. Pass it as time=.")
        times = checked_rows(time, "time", 1)
        if times.size not in (1, len(np.atleast_2d(states))) or np.any(np.abs(2 * times / self.horizon - 1) > 1 + 1e-8):
            raise InputError(f"time must be from 0 to {self.horizon:g}: one number, or one for each state.")
        times = np.broadcast_to(times.ravel().clip(0, self.horizon), len(np.atleast_2d(states)))
        return np.concatenate([states, times.reshape(*states.shape[:-1], 1)], axis=-1)

    def priced(self, values: Array) -> Array:
        return np.where(values > _NEAR_NEVER, np.inf, values)[()]

    def arrays(self) -> dict[str, Array]:
        return {f"ending_{name}": array for name, array in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        return cls(arrays["ending_horizon"], arrays["ending_step"]) if "ending_horizon" in arrays else None
