"""An array in a file, whose rows can be read without the rest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sparse

from ..._types import Array, Matrix
from ...errors import InputError
from ...runtime.memory import free_for_this_rank, readable_bytes
from ...runtime.rows import blocks

_CHUNK_ENTRIES = 4_000_000  # that are read at once


@dataclass(frozen=True)
class Stored:
    """`read(rows, columns)` gives that block. Vectors and numbers are given two dimensions."""

    shape: tuple[int, int]
    read: Callable[[slice, slice], Matrix]

    def transposed(self) -> "Stored":
        return Stored((self.shape[1], self.shape[0]), lambda rows, columns: self.read(columns, rows).T)


def two_dimensional(shape: Sequence[int]) -> tuple[int, int]:
    """A vector counts as a column; further axes must have length 1."""
    sides = list(shape) if len(shape) <= 2 else [side for side in shape if side != 1]
    if len(sides) > 2 or min(sides, default=1) < 1:
        raise InputError(f"it has shape {tuple(shape)}, but a vector or a matrix with entries is needed.")
    rows, columns = [*sides, 1, 1][:2]
    return int(rows), int(columns)


def require_numbers(dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biufc" and dtype.names != ("real", "imag"):
        kind = "Python objects, cells or structs, which are never unpickled" if dtype.hasobject else f"{dtype} data"
        raise InputError(f"it holds {kind}. Save a plain numeric array.")


def require_room(entries: int, shape: Sequence[int]) -> None:
    free = free_for_this_rank()
    if 8 * entries > free:
        raise InputError(
            f"it claims a size of {' x '.join(map(str, shape))}, which needs {readable_bytes(8 * entries)} where "
            f"{readable_bytes(free)} a rank is free. If its header is not damaged, use more memory or more machines."
        )


def require_room_for_sparse(shape: Sequence[int]) -> None:
    """For vectors as long as its sides. No such vector is made for the columns of a Kronecker form."""
    require_room(8 * (shape[0] if shape[1] == shape[0] ** 2 else max(shape)), shape)


def require_sound_indices(matrix: Matrix) -> None:
    """Bad ones would crash a conversion. SciPy skips the pointers if the last is 0 or less."""
    if np.any(np.diff(matrix.indptr) < 0):
        raise ValueError("its pointers decrease")
    matrix.check_format(full_check=True)


def in_memory(array: Matrix) -> Stored:
    require_numbers(array.dtype)
    shape = two_dimensional(array.shape)
    if sparse.issparse(array):
        require_room_for_sparse(shape)
        if hasattr(array, "check_format"):
            require_sound_indices(array)
        array = sparse.csr_array(array)
    else:
        array = array.reshape(shape)
    return Stored(shape, lambda rows, columns: array[rows, columns])


def mirrored(triangle: Matrix, symmetry: str) -> Matrix:
    """The whole of a sparse matrix that is "symmetric", "skew-symmetric" or "hermitian", from one triangle."""
    listed = sparse.coo_array(triangle)
    off = listed.row != listed.col
    entries = listed.data[off].conj() if symmetry == "hermitian" else listed.data[off]
    image = sparse.csr_array((entries, (listed.col[off], listed.row[off])), shape=listed.shape)
    whole = sparse.csr_array(listed)
    below = np.count_nonzero(listed.row > listed.col)
    if 0 < below < len(entries) and whole.multiply(image).count_nonzero():
        raise InputError(
            f"its header says {symmetry}, which stores one triangle, but it lists both, so mirroring would double "
            "them. If it holds the whole matrix, mark it as general."
        )
    return whole - image if symmetry == "skew-symmetric" else whole + image


def raw_rows(path: Path, offset: int, shape: tuple[int, int], dtype: np.dtype[Any]) -> Stored:
    """A row-major array at a byte offset. It is read in pieces, so no more than the result is ever held."""
    present = path.stat().st_size - offset
    needed = math.prod(shape) * dtype.itemsize
    if present < needed:
        raise InputError(
            f"it is truncated or its header is damaged: {shape[0]} x {shape[1]} entries need {needed:,} bytes, "
            f"but {present:,} are there. Copy or save it again."
        )

    def read(rows: slice, columns: slice) -> Array:
        down, across = range(shape[0])[rows], range(shape[1])[columns]
        require_room(len(down) * len(across), shape)
        block = np.empty((len(down), len(across)), complex if dtype.kind == "c" else float)
        at_a_time = 1 + _CHUNK_ENTRIES // shape[1] if len(across) == shape[1] else 1
        with open(path, "rb") as file:
            for part in blocks(0, len(down) if len(across) else 0, at_a_time):
                file.seek(offset + (down[part.start] * shape[1] + across.start) * dtype.itemsize)
                piece = block[part] if dtype == block.dtype else np.empty(block[part].shape, dtype)
                if file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                    raise InputError("it is truncated. Copy or save it again.")
                if dtype != block.dtype:
                    block[part] = piece
        return block

    return Stored(shape, read)


def suggestion(word: str, known: Sequence[str]) -> str:
    lowered = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def choose_variable(wanted: str | None, present: Sequence[str]) -> str:
    if wanted is None and len(present) == 1:
        return present[0]
    if wanted is not None and wanted in present:
        return wanted
    listed = ", ".join(present) or "none"
    if wanted is None:
        raise InputError(f"name one of its variables after a colon, as FILE:NAME. It holds: {listed}.")
    raise InputError(f"it has no variable {wanted!r}. It holds: {listed}.{suggestion(wanted, present)}")
