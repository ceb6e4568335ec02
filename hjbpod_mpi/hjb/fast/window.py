"""The part of a tensor grid that one rank's steps reach, for sweeps without matrices."""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array, Comm
from ...grids import Grid, TensorGrid
from ...runtime.collective import on_each
from .. import kernels
from ..halo import Halo
from ..nodes import LocalNodes, cells_of, extent_of, partition_for
from ..partition import Block, indices_in, shape_of
from ..schemes import Scheme
from ..stencils import Stencils

_SAMPLED_FROM = 1_000_000  # nodes; a smaller halo takes no memory to speak of
_SAMPLED_RANKS = 256  # whose halos are estimated
_CLOSER_LOOKS = 8  # the ranks with the largest halos, which are estimated again
_FIRST_PAIRS = 10_000  # of node and control, sampled for the first estimate
_MORE_PAIRS = 300_000  # sampled for the second
_ALL_PAIRS_UP_TO = 20_000_000  # so many are all counted


def block_round(grid: TensorGrid, extent: Array) -> Block:
    """The cells that hold a box, with a margin for next states that rounding moves into the next one."""
    return tuple(
        slice(max(min(low, count - 1) - 2, 0), min(high + 2, count))
        for (low, high), count in zip(cells_of(grid, extent).tolist(), grid.shape, strict=True)
    )


def _joined(*blocks: Block) -> Block:
    return tuple(
        slice(min(part.start for part in parts), max(part.stop for part in parts))
        for parts in zip(*blocks, strict=True)
    )


def _within(block: Block, outer: Block) -> Block:
    return tuple(slice(part.start - out.start, part.stop - out.start) for part, out in zip(block, outer, strict=True))


def _is_outside(block: Block, window: Block, places: Array) -> Array:
    pairs = zip(np.unravel_index(places, shape_of(window)), _within(block, window), strict=True)
    return np.any([(at < part.start) | (at >= part.stop) for at, part in pairs], axis=0)


def reach_of(nodes: LocalNodes) -> tuple[Block, Array]:
    """A block that holds the rank's nodes and all that they read, and the places in it of the others' among those."""
    grid, own = nodes.grid, nodes.block
    assert isinstance(grid, TensorGrid)
    if nodes.count in (0, grid.size):
        return own if nodes.count else (slice(0, 2),) * grid.dimension, np.empty(0, np.int64)
    sides = list(zip(grid.axes, own, strict=True))
    lower = [axis[part.start] if part.start else -np.inf for axis, part in sides]
    upper = [axis[part.stop - 1] if part.stop < len(axis) else np.inf for axis, part in sides]
    boxes, leaving = [], []
    for part in nodes.parts():
        extents = extent_of(nodes.next_states(part))
        boxes.append(block_round(grid, np.column_stack([extents[:, :, 0].min(axis=0), extents[:, :, 1].max(axis=0)])))
        leaving.append(np.flatnonzero(np.any((extents[:, :, 0] < lower) | (extents[:, :, 1] > upper), axis=1)))
    window = _joined(own, *boxes)
    marks = np.zeros(shape_of(window), bool)
    compiled = Stencils(grid.part(window)).compiled or ()
    for part, controls in zip(nodes.parts(), leaving, strict=True):
        if controls.size:
            points, _, shifts, _ = nodes.next_states(part, controls)
            kernels.mark_vertices(points, shifts, *compiled, marks.ravel())
    places = np.flatnonzero(marks)
    return window, places[_is_outside(own, window, places)]


class Window:
    """`values` are on `stencils.grid`, so that kernels can step to a neighbour by adding a stride.

    Only those that the rank reads are ever filled.
    """

    def __init__(self, nodes: LocalNodes, comm: Comm) -> None:
        assert isinstance(nodes.grid, TensorGrid)
        block, places = on_each(comm, lambda: reach_of(nodes))
        numbers = nodes.partition.numbers(indices_in(block, nodes.grid.shape, places))
        order = np.argsort(numbers, kind="stable")
        self.grid = nodes.grid.part(block)
        self._slots = None
        first = block[0].start * self.grid.strides[0]
        is_slab = nodes.partition.in_order and nodes.count > 0
        self.halo = Halo(nodes.owned, numbers[order], comm, slice(first, first + self.grid.size) if is_slab else None)
        self.stencils, self.values = Stencils(self.grid), self.halo.window
        if nodes.count and not is_slab:
            own = indices_in(_within(nodes.block, block), self.grid.shape)
            self._places = np.insert(places[order], self.halo.offset, own)
            self.values, self._slots = np.zeros(self.grid.size), np.zeros(self.grid.size, np.uint32)
            self._slots[self._places] = np.arange(len(self._places))

    def exchange(self) -> None:
        self.halo.exchange()
        if self._slots is not None:
            self.values[self._places] = self.halo.window

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Slots in the halo and weights, one row for each column of `points`."""
        vertices, weights = self.stencils.locate(points)
        return vertices if self._slots is None else self._slots[vertices].astype(np.int64), weights


class Share(NamedTuple):
    """The most that a rank has of own nodes, of others' that it reads, and of nodes in a window beside its halo."""

    nodes: int
    halo: int = 0
    window: int = 0

    @classmethod
    def even(cls, nodes: int, ranks: int) -> "Share":
        return cls(-(-nodes // ranks))


def _sampled_share(nodes: LocalNodes, grid: TensorGrid, pairs: int) -> Share:
    """From how often sampled steps lead to the same nodes."""
    scheme = nodes.scheme
    random = np.random.default_rng(0)
    count = min(pairs, len(scheme.controls) * nodes.count // 10 + 1)
    points = grid.nodes(indices_in(nodes.block, grid.shape, np.sort(random.integers(nodes.count, size=count))))
    next_states = scheme.move(points, random.choice(scheme.controls, count).T)[0]
    window = _joined(
        nodes.block, block_round(grid, np.column_stack([next_states.min(axis=1), next_states.max(axis=1)]))
    )
    vertices, hits = np.unique(Stencils(grid.part(window)).locate(next_states)[0], return_counts=True)
    hits = hits[_is_outside(nodes.block, window, vertices)]
    size = math.prod(shape_of(window))
    once, twice = np.sum(hits == 1), np.sum(hits == 2)
    missed = once * (once - 1) / (2 * twice + 2)  # Chao's estimate, which errs low
    return Share(nodes.count, int(min(len(hits) + missed, size - nodes.count)), size)


def _closer_share(nodes: LocalNodes, grid: TensorGrid) -> Share:
    scheme = nodes.scheme
    is_fast = scheme.compiled or scheme.separable
    if nodes.partition.in_order or not is_fast or nodes.count * len(scheme.controls) > _ALL_PAIRS_UP_TO:
        return _sampled_share(nodes, grid, _MORE_PAIRS)
    window, places = reach_of(nodes)
    return Share(nodes.count, len(places), math.prod(shape_of(window)))


def share_estimate(scheme: Scheme, grid: Grid, ranks: int) -> Share:
    """From a few steps of many ranks, and then from many steps of those that read most."""
    if ranks == 1 or not isinstance(grid, TensorGrid) or grid.size < _SAMPLED_FROM:
        return Share.even(grid.size, ranks)
    partition = partition_for(scheme, grid, ranks)
    chosen = np.random.default_rng(0).permutation(ranks)[:_SAMPLED_RANKS]
    sampled = (LocalNodes(scheme, grid, partition, rank) for rank in chosen)
    rough = {nodes: _sampled_share(nodes, grid, _FIRST_PAIRS) for nodes in sampled if nodes.count}
    heaviest = sorted(rough, key=lambda nodes: rough[nodes].halo)[-_CLOSER_LOOKS:]
    shares = [_closer_share(nodes, grid) for nodes in heaviest]
    _, halo, window = np.max(shares, axis=0).tolist()
    return Share(partition.largest, halo, 0 if partition.in_order else window)
