"""Call and differentiate a user's function of state and control."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError

_ENTRIES_A_CALL = 500_000


class ColumnFunction:
    """Evaluates `function(y, u)` for one pair of vectors or for matching columns.

    Columns go through in one call if a trial shows that this gives what column-by-column calls give.
    """

    def __init__(self, function: Callable[[Array, Array], Any], name: str, shape: tuple[int, ...]) -> None:
        if not callable(function):
            raise InputError(f"{name} must be a function of (y, u), not {function!r:.60}.")
        self._function, self._name, self._shape = function, name, shape
        self._takes_columns: bool | None = None

    def __call__(self, states: Array, controls: Array) -> Array:
        if states.ndim == 1:
            return self._single(states, controls)
        if self.takes_columns(states[:, 0], controls[:, 0]):
            return np.array(self._function(states, controls), dtype=float)
        return self._one_by_one(states, controls)

    def _single(self, state: Array, control: Array) -> Array:
        value = np.asarray(self._function(state, control))
        if value.dtype.kind not in "biuf" or value.size != (self._shape or (1,))[0]:
            wanted = f"{self._shape[0]} real numbers" if self._shape else "one real number"
            raise InputError(f"{self._name} must return {wanted}, but returned {value.dtype} of shape {value.shape}.")
        return value.astype(float).reshape(self._shape)  # a copy, in case the function reuses its buffer

    def _one_by_one(self, states: Array, controls: Array) -> Array:
        return np.array([self._single(*pair) for pair in zip(states.T.copy(), controls.T.copy(), strict=True)]).T

    def takes_columns(self, state: Array, control: Array) -> bool:
        if self._takes_columns is None:
            # A count unlike both sizes exposes broadcasting along the wrong axis.
            count = next(k for k in (3, 5, 7) if k not in (len(state), len(control)))
            random = np.random.default_rng(0)
            states, controls = (
                vector[:, None] + 0.1 * (np.abs(vector).max() or 1.0) * random.random((len(vector), count))
                for vector in (state, control)
            )
            with np.errstate(all="ignore"):
                expected = self._one_by_one(states, controls)
                try:
                    together = np.asarray(self._function(states, controls), dtype=float)
                    self._takes_columns = together.shape == expected.shape and bool(
                        np.abs(together - expected).max() <= 1e-10 * np.abs(expected).max()
                    )
                except Exception:  # it was written for single vectors
                    self._takes_columns = False
        return self._takes_columns


def column_jacobians(function: Callable[[Array, Array], Array], states: Array, controls: Array) -> tuple[Array, Array]:
    """Central-difference derivatives in state and control. The first axis is the column, the last the variable."""
    size, points = len(states), np.vstack([states, controls])
    width, count = points.shape
    steps = np.vstack([np.tile(1e-5 * np.abs(v).max(axis=0).clip(1e-2), (len(v), 1)) for v in (states, controls)])
    signs, slopes = np.hstack([np.eye(width), -np.eye(width)])[:, None], []
    for part in np.array_split(np.arange(count), min(count, 1 + count * width**2 // _ENTRIES_A_CALL)):
        nudged = (points[:, part, None] + signs * steps[:, part, None]).reshape(width, -1)
        values = function(nudged[:size], nudged[size:])
        values = values.reshape(*values.shape[:-1], len(part), 2, width)
        slopes.append(np.moveaxis((values[..., 0, :] - values[..., 1, :]) / (2 * steps[:, part].T), -2, 0))
    whole = np.concatenate(slopes)
    return whole[..., :size], whole[..., size:]


def difference_jacobians(
    function: Callable[[Array, Array], Array], state: Array, control: Array
) -> tuple[Array, Array]:
    by_state, by_control = column_jacobians(function, state[:, None], control[:, None])
    return by_state[0], by_control[0]


def like(vector: Array, states: Array) -> Array:
    """`vector` shaped to add to one state or to columns of states."""
    return vector if states.ndim == 1 else vector[:, None]
