"""A direct solver whose factors are split among the ranks.

Cuts through the matrix's graph leave each rank a part that touches no other. A rank factors its part followed by the
unknowns of the cuts that it borders, which also gives its term of their Schur complement. A solve is then one
substitution forward and one back on each rank, and between them one sum over the ranks.

Time steps solve thousands of times with one factorisation, and on a 2-D mesh MUMPS takes several times as long for
each solve.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import splu

from .._types import Array, Comm, Matrix
from ..problem.factors import graph_of, in_the_largest_piece
from ..runtime.compiled import kernel
from ..runtime.memory import return_freed_memory
from ..runtime.rows import distribute, max_over_ranks, sum_over_ranks

_CUT = -1  # the owner of an unknown that lies on a cut
_TRIANGLE = "i4[::1], u4[::1], f8[::1], f8[::1], i8, b1"


@kernel(f"void({_TRIANGLE}, f8[::1])")
def _substitute_forward(
    pointers: Array, indices: Array, entries: Array, pivots: Array, count: int, divides: bool, vector: Array
) -> None:
    """With the first `count` columns of a lower triangle, whose diagonal is left out."""
    for j in range(count):
        known = vector[j] = vector[j] / pivots[j] if divides else vector[j]
        for k in range(np.uint64(pointers[j]), np.uint64(pointers[j + 1])):
            vector[indices[k]] -= entries[k] * known


@kernel(f"void({_TRIANGLE}, f8[::1])")
def _substitute_back(
    pointers: Array, indices: Array, entries: Array, pivots: Array, count: int, divides: bool, vector: Array
) -> None:
    """With the first `count` rows of an upper triangle. Two sums halve the wait for each addition."""
    one = np.uint64(1)
    for j in range(count - 1, -1, -1):
        k = np.uint64(pointers[j + 1])
        first = np.uint64(pointers[j])
        total = vector[j]
        other = 0.0
        while k > first + one:
            k -= one + one
            other -= entries[k + one] * vector[indices[k + one]]
            total -= entries[k] * vector[indices[k]]
        if k > first:
            total -= entries[first] * vector[indices[first]]
        vector[j] = (total + other) / pivots[j] if divides else total + other


@kernel("void(f8[::1], u4[::1], f8[::1])")
def _pick(entries: Array, places: Array, picked: Array) -> None:
    """NumPy's `take`, in half the time."""
    for k in range(len(places)):
        picked[k] = entries[places[k]]


def dissected(matrix: Matrix, ranks: int) -> Array:
    """For each unknown its rank, or a negative number if it lies on a cut. Cuts are fronts of a walk from an end."""
    graph = graph_of(matrix)
    owners = np.full(matrix.shape[0], _CUT, np.int32)
    waiting = [(np.arange(len(owners)), 0, ranks)]
    while waiting:
        part, rank, stop = waiting.pop()
        if stop - rank == 1 or not part.size:
            owners[part] = rank
            continue
        within = graph if len(part) == len(owners) else graph[part][:, part]
        order = [in_the_largest_piece(within)]
        middle = (rank + stop) // 2
        for _ in range(2):
            order = breadth_first_order(within, order[-1], return_predecessors=False)
        unreached, early = np.ones(len(part), bool), np.zeros(len(part), bool)
        unreached[order] = False
        early[np.append(order, np.flatnonzero(unreached))[: len(part) * (middle - rank) // (stop - rank)]] = True
        waiting += [(part[early], rank, middle), (part[~early & (within @ early == 0)], middle, stop)]
    return owners


def _fill_reducing_order(graph: Matrix) -> Array:
    held = distribute(graph, MPI.COMM_SELF, slice(None))
    order = held.getOrdering("nd")[0].getIndices()
    held.destroy()
    return order


def _without_diagonal(triangle: Matrix) -> tuple[Array, Array, Array]:
    """It comes first in each compressed column or row."""
    triangle.sort_indices()
    triangle.data[triangle.indptr[:-1]] = 0
    triangle.eliminate_zeros()
    return (
        triangle.indptr.astype(np.int32),
        triangle.indices.astype(np.int32, copy=False).view(np.uint32),
        triangle.data,
    )


class SplitFactors:
    """Of a matrix that every rank holds. Solves are collective, and take and give whole vectors.

    It does not pivot, and raises `RuntimeError` on all ranks if it would have to.
    """

    def __init__(self, matrix: Matrix, owners: Array, comm: Comm) -> None:
        matrix = sparse.csr_array(matrix)
        own = np.flatnonzero(owners == comm.rank)
        self._comm = comm
        self._cut = np.flatnonzero(owners == _CUT)
        touched = (abs(part).sum(axis=0) for part in (matrix[own][:, self._cut], matrix[self._cut][:, own].T))
        self._border = np.flatnonzero(np.add(*touched))
        own = own[_fill_reducing_order(graph_of(matrix[own][:, own]))] if own.size else own
        self._own = own.astype(np.uint32)
        self._counts = comm.allgather(len(own))
        self._places = np.empty(len(owners), np.uint32)  # among the ranks' parts, which the cuts follow
        self._places[np.concatenate([*comm.allgather(self._own), self._cut])] = np.arange(len(owners))
        self._local = np.empty(len(own) + len(self._border))
        self._parts = np.empty(len(owners))
        term = self._factor(matrix, np.append(self._own, self._cut[self._border]))
        return_freed_memory()
        if max_over_ranks(term is None, comm):
            raise RuntimeError("a pivot vanishes")
        terms = np.zeros((len(self._cut),) * 2)
        terms[np.ix_(self._border, self._border)] = term
        try:
            self._inverse = scipy.linalg.inv(matrix[self._cut][:, self._cut].toarray() - sum_over_ranks(terms, comm))
        except ValueError as error:  # singular, or not finite
            raise RuntimeError(str(error)) from None

    def _factor(self, matrix: Matrix, unknowns: Array) -> Array | None:
        """Gives what eliminating the rank's part takes off the block of its border."""
        local = sparse.csc_array(matrix[unknowns][:, unknowns])
        count = len(self._own)
        try:
            factors = splu(local, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except RuntimeError:
            return None
        if any(np.any(np.diff(order) != 1) for order in (factors.perm_r, factors.perm_c)):
            return None
        lower, upper = factors.L, factors.U
        del factors
        upper = upper.tocsr()
        term = local[count:, count:].toarray() - lower[:, count:][count:].toarray() @ upper[count:, count:].toarray()
        self._pivots = upper.diagonal()
        self._lower = _without_diagonal(lower)
        # A symmetric matrix's upper triangle is the lower one times the pivots, so it need not be kept.
        self._upper = _without_diagonal(upper) if (local != local.T).nnz else None
        return term

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        if right_side.ndim == 2:
            return np.column_stack([self.solve(column, transpose) for column in right_side.T])
        count = len(self._own)
        local = self._local
        parts = self._parts
        on_cut = np.zeros(len(self._cut))
        _pick(np.require(right_side, float, ("C", "W")), self._own, local)
        local[count:] = 0
        if self._upper is None or not transpose:
            _substitute_forward(*self._lower, self._pivots, count, False, local)
        else:
            _substitute_forward(*self._upper, self._pivots, count, True, local)
        on_cut[self._border] = local[count:]
        on_cut = right_side[self._cut] + sum_over_ranks(on_cut, self._comm)
        on_cut = self._comm.bcast(on_cut @ self._inverse if transpose else self._inverse @ on_cut)  # the same digits
        local[count:] = on_cut[self._border]
        if self._upper is None:
            local[:count] /= self._pivots[:count]
        if self._upper is None or transpose:
            _substitute_back(*self._lower, self._pivots, count, False, local)
        else:
            _substitute_back(*self._upper, self._pivots, count, True, local)
        uncut = sum(self._counts)
        solution = np.empty(len(parts))
        self._comm.Allgatherv(local[:count], [parts[:uncut], self._counts])
        parts[uncut:] = on_cut
        _pick(parts, self._places, solution)
        return solution
