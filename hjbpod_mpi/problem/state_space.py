"""Coordinates for distributed states: an orthonormal basis that grows with what is seen."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..vectors import Layout

_ROUNDING = 1e-10  # of a vector's length: a smaller part of it counts as none
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class SpaceOptions:
    """The size of the basis.

    Attributes:
        entries: in all its modes together, so far as `modes` allows. It does not depend on the ranks, so that the law
            does not.
        modes: the least and the most room. A learnt model takes up to 48 combinations of them.
        least_width: of the coordinates. With fewer the learning would not reduce them.
        sampled_entries: of the state, at which a learnt model may have pointwise terms.
    """

    entries: float = 1e8
    modes: tuple[int, int] = (80, 160)
    least_width: int = 10
    sampled_entries: int = 3000


def room_for(size: int) -> int:
    """The most modes for states of this length."""
    options = SpaceOptions()
    return min(int(np.clip(options.entries / size, *options.modes)), size)


class StateSpace:
    """Collective. Modes are only ever added, so coordinates keep their meaning; those of later modes are 0.

    There are `width` coordinates. The last is kept for the length of what all modes miss.
    A state is given by this rank's entries, and a batch has one a row.
    """

    def __init__(self, layout: Layout, room: int) -> None:
        self.layout = layout
        self.room = room
        self.width = max(room + 1, SpaceOptions().least_width)
        self.count = 0
        self._modes = np.empty((room, len(layout.numbers)))  # a row takes memory only once it is written

    @property
    def modes(self) -> Array:
        """This rank's entries of each, one a row."""
        return self._modes[: self.count]

    def padded(self, leading: Array) -> Array:
        """Coordinates from those of the first modes, along the last axis."""
        return np.pad(leading, [(0, 0)] * (leading.ndim - 1) + [(0, self.width - leading.shape[-1])])

    def coordinates(self, states: Array) -> Array:
        """Of one state or of a batch, in one reduction."""
        return self.padded(self.layout.summed(states @ self.modes.T))

    def lifted(self, coordinates: Array) -> Array:
        """This rank's entries of the states with these coordinates."""
        return coordinates[..., : self.count] @ self.modes

    def append(self, mode: Array) -> None:
        """Add a vector that has length 1 and is orthogonal to the modes."""
        self._modes[self.count] = mode
        self.count += 1

    def include(self, state: Array) -> Array:
        """Add what the modes miss of a state, if there is room. Gives its coordinates."""
        missed = state - self.lifted(self.coordinates(state))
        missed -= self.lifted(self.coordinates(missed))  # one pass leaves a trace of the modes
        length = self.layout.norm(missed)
        whole = self.layout.norm(state)
        if length > _ROUNDING * whole and self.count < self.room:
            self.append(missed / length)
        coordinates = self.coordinates(state)
        return np.where(np.abs(coordinates) > _ROUNDING * whole, coordinates, 0.0)

    def entries_at(self, numbers: Array) -> Array:
        """A row for each of these places in the natural order, which gives that entry from the coordinates."""
        own = np.flatnonzero(np.isin(self.layout.numbers, numbers))
        rows = np.zeros((len(numbers), self.count))
        rows[np.searchsorted(numbers, self.layout.numbers[own])] = self.modes[:, own].T
        return self.padded(self.layout.summed(rows))

    def sampled_entries(self) -> Array:
        """As `entries_at`, for places that are spread evenly and follow no stride of a mesh."""
        size = self.layout.size
        count = SpaceOptions().sampled_entries
        places = np.arange(size) if size <= count else np.unique((np.arange(count) * _GOLDEN % 1 * size).astype(int))
        return self.entries_at(places)
