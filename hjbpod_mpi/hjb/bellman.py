"""The Bellman operator: `v -> min over u of (g_u + beta P_u v)`, with one sparse PETSc matrix `P_u` a control.

`assembly.py` writes the matrices, and `solver.py` iterates to the fixed point.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array, Comm
from ..grids import Grid
from ..runtime.collective import on_each
from ..runtime.libraries import petsc
from ..runtime.rows import blocks
from . import kernels
from .assembly import assemble_rows
from .halo import ForeignNodes, Halo
from .nodes import LocalNodes
from .operator import Operator
from .partition import Partition
from .schemes import Scheme

Report = Callable[[str, float], None]


class Assembled(Operator):
    """One distributed sparse matrix a control; a sweep is their products and a pointwise minimum."""

    def __init__(self, scheme: Scheme, grid: Grid, partition: Partition, comm: Comm, report: Report) -> None:
        PETSc = petsc(comm)
        self.comm = comm
        self.nodes = LocalNodes(scheme, grid, partition, comm.rank)
        self._rows = rows = on_each(comm, lambda: assemble_rows(self.nodes, PETSc.IntType, report))
        foreign = ForeignNodes(grid.size)
        for part in blocks(0, len(rows.other_columns), 2**16):
            foreign.add(rows.other_columns[part])
        self.halo = Halo(self.nodes.owned, foreign.numbers(), comm)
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
        numbers, weights, costs = self._rows.pick(part.start + rows, controls)
        return self.halo.slots(numbers), weights, costs

    def costs_of(self, control: int) -> Array:
        return self._rows.costs[min(control, len(self._rows.costs) - 1)] + self._rows.control_costs[control]

    def sweep(self, best: Array, policy: Array) -> None:
        discount = self.nodes.scheme.discount_factor
        costs = self._rows.costs
        control_costs = self._rows.control_costs
        best[:] = np.inf
        for control, matrix in enumerate(self.matrices):
            matrix.mult(self.halo.vector, self._expected)
            layer = min(control, len(costs) - 1)
            kernels.keep_minimum(
                self._expected.array, costs[layer], control_costs[control], discount, control, best, policy
            )

    def destroy(self) -> None:
        for held in (*self.matrices, self._expected, self.halo):
            held.destroy()
