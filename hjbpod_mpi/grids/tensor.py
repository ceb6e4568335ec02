"""A box with its own nodes on each axis; cells are split into Kuhn's simplices."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from .._types import Array


class TensorGrid:
    """Nodes are numbered with the last axis fastest. A point outside is moved to the nearest point of the box."""

    def __init__(self, axes: Sequence[Array]) -> None:
        self.axes = [np.asarray(axis, dtype=float) for axis in axes]
        self.shape = tuple(len(axis) for axis in self.axes)
        self.dimension = len(self.shape)
        self.size = math.prod(self.shape)
        self.strides = [math.prod(self.shape[index + 1 :]) for index in range(self.dimension)]
        self.lower = np.array([axis[0] for axis in self.axes])
        self.upper = np.array([axis[-1] for axis in self.axes])
        slack = 1e-9 * (self.upper - self.lower)
        self.covered = np.array([self.lower - slack, self.upper + slack])  # the corners, with room for rounding
        self._axis_lists = [axis.tolist() for axis in self.axes]

    @property
    def diameter(self) -> float:
        """Of the largest simplex."""
        return math.hypot(*(np.diff(axis).max() for axis in self.axes))

    def nodes(self, indices: Array) -> Array:
        """Coordinates, one node a column."""
        places = np.unravel_index(indices, self.shape)
        return np.array([axis[place] for axis, place in zip(self.axes, places, strict=True)])

    def contains(self, points: Array) -> Array:
        return np.all((self.covered[0] <= points.T) & (self.covered[1] >= points.T), axis=-1)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Vertices (increasing) and weights, one row for each column of `points`."""
        corner = np.zeros(points.shape[1], dtype=np.int64)
        fractions = np.empty(points.shape[::-1])
        for index, (axis, stride) in enumerate(zip(self.axes, self.strides, strict=True)):
            cell = np.clip(np.searchsorted(axis, points[index], side="right") - 1, 0, len(axis) - 2)
            fractions[:, index] = np.clip((points[index] - axis[cell]) / (axis[cell + 1] - axis[cell]), 0, 1)
            corner += cell * stride
        order = np.argsort(-fractions, axis=1, kind="stable")
        vertices = np.cumsum(np.column_stack([corner, np.array(self.strides)[order]]), axis=1)
        return vertices, -np.diff(np.take_along_axis(fractions, order, axis=1), axis=1, prepend=1.0, append=0.0)

    def locate_one(self, point: Array) -> tuple[list[int], list[float]]:
        """`locate` for one point, in plain Python: NumPy's overhead would be ten times the work."""
        vertex = 0
        moves = []
        for coordinate, axis, stride in zip(point.tolist(), self._axis_lists, self.strides, strict=True):
            cell = bisect_right(axis, coordinate, 1, len(axis) - 1) - 1
            fraction = (coordinate - axis[cell]) / (axis[cell + 1] - axis[cell])
            moves.append((0.0 if fraction < 0 else 1.0 if fraction > 1 else fraction, stride))
            vertex += cell * stride
        vertices = [vertex]
        weights = []
        previous = 1.0
        for fraction, stride in sorted(moves, reverse=True):
            vertices.append(vertices[-1] + stride)
            weights.append(previous - fraction)
            previous = fraction
        return vertices, [*weights, previous]

    def part(self, block: Sequence[slice]) -> "TensorGrid":
        return TensorGrid([axis[part] for axis, part in zip(self.axes, block, strict=True)])

    def coarsened(self) -> "TensorGrid":
        """The same box and grading with about half the cells on each axis."""
        places = (np.linspace(0, count - 1, count // 2 + 1) for count in self.shape)
        axes = [np.interp(at, np.arange(len(axis)), axis) for at, axis in zip(places, self.axes, strict=True)]
        return TensorGrid(axes)

    def arrays(self) -> dict[str, Array]:
        return {"grid_shape": np.array(self.shape), "grid_axes": np.concatenate(self.axes)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "TensorGrid":
        grid = cls(np.split(arrays["grid_axes"], np.cumsum(arrays["grid_shape"])[:-1]))
        if any(len(axis) < 2 or not np.all(np.diff(axis) > 0) for axis in grid.axes):
            raise ValueError("an axis does not increase")
        return grid
