"""Proper orthogonal decomposition by SLEPc."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from .._types import Array, Comm, Matrix
from ..errors import InputError
from ..problem.arrays import as_square, positive_number, require_definite, whole_number
from ..runtime.collective import collective
from ..runtime.libraries import configure, has_option, petsc, slepc
from ..runtime.rows import gather_rows, sum_over_ranks
from ..runtime.sameness import require_same
from ..runtime.tables import shared_if_large
from . import gram
from .basis import Basis
from .snapshots import Snapshots, distributed

MOST_SNAPSHOTS = 10_000  # or states, whichever are fewer: the order of the eigenproblem
DEFAULT_ENERGY = 0.9999  # share of the squared singular values that the modes keep
_DIRECT_UP_TO = 5_000_000  # entries; beyond, one Gram product is faster than Lanczos's many passes
_SPARE_VECTORS = 4  # beyond the wanted modes, for their refinement
_PREFIX = "pod_"
_MISSED = 1e-6  # of a singular value


def require_count(modes: Any, energy: Any) -> None:
    if modes is not None and energy is not None:
        raise InputError("give either modes or energy, not both.")
    if modes is not None:
        whole_number(modes, "modes")
    if energy is not None and positive_number(energy, "energy") > 1:
        raise InputError(f"energy is the share to keep, at most 1 (such as 0.9999), not {energy}.")


def require_short_side(size: int, count: int) -> None:
    if min(size, count) > MOST_SNAPSHOTS:
        raise InputError(f"{count:,} snapshots are more than the limit of {MOST_SNAPSHOTS:,}. Thin them out.")


def _slepc_right_vectors(rows: Array, count: int, comm: Comm, direct: bool = False) -> Array:
    """The leading right singular vectors of a row-distributed matrix, whole on every rank.

    A `direct` solve is for a small matrix, and takes no options.
    """
    PETSc, SLEPc = petsc(comm), slepc(comm)
    if rows.shape[1] == 1:
        return np.ones((1, 1))
    entries = np.asfortranarray(rows).ravel(order="F")
    sizes = (len(rows), comm.allreduce(len(rows))), (PETSc.DECIDE, rows.shape[1])
    matrix = PETSc.Mat().createDense(sizes, array=entries, comm=comm)
    matrix.assemble()
    svd = SLEPc.SVD().create(comm)
    svd.setOperators(matrix)
    svd.setType("lapack" if direct else "trlanczos")
    if not direct:  # only the right vectors are used
        svd.setTRLanczosOneSide(True)
    svd.setImplicitTranspose(True)
    svd.setDimensions(nsv=count)
    svd.setTolerances(tol=1e-12)
    if not direct:
        configure(svd, _PREFIX, comm)
    svd.solve()
    if svd.getConverged() < count:
        raise InputError(
            f"SLEPc's {svd.getType()} solver found {svd.getConverged()} of {count} modes. "
            "Raise -svd_max_it or -svd_ncv, or choose another -svd_type."
        )
    right, left = matrix.createVecs()
    vectors = np.empty((right.getLocalSize(), count))
    for index in range(count):
        svd.getSingularTriplet(index, left, right)
        vectors[:, index] = right.array_r
    for held in (svd, matrix, left, right):
        held.destroy()
    return gather_rows(vectors, comm)


def _count_for_energy(values: Array, energy: float) -> int:
    discarded = np.cumsum(values[::-1] ** 2)[::-1]
    return int(np.sum(discarded > (1 - energy) * discarded[0]))


def _fix_signs(modes: Array, comm: Comm) -> None:
    """Make each mode's first large entry positive. The largest would not do: symmetric modes have two."""
    largest = np.max(comm.allgather(np.abs(modes).max(axis=0, initial=0)), axis=0)
    large = np.abs(modes) > 0.6180339 * largest
    signs = np.zeros(modes.shape[1])
    if len(modes):
        signs = np.sign(modes[large.argmax(axis=0), np.arange(len(signs))]) * large.any(axis=0)
    by_rank = np.array(comm.allgather(signs))
    modes *= by_rank[(by_rank != 0).argmax(axis=0), np.arange(len(signs))]


def _ranked_spectrum(
    rows: Array, scales: Array, size: int, product: gram.InnerProduct, count_for: Callable[[Array], int]
) -> tuple[Array, Array]:
    """Singular values down to the numerical rank, and right vectors; sharp wherever modes are wanted."""
    matrix = product.gram(rows)
    is_large = size * len(scales) > _DIRECT_UP_TO
    matrix *= np.outer(scales, scales)

    def suffices(values: Array) -> bool:
        return is_large and count_for(values) <= np.sum(values > gram.RESOLVED_BY_ONE_PASS * values[0])

    leading = gram.leading_spectrum(matrix, product.comm) if is_large else None
    values, vectors = leading if leading and suffices(leading[0]) else gram.spectrum(matrix, product.comm)
    if values[0] == 0:
        raise InputError(
            "the snapshots are all zero, so their rank is 0. Use other controls or another initial condition."
        )
    if suffices(values):
        return values[: gram.numerical_rank(values**2, size)], vectors
    values, vectors = gram.sharpen(rows, scales, product, values, vectors)
    return values[: gram.numerical_rank(values, size)], vectors


def _checked_modes(images: Array, expected: Array, product: gram.InnerProduct) -> Array | None:
    """The images of right singular vectors as modes; None unless their lengths are the `expected` values."""
    # Rounding leaves a trace of the strong modes in the weak ones; orthogonalising in order takes it out.
    try:
        factor = np.linalg.cholesky(product.gram(images))
    except np.linalg.LinAlgError:
        return None
    if not product.comm.bcast(np.allclose(np.diag(factor), expected, rtol=_MISSED, atol=1e-11)):
        return None
    modes = images @ solve_triangular(factor, np.eye(len(factor)), lower=True).T
    if not product.is_euclidean:  # a badly conditioned product needs a second pass
        modes = modes @ solve_triangular(np.linalg.cholesky(product.gram(modes)), np.eye(len(factor)), lower=True).T
    return modes


def local_modes(
    snapshots: Snapshots,
    product: gram.InnerProduct,
    modes: int | None,
    energy: float | None,
    at_most: int | None = None,
) -> tuple[Array, Array]:
    """This rank's rows of the modes, and the spectrum."""
    comm = product.comm
    rows = snapshots.rows
    size = snapshots.size
    require_short_side(size, rows.shape[1])
    scales = np.ones(rows.shape[1]) if snapshots.weights is None else np.sqrt(snapshots.weights)
    if rows.shape[1] > size:
        rows = gram.squared_up(rows, scales, comm)
        scales = np.ones(size)

    def count_for(values: Array) -> int:
        return modes or min(_count_for_energy(values, energy or DEFAULT_ENERGY), at_most or size)

    values, vectors = _ranked_spectrum(rows, scales, size, product, count_for)
    count = count_for(values)
    if count > len(values):
        raise InputError(
            f"{count} modes were asked for, but the snapshots have rank {len(values)}. "
            f"Ask for at most {len(values)} modes, or add snapshots."
        )

    # SLEPc takes the snapshots themselves, or their combinations along the leading right vectors:
    # that is faster for large ones, and Lanczos breaks down where the rank is below its search space.
    scales = scales / values[0]
    leading = scales[:, None] * vectors[:, : min(count + _SPARE_VECTORS, len(values))]
    lanczos_suits = size * rows.shape[1] <= _DIRECT_UP_TO and len(values) >= min(rows.shape[1], 2 * count + 10)
    if product.is_euclidean and (lanczos_suits or has_option(comm, _PREFIX, "svd_type")):
        columns = np.multiply(rows, scales, order="F")
    else:
        columns = (leading.T @ rows.T).T
    operand = columns if product.is_euclidean else gram.triangular_factor(columns, product)
    expected = values[:count] / values[0]
    found = _checked_modes(columns @ _slepc_right_vectors(operand, count, comm), expected, product)
    if found is None:  # Lanczos can miss a copy of a repeated value, as travelling waves have them
        columns = (leading.T @ rows.T).T
        right = _slepc_right_vectors(gram.triangular_factor(columns, product), count, comm, direct=True)
        found = _checked_modes(columns @ right, expected, product)
    if found is None:
        raise RuntimeError("the POD modes do not have the snapshots' singular values. Ask for fewer modes.")
    _fix_signs(found, comm)
    if not np.abs(product.gram(found) - np.eye(count)).max() < 1e-8:
        raise RuntimeError("the POD modes did not come out orthonormal. Ask for fewer modes.")
    return found, values


def compute_basis(
    snapshots: Snapshots,
    comm: Comm,
    modes: int | None = None,
    energy: float | None = None,
    product: Matrix = None,
    at_most: int | None = None,
    shared: bool = False,
) -> Basis:
    """`pod` for arguments that are checked already, with a cap on the modes that `energy` gives.

    If `shared`, large modes are not gathered, but kept in a file that the ranks map.
    """
    inner_product = gram.InnerProduct(product, len(snapshots.rows), comm)
    rows, values = local_modes(snapshots, inner_product, modes, energy, at_most)
    weighted = inner_product.apply(rows)
    joined = shared_if_large if shared else gather_rows
    whole = joined(rows, comm)
    projector = (whole if product is None else joined(weighted, comm)).T
    return Basis(whole, projector, np.zeros(snapshots.size), values, sum_over_ranks(weighted.T @ snapshots.rows, comm))


def checked_product(product: Any, size: int, name: str) -> Matrix:
    if product is None:
        return None
    matrix = as_square(product, name, size)
    require_definite(matrix, name)
    return matrix


@collective
def pod(
    snapshots: Any, modes: int | None = None, *, comm: Comm, energy: float | None = None, product: Any = None
) -> Basis:
    """The `Basis` of proper orthogonal decomposition, by SLEPc.

    The modes minimise the weighted sum of squared projection errors, which then equals the sum of the squares of the
    discarded singular values. They have the same signs on any number of ranks.

    Args:
        snapshots: `Snapshots`, or a matrix with one snapshot a column that every rank holds.
        modes: their number.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.
        energy: in place of `modes`, the share of the squared singular values to keep; 0.9999 by default.
        product: the symmetric positive definite matrix in which the modes are orthonormal; Euclidean by default.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> hjb.pod([[3, 0], [4, 0], [0, 1]], 1, comm=MPI.COMM_WORLD).modes[:2, 0].round(6).tolist()
        [0.6, 0.8]
    """
    require_count(modes, energy)
    require_same({"modes": modes, "energy": energy}, comm)
    checked = distributed(snapshots, comm)
    return compute_basis(checked, comm, modes and int(modes), energy, checked_product(product, checked.size, "product"))
