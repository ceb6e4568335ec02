"""Arrays whose rows are split among the ranks in contiguous ranges."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .._types import Array, Comm, Matrix
from .libraries import free_dropped_objects, petsc

_ENTRIES_A_MESSAGE = 2**27  # MPI counts in 32-bit integers
ENTRIES_AT_ONCE = 1_000_000  # numbers in one block of work
_ENTRIES_OF_RUNS = 8_000_000  # the same for a block of runs
ROWS_AT_ONCE = 20_000  # of a sparse product, which bounds its memory


def row_range(total: int, rank: int, ranks: int) -> slice:
    """PETSc's own split: the first `total % ranks` ranks get one row more."""
    share, extra = divmod(total, ranks)
    return slice(rank * share + min(rank, extra), (rank + 1) * share + min(rank + 1, extra))


def owned_rows(total: int, comm: Comm) -> slice:
    return row_range(total, comm.rank, comm.size)


def held_rows(count: int, comm: Comm) -> slice:
    """Where this rank's `count` rows lie, in a split that is not PETSc's own."""
    first = sum(comm.allgather(count)[: comm.rank])
    return slice(first, first + count)


def blocks(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def blocks_of_rows(count: int, width: int) -> Iterator[slice]:
    """So many rows of `width` numbers, in blocks whose temporaries take little memory."""
    return blocks(0, count, 1 + ENTRIES_AT_ONCE // max(width, 1))


def runs_at_once(entries_a_run: int) -> int:
    """How many whole runs are simulated together. Each step's overhead is shared among them, so they get more room."""
    return 1 + _ENTRIES_OF_RUNS // entries_a_run


def sum_over_ranks(local: Any, comm: Comm) -> Array:
    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def max_over_ranks(local: Any, comm: Comm) -> Array:
    largest = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
    return largest


def gather_rows(local: Matrix, comm: Comm) -> Matrix:
    """The whole of a dense or sparse matrix on every rank, in pieces that MPI's 32-bit counts can describe."""

    def joined(array: Array) -> Array:
        ends = np.cumsum([0, *comm.allgather(array.size)])
        whole = np.empty(ends[-1], array.dtype)
        whole[ends[comm.rank] : ends[comm.rank + 1]] = array.ravel()
        for rank in range(comm.size):
            for part in blocks(ends[rank], ends[rank + 1], _ENTRIES_A_MESSAGE):
                comm.Bcast(whole[part], root=rank)
        return whole

    if not sparse.issparse(local):
        return joined(np.asarray(local, dtype=float)).reshape(comm.allreduce(len(local)), *local.shape[1:])
    pointers = np.append(0, np.cumsum(joined(np.diff(local.indptr).astype(np.int64))))
    parts = joined(local.data), joined(local.indices.astype(np.int32 if local.shape[1] < 2**31 else np.int64)), pointers
    return sparse.csr_array(parts, shape=(len(pointers) - 1, local.shape[1]))


def sandwich(left: Array, matrix: Matrix, right: Array, comm: Comm) -> Array:
    """`left @ matrix @ right`, for arrays that every rank can read. A large one is summed by rows over the ranks."""
    if matrix.shape[0] <= ROWS_AT_ONCE or not sparse.issparse(matrix):
        return left @ (matrix @ right)
    own = owned_rows(matrix.shape[0], comm)
    matrix = sparse.csr_array(matrix)
    right = np.ascontiguousarray(right)
    terms = (left[:, part] @ (matrix[part] @ right) for part in blocks(own.start, own.stop, ROWS_AT_ONCE))
    return sum_over_ranks(sum(terms, np.zeros((len(left), right.shape[1]))), comm)


def scatter_columns(columns: Array, owner: int, size: int, comm: Comm) -> Array:
    """Each rank's own rows of the owner's `columns`."""
    rows = owned_rows(size, comm)
    count = comm.bcast(columns.shape[1], root=owner)
    counts = [len(range(size)[row_range(size, rank, comm.size)]) for rank in range(comm.size)]
    mine = np.empty((count, rows.stop - rows.start))
    for index in range(count):
        sent = [np.ascontiguousarray(columns[:, index]), counts] if comm.rank == owner else None
        comm.Scatterv(sent, mine[index], owner)
    return mine.T


def distribute(matrix: Matrix, comm: Comm, owned: slice) -> Any:
    """A PETSc matrix from a square matrix that every rank holds."""
    PETSc = petsc(comm)
    free_dropped_objects(comm)  # earlier matrices and factors
    size = matrix.shape[0]
    rows = sparse.csr_array(matrix)[owned]
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, csr=csr, comm=comm)
