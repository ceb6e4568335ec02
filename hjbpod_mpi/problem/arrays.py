"""Turn what users pass into checked float64 numbers, vectors and matrices."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from ..vectors import is_petsc, is_vector
from .factors import LARGE, whole_factors

_MOST_PRODUCTS = 150  # with the matrix, in the iteration below


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def nonnegative_number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{name} must be a positive number or 0, not {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    value = int(value) if isinstance(value, float) and value.is_integer() else value  # people write 2e5
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{name} must be a fraction from 0 to 1 (0.5 for 50 %), not {value!r}.")
    return float(value)


def holds_petsc(value: Any) -> bool:
    """Whether it is a PETSc object, or a list with one in it."""
    entries = value if isinstance(value, list | tuple) else [value]
    return any(is_petsc(entry) for entry in entries)


def is_function(value: Any) -> bool:
    """A PETSc Mat can be called too, but is none."""
    return callable(value) and not is_petsc(value)


def from_petsc(value: Any) -> Any:
    """A PETSc Mat or Vec, or a list of them, as arrays that every rank can read. Collective on their communicator."""
    if not holds_petsc(value):
        return value
    if isinstance(value, list | tuple):
        return [from_petsc(entry) for entry in value]
    from ..runtime.tables import shared_if_large  # starts MPI, which a model from NumPy does not need

    comm = value.getComm().tompi4py()
    if hasattr(value, "array_r"):
        value.assemble()
        return shared_if_large(value.array_r, comm)
    if not all(comm.allgather(value.assembled)):  # finite-element codes leave that to their caller
        value.assemble()
    if "dense" in value.getType():
        return shared_if_large(value.getDenseArray(), comm)
    if value.getType() in ("python", "shell"):
        raise InputError("a matrix-free Mat has no entries to read. Assemble it, or use a DistributedModel.")
    in_rows = value if value.getType() in ("seqaij", "mpiaij") else value.copy().convert("aij")
    indptr, indices, data = in_rows.getValuesCSR()
    local = sparse.csr_array((data, indices, indptr), shape=(len(indptr) - 1, value.getSize()[1]))
    return shared_if_large(local, comm)


def _as_it_is_now(value: Any) -> Any:
    """A copy of a PETSc object that its owner may go on to change. A matrix-free one cannot be copied."""
    if isinstance(value, list | tuple) and holds_petsc(value):
        return [_as_it_is_now(entry) for entry in value]
    if is_vector(value):
        value.assemble()
        return value.copy()
    if not is_petsc(value) or not any(kind in value.getType() for kind in ("aij", "dense")):
        return value
    if not all(value.getComm().tompi4py().allgather(value.assembled)):
        value.assemble()
    return value.copy()


class MayBeDistributed:
    """A part of a problem. Its PETSc arguments stay as they are `given` until it is known what model they are for."""

    given: dict[str, Any]

    def waits_for_its_model(self, **given: Any) -> bool:
        """Keep the arguments, and tell whether any is PETSc's."""
        self.given = {name: _as_it_is_now(value) for name, value in given.items()}
        return any(map(holds_petsc, given.values()))

    def gathered(self) -> Self:
        """For a model whose states are arrays. Collective if an argument is PETSc's."""
        if not any(map(holds_petsc, self.given.values())):
            return self
        return type(self)(**{name: from_petsc(value) for name, value in self.given.items()})


def is_complex(value: Any) -> bool:
    try:
        return not holds_petsc(value) and bool(np.iscomplexobj(value))
    except ValueError:  # ragged, which `real_array` explains
        return False


def real_array(value: Any, name: str, located: bool = True, unbounded: bool = False) -> Matrix:
    """A float64 array, finite unless `unbounded`, and sparse if it came sparse. A part of one is not `located`."""
    value = from_petsc(value)
    if sparse.issparse(value) and value.ndim == 1:
        value = value.toarray()
    try:
        array = sparse.csr_array(value) if sparse.issparse(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex. Give real data; only a Model with a complex operator takes such.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, not {value!r:.60}.")
    array = array.astype(float, copy=False)
    entries: Any = array.data if sparse.issparse(array) else array
    if unbounded:
        entries = np.clip(entries, -1, 1)
    if entries.size and not np.isfinite([entries.min(), entries.max()]).all():
        listed = sparse.coo_array(array) if sparse.issparse(array) else None
        first = np.argmin(np.isfinite(entries if listed is None else listed.data))
        place = np.unravel_index(first, array.shape) if listed is None else (listed.row[first], listed.col[first])
        where = ", ".join(str(index + 1) for index in place)
        what = "NaN" if unbounded else "NaN or infinity"
        raise InputError(f"{name} holds {what}{f' at entry ({where})' * located}. Replace it with a number.")
    return array


def numeric_array(value: Any, name: str, check: Callable[[Any, str], Matrix] = real_array) -> Matrix:
    """`check`, but a complex array passes too, part by part."""
    if not is_complex(value):
        return check(value, name)
    array = value if sparse.issparse(value) else np.asarray(value)
    return check(array.real, name) + 1j * check(array.imag, name)


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def shape_text(array: Matrix) -> str:
    return " x ".join(map(str, array.shape)) or "a single number"


def as_vector(value: Any, name: str, size: int | None = None, unbounded: bool = False) -> Array:
    """A flat vector from a row or a column."""
    array = real_array(value, name, unbounded=unbounded)
    length = math.prod(array.shape)
    if max(array.shape, default=1) != length and length or size not in (None, length):
        wanted = "a vector" if size is None else f"a vector of {size} entries"
        raise InputError(f"{name} must be {wanted}, but is {shape_text(array)}.")
    return dense(array).flatten()


def as_matrix(value: Any, name: str) -> Matrix:
    array = real_array(value, name)
    if array.ndim > 2 or 0 in array.shape:
        raise InputError(f"{name} must be a matrix with at least one entry, but is {shape_text(array)}.")
    return array if array.ndim == 2 else np.atleast_2d(array)


def as_square(value: Any, name: str, size: int) -> Matrix:
    """A size x size matrix from a matrix, its diagonal, or a multiple of the identity."""
    matrix = as_matrix(value, name)
    if matrix.shape == (size, size):
        return matrix
    if matrix.shape in ((1, 1), (1, size), (size, 1)):
        return sparse.diags_array(dense(matrix).ravel() * np.ones(size), format="csr")
    raise InputError(f"{name} must be {size} x {size}, its diagonal or one number, but is {shape_text(matrix)}.")


def as_columns(value: Any, name: str, size: int) -> Array:
    """A dense matrix of `size` rows, transposed if that is the only way it fits."""
    matrix = as_matrix(value, name)
    if size not in matrix.shape:
        raise InputError(f"{name} must have {size} rows, one for each state, but is {shape_text(matrix)}.")
    return np.ascontiguousarray(dense(matrix if matrix.shape[0] == size else matrix.T))


def as_rows(value: Any, name: str, width: int) -> Array:
    """One vector of `width` entries a row, transposed if that is the only way it fits."""
    matrix = as_matrix(value, name)
    if width not in matrix.shape:
        raise InputError(f"{name} must hold vectors of {width} entries, but is {shape_text(matrix)}.")
    return dense(matrix if matrix.shape[1] == width else matrix.T)


def is_symmetric(matrix: Matrix) -> bool:
    """To single precision, in which data may have been saved; measured against the diagonal, so in any units."""
    matrix = sparse.csr_array(matrix)
    unit = sparse.diags_array((np.abs(matrix.diagonal()) + (1e-9 * abs(matrix).max() or 1.0)) ** -0.5)
    return bool(abs(unit @ (matrix - matrix.T) @ unit).max() <= 1e-5)


def _converges_as_if_definite(matrix: Matrix) -> bool:
    """By conjugate gradients. While every curvature is positive, they cannot shrink a residual along an eigenvector
    whose value is not. A mass matrix passes within some dozen products, where its factors would be large."""
    units = matrix.diagonal() ** -0.5
    residual = direction = np.random.default_rng(0).standard_normal(len(units))
    square = residual @ residual
    for _ in range(_MOST_PRODUCTS):
        image = units * (matrix @ (units * direction))
        curvature = direction @ image
        if not curvature > 1e-8 * (direction @ direction):
            return False
        residual = residual - square / curvature * image
        last = square
        square = residual @ residual
        if square < 1e-16:
            return True
        direction = residual + square / last * direction
    return False


def definite_without_factors(matrix: Matrix) -> bool | None:
    """Whether a sparse symmetric matrix is; None if only its factors can tell."""
    diagonal = matrix.diagonal()
    if not diagonal.min() > 0:
        return False
    is_dominant = bool(np.all(2 * diagonal > abs(matrix).sum(axis=1) * (1 + 1e-12)))
    return is_dominant or (matrix.shape[0] >= LARGE and _converges_as_if_definite(matrix)) or None


def is_definite(matrix: Matrix) -> bool:
    """Of a symmetric matrix."""
    matrix = sparse.csr_array(matrix)
    plainly = definite_without_factors(matrix)
    if plainly is not None:
        return plainly
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    try:
        # Without pivoting, the pivots are all positive exactly when the matrix is definite.
        factors = whole_factors(matrix, "checking that a weight or mass is definite", **options)
    except RuntimeError:
        return False
    pivots = factors.U.diagonal()[factors.perm_c]
    return np.array_equal(factors.perm_r, factors.perm_c) and bool(np.all(pivots > 1e-14 * abs(matrix.diagonal())))


def require_definite(matrix: Matrix, name: str, allow_singular: bool = False) -> None:
    """Refuse a matrix that is not symmetric positive definite (or semidefinite)."""
    matrix = sparse.csr_array(matrix)
    if not is_symmetric(matrix):
        raise InputError(f"{name} is not symmetric. If only one triangle was saved, give the whole matrix.")
    if allow_singular:
        matrix = matrix + sparse.diags_array(1e-5 * np.abs(matrix.diagonal()) + (1e-14 * abs(matrix).max() or 1.0))
    if not is_definite(matrix):
        kind = "semidefinite" if allow_singular else "definite"
        raise InputError(f"{name} is not positive {kind}. Check its sign, and rows zeroed for boundary conditions.")


def without_rounding(step: float) -> float:
    """Steps of one time grid differ in their last digits; this tells which are the same."""
    return float(f"{step:.9e}")
