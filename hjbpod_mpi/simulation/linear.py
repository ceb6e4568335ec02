"""Repeated solves with one matrix of the full model."""

from contextlib import suppress
from typing import Protocol

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from .._types import Array, Comm, Matrix
from ..errors import InputError, SimulationError
from ..problem.mass import row_units
from ..runtime.libraries import petsc
from ..runtime.memory import available_per_rank, readable_bytes
from ..runtime.rows import distribute, gather_rows, owned_rows
from .dissection import SplitFactors, dissected

DISTRIBUTED_FROM = 20_000
_INVERTED_UP_TO = 128
_FACTORS_SHARE = 0.5  # of the free memory
_KEPT_IF_ACCURATE = 4  # factorisations, for substeps of several lengths
_WORTH_SPLITTING = 400  # bytes of factors an unknown; with less, a solve is a small part of a step
_SOUND = 1e-7  # backward error of a trial solve
_SINGULAR = "the matrix of a time step is singular or its solver failed. Change the time step, or check the operator."


class LinearSolver(Protocol):
    def solve(self, right_side: Array, transpose: bool = False) -> Array: ...


class _Inverse:
    """For small matrices one product beats two triangular solves."""

    def __init__(self, matrix: Matrix) -> None:
        self._inverse = np.linalg.inv(matrix.toarray() if sparse.issparse(matrix) else matrix)

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        return (self._inverse.T if transpose else self._inverse) @ right_side


class _SparseFactors:
    def __init__(self, matrix: Matrix) -> None:
        self._factors = splu(sparse.csc_array(matrix))

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        return self._factors.solve(right_side, "T" if transpose else "N")


def _has_chosen_solver(comm: Comm) -> bool:
    return petsc(comm).Options().hasName("plant_pc_type")


def factor_bytes(matrix: Matrix) -> float:
    """An estimate from the width of the matrix's graph: for a band, or for nested dissection of a mesh."""
    graph, size = abs(sparse.csr_array(matrix)), matrix.shape[0]
    levels = dijkstra(graph, indices=0, unweighted=True)
    width = np.bincount(levels[np.isfinite(levels)].astype(np.int64)).max()
    return 12.0 * max(min(2.0 * size * width, 4 * size * np.log2(size) + 18.0 * width**2), graph.nnz)


def _fits(matrix: Matrix, share: float, comm: Comm) -> bool:
    """Whether that share of its factors fits on every rank."""
    return bool(share * factor_bytes(matrix) <= _FACTORS_SHARE * available_per_rank(comm))


def _owners_if_split(matrix: Matrix, comm: Comm) -> Array | None:
    """Splitting pays while the dense block of the cuts is small beside a rank's factors, as on a 2-D mesh."""
    size, whole = matrix.shape[0], factor_bytes(matrix)
    if comm.size == 1 or whole < _WORTH_SPLITTING * size or not sparse.issparse(matrix) or not matrix.diagonal().all():
        return None
    owners = dissected(matrix, comm.size)
    is_thin = 8 * float(np.sum(owners < 0)) ** 2 <= whole / comm.size
    return owners if is_thin and np.unique(owners).size > comm.size and _fits(matrix, 2 / comm.size, comm) else None


def is_shared(matrix: Matrix, for_substeps: bool, comm: Comm) -> bool:
    """Whether solves are to be collective. Where factors cannot be split, whole ones are far faster, if they fit."""
    if _has_chosen_solver(comm) or not _fits(matrix, _KEPT_IF_ACCURATE if for_substeps else 1, comm):
        return True
    return _owners_if_split(matrix, comm) is not None


class _Ksp:
    """With the option prefix `plant_`. Unless options say otherwise: LU if `direct`, else GMRES with multigrid."""

    def __init__(self, matrix: Matrix, comm: Comm, direct: bool) -> None:
        PETSc = petsc(comm)
        self._comm, self._rows = comm, owned_rows(matrix.shape[0], comm)
        # PETSc takes any pivot below a fixed size for zero. Scaling both sides keeps a matrix symmetric.
        self._units = row_units(matrix) ** 0.5
        units = sparse.diags_array(self._units)
        operator = distribute(units @ sparse.csr_array(matrix) @ units, comm, self._rows)
        self._solution, self._right_side = operator.createVecs()
        self._ksp = PETSc.KSP().create(comm)
        self._ksp.setOptionsPrefix("plant_")
        self._ksp.setOperators(operator)
        self._ksp.setTolerances(rtol=1e-11)
        if direct:
            self._ksp.setType("preonly")
            self._ksp.getPC().setType("lu")
        elif not _has_chosen_solver(comm):
            self._ksp.getPC().setType("gamg")
        self._ksp.setFromOptions()

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        if right_side.ndim == 2:
            return np.column_stack([self.solve(column, transpose) for column in right_side.T])
        if not np.isfinite(right_side).all():
            return right_side
        self._right_side.array[:] = right_side[self._rows] * self._units[self._rows]
        (self._ksp.solveTranspose if transpose else self._ksp.solve)(self._right_side, self._solution)
        if self._ksp.getConvergedReason() < 0:
            raise SimulationError(_SINGULAR)
        solution = self._solution.array_r
        return self._units * (solution if self._comm.size == 1 else gather_rows(solution, self._comm))


def _is_sound(solver: LinearSolver, matrix: Matrix) -> bool:
    right_side = matrix @ np.random.default_rng(0).standard_normal(matrix.shape[0])
    try:
        solution = solver.solve(right_side)
    except SimulationError:
        return False
    return bool(np.all(np.abs(matrix @ solution - right_side) <= _SOUND * abs(matrix).sum(axis=1)))


def _distributed(matrix: Matrix, comm: Comm) -> LinearSolver | None:
    """None where whole factors are the better way."""
    if _has_chosen_solver(comm):
        return _Ksp(matrix, comm, direct=False)
    if (owners := _owners_if_split(matrix, comm)) is not None:
        with suppress(RuntimeError):
            if comm.bcast(_is_sound(split := SplitFactors(matrix, owners, comm), sparse.csr_array(matrix))):
                return split
    if _fits(matrix, 1, comm):
        return None
    if comm.bcast(_is_sound(iterative := _Ksp(matrix, comm, direct=False), sparse.csr_array(matrix))):
        return iterative
    raise InputError(
        f"the factors of a time step would need {readable_bytes(factor_bytes(matrix))} a rank, more than is free, "
        "and multigrid fails on its matrix. Choose a distributed solver, such as -plant_ksp_type preonly "
        "-plant_pc_type lu -plant_pc_factor_mat_solver_type mumps; or use fewer ranks a machine."
    )


def factorise(matrix: Matrix, comm: Comm | None = None) -> LinearSolver:
    """A solver for a matrix that every rank holds. With `comm`, a large one is split, and solves are collective."""
    size = matrix.shape[0]
    if comm is not None and size >= DISTRIBUTED_FROM and (shared := _distributed(matrix, comm)):
        return shared
    # PETSc's own LU solves fastest, but does not pivot, which a saddle point needs.
    if size >= DISTRIBUTED_FROM and matrix.diagonal().all():
        whole = _Ksp(matrix, MPI.COMM_SELF, direct=True)
        if _is_sound(whole, sparse.csr_array(matrix)):
            return whole
    try:
        return _Inverse(matrix) if size <= _INVERTED_UP_TO else _SparseFactors(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        raise SimulationError(_SINGULAR) from None
