"""A sparse matrix's factors: an order that keeps them small, and the refusal of those that would not fit."""

import warnings
import zlib
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu, splu

from .._types import Array, Matrix
from ..errors import InputError

LARGE = 10_000  # rows, from which factors are avoided if they can be, and sized up if not
_SMALLEST_MESH = 500  # rows, below which the way of factoring does not matter
_NEARLY_SYMMETRIC = 1.1  # the entries of a matrix's graph over its own, up to which its pattern counts as symmetric
_MINIMUM_DEGREE = "MMD_AT_PLUS_A"
_DIAGONAL_PIVOTS: dict[str, Any] = {"diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
_SOUND = 1e-10  # the backward error of a trial solve
_FULL = 0.25  # the share of the entries from which a matrix is factored densely
_known: dict[tuple[int, int], float] = {}


def graph_of(matrix: Matrix) -> Matrix:
    pattern = abs(sparse.csr_array(matrix))
    return sparse.csr_array(pattern + pattern.T)


def in_the_largest_piece(graph: Matrix) -> int:
    """Not just any unknown: one with a Dirichlet condition touches no other."""
    pieces = connected_components(graph, connection="strong")[1]  # as good as weak here, and needs no transpose
    return int(np.argmax(pieces == np.bincount(pieces).argmax()))


def factor_bytes(matrix: Matrix) -> float:
    """An estimate. It is kept for the last pattern, which all the step matrices of a model share."""
    matrix = matrix if sparse.issparse(matrix) and matrix.format in ("csr", "csc") else sparse.csr_array(matrix)
    pattern = (zlib.crc32(matrix.indptr), zlib.crc32(matrix.indices))
    if pattern not in _known:
        _known.clear()
        _known[pattern] = _from_the_width(matrix)
    return _known[pattern]


def _from_the_width(matrix: Matrix) -> float:
    """Of the matrix's graph: for a band, or for nested dissection of a mesh."""
    graph = graph_of(matrix)
    size = matrix.shape[0]
    levels = dijkstra(graph, indices=in_the_largest_piece(graph), unweighted=True)
    width = np.bincount(levels[np.isfinite(levels)].astype(np.int64)).max()
    return 12.0 * max(min(2.0 * size * width, 4 * size * np.log2(size) + 18.0 * width**2), graph.nnz)


def whole_factors(matrix: Matrix, purpose: str, **options: Any) -> Any:
    """SciPy's `splu`, on this rank alone. `purpose` completes "... needs the whole factors"."""
    if matrix.shape[0] >= LARGE:
        from ..runtime.memory import free_for_this_rank, readable_bytes  # starts MPI, which a small model can spare

        needed = factor_bytes(matrix)
        free = free_for_this_rank()
        if needed > free:
            raise InputError(
                f"{purpose} needs the whole factors of a matrix of {matrix.shape[0]:,} rows, about "
                f"{readable_bytes(needed)} a rank, but {readable_bytes(free)} is free. Use a coarser mesh, or a "
                "machine with more memory a rank."
            )
    return splu(sparse.csc_array(matrix), **options)


class _DenseFactors:
    """LAPACK's, with the interface of `splu`."""

    def __init__(self, matrix: Matrix) -> None:
        with warnings.catch_warnings(action="ignore"):
            self._factors = lu_factor(matrix.toarray() if sparse.issparse(matrix) else matrix, check_finite=False)
        if not self._factors[0].diagonal().all():
            raise RuntimeError("the matrix is singular")

    def solve(self, right_side: Array, trans: str = "N") -> Array:
        return lu_solve(self._factors, right_side, "NTH".index(trans), check_finite=False)


class ScaledFactors(NamedTuple):
    """SciPy's `splu` of a matrix whose rows and columns were both multiplied by `units`, and then put in `order`."""

    factors: Any
    units: Array
    order: Array | slice = slice(None)

    def solve(self, right_side: Array, trans: str = "N") -> Array:
        solution = self.factors.solve((self.units * right_side.T).T[self.order], trans)
        solution[self.order] = solution.copy()
        return (self.units * solution.T).T


def _pivot_units(matrix: Matrix) -> Array:
    """They make the diagonal 1; and where that is zero, as for a pressure, what elimination will put there."""
    diagonal = np.abs(matrix.diagonal())
    inverses = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    pivots = np.where(diagonal > 0, diagonal, abs(matrix.multiply(matrix.T)) @ inverses)
    return np.where(pivots > 0, pivots, 1) ** -0.5


def _order_with_constraints(matrix: Matrix, constraints: Array) -> Array:
    """By minimum degree, but a row without a diagonal waits for its strongest neighbour, which gives it a pivot.

    Otherwise rows would be exchanged, which can triple the factors.
    """
    graph = graph_of(matrix)
    dominant = sparse.csc_array(graph + sparse.diags_array(1 + graph.sum(axis=1)))
    # SciPy gives its order only with factors, so these keep next to nothing.
    places = spilu(dominant, drop_tol=1, fill_factor=1, permc_spec=_MINIMUM_DEGREE, **_DIAGONAL_PIVOTS).perm_c + 0.0
    places[constraints] = np.maximum(places[constraints], places[graph[constraints].argmax(axis=1)] + 0.5)
    return np.argsort(places, kind="stable")


def _with_diagonal_pivots(scaled: Matrix, units: Array, purpose: str) -> ScaledFactors:
    constraints = np.flatnonzero(scaled.diagonal() == 0)
    if not constraints.size:
        return ScaledFactors(whole_factors(scaled, purpose, permc_spec=_MINIMUM_DEGREE, **_DIAGONAL_PIVOTS), units)
    order = _order_with_constraints(scaled, constraints)
    factors = whole_factors(scaled[order][:, order], purpose, permc_spec="NATURAL", **_DIAGONAL_PIVOTS)
    return ScaledFactors(factors, units, order)


def factors_to_solve_with(matrix: Matrix, purpose: str, may_be_dense: bool = True) -> ScaledFactors:
    """As `whole_factors`. For a mesh, diagonal pivots in a symmetric order halve the factors, if they prove sound."""
    size = matrix.shape[0]
    entries = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    if may_be_dense and size >= _SMALLEST_MESH and entries > _FULL * size**2:
        return ScaledFactors(_DenseFactors(matrix), np.ones(size))
    if sparse.issparse(matrix) and size >= _SMALLEST_MESH and graph_of(matrix).nnz <= _NEARLY_SYMMETRIC * matrix.nnz:
        matrix = sparse.csr_array(matrix)
        units = _pivot_units(matrix)
        scaled = sparse.csr_array(sparse.diags_array(units) @ matrix @ sparse.diags_array(units))
        with suppress(RuntimeError):
            factors = _with_diagonal_pivots(scaled, units, purpose)
            right_side = matrix @ (units * np.random.default_rng(0).standard_normal(size))
            residual = units * (matrix @ factors.solve(right_side) - right_side)
            if np.all(np.abs(residual) <= _SOUND * abs(scaled).sum(axis=1)):
                return factors
    return ScaledFactors(whole_factors(matrix, purpose), np.ones(size))
