"""One rank's nodes, and where a scheme takes them."""

from collections.abc import Iterator

import numpy as np

from .._types import Array
from ..grids import Grid, TensorGrid
from ..runtime.rows import blocks
from . import kernels
from .partition import Partition, shape_of
from .schemes import Scheme, Transitions
from .stencils import BATCH, padded

_SAMPLED_NODES = 128  # random nodes that stand for the whole grid
_ALL = slice(None)


def cells_of(grid: TensorGrid, points: Array) -> Array:
    """On each axis, the first node that is not below each column."""
    return np.array([np.searchsorted(axis, row) for axis, row in zip(grid.axes, points, strict=True)])


def extent_of(next_states: Transitions) -> Array:
    """For each control, axis and side, the end of a box round them."""
    points, shifts = next_states.points, next_states.shifts
    return np.stack([points.min(axis=2) + shifts, points.max(axis=2) + shifts], axis=2)


def partition_for(scheme: Scheme, grid: Grid, ranks: int) -> Partition:
    if ranks == 1 or len(grid.shape) == 1 or not isinstance(grid, TensorGrid):
        return Partition(grid.shape, ranks, np.zeros(len(grid.shape)))
    nodes = grid.nodes(np.random.default_rng(0).integers(grid.size, size=_SAMPLED_NODES))
    points, _, shifts, _ = scheme.next_states(nodes)
    cells = np.array([cells_of(grid, layer) for layer in (nodes, *(points + shifts[:, :, None]))])
    return Partition(grid.shape, ranks, np.ptp(cells, axis=0).mean(axis=1))


class LocalNodes:
    """A rank's block and where the scheme takes it. Separable next states are small, so they can be kept."""

    def __init__(self, scheme: Scheme, grid: Grid, partition: Partition, rank: int, keep: bool = False) -> None:
        self.scheme = scheme
        self.grid = grid
        self.partition = partition
        self.block = partition.block(rank)
        self.owned = partition.owned(rank)
        self.shape, self.count = shape_of(self.block), self.owned.stop - self.owned.start
        self._axes = padded(grid.part(self.block).axes) if isinstance(grid, TensorGrid) and self.count else None
        self._kept: list[Transitions] | None = None
        if keep and scheme.separable is not None:
            self._kept = [self.next_states(part) for part in self.parts()]

    def parts(self) -> Iterator[slice]:
        return blocks(0, self.count, BATCH)

    def points(self, part: slice) -> Array:
        """Coordinates of a range of its nodes, one a column."""
        if self._axes is None:
            return self.grid.nodes(self.owned.start + np.arange(part.start, part.stop))
        points = np.empty((self.grid.dimension, part.stop - part.start))
        kernels.fill_nodes(part.start, *self._axes, points)
        return points

    def next_states(self, part: slice, controls: Array | slice = _ALL) -> Transitions:
        """From one of `parts`, under the controls with these numbers."""
        if self.scheme.separable is None:
            return self.scheme.move_layers(self.points(part), self.scheme.controls[controls, :, None])
        whole = self.scheme.next_states(self.points(part)) if self._kept is None else self._kept[part.start // BATCH]
        return whole._replace(shifts=whole.shifts[controls], control_costs=whole.control_costs[controls])

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array]:
        """Next states and costs for some rows of one part, each under its own control number."""
        if self._kept is None:
            applied = self.scheme.controls.T.take(controls, axis=1)
            return self.scheme.move(self.points(part).take(rows, axis=1), applied)
        kept = self.next_states(part)
        points = kept.points[0].take(rows, axis=1) + kept.shifts.T.take(controls, axis=1)
        return points, kept.costs[0].take(rows) + kept.control_costs.take(controls)
