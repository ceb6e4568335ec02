"""The Bellman operator for steps that branch or end: a row averages the interpolation at several points, or is zero."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm
from ..grids import Grid
from ..runtime.collective import on_each, stop_together_if_due
from ..runtime.libraries import petsc
from . import kernels
from .evaluation import solve_by_ksp
from .halo import Halo
from .nodes import LocalNodes
from .operator import Operator
from .partition import Partition
from .schemes import Scheme
from .stencils import Stencils


class Averaging(Operator):
    """One distributed sparse matrix a control, as for `Assembled`, but with rows of any length."""

    def __init__(
        self, scheme: Scheme, grid: Grid, partition: Partition, comm: Comm, report: Callable[[str, float], None]
    ) -> None:
        self.comm = comm
        self.nodes = LocalNodes(scheme, grid, partition, comm.rank)
        self.halo = Halo(self.nodes.owned, np.empty(0, int), comm)
        self._stencils = Stencils(grid)
        self._expected = self.halo.vector.duplicate()
        count = len(scheme.controls)
        self._costs, self._totals = np.empty((2, count, self.nodes.count))
        self.matrices: list[Any] = []
        for control in range(count):
            stop_together_if_due(comm)
            rows, self._costs[control] = self.rows_under(np.full(self.nodes.count, control))
            csr = *(part.astype(petsc(comm).IntType) for part in (rows.indptr, rows.indices)), rows.data
            self.matrices.append(petsc(comm).Mat().createAIJ((self.halo.vector.getSizes(),) * 2, csr=csr, comm=comm))
            report(f"assembling: {100 * (control + 1) // count} %", (control + 1) / count)

    def rows_under(self, policy: Array) -> tuple[sparse.csr_array, Array]:
        """Collective. This rank's rows and costs, for a control number at each node."""
        nodes = self.nodes
        scheme = self.nodes.scheme
        costs = np.empty(self.nodes.count)

        def of_a_part(part: slice) -> sparse.csr_array:
            assert scheme.branch is not None
            ends, goes_on, costs[part] = scheme.branch(nodes.points(part), scheme.controls[policy[part]].T)
            vertices, weights = map(np.hstack, zip(*map(self._stencils.locate, ends), strict=True))
            weights, pointers = weights * goes_on[:, None] / len(ends), weights.shape[1] * np.arange(len(weights) + 1)
            entries = weights.ravel(), nodes.partition.numbers(vertices).ravel(), pointers
            rows = sparse.csr_array(entries, shape=(len(weights), nodes.grid.size))
            rows.sum_duplicates()
            return rows

        parts = on_each(self.comm, lambda: [of_a_part(part) for part in nodes.parts()])
        return sparse.csr_array(sparse.vstack(parts) if parts else (0, nodes.grid.size)), costs

    def costs_of(self, control: int) -> Array:
        return self._costs[control]

    def costs_under(self, policy: Array) -> Array:
        return self._costs[policy, np.arange(len(policy))]

    def sweep(self, best: Array, policy: Array) -> None:
        best[:], discount = np.inf, self.nodes.scheme.discount_factor
        for control, (matrix, costs) in enumerate(zip(self.matrices, self._costs, strict=True)):
            matrix.mult(self.halo.vector, self._expected)
            kernels.keep_minimum(self._expected.array, costs, 0.0, discount, control, best, policy)

    def exchange(self) -> None:
        for matrix, costs, totals in zip(self.matrices, self._costs, self._totals, strict=True):
            matrix.mult(self.halo.vector, self._expected)
            totals[:] = costs + self.nodes.scheme.discount_factor * self._expected.array_r

    def totals(self, part: slice, controls: Array) -> Array:
        return self._totals[controls, np.arange(part.start, part.stop)]

    def destroy(self) -> None:
        for held in (*self.matrices, self._expected, self.halo):
            held.destroy()


class KrylovSystem:
    """Policy evaluation for it. Gauss-Seidel finds no order in a diffusion."""

    def __init__(self, operator: Averaging) -> None:
        self._operator = operator
        self.notes: list[str] = []

    def set_policy(self, policy: Array) -> None:
        self._rows, self._costs = self._operator.rows_under(policy)

    def evaluate(self, accuracy: float) -> None:
        """If the KSP fails, the sweeps go on from the values as they are."""
        operator = self._operator
        rows = operator.nodes.scheme.discount_factor * self._rows
        solve_by_ksp(rows, self._costs, operator.halo, accuracy, operator.comm, "bcgs")
