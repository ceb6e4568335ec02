"""One rank's nodes, and where a scheme takes them."""

from collections.abc import Iterator

import numpy as np

from .._types import Array
from ..grids import Grid, TensorGrid
from ..runtime.rows import blocks, row_range
from .halo import ForeignNodes
from .schemes import Arrivals, Scheme
from .stencils import BLOCK, Stencils

_SAMPLED_FROM = 1_000_000  # nodes; a smaller halo takes no memory to speak of
_SAMPLED_RANKS, _SAMPLED_PAIRS = 7, 150_000


class LocalNodes:
    """A range of nodes and where the scheme takes them. Separable arrivals are small, so they are kept."""

    def __init__(self, scheme: Scheme, grid: Grid, owned: slice, keep: bool) -> None:
        self.scheme, self.stencils, self.owned = scheme, Stencils(grid), owned
        self.count = owned.stop - owned.start
        self._kept: list[Arrivals] | None = None
        if keep and scheme.separable is not None:
            self._kept = [arrivals for _, arrivals in self]

    def parts(self) -> Iterator[slice]:
        return blocks(0, self.count, BLOCK)

    def points(self, part: slice) -> Array:
        return self.stencils.nodes(slice(self.owned.start + part.start, self.owned.start + part.stop))

    def __iter__(self) -> Iterator[tuple[slice, Arrivals]]:
        for index, part in enumerate(self.parts()):
            yield part, self.scheme.arrivals(self.points(part)) if self._kept is None else self._kept[index]

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Vertices, weights and costs for some rows of one part, each under its own control number."""
        if self._kept is None:
            points, costs = self.scheme.move(
                self.points(part).take(rows, axis=1), self.scheme.controls.T.take(controls, axis=1)
            )
        else:
            kept = self._kept[part.start // BLOCK]
            points = kept.points[0].take(rows, axis=1) + kept.shifts.T.take(controls, axis=1)
            costs = kept.costs[0].take(rows) + kept.fees.take(controls)
        return *self.stencils.locate(points), costs

    def foreign(self) -> Array:
        """The other ranks' nodes that some control leads to; for tensor grids."""
        grid, found = self.stencils.grid, ForeignNodes(self.owned)
        if self.count == grid.size or not isinstance(grid, TensorGrid):
            return found.indices()
        for _, (points, _, shifts, _) in self:
            first_axis = points[:, 0].min() + shifts[:, 0].min(), points[:, 0].max() + shifts[:, 0].max()
            below, above = np.searchsorted(grid.axes[0], first_axis) + [-2, 2]
            if (
                max(below, 0) * grid.strides[0] < self.owned.start
                or min(above * grid.strides[0], grid.size) > self.owned.stop
            ):
                for control, shift in enumerate(shifts):
                    found.add(self.stencils.locate(points[min(control, len(points) - 1)], shift)[0])
        return found.indices()


def halo_estimate(scheme: Scheme, grid: Grid, ranks: int) -> int:
    """The most values that a rank reads from others, from how often sampled steps lead to the same ones."""
    if ranks == 1 or not isinstance(grid, TensorGrid) or grid.size < _SAMPLED_FROM:
        return 0
    random, stencils, largest = np.random.default_rng(0), Stencils(grid), 0.0
    count = min(_SAMPLED_PAIRS, grid.size // _SAMPLED_RANKS // 10)
    for rank in np.unique(np.linspace(0, ranks - 1, _SAMPLED_RANKS).astype(int)):
        owned = row_range(grid.size, rank, ranks)
        points = grid.nodes(np.sort(random.integers(owned.start, owned.stop, count)))
        vertices = stencils.locate(scheme.move(points, random.choice(scheme.controls, count).T)[0])[0]
        hits = np.unique(vertices[(vertices < owned.start) | (vertices >= owned.stop)], return_counts=True)[1]
        once, twice = np.sum(hits == 1), np.sum(hits == 2)
        largest = max(largest, len(hits) + once * (once - 1) / (2 * twice + 2))  # Chao's estimate of those not hit
    return int(min(largest, grid.size))
