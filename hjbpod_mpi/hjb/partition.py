"""Share a grid's nodes out in blocks, one a rank.

A node has its index in the grid's own order, and its number in PETSc's, which runs through one block after another.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._types import Array, Comm
from ..runtime.compiled import kernel
from ..runtime.rows import row_range

Block: TypeAlias = tuple[slice, ...]  # a range of nodes on each axis

_THIN = 0.3  # of a slab's thickness
_PRICE_OF_WAITING = 3.0  # unequal work, against an equal share of values to exchange


def shape_of(block: Block) -> tuple[int, ...]:
    return tuple(int(part.stop - part.start) for part in block)


def _cut_to(block: Block, planes: slice) -> Block:
    """Its part in those planes, counted from the first of them."""
    ends = np.clip([block[0].start, block[0].stop], planes.start, planes.stop) - planes.start
    return slice(*ends.tolist()), *block[1:]


def indices_in(block: Block, shape: Sequence[int], places: Array | None = None) -> Array:
    """The grid's indices of a block's nodes: of all, or of those at `places` in the block's own order."""
    if places is None:
        return np.ravel_multi_index(np.ix_(*(np.arange(part.start, part.stop) for part in block)), shape).ravel()
    within = np.unravel_index(places, shape_of(block))
    return np.ravel_multi_index([index + part.start for index, part in zip(within, block, strict=True)], shape)


@kernel("void(i8[::1], i8[::1], i8[:, ::1], i8[:, :, ::1], i8[::1], i8[::1])")
def _fill_numbers(indices: Array, shape: Array, cuts: Array, corners: Array, starts: Array, numbers: Array) -> None:
    place = np.empty(len(shape), np.int64)
    for i in range(len(indices)):
        rest = indices[i]
        for a in range(len(shape) - 1, -1, -1):
            rest, place[a] = divmod(rest, shape[a])
        rank = 0
        stop = len(corners)
        while stop - rank > 1:
            middle = (rank + stop) // 2
            rank, stop = (rank, middle) if place[cuts[middle, 0]] < cuts[middle, 1] else (middle, stop)
        number = 0
        for a in range(len(shape)):
            number = number * (corners[rank, 1, a] - corners[rank, 0, a]) + place[a] - corners[rank, 0, a]
        numbers[i] = starts[rank] + number


class Partition:
    """Halves the ranks and their block again and again, each time across the axis that steps cross least.

    `spreads` are how many cells a node's steps usually span along each axis. Slabs across the first axis are kept
    while their halo is thin, since they are `in_order`: numbers and indices agree.
    """

    def __init__(self, shape: Sequence[int], ranks: int, spreads: Array) -> None:
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self._spreads = spreads + 1
        self._corners = np.empty((ranks, 2, len(shape)), np.int64)
        self._cuts = np.zeros((ranks, 2), np.int64)
        self._in_slabs = self._spreads[0] * ranks <= _THIN * shape[0]
        self._halve(0, ranks, np.array([[0] * len(shape), shape]))
        self._starts = np.append(0, np.cumsum(np.diff(self._corners, axis=1).prod(axis=2)))
        self.in_order = not self._cuts[:, 0].any()

    def _halve(self, rank: int, stop: int, corners: Array) -> None:
        if stop - rank == 1:
            self._corners[rank] = corners
            return
        middle = (rank + stop) // 2
        extents = corners[1] - corners[0]
        fair = extents * (middle - rank) / (stop - rank)
        prices = (self._spreads + 2 * _PRICE_OF_WAITING * np.abs(np.rint(fair) - fair)) / np.maximum(extents, 1)
        axis = 0 if self._in_slabs else int(np.where(extents > 1, prices, np.inf).argmin())
        first, second = corners.copy(), corners.copy()
        first[1, axis] = second[0, axis] = corners[0, axis] + round(fair[axis])
        self._cuts[middle] = axis, second[0, axis]
        self._halve(rank, middle, first)
        self._halve(middle, stop, second)

    def block(self, rank: int) -> Block:
        return tuple(map(slice, *self._corners[rank].tolist()))

    def owned(self, rank: int) -> slice:
        """Its numbers."""
        return slice(*self._starts[rank : rank + 2].tolist())

    @property
    def largest(self) -> int:
        """The most nodes that a rank has."""
        return int(np.diff(self._starts).max())

    def numbers(self, indices: Array) -> Array:
        if self.in_order:
            return indices
        numbers = np.empty(indices.shape, np.int64)
        _fill_numbers(indices.ravel(), np.array(self.shape), self._cuts, self._corners, self._starts, numbers.ravel())
        return numbers

    def in_grid_order(self, own: Array, comm: Comm) -> Array:
        """Collective. A field on the blocks, which may have columns, as one on slabs that follow one another."""
        if self.in_order:
            return own
        if own.ndim > 1:
            return np.column_stack([self.in_grid_order(column, comm) for column in own.T])
        slabs = [row_range(self.shape[0], rank, comm.size) for rank in range(comm.size)]
        sent = [math.prod(shape_of(_cut_to(self.block(comm.rank), slab))) for slab in slabs]
        pieces = [_cut_to(self.block(rank), slabs[comm.rank]) for rank in range(comm.size)]
        counts = [math.prod(shape_of(piece)) for piece in pieces]
        received = np.empty(sum(counts))
        slab = np.empty((*shape_of((slabs[comm.rank],)), *self.shape[1:]))
        comm.Alltoallv([np.ascontiguousarray(own), sent], [received, counts])
        for piece, values in zip(pieces, np.split(received, np.cumsum(counts)[:-1]), strict=True):
            slab[piece] = values.reshape(shape_of(piece))
        return slab.ravel()
