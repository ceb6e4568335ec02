"""Arrays whose rows are split among the ranks in contiguous ranges."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .._types import Array, Comm, Matrix
from .libraries import free_dropped_objects, petsc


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


def sum_over_ranks(local: Any, comm: Comm) -> Array:
    total = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def max_over_ranks(local: Any, comm: Comm) -> Array:
    largest = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
    return largest


def gather_rows(local: Array, comm: Comm) -> Array:
    """The whole array on every rank."""
    counts = np.array(comm.allgather(len(local)))
    whole = np.empty((counts.sum(), *local.shape[1:]))
    comm.Allgatherv(np.ascontiguousarray(local, dtype=float), [whole, counts * int(np.prod(local.shape[1:]))])
    return whole


def distribute(matrix: Matrix, comm: Comm, owned: slice) -> Any:
    """A PETSc matrix from a square matrix that every rank holds."""
    PETSc = petsc(comm)
    free_dropped_objects(comm)  # earlier matrices and factors
    size = matrix.shape[0]
    rows = sparse.csr_array(matrix)[owned]
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, csr=csr, comm=comm)
