"""The part of a tensor grid that one rank's steps reach, for sweeps without matrices."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array, Comm
from ..grids import Grid, TensorGrid
from ..runtime.collective import on_each
from . import kernels
from .halo import Halo
from .nodes import LocalNodes, cells_of, extent_of, partition_for
from .partition import Block, indices_in, shape_of
from .schemes import Scheme
from .stencils import Stencils

_SAMPLED_FROM = 1_000_000  # nodes; a smaller halo takes no memory to speak of
_SAMPLED_RANKS, _CLOSER_LOOKS = 64, 2
_FIRST_PAIRS, _MORE_PAIRS, _ALL_PAIRS_UP_TO = 10_000, 300_000, 20_000_000  # of node and control


def block_round(grid: TensorGrid, extent: Array) -> Block:
    """The cells that hold a box, with a margin for arrivals that rounding moves into the next one."""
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


def _is_read_whole(nodes: LocalNodes, window: Block) -> bool:
    """A few more planes cost less to receive than to sift."""
    return nodes.partition.in_order and math.prod(shape_of(window)) <= 2 * nodes.count


def reach_of(nodes: LocalNodes) -> tuple[Block, Array]:
    """A block that holds the rank's nodes and all that they read, and the places in it of the others' among those."""
    grid, own = nodes.grid, nodes.block
    assert isinstance(grid, TensorGrid)
    if nodes.count in (0, grid.size):
        return own if nodes.count else (slice(0, 2),) * grid.dimension, np.empty(0, np.int64)
    reached = [block_round(grid, extent_of(nodes.arrivals(part))) for part in nodes.parts()]
    window = _joined(own, *reached)
    marks = np.zeros(shape_of(window), bool)
    if _is_read_whole(nodes, window):
        marks[:] = True
    else:
        compiled = Stencils(grid.part(window)).compiled or ()
        for part, block in zip(nodes.parts(), reached, strict=True):
            if _joined(own, block) != own:
                points, _, shifts, _ = nodes.arrivals(part)
                kernels.mark_vertices(points, shifts, *compiled, marks.ravel())
    marks[_within(own, window)] = False
    return window, np.flatnonzero(marks)


class Window:
    """`values` are on `stencils.grid`, so that kernels can step to a neighbour by adding a stride.

    Only those that the rank reads are ever filled.
    """

    def __init__(self, nodes: LocalNodes, comm: Comm) -> None:
        assert isinstance(nodes.grid, TensorGrid)
        block, places = on_each(comm, lambda: reach_of(nodes))
        numbers = nodes.partition.numbers(indices_in(block, nodes.grid.shape, places))
        order = np.argsort(numbers, kind="stable")
        self.grid, self.halo = nodes.grid.part(block), Halo(nodes.owned, numbers[order], comm)
        self.stencils, self.values, self._slots = Stencils(self.grid), self.halo.window, None
        if nodes.count and not _is_read_whole(nodes, block):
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


def _sampled_share(nodes: LocalNodes, grid: TensorGrid, pairs: int) -> Share:
    """From how often sampled steps lead to the same nodes."""
    scheme, random = nodes.scheme, np.random.default_rng(0)
    count = min(pairs, len(scheme.controls) * nodes.count // 10 + 1)
    points = grid.nodes(indices_in(nodes.block, grid.shape, np.sort(random.integers(nodes.count, size=count))))
    arrivals = scheme.move(points, random.choice(scheme.controls, count).T)[0]
    window = _joined(nodes.block, block_round(grid, np.column_stack([arrivals.min(axis=1), arrivals.max(axis=1)])))
    if _is_read_whole(nodes, window):
        return Share(nodes.count, math.prod(shape_of(window)) - nodes.count)
    vertices, hits = np.unique(Stencils(grid.part(window)).locate(arrivals)[0], return_counts=True)
    places, size = np.unravel_index(vertices, shape_of(window)), math.prod(shape_of(window))
    outside = [
        (at < part.start) | (at >= part.stop) for at, part in zip(places, _within(nodes.block, window), strict=True)
    ]
    hits = hits[np.any(outside, axis=0)]
    once, twice = np.sum(hits == 1), np.sum(hits == 2)
    missed = once * (once - 1) / (2 * twice + 2)  # Chao's estimate, which errs low
    return Share(nodes.count, int(min(len(hits) + missed, size - nodes.count)), size)


def _closer_share(nodes: LocalNodes, grid: TensorGrid, rough: Share) -> Share:
    scheme = nodes.scheme
    if not rough.window:
        return rough
    if not (scheme.compiled or scheme.separable) or nodes.count * len(scheme.controls) > _ALL_PAIRS_UP_TO:
        return _sampled_share(nodes, grid, _MORE_PAIRS)
    window, places = reach_of(nodes)
    return Share(nodes.count, len(places), math.prod(shape_of(window)))


def share_estimate(scheme: Scheme, grid: Grid, ranks: int) -> Share:
    """From a few steps of many ranks, and then from many steps of those that read most."""
    if ranks == 1 or not isinstance(grid, TensorGrid) or grid.size < _SAMPLED_FROM:
        return Share(-(-grid.size // ranks))
    partition, chosen = partition_for(scheme, grid, ranks), np.random.default_rng(0).permutation(ranks)[:_SAMPLED_RANKS]
    sampled = (LocalNodes(scheme, grid, partition, rank) for rank in chosen)
    rough = {nodes: _sampled_share(nodes, grid, _FIRST_PAIRS) for nodes in sampled if nodes.count}
    heaviest = sorted(rough, key=lambda nodes: rough[nodes].halo)[-_CLOSER_LOOKS:]
    shares = [_closer_share(nodes, grid, rough[nodes]) for nodes in heaviest]
    return Share(*np.max([Share(partition.largest), *shares], axis=0).tolist())
