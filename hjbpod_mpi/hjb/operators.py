"""The Bellman operator on one rank's nodes: as one PETSc matrix a control, or matrix-free."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..grids import Grid, TensorGrid
from ..runtime.collective import on_each
from ..runtime.libraries import petsc
from ..runtime.rows import blocks, owned_rows
from . import kernels
from .halo import ForeignNodes, Halo
from .schemes import Arrivals, Scheme
from .stencils import BLOCK, Stencils

Report = Callable[[str], None]


class LocalNodes:
    """A range of nodes and where the scheme takes them. Separable arrivals are small, so they are kept."""

    def __init__(self, scheme: Scheme, grid: Grid, owned: slice, keep: bool = True) -> None:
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


class MatrixFree:
    """Takes the minimum in a compiled kernel, from a halo that PETSc exchanges once a sweep."""

    def __init__(self, scheme: Scheme, grid: Grid, comm: Comm) -> None:
        if not isinstance(grid, TensorGrid):
            raise InputError("matrix-free operators need a tensor grid. Use operators = 'assembled' with vertices.")
        self.comm = comm
        self.nodes = on_each(comm, lambda: LocalNodes(scheme, grid, owned_rows(grid.size, comm)))
        self.halo = Halo(self.nodes.owned, on_each(comm, self.nodes.foreign), comm)

    def sweep(self, best: Array, policy: Array) -> None:
        """Write the minimum over all controls, for the values in the halo, and its minimisers."""
        halo, nodes = self.halo, self.nodes
        halo.exchange()
        for part, arrivals in nodes:
            kernels.minimise(
                *arrivals, nodes.scheme.discount_factor, *(nodes.stencils.compiled or ()),
                halo.window, halo.start, best[part], policy[part],
            )  # fmt: skip

    def destroy(self) -> None:
        self.halo.destroy()


class _RowWriter:
    """One rank's rows of one matrix, written straight into the arrays that PETSc will use."""

    def __init__(self, owned: slice, width: int, index_type: Any) -> None:
        rows = owned.stop - owned.start
        self._owned = owned
        # Room for every entry in either block: pages that are never written take no memory.
        self.own = np.zeros(rows + 1, index_type), np.empty(rows * width, index_type), np.empty(rows * width)
        self.other = np.zeros(rows + 1, index_type), np.empty(0, index_type), np.empty(0)

    def append(self, part: slice, vertices: Array, weights: Array) -> None:
        pointers, columns, entries = self.other
        needed = int(pointers[part.start]) + vertices.size
        if needed > len(columns):
            self.other = pointers, np.resize(columns, 2 * needed), np.resize(entries, 2 * needed)
        own, other = ((block[0][part.start :], *block[1:]) for block in (self.own, self.other))
        kernels.split_rows(vertices, weights, self._owned.start, self._owned.stop, *own, *other)

    def blocks(self) -> list[tuple[Array, Array, Array]]:
        return [
            (pointers, columns[: pointers[-1]], entries[: pointers[-1]])
            for pointers, columns, entries in (self.own, self.other)
        ]


class Assembled:
    """One distributed sparse matrix a control; a sweep is their products and a pointwise minimum."""

    def __init__(self, scheme: Scheme, grid: Grid, comm: Comm, report: Report) -> None:
        PETSc = petsc(comm)
        self.comm = comm
        owned = owned_rows(grid.size, comm)
        self.nodes = on_each(comm, lambda: LocalNodes(scheme, grid, owned))
        count, controls = self.nodes.count, len(scheme.controls)
        self._fees = np.zeros(controls) if scheme.separable is None else scheme.separable[1]
        self.costs = np.empty((controls if scheme.separable is None else 1, count))
        writers = [_RowWriter(owned, grid.dimension + 1, PETSc.IntType) for _ in range(controls)]
        on_each(comm, lambda: self._write(writers, report))

        self.matrices, foreign = [], ForeignNodes(owned)
        matrix_type = PETSc.Options().getString("mat_type", "")
        while writers:
            own, other = writers.pop(0).blocks()
            foreign.add(other[1])  # before PETSc renumbers these columns in place
            csr = own if comm.size == 1 else (own, other)
            matrix = PETSc.Mat().createAIJWithArrays(((count, grid.size),) * 2, csr, comm=comm)
            if matrix_type:
                matrix, original = matrix.convert(matrix_type, PETSc.Mat()), matrix
                original.destroy()
            self.matrices.append(matrix)
        self.halo = Halo(owned, foreign.indices(), comm)
        self._expected = self.halo.vector.duplicate()

    def _write(self, writers: list[_RowWriter], report: Report) -> None:
        for part, (points, costs, shifts, _) in self.nodes:
            self.costs[:, part] = costs
            for control, writer in enumerate(writers):
                writer.append(part, *self.nodes.stencils.locate(points[min(control, len(points) - 1)], shifts[control]))
            report(f"assembling: {100 * part.stop // self.nodes.count} %")

    def sweep(self, best: Array, policy: Array) -> None:
        """Write the minimum over all controls, for the values in the halo, and its minimisers."""
        discount = self.nodes.scheme.discount_factor
        best[:] = np.inf
        for control, matrix in enumerate(self.matrices):
            matrix.mult(self.halo.vector, self._expected)
            costs = self.costs[min(control, len(self.costs) - 1)]
            kernels.keep_minimum(self._expected.array, costs, self._fees[control], discount, control, best, policy)

    def destroy(self) -> None:
        for held in (*self.matrices, self._expected, self.halo):
            held.destroy()


Operator = Assembled | MatrixFree
