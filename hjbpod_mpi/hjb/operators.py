"""The Bellman operator on one rank's nodes: as one PETSc matrix a control, or matrix-free."""

from collections.abc import Callable

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..grids import Grid, TensorGrid
from ..runtime.collective import on_each
from ..runtime.libraries import petsc
from ..runtime.rows import owned_rows
from . import kernels
from .assembly import assemble_rows
from .halo import ForeignNodes, Halo
from .nodes import LocalNodes
from .schemes import Arrivals, Scheme

Report = Callable[[str, float], None]


class MatrixFree:
    """Takes the minimum in a compiled kernel, from a halo that PETSc exchanges once a sweep."""

    def __init__(self, scheme: Scheme, grid: Grid, comm: Comm) -> None:
        if not isinstance(grid, TensorGrid):
            raise InputError("matrix-free operators need a tensor grid. Use operators = 'assembled' with vertices.")
        self.comm = comm
        self.nodes = on_each(comm, lambda: LocalNodes(scheme, grid, owned_rows(grid.size, comm), keep=True))
        # Arrivals are computed again and again; rounding may move one into the next cell, with no weight there.
        margin = 0 if comm.size == 1 else sum(grid.strides)
        self.halo = Halo(self.nodes.owned, on_each(comm, self.nodes.foreign), comm, margin)
        self.under = self.nodes.under

    def sweep(self, best: Array, policy: Array) -> None:
        """Write the minimum over all controls, for the values in the halo, and its minimisers."""
        self.halo.exchange()
        for part, arrivals in self.nodes:
            self.minimise(arrivals, best[part], policy[part])

    def minimise(self, arrivals: Arrivals, best: Array, layers: Array) -> None:
        grid, halo = self.nodes.stencils.compiled or (), self.halo
        kernels.minimise(*arrivals, self.nodes.scheme.discount_factor, *grid, halo.window, halo.start, best, layers)

    def destroy(self) -> None:
        self.halo.destroy()


class Assembled:
    """One distributed sparse matrix a control; a sweep is their products and a pointwise minimum."""

    def __init__(self, scheme: Scheme, grid: Grid, comm: Comm, report: Report) -> None:
        PETSc = petsc(comm)
        self.comm = comm
        self.nodes = LocalNodes(scheme, grid, owned_rows(grid.size, comm), keep=False)
        self._rows = rows = on_each(comm, lambda: assemble_rows(self.nodes, PETSc.IntType, report))
        foreign = ForeignNodes(self.nodes.owned)
        foreign.add(rows.other_columns)
        self.halo = Halo(self.nodes.owned, foreign.indices(), comm)
        self._expected = self.halo.vector.duplicate()

        self.matrices = []
        matrix_type = PETSc.Options().getString("mat_type", "")
        for control in range(len(scheme.controls)):
            own, other = rows.blocks(control)
            csr = own if comm.size == 1 else (own, other)
            matrix = PETSc.Mat().createAIJWithArrays(((self.nodes.count, grid.size),) * 2, csr, comm=comm)
            if matrix_type:
                matrix, original = matrix.convert(matrix_type, PETSc.Mat()), matrix
                original.destroy()
            self.matrices.append(matrix)

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Vertices, weights and costs for some rows of one part, each from the matrix of its own control."""
        return self._rows.pick(part.start + rows, controls)

    def sweep(self, best: Array, policy: Array) -> None:
        """Write the minimum over all controls, for the values in the halo, and its minimisers."""
        discount, costs, fees = self.nodes.scheme.discount_factor, self._rows.costs, self._rows.fees
        best[:] = np.inf
        for control, matrix in enumerate(self.matrices):
            matrix.mult(self.halo.vector, self._expected)
            layer = min(control, len(costs) - 1)
            kernels.keep_minimum(self._expected.array, costs[layer], fees[control], discount, control, best, policy)

    def destroy(self) -> None:
        for held in (*self.matrices, self._expected, self.halo):
            held.destroy()


Operator = Assembled | MatrixFree
