"""The size of a sparse matrix's factors, and the refusal of those that would not fit."""

import zlib
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from .._types import Matrix
from ..errors import InputError

LARGE = 10_000  # rows, from which factors are avoided if they can be, and sized up if not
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
    if (pattern := (zlib.crc32(matrix.indptr), zlib.crc32(matrix.indices))) not in _known:
        _known.clear()
        _known[pattern] = _from_the_width(matrix)
    return _known[pattern]


def _from_the_width(matrix: Matrix) -> float:
    """Of the matrix's graph: for a band, or for nested dissection of a mesh."""
    graph, size = graph_of(matrix), matrix.shape[0]
    levels = dijkstra(graph, indices=in_the_largest_piece(graph), unweighted=True)
    width = np.bincount(levels[np.isfinite(levels)].astype(np.int64)).max()
    return 12.0 * max(min(2.0 * size * width, 4 * size * np.log2(size) + 18.0 * width**2), graph.nnz)


def whole_factors(matrix: Matrix, purpose: str, **options: Any) -> Any:
    """SciPy's `splu`, on this rank alone. `purpose` completes "... needs the whole factors"."""
    if matrix.shape[0] >= LARGE:
        from ..runtime.memory import free_for_this_rank, readable_bytes  # starts MPI, which a small model can spare

        if (needed := factor_bytes(matrix)) > (free := free_for_this_rank()):
            raise InputError(
                f"{purpose} needs the whole factors of a matrix of {matrix.shape[0]:,} rows, about "
                f"{readable_bytes(needed)} a rank, but {readable_bytes(free)} is free. Use a coarser mesh, or a "
                "machine with more memory a rank."
            )
    return splu(sparse.csc_array(matrix), **options)
