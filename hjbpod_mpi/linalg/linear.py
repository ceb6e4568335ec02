"""Repeated solves with one matrix of the full model."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .._types import Array, Comm, Matrix
from ..errors import InputError, SimulationError
from ..problem.factors import factor_bytes, factors_to_solve_with
from ..problem.mass import row_units
from ..runtime.collective import on_root
from ..runtime.libraries import petsc
from ..runtime.memory import available_per_rank, readable_bytes, return_freed_memory
from ..runtime.rows import distribute, gather_rows, owned_rows
from ..runtime.tables import shared_if_large
from .batched import BatchedFactors
from .dissection import SplitFactors, dissected

DISTRIBUTED_FROM = 20_000  # unknowns, from which PETSc solves and the ranks may share the work
_INVERTED_UP_TO = 128  # unknowns of a matrix whose inverse is formed
_FACTORS_SHARE = 0.5  # of the free memory
_KEPT_IF_ACCURATE = 4  # factorisations, for substeps of several lengths
_WORTH_SPLITTING = 400  # bytes of factors an unknown; with less, a solve is a small part of a step
_MOST_MASS_PRODUCTS = 120  # GMRES iterations on a mass matrix, before it is factored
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
        self._factors = factors_to_solve_with(matrix, "solving with this model")

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        return self._factors.solve(right_side, "T" if transpose else "N")


def _has_chosen_solver(comm: Comm) -> bool:
    return petsc(comm).Options().hasName("plant_pc_type")


class Layout(NamedTuple):
    """How the ranks solve with matrices of one pattern. `owners` are as from `dissected`, if factors are split."""

    comm: Comm
    owners: Array | None
    whole_bytes: float

    def fits(self, share: float) -> bool:
        """Whether that share of the factors fits on every rank."""
        return bool(share * self.whole_bytes <= _FACTORS_SHARE * available_per_rank(self.comm))


def _owners_if_thin(matrix: Matrix, whole_bytes: float, ranks: int) -> Array | None:
    """Splitting pays while the dense block of the cuts is small beside a rank's factors, as on a 2-D mesh."""
    if ranks == 1 or whole_bytes < _WORTH_SPLITTING * matrix.shape[0]:
        return None
    if not sparse.issparse(matrix) or not matrix.diagonal().all():
        return None
    owners = dissected(matrix, ranks)
    is_thin = 8 * float(np.sum(owners < 0)) ** 2 <= whole_bytes / ranks
    return owners if is_thin and np.unique(owners).size > ranks else None


def layout_for(make_matrix: Callable[[], Matrix], for_substeps: bool, comm: Comm) -> Layout | None:
    """None if each rank is to solve alone: where factors cannot be split, whole ones are far faster, if they fit.

    Only one rank makes the matrix and walks its graph.
    """

    def examine() -> tuple[Array | None, float]:
        matrix = make_matrix()
        whole_bytes = factor_bytes(matrix)
        return _owners_if_thin(matrix, whole_bytes, comm.size), whole_bytes

    layout = Layout(comm, *on_root(comm, examine))
    return_freed_memory()
    if layout.owners is not None and layout.fits(2 / comm.size):
        return layout
    alone = not _has_chosen_solver(comm) and layout.fits(_KEPT_IF_ACCURATE if for_substeps else 1)
    return None if alone else layout._replace(owners=None)


class _Ksp:
    """With the option prefix `plant_`. Unless options say otherwise: LU if `direct`, else GMRES with multigrid."""

    def __init__(self, matrix: Matrix, comm: Comm, direct: bool) -> None:
        PETSc = petsc(comm)
        self._comm = comm
        self._rows = owned_rows(matrix.shape[0], comm)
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


def _distributed(matrix: Matrix, layout: Layout) -> LinearSolver | None:
    """None where whole factors are the better way."""
    comm = layout.comm
    if _has_chosen_solver(comm):
        return _Ksp(matrix, comm, direct=False)
    if layout.owners is not None:
        with suppress(RuntimeError):
            split = SplitFactors(matrix, layout.owners, comm)
            if comm.bcast(_is_sound(split, sparse.csr_array(matrix))):
                return split
    if layout.fits(1):
        return None
    iterative = _Ksp(matrix, comm, direct=False)
    if comm.bcast(_is_sound(iterative, sparse.csr_array(matrix))):
        return iterative
    raise InputError(
        f"the factors of a time step would need {readable_bytes(layout.whole_bytes)} a rank, more than is free, "
        "and multigrid fails on its matrix. Choose a distributed solver, such as -plant_ksp_type preonly "
        "-plant_pc_type lu -plant_pc_factor_mat_solver_type mumps; or use fewer ranks a machine."
    )


def factorise(matrix: Matrix, layout: Layout | None = None, batched: bool = False) -> LinearSolver:
    """A solver for a matrix that every rank holds. With a `layout`, solves are collective.

    `batched` factors take twice the memory, and solve for several columns at the price of one.
    """
    size = matrix.shape[0]
    if layout is not None and (shared := _distributed(matrix, layout)):
        return shared
    # PETSc's own LU solves fastest, but does not pivot, which a saddle point needs.
    if size >= DISTRIBUTED_FROM and not batched and matrix.diagonal().all():
        whole = _Ksp(matrix, MPI.COMM_SELF, direct=True)
        if _is_sound(whole, sparse.csr_array(matrix)):
            return whole
    try:
        if batched:
            return BatchedFactors(factors_to_solve_with(matrix, "solving with this model", may_be_dense=False))
        return _Inverse(matrix) if size <= _INVERTED_UP_TO else _SparseFactors(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        raise SimulationError(_SINGULAR) from None


def _without_factors(matrix: Matrix, right_sides: Array, guesses: Array, comm: Comm) -> Array | None:
    """This rank's rows of the solutions, if GMRES on the diagonally scaled matrix soon finds them."""
    rows = owned_rows(matrix.shape[0], comm)
    PETSc = petsc(comm)
    operator = distribute(matrix, comm, rows)
    solutions = np.array(guesses[rows], order="F")
    solution, right_side = operator.createVecs()
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(operator)
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-12, atol=0, max_it=_MOST_MASS_PRODUCTS)
    ksp.setInitialGuessNonzero(True)
    for column, wanted in zip(solutions.T, right_sides.T, strict=True):
        solution.array[:], right_side.array[:] = column, wanted[rows]
        ksp.solve(right_side, solution)
        converged = ksp.getConvergedReason() > 0
        if not converged:
            break
        column[:] = solution.array_r
    for held in (ksp, operator, solution, right_side):
        held.destroy()
    return solutions if converged else None


def solved_with_mass(mass: Matrix, right_sides: Array, guesses: Array, comm: Comm) -> Array:
    """A large mass matrix is usually well conditioned, and then needs no factors. Collective."""
    if mass.shape[0] < DISTRIBUTED_FROM:
        return factorise(mass).solve(right_sides)
    if not mass.diagonal().all() or (rows := _without_factors(mass, right_sides, guesses, comm)) is None:
        solver = factorise(mass, layout_for(lambda: mass, False, comm))
        own = owned_rows(mass.shape[0], comm)
        rows = np.column_stack([solver.solve(column)[own].copy() for column in right_sides.T])
    return shared_if_large(rows, comm)
