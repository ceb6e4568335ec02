"""Call and differentiate a user's function of state and control."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError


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


def difference_jacobians(
    function: Callable[[Array, Array], Array], state: Array, control: Array
) -> tuple[Array, Array]:
    """Central-difference derivatives with respect to state and control; the last axis is the variable."""
    size = len(state)
    steps = np.concatenate([np.full(len(v), 1e-5 * max(np.abs(v).max(), 1e-2)) for v in (state, control)])
    points = np.concatenate([state, control])[:, None] + np.hstack([np.diag(steps), -np.diag(steps)])
    values = function(points[:size], points[size:])
    slopes = (values[..., : len(steps)] - values[..., len(steps) :]) / (2 * steps)
    return slopes[..., :size], slopes[..., size:]


def like(vector: Array, states: Array) -> Array:
    """`vector` shaped to add to one state or to columns of states."""
    return vector if states.ndim == 1 else vector[:, None]
