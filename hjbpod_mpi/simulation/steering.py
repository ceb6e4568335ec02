"""Laws that are affine in the state at each step. Compiled code can follow those without calling back."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Affine:
    """For run `i` at step `k`: `controls[k, i] + gains[k, j] @ (projector @ y - references[k, j])`, clipped.

    `j` is `chosen[i]`. An axis of length 1 serves all steps or runs, and an empty projector is the identity.
    """

    controls: Array
    gains: Array
    references: Array
    chosen: Array
    projector: Array
    lower: Array
    upper: Array

    def __call__(self, index: int, states: Array) -> Array:
        """For one state, or for each row."""
        step, which = min(index, len(self.gains) - 1), self.chosen if states.ndim > 1 else self.chosen[0]
        deviations = (states @ self.projector.T if self.projector.size else states) - self.references[step, which]
        held = self.controls[min(index, len(self.controls) - 1), slice(None) if states.ndim > 1 else 0]
        steered = held + (self.gains[step, which] @ deviations[..., None])[..., 0]
        return np.minimum(np.maximum(steered, self.lower), self.upper)


def clipped_gain(gain: Array, offset: Array, lower: Array, upper: Array) -> Affine:
    """`offset - gain @ y`."""
    origin = np.zeros((1, 1, gain.shape[1]))
    return Affine(offset[None, None], -gain[None, None], origin, np.zeros(1, np.int64), np.empty((0, 0)), lower, upper)


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """One control throughout, or one row a step."""

    controls: Array

    def __call__(self, index: int, _: Array) -> Array:
        return self.controls if self.controls.ndim == 1 else self.controls[index]

    def as_affine(self, size: int) -> Affine:
        rows, free = np.atleast_2d(self.controls), np.full(self.controls.shape[-1], np.inf)
        return replace(clipped_gain(np.zeros((len(free), size)), rows[0], -free, free), controls=rows[:, None])
