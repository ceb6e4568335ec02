"""Policy evaluation: bring the values close to those of the current policy."""

import numpy as np

from .._types import Array
from ..grids import TensorGrid
from ..runtime.libraries import configure, has_option, petsc
from ..runtime.rows import max_over_ranks
from . import relaxation
from .operators import Operator

_SLAB = 256  # rows, where the grid has no planes
_MOST_CYCLES = 100
_MOST_KRYLOV_STEPS = 500
_PREFIX = "hjb_"


class PolicySystem:
    """This rank's rows of the current policy's matrix. Only rows whose control changes are rewritten."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._halo, self._comm = operator, operator.halo, operator.comm
        count, width = operator.nodes.count, operator.nodes.stencils.grid.dimension + 1
        self._policy = np.full(count, -1, dtype=np.int16)
        self._rows = np.empty((count, width), dtype=np.uint32), np.empty((count, width)), np.empty(count)
        grid, first = operator.nodes.stencils.grid, operator.nodes.owned.start
        slab = grid.strides[0] if isinstance(grid, TensorGrid) and grid.dimension > 1 else _SLAB
        self.notes: list[str] = []
        self._uses_ksp = has_option(self._comm, _PREFIX, "ksp_type")
        self._cuts = np.unique(np.clip([*range(-(first % slab), count, slab), count], 0, count))

    def set_policy(self, policy: Array) -> None:
        nodes, halo = self._operator.nodes, self._halo
        for part in nodes.parts():
            changed = np.flatnonzero(policy[part] != self._policy[part])
            if changed.size:
                stencil = self._operator.under(part, changed, policy[part].take(changed))
                relaxation.set_rows(
                    changed + part.start,
                    *stencil,
                    nodes.scheme.discount_factor,
                    halo.start,
                    halo.offset,
                    *self._rows,
                )
        self._policy[:] = policy

    def evaluate(self, accuracy: float) -> None:
        """Iterate until the values change by less than `accuracy`: by a PETSc KSP if `-ksp_type` is set."""
        if self._uses_ksp:
            if (failure := self._solve_by_ksp(accuracy)) is None:
                return
            self._uses_ksp = False
            self.notes.append(
                f"PETSc's KSP {failure}, so Gauss-Seidel took over; the result is unaffected. The matrices are not "
                f"symmetric: -{_PREFIX}ksp_type bcgs suits them, and wins over -ksp_type."
            )
        halo = self._halo
        for _ in range(_MOST_CYCLES):
            halo.exchange()
            relaxation.gauss_seidel(*self._rows, halo.window, halo.offset, self._cuts, False)
            halo.exchange()
            change = relaxation.gauss_seidel(*self._rows, halo.window, halo.offset, self._cuts, True)
            if max_over_ranks(change, self._comm) <= accuracy:
                return

    def _solve_by_ksp(self, accuracy: float) -> str | None:
        """Says what went wrong, if the true residual did not fall; the values are then left alone."""
        PETSc, halo = petsc(self._comm), self._halo
        columns, weights, constants = self._rows
        count, width = columns.shape
        pointers = np.arange(count + 1, dtype=PETSc.IntType) * width
        csr = pointers, columns.ravel().astype(PETSc.IntType) + halo.start, -weights.ravel()
        matrix = PETSc.Mat().createAIJ((halo.vector.getSizes(),) * 2, csr=csr, comm=self._comm)
        with_diagonal = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=(1, 0), comm=self._comm)
        with_diagonal.assemble()
        with_diagonal.shift(1.0)
        with_diagonal.axpy(1.0, matrix)
        right_side = halo.vector.duplicate()
        right_side.array[:] = constants
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(with_diagonal)
        ksp.setTolerances(rtol=0.0, atol=accuracy, max_it=_MOST_KRYLOV_STEPS)
        configure(ksp, _PREFIX, self._comm)
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        solution, residual = halo.vector.duplicate(), halo.vector.duplicate()
        solution.array[:] = halo.own

        def residual_size() -> float:
            with_diagonal.mult(solution, residual)
            return float(
                max_over_ranks(
                    np.nan_to_num(np.abs(residual.array_r - constants), nan=np.inf).max(initial=0), self._comm
                )
            )

        before, failure = residual_size(), None
        ksp.solve(right_side, solution)
        if residual_size() <= max(before / 2, accuracy):
            halo.own[:] = solution.array_r
        else:
            failure = f"{ksp.getType()} did not reduce the residual (its reason: {ksp.getConvergedReason()})"
        for held in (ksp, matrix, with_diagonal, right_side, solution, residual):
            held.destroy()
        return failure
