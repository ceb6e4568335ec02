"""Policy evaluation: bring the values close to those of the current policy."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm
from ..runtime.libraries import configure, has_option, petsc
from ..runtime.rows import max_over_ranks
from . import relaxation
from .halo import Halo
from .operator import Operator
from .ordering import Order, order_of

_MOST_CYCLES = 300  # of one policy evaluation
_STALE_SHARE = 0.005  # of the rows; once more have changed, their order is stale
_STALE_TRIES = 3  # passes that are made in a stale order
_SMALL_CORE = 0.2  # of the nodes
_MOST_KRYLOV_STEPS = 500  # of one policy evaluation by PETSc's KSP
_PREFIX = "hjb_"


class PolicySystem:
    """This rank's rows of the current policy's matrix. Only rows whose control changes are rewritten."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._halo = operator.halo
        self._comm = operator.comm
        count = operator.nodes.count
        width = operator.nodes.grid.dimension + 1
        self._policy = np.full(count, -1, dtype=np.int16)
        self._rows = np.empty((count, width), dtype=np.uint32), np.empty((count, width)), np.empty(count)
        self._order: Order | None = None
        self._changed_rows = 0
        self.notes: list[str] = []
        self._uses_ksp = has_option(self._comm, _PREFIX, "ksp_type")

    def set_policy(self, policy: Array) -> None:
        nodes = self._operator.nodes
        halo = self._halo
        for part in nodes.parts():
            changed = np.flatnonzero(policy[part] != self._policy[part])
            self._changed_rows += changed.size
            if changed.size:
                stencil = self._operator.under(part, changed, policy[part].take(changed))
                relaxation.set_rows(
                    changed + part.start, *stencil, nodes.scheme.discount_factor, halo.offset, *self._rows
                )
        self._policy[:] = policy

    def evaluate(self, accuracy: float) -> None:
        """Iterate until the values change by less than `accuracy`: by a PETSc KSP if `-ksp_type` is set."""
        if self._uses_ksp:
            failure = self._solve_by_ksp(accuracy)
            if failure is None:
                return
            self._uses_ksp = False
            self.notes.append(
                f"PETSc's KSP {failure}, so Gauss-Seidel took over; the result is unaffected. The matrices are not "
                f"symmetric: -{_PREFIX}ksp_type bcgs suits them, and wins over -ksp_type."
            )
        is_stale = self._comm.allreduce(self._changed_rows) > _STALE_SHARE * self._operator.nodes.grid.size
        if self._order is not None and not is_stale:
            for _ in range(_STALE_TRIES):
                if self._settle(self._order, accuracy) <= accuracy:
                    return
        self._order = None  # frees it first
        self._order = order_of(self._operator, self._rows[0])
        self._changed_rows = 0
        self._settle(self._order, accuracy)

    def _settle(self, order: Order, accuracy: float) -> float:
        """Iterate on the core, then visit the rest; gives the largest change of those."""
        halo = self._halo
        is_small = order.core_share < _SMALL_CORE

        def visit(exchange: Callable[[], None], passes: list[Array]) -> list[float]:
            changes = []
            for ranges in passes:
                exchange()
                changes.append(relaxation.gauss_seidel(*self._rows, halo.window, halo.offset, order.rows, ranges))
            return max_over_ranks(changes, self._comm).tolist()

        if is_small:  # its error passes to all the others, and more cycles cost little
            accuracy *= max(order.core_share, 0.01) / _SMALL_CORE
        with halo.part(self._rows[0][order.core_rows]) if is_small else nullcontext(halo.exchange) as exchange:
            for _ in range(_MOST_CYCLES):
                if visit(exchange, order.core)[-1] <= accuracy:
                    break
        return max(visit(halo.exchange, order.rest))

    def _solve_by_ksp(self, accuracy: float) -> str | None:
        columns, weights, constants = self._rows
        halo = self._halo
        entries = weights.ravel(), halo.numbers()[columns.ravel()], np.arange(len(columns) + 1) * columns.shape[1]
        rows = sparse.csr_array(entries, shape=(len(columns), self._operator.nodes.grid.size), copy=True)
        rows.sum_duplicates()
        return solve_by_ksp(rows, constants, halo, accuracy, self._comm, "gmres")


def solve_by_ksp(
    rows: sparse.csr_array, constants: Array, halo: Halo, accuracy: float, comm: Comm, kind: str
) -> str | None:
    """`v = constants + rows v`, by that `kind` unless an option says otherwise.

    Says what went wrong, if the true residual did not fall; the halo's values are then left alone.
    """
    PETSc = petsc(comm)
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), -rows.data
    matrix = PETSc.Mat().createAIJ((halo.vector.getSizes(),) * 2, csr=csr, comm=comm)
    with_diagonal = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=(1, 0), comm=comm)
    with_diagonal.assemble()
    with_diagonal.shift(1.0)
    with_diagonal.axpy(1.0, matrix)
    right_side = halo.vector.duplicate()
    right_side.array[:] = constants
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(with_diagonal)
    ksp.setTolerances(rtol=0.0, atol=accuracy, max_it=_MOST_KRYLOV_STEPS)
    ksp.setType(kind)
    configure(ksp, _PREFIX, comm)
    ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
    solution, residual = halo.vector.duplicate(), halo.vector.duplicate()
    solution.array[:] = halo.own

    def residual_size() -> float:
        with_diagonal.mult(solution, residual)
        misses = np.nan_to_num(np.abs(residual.array_r - constants), nan=np.inf)
        return float(max_over_ranks(misses.max(initial=0), comm))

    before = residual_size()
    failure = None
    ksp.solve(right_side, solution)
    if residual_size() <= max(before / 2, accuracy):
        halo.own[:] = solution.array_r
    else:
        failure = f"{ksp.getType()} did not reduce the residual (its reason: {ksp.getConvergedReason()})"
    for held in (ksp, matrix, with_diagonal, right_side, solution, residual):
        held.destroy()
    return failure
