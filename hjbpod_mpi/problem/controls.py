"""Sets of admissible controls."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_vector, dense, real_array, whole_number

MOST_CONTROLS = 4096  # that a grid tries; each gets a sparse matrix
MOST_INPUTS = 64  # that are free to vary


def _require_few(count: int, origin: str) -> None:
    if count > MOST_CONTROLS:
        raise InputError(
            f"{origin} {count:,} controls; the limit is {MOST_CONTROLS:,}, since each is one matrix. "
            "Use fewer levels, combine inputs, or list the controls that matter."
        )


def _checked_slew(given: Any, inputs: int) -> Array | None:
    slew = as_vector(given, "max_slew", unbounded=True)
    if len(slew) not in (1, inputs) or slew.min() <= 0:
        raise InputError(
            f"max_slew must be one positive number, or one for each of the {inputs} input(s); inf for none."
        )
    return slew * np.ones(inputs) if np.isfinite(slew).any() else None


def all_combinations(levels: Sequence[Array]) -> Array:
    """One row for each choice of one level an input; the last input varies fastest."""
    return np.array(list(product(*levels)), dtype=float)


class ControlBox:
    """Controls between two bounds.

    It has the attributes `lower`, `upper` and `values`.

    Args:
        lower: one entry for each input, or one plain number for all. It may be infinite.
        upper: likewise.
        levels: how many evenly spaced values of each input a grid tries, in all combinations. Without it the
            solver chooses their number and places.
        max_slew: one number, or one for each input. The control changes by at most `max_slew * step` a step, and
            the controller needs the control before.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> hjb.ControlBox(-1, 1, levels=3).values.tolist()
        [[-1.0], [0.0], [1.0]]
    """

    def __init__(
        self, lower: Any, upper: Any, levels: int | Sequence[int] | None = None, *, max_slew: Any = None
    ) -> None:
        self.lower = as_vector(lower, "lower", unbounded=True)
        self.upper = as_vector(upper, "upper", unbounded=True)
        slews = [] if max_slew is None else [as_vector(max_slew, "max_slew", unbounded=True)]
        levels = np.asarray(levels).tolist() if isinstance(levels, np.ndarray) else levels
        width = max(map(len, (self.lower, self.upper, levels if isinstance(levels, Sequence) else [0], *slews)))
        self._for_each = (levels, max_slew) if width == 1 and np.isscalar(lower) and np.isscalar(upper) else None
        self.lower = self.lower.repeat(width) if np.isscalar(lower) else self.lower
        self.upper = self.upper.repeat(len(self.lower)) if np.isscalar(upper) else self.upper
        self.upper = as_vector(self.upper, "upper", len(self.lower), unbounded=True)
        inputs = len(self.lower)
        if inputs == 0 or np.any((self.lower > self.upper) | (self.lower == np.inf) | (self.upper == -np.inf)):
            raise InputError("the control set is empty. Give each input a lower bound that is at most its upper.")
        free = int(np.sum(self.lower < self.upper))
        if free > MOST_INPUTS:
            raise InputError(f"there are {free:,} inputs; the limit is {MOST_INPUTS}. Combine some, or fix them.")
        self.max_slew = None if max_slew is None else _checked_slew(max_slew, inputs)
        self.levels_given = levels is not None
        wanted: Any = {1: 21, 2: 7, 3: 5}.get(inputs, 3) if levels is None else levels
        counts = list(wanted) if isinstance(wanted, Sequence) else [wanted] * inputs
        if len(counts) != inputs:
            raise InputError(f"levels must be one number, or one for each of the {inputs} inputs.")
        self.counts = [
            1 if low == high else whole_number(count, "levels (both bounds are in the control set)", least=2)
            for count, low, high in zip(counts, self.lower, self.upper, strict=True)
        ]
        if self.levels_given:
            _require_few(math.prod(self.counts), f"{inputs} input(s) with these levels make")

    def for_inputs(self, count: int) -> "ControlBox":
        """With its bounds for each of so many inputs, if they were given as plain numbers."""
        if self._for_each is None or count == 1:
            return self
        return ControlBox(
            self.lower.repeat(count), self.upper.repeat(count), self._for_each[0], max_slew=self._for_each[1]
        )

    @cached_property
    def values(self) -> Array:
        """All combinations of the levels, one a row; none if they are too many, or if a bound is infinite."""
        if math.prod(self.counts) > MOST_CONTROLS or not np.isfinite([self.lower, self.upper]).all():
            return np.empty((0, len(self.lower)))
        return all_combinations([np.linspace(*axis) for axis in zip(self.lower, self.upper, self.counts, strict=True)])

    def nearest(self, controls: Array) -> Array:
        return np.minimum(np.maximum(controls, self.lower), self.upper)


class ControlList:
    """A finite set of controls. Nothing between them is used.

    It has the attributes `values`, `lower` and `upper`.

    Args:
        values: numbers for one input, or one control a row; 4,096 at most.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> hjb.ControlList([[0, 0], [1, 0], [0, 1]]).upper.tolist()  # two valves, never both open
        [1.0, 1.0]
    """

    max_slew: Array | None = None

    def __init__(self, values: Any) -> None:
        array = dense(real_array(values, "values"))
        if array.size == 0 or array.ndim > 2:
            raise InputError("the control set is empty or not a table. List at least one control in values.")
        self.values = array.reshape(-1, 1) if array.ndim < 2 else array
        _require_few(len(self.values), "values lists")
        self.lower, self.upper = self.values.min(axis=0), self.values.max(axis=0)

    def nearest(self, controls: Array) -> Array:
        """For one control, or for each row."""
        return self.values[((controls[..., None, :] - self.values) ** 2).sum(axis=-1).argmin(axis=-1)]


ControlSet: TypeAlias = ControlBox | ControlList
