"""The times at which a controller acts."""

from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_vector, positive_number

_MOST_STEPS = 1_000_000  # of the time grid


def time_grid(step: float | None, horizon: float | None, times: Any) -> Array:
    """The `times`, checked; or else steps up to the horizon, of which the last may be shorter."""
    if times is not None:
        if step is not None or horizon is not None:
            raise InputError("give either times, or step and horizon, not both.")
        grid = as_vector(times, "times")
        if len(grid) < 2 or grid[0] != 0 or np.any(np.diff(grid) <= 0):
            raise InputError("times must start at 0 and increase, so that every step is positive.")
        if len(grid) > _MOST_STEPS + 1:
            raise InputError(f"times has {len(grid) - 1:,} steps; the limit is {_MOST_STEPS:,}. Give fewer.")
        return grid
    step = positive_number(step, "step")
    horizon = positive_number(horizon, "horizon")
    if not 1 - 1e-9 <= horizon / step <= _MOST_STEPS:
        raise InputError(f"horizon / step is {horizon / step:.3g}; change them to give 1 to {_MOST_STEPS:,} steps.")
    return np.append(step * np.arange(np.ceil(horizon / step - 1e-9)), horizon)


def whole_steps(times: Array, stepping: str | None, step: float | None) -> Array:
    """The times for a `StepModel`. A horizon between two steps is rounded up."""
    if stepping is not None:
        raise InputError("stepping has no meaning for a StepModel, whose function is the step. Leave it out.")
    if step is not None:
        return float(step) * np.arange(len(times))
    if np.ptp(np.diff(times)) > 1e-9 * times[1]:
        raise InputError("uneven times have no meaning for a StepModel, whose steps are alike. Give step and horizon.")
    return times
