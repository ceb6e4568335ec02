"""Interpolation stencils of any grid, through the compiled kernels where there are some."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..grids import Grid, TensorGrid
from . import kernels

BATCH = 4096  # nodes handled at a time: NumPy's overhead is small, and the temporaries stay in cache


def padded(axes: Sequence[Array]) -> tuple[Array, Array]:
    """As the kernels take them: a row each, and their lengths."""
    shape = np.array([len(axis) for axis in axes], dtype=np.int64)
    return np.array([np.pad(axis, (0, shape.max() - len(axis))) for axis in axes]), shape


class Stencils:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.compiled: tuple[Array, Array, bool] | None = None
        if isinstance(grid, TensorGrid):
            uniform = all(np.ptp(np.diff(axis)) <= 1e-13 * np.abs(axis).max() for axis in grid.axes)
            self.compiled = *padded(grid.axes), uniform

    def locate(self, points: Array, shift: Array | None = None) -> tuple[Array, Array]:
        """Vertices (increasing) and weights, one row for each column of `points + shift`."""
        shift = np.zeros(len(points)) if shift is None else shift
        if self.compiled is None:
            vertices, weights = self.grid.locate(points + shift[:, None])
            return np.ascontiguousarray(vertices), np.ascontiguousarray(weights)
        shape = points.shape[1], len(points) + 1
        vertices = np.empty(shape, dtype=np.int64)
        weights = np.empty(shape)
        kernels.fill_stencils(np.ascontiguousarray(points), shift, *self.compiled, vertices, weights)
        return vertices, weights
