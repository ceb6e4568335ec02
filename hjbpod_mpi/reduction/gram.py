"""Spectrum and right singular vectors of a row-distributed matrix, from its Gram matrix."""

import numpy as np
from scipy.linalg.lapack import dpstrf

from .._types import Array, Comm, Matrix
from ..runtime.collective import on_root
from ..runtime.rows import blocks, distribute, gather_rows, held_rows, owned_rows, sum_over_ranks

_EPSILON = float(np.finfo(float).eps)
_NOISE = 64  # roundings in an entry of a Gram matrix
RESOLVED_BY_ONE_PASS = 1e-4  # singular values below this share of the largest need `sharpen`


class InnerProduct:
    """`x @ matrix @ y` on row-distributed vectors; Euclidean without a matrix."""

    def __init__(self, matrix: Matrix, local_rows: int, comm: Comm) -> None:
        self.comm = comm
        self.is_euclidean = matrix is None
        if matrix is not None:
            self._matrix = distribute(matrix, comm, held_rows(local_rows, comm))
            self._argument, self._image = self._matrix.createVecs()

    def apply(self, columns: Array) -> Array:
        if self.is_euclidean:
            return columns
        images = np.empty(columns.shape, order="F")
        for index in range(columns.shape[1]):
            self._argument.array[:] = columns[:, index]
            self._matrix.mult(self._argument, self._image)
            images[:, index] = self._image.array_r
        return images

    def gram(self, columns: Array) -> Array:
        if self.is_euclidean:
            return sum_over_ranks(columns.T @ columns, self.comm)
        parts = [columns.T @ self.apply(columns[:, part]) for part in blocks(0, columns.shape[1], 64)]
        return sum_over_ranks(np.hstack(parts), self.comm)


def spectrum(gram: Array, comm: Comm) -> tuple[Array, Array]:
    """Singular values and right vectors. Squaring hides values below 1e-8 of the largest."""
    # From one rank, so that ranks on different processors cannot disagree on a sign.
    values, vectors = on_root(comm, lambda: np.linalg.eigh(gram))
    return np.sqrt(values[::-1].clip(0)), vectors[:, ::-1]


def leading_spectrum(gram: Array, comm: Comm) -> tuple[Array, Array] | None:
    """The part of `spectrum` that is not hidden, from a pivoted Cholesky factor; None unless the rank is low."""

    def of_the_factor() -> tuple[Array, Array] | None:
        factor, pivots, rank, _ = dpstrf(gram, tol=_NOISE * _EPSILON * gram.diagonal().max())
        if not 0 < rank <= len(gram) // 3:
            return None
        _, values, right = np.linalg.svd(np.triu(factor[:rank])[:, np.argsort(pivots)], full_matrices=False)
        return values, right.T

    return on_root(comm, of_the_factor)


def sharpen(rows: Array, scales: Array, product: InnerProduct, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Resolve the small values of `spectrum` to rounding, by a second pass over well-scaled columns."""
    floors = np.maximum(values, values[0] * np.sqrt(_EPSILON * len(values)))
    transform = scales[:, None] * vectors / floors
    if product.is_euclidean:
        gram = np.zeros((len(values),) * 2)
        for part in blocks(0, len(rows), 8192):
            block = rows[part] @ transform
            gram += block.T @ block
        gram = sum_over_ranks(gram, product.comm)
    else:
        gram = product.gram((transform.T @ rows.T).T)
    roots, rotation = spectrum(gram, product.comm)
    _, sharp, right = on_root(product.comm, lambda: np.linalg.svd((rotation * roots).T * floors))
    return sharp, vectors @ right.T


def numerical_rank(values: Array, size: int) -> int:
    return int(np.sum(values > values[0] * _EPSILON * min(max(size, len(values), 64), 4096)))


def squared_up(rows: Array, scales: Array, comm: Comm) -> Array:
    """This rank's rows of a square matrix with the left singular pairs of the wide `rows * scales`."""
    size = comm.allreduce(len(rows))
    triangle: Matrix = np.empty((0, size))
    for part in blocks(0, rows.shape[1], 4 * size):
        triangle = np.linalg.qr(np.vstack([triangle, gather_rows(rows[:, part] * scales[part], comm).T]), mode="r")
    return comm.bcast(triangle).T[held_rows(len(rows), comm)].copy()


def triangular_factor(columns: Array, product: InnerProduct) -> Array:
    """This rank's rows of `R`, where `R.T @ R` is the Gram matrix of the nearly orthogonal `columns`."""
    return np.linalg.cholesky(product.gram(columns)).T[owned_rows(columns.shape[1], product.comm)]
