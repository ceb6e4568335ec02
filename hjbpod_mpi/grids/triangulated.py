"""Scattered nodes, triangulated as they fall."""

from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError

_MOST_NODES = {1: 1_000_000, 2: 500_000, 3: 200_000, 4: 30_000, 5: 5_000, 6: 1_500}


class TriangulatedGrid:
    """Simplices that fill the convex hull of `points` (one a row).

    `facets` holds the hull as rows `(normal, offset)`. A point outside is drawn towards the centroid until
    it meets the hull. `finder` is a faster search than trying every simplex, which needs NumPy alone.
    """

    def __init__(self, points: Array, simplices: Array, facets: Array, finder: Any = None) -> None:
        self.points = points
        self.simplices = simplices
        self.facets = facets
        self._finder = finder
        self.size, self.dimension = points.shape
        self.shape = (self.size,)
        self.lower = points.min(axis=0)
        self.upper = points.max(axis=0)
        self._centroid = points.mean(axis=0)
        self._origins = points[simplices[:, 0]]
        edges = (points[simplices[:, 1:]] - self._origins[:, None]).transpose(0, 2, 1)
        # Points on a common sphere, as in a lattice, give flat simplices, which hold no point.
        self._solid = np.linalg.cond(edges / (self.upper - self.lower)[:, None]) < 1e12
        self._inverses = np.zeros_like(edges)
        self._inverses[self._solid] = np.linalg.inv(edges[self._solid])

    @property
    def diameter(self) -> float:
        corners = self.points[self.simplices[self._solid]]
        return max(float(np.linalg.norm(corners - corners[:, [k]], axis=2).max()) for k in range(self.dimension))

    def nodes(self, indices: Array) -> Array:
        return np.ascontiguousarray(self.points[indices].T)

    def _reach(self, points: Array) -> Array:
        """Distance from the centroid as a share of the hull's in that direction."""
        normals = self.facets[:, :-1]
        scaled = normals / -(normals @ self._centroid + self.facets[:, -1])[:, None]
        offsets = np.atleast_2d(points.T - self._centroid)
        parts = np.array_split(offsets, 1 + len(offsets) * len(scaled) // 2_000_000)
        return np.concatenate([(part @ scaled.T).max(axis=1) for part in parts]).reshape(points.shape[1:])

    def contains(self, points: Array) -> Array:
        return self._reach(points) <= 1 + 1e-9

    def _barycentric(self, simplices: Any, points: Array) -> Array:
        rest = np.einsum("kij,kj->ki", self._inverses[simplices], points - self._origins[simplices])
        return np.column_stack([1 - rest.sum(axis=1), rest])

    def _search_all(self, point: Array) -> int:
        return int(np.where(self._solid, self._barycentric(slice(None), point).min(axis=1), -np.inf).argmax())

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Vertices (increasing) and weights, one row for each column of `points`."""
        shrinking = np.maximum(self._reach(points) * (1 + 1e-11), 1)
        inside = self._centroid + (points.T - self._centroid) / shrinking[:, None]
        found = np.full(len(inside), -1) if self._finder is None else self._finder(inside)
        missed = (found < 0) | ~self._solid[found]
        found[missed] = [self._search_all(point) for point in inside[missed]]
        weights = self._barycentric(found, inside).clip(0)
        return self.simplices[found], weights / weights.sum(axis=1, keepdims=True)

    def locate_one(self, point: Array) -> tuple[Array, Array]:
        vertices, weights = self.locate(point[:, None])
        return vertices[0], weights[0]

    def arrays(self) -> dict[str, Array]:
        return {"grid_points": self.points, "grid_simplices": self.simplices, "grid_facets": self.facets}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "TriangulatedGrid":
        return cls(arrays["grid_points"], arrays["grid_simplices"], arrays["grid_facets"])


def _distinct(points: Array) -> Array:
    """One of each group of points that coincide to a millionth of the cloud's width."""
    from scipy.spatial import cKDTree

    pairs = cKDTree(points / np.ptp(points, axis=0)).query_pairs(1e-6, output_type="ndarray")
    return np.delete(points, pairs[:, 1], axis=0)


def triangulate(points: Array) -> TriangulatedGrid:
    """The Delaunay triangulation of `points` (one a row), with coinciding ones merged."""
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    count, dimension = points.shape
    if count > _MOST_NODES.get(dimension, 0):
        raise InputError(
            f"{count:,} vertices in {dimension} dimensions are too many to triangulate; the limit there is "
            f"{_MOST_NODES.get(dimension, 0):,}. Use fewer vertices or modes, or the paper scheme."
        )
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    spanned = int(np.sum(spread > 1e-9 * max(spread[0], np.abs(points).max())))
    if spanned < dimension:
        raise InputError(
            f"the projected vertices are degenerate: they span {spanned} of {dimension} dimensions. "
            "Use fewer modes, or add vertices."
        )
    points = _distinct(points)
    # Neighbours in space get neighbouring numbers, which keeps the ranks' halos thin.
    points = points[np.argsort(points[:, 0], kind="stable")]
    if dimension == 1:
        line = points[:, 0]
        segments = np.column_stack([np.arange(len(line) - 1), np.arange(1, len(line))])
        ends = np.array([[-1.0, line[0]], [1.0, -line[-1]]])
        return TriangulatedGrid(points, segments, ends, lambda found: np.searchsorted(line[1:-1], found[:, 0]))
    try:
        mesh, hull = Delaunay(points), ConvexHull(points)
    except QhullError as error:
        raise InputError(
            f"the projected vertices are too nearly degenerate to triangulate ({str(error).splitlines()[0]}). "
            "Use fewer modes, or add vertices."
        ) from None
    return TriangulatedGrid(points, np.sort(mesh.simplices, axis=1).astype(np.int64), hull.equations, mesh.find_simplex)
