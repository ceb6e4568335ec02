"""What kind of mass matrix a model has."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching, structural_rank

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import definite_without_factors, is_definite, is_symmetric
from .factors import LARGE, whole_factors

_LEAST_PIVOT = 1e-12  # of the scaled mass matrix; with a smaller one it is singular
DESCRIPTOR = (
    "mass is singular, so this is a descriptor system, and {}. Those that are solved have zero rows in mass, for "
    "algebraic equations, Dirichlet conditions or incompressibility. Combine the equations so that the constraints "
    "have such rows, and differentiate any that holds no algebraic unknown; or project on the null space of the "
    "constraints and give that model."
)


def row_sizes(matrix: Matrix) -> Array:
    return np.asarray(abs(sparse.csr_array(matrix)).max(axis=1).toarray()).ravel()


def row_units(matrix: Matrix) -> Array:
    """The factors that bring each row's largest entry to 1."""
    sizes = row_sizes(matrix)
    return 1 / np.where(sizes > 0, sizes, 1)


def _is_definite_but_for_lone_rows(matrix: Matrix) -> bool:
    """A row that holds only its diagonal, as for a Dirichlet condition, leaves the determinant to the others."""
    is_lone = ((matrix != 0).sum(axis=1) == 1) & (matrix.diagonal() != 0)
    others = matrix[~is_lone][:, ~is_lone]
    return not others.shape[0] or (is_symmetric(others) and bool(definite_without_factors(others)))


def is_invertible(matrix: Matrix) -> bool:
    """In any units: rows and columns are scaled first."""
    matrix = sparse.csr_array(matrix)
    if matrix.shape[0] >= LARGE and _is_definite_but_for_lone_rows(matrix):
        return True
    for _ in range(2):
        sizes = row_sizes(matrix)
        if not sizes.all():
            return False
        matrix = (sparse.diags_array(1 / sizes) @ matrix).T
    matrix = sparse.csc_array(matrix)
    matrix.eliminate_zeros()
    if structural_rank(matrix) < len(sizes):
        return False
    try:
        return bool(np.abs(whole_factors(matrix, "checking this mass matrix").U.diagonal()).min() > _LEAST_PIVOT)
    except RuntimeError:
        return False


def energy_of(mass: Matrix) -> Matrix:
    """The mass matrix if it defines an inner product, else None. Refuses one that no operator could make solvable."""
    if mass is None or (is_symmetric(mass) and is_definite(mass)):
        return mass
    if row_sizes(mass).all() and not is_invertible(mass):
        raise InputError(DESCRIPTOR.format("it has no zero row"))
    return None


def rough_inverse(mass: Matrix, size: int) -> Matrix:
    """With one entry a row: enough to tell how fast each unknown moves."""
    if mass is None:
        return sparse.eye_array(size, format="csr")
    mass, rows = sparse.csr_array(mass), np.arange(size)
    if not mass.diagonal().all():  # as in [[C, M], [M, 0]]: find the equation that holds each unknown's rate
        prices = sparse.csr_array(abs(mass.T))
        prices.eliminate_zeros()
        prices.data = np.rint(10 + 10 * np.log(prices.data.max() / prices.data))  # fractions can make it cycle
        rows = min_weight_full_bipartite_matching(prices)[1]
    return sparse.csr_array((1 / mass[rows].diagonal(), (np.arange(size), rows)), shape=mass.shape)


def remarks_on(mass: Matrix) -> list[str]:
    """Matrices that are solved as given, but are more often mistakes."""
    if mass is None:
        return []
    mass = sparse.csr_array(mass)
    if bool(sparse.tril(mass, -1).count_nonzero()) != bool(sparse.triu(mass, 1).count_nonzero()):
        return ["mass is triangular and is taken as it is. If only one triangle was saved, give the whole matrix."]
    return ["mass has a negative diagonal and is taken as it is. Check its sign."] if mass.diagonal().max() < 0 else []
