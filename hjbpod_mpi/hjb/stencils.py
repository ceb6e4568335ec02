"""Nodes and interpolation stencils of any grid, through the compiled kernels where there are some."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..grids import Grid, TensorGrid
from . import kernels

BLOCK = 4096  # nodes handled at a time: NumPy's overhead is small, and the temporaries stay in cache


class Stencils:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.compiled: tuple[Array, Array, bool] | None = None
        if isinstance(grid, TensorGrid):
            axes = np.zeros((grid.dimension, max(grid.shape)))
            for row, axis in zip(axes, grid.axes, strict=True):
                row[: len(axis)] = axis
            uniform = all(np.ptp(np.diff(axis)) <= 1e-13 * np.abs(axis).max() for axis in grid.axes)
            self.compiled = axes, np.array(grid.shape, dtype=np.int64), uniform

    def nodes(self, part: slice) -> Array:
        """Coordinates of a range of nodes, one a column."""
        if self.compiled is None:
            return self.grid.nodes(np.arange(part.start, part.stop))
        points = np.empty((self.grid.dimension, part.stop - part.start))
        kernels.fill_nodes(part.start, self.compiled[1], self.compiled[0], points)
        return points

    def locate(self, points: Array, shift: Array | None = None) -> tuple[Array, Array]:
        """Vertices (increasing) and weights, one row for each column of `points + shift`."""
        shift = np.zeros(len(points)) if shift is None else shift
        if self.compiled is None:
            vertices, weights = self.grid.locate(points + shift[:, None])
            return np.ascontiguousarray(vertices), np.ascontiguousarray(weights)
        shape = points.shape[1], len(points) + 1
        vertices, weights = np.empty(shape, dtype=np.int64), np.empty(shape)
        kernels.fill_stencils(np.ascontiguousarray(points), shift, *self.compiled, vertices, weights)
        return vertices, weights


class CompiledGrid(TensorGrid):
    """For the many closed loops of a solve: a batch of points is located by the kernel."""

    @cached_property
    def _stencils(self) -> Stencils:
        return Stencils(self)

    def locate(self, points: Array) -> tuple[Array, Array]:
        return self._stencils.locate(points)


def with_kernels(grid: Grid) -> Grid:
    return CompiledGrid(grid.axes) if isinstance(grid, TensorGrid) else grid
