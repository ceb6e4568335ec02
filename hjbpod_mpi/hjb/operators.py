"""The Bellman operator on one rank's nodes: as one PETSc matrix a control, or matrix-free."""

from collections.abc import Callable, Sequence

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..grids import Grid, TensorGrid
from ..runtime.collective import on_each, on_root
from ..runtime.libraries import petsc
from ..runtime.rows import blocks
from . import kernels
from .assembly import assemble_rows
from .halo import ForeignNodes, Halo
from .nodes import LocalNodes, partition_for
from .partition import Partition
from .schemes import Arrivals, Scheme
from .window import Window

Report = Callable[[str, float], None]


def shared_partition(scheme: Scheme, grid: Grid, comm: Comm) -> Partition:
    return on_root(comm, lambda: partition_for(scheme, grid, comm.size))


class _Operator:
    nodes: LocalNodes
    halo: Halo

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Slots in the halo, weights and costs for some rows of one part, each under its own control number."""
        raise NotImplementedError

    def exchange(self) -> None:
        self.halo.exchange()

    def totals(self, part: slice, controls: Array) -> Array:
        """The Bellman expression on one part, under a control number for each node."""
        slots, weights, costs = self.under(part, np.arange(len(controls)), controls)
        return costs + self.nodes.scheme.discount_factor * self.halo.interpolate(slots, weights)


class MatrixFree(_Operator):
    """Takes the minimum in compiled code, from a halo that PETSc exchanges once a sweep."""

    def __init__(self, scheme: Scheme, grid: Grid, partition: Partition, comm: Comm) -> None:
        if not isinstance(grid, TensorGrid):
            raise InputError("matrix-free operators need a tensor grid. Use operators = 'assembled' with vertices.")
        self.comm = comm
        self.nodes = on_each(comm, lambda: LocalNodes(scheme, grid, partition, comm.rank, keep=True))
        self._window = window = Window(self.nodes, comm)
        self.halo = window.halo
        self._fused = scheme.compiled.minimiser(window.grid, window.values) if scheme.compiled else None

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        points, costs = self.nodes.under(part, rows, controls)
        return *self._window.locate(points), costs

    def exchange(self) -> None:
        self._window.exchange()

    def totals(self, part: slice, controls: Array) -> Array:
        if self._fused is None:
            return super().totals(part, controls)
        return self._fused(self.nodes.points(part), self.nodes.scheme.controls.T.take(controls, axis=1)[None])[0]

    def _minimum(self, arrivals: Arrivals) -> Sequence[Array]:
        best, layers = np.empty(arrivals.costs.shape[1]), np.zeros(arrivals.costs.shape[1], np.int16)
        grid, values = self._window.stencils.compiled or (), self._window.values
        kernels.minimise(*arrivals, self.nodes.scheme.discount_factor, *grid, values, best, layers)
        return best, layers

    def minimum(self, points: Array, controls: Array) -> Sequence[Array]:
        """Over the layers of controls that `Scheme.move_layers` takes, and the layers that give it."""
        if self._fused is None:
            return self._minimum(self.nodes.scheme.move_layers(points, controls))
        return self._fused(points, controls)

    def sweep(self, best: Array, policy: Array) -> None:
        """Write the minimum over all controls, for the values in the halo, and its minimisers."""
        self.exchange()
        for part in self.nodes.parts():
            if self._fused is None:
                best[part], policy[part] = self._minimum(self.nodes.arrivals(part))
            else:
                best[part], policy[part] = self._fused(self.nodes.points(part), self.nodes.scheme.controls[:, :, None])

    def destroy(self) -> None:
        self.halo.destroy()


class Assembled(_Operator):
    """One distributed sparse matrix a control; a sweep is their products and a pointwise minimum."""

    def __init__(self, scheme: Scheme, grid: Grid, partition: Partition, comm: Comm, report: Report) -> None:
        PETSc = petsc(comm)
        self.comm, self.nodes = comm, LocalNodes(scheme, grid, partition, comm.rank)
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
