"""The stage that takes a distributed plant's state to the coordinates of its POD."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .stage import Feedback, Signals, Stage


def with_the_missed_length(sums: Array, width: int) -> Array:
    """All `width` coordinates, from a state's products with the modes and then with itself."""
    along, square = sums[..., :-1], sums[..., -1]
    coordinates = np.zeros((*square.shape, width))
    coordinates[..., : along.shape[-1]] = along
    coordinates[..., -1] = np.sqrt(np.maximum(square - (along**2).sum(axis=-1), 0))
    return coordinates


def products(states: Array, modes: Array) -> Array:
    """Of each state with the modes and with itself. Those of the ranks' own entries add up to the whole."""
    return np.concatenate([states @ modes.T, (states**2).sum(axis=-1, keepdims=True)], axis=-1)


@dataclass(frozen=True, eq=False)
class Compression(Stage):
    """Passes on `width` numbers: a state's coordinates, zeros, and last the length of what the modes miss.

    `modes` are orthonormal rows, in the natural order. `split` is that of a `Layout`.
    """

    prefix = "compression_"

    modes: Array
    width: Array
    split: Array

    def size(self, inner: Feedback) -> int:
        return self.modes.shape[1]

    def inner_states(self, states: Array, signals: Signals) -> Array:
        return with_the_missed_length(products(states, self.modes), int(self.width))

    def lifted(self, coordinates: Array) -> Array:
        """The whole states."""
        return coordinates[..., : len(self.modes)] @ self.modes
