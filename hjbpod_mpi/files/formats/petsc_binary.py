"""PETSc's binary vectors and matrices.

They are read here, not by PETSc, whose loader trusts the header's sizes and takes only its own index width.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sparse

from ...errors import InputError
from .stored import Stored, choose_variable, in_memory, raw_rows, two_dimensional

_MATRIX = 1211216  # PETSc's class identifier, with which a stored matrix begins
_VECTOR = 1211214  # the same for a vector
_DENSE = -1  # in place of the number of entries
_REAL = np.dtype(">f8")


def index_type(start: bytes) -> str | None:
    """The integer type of a PETSc file that begins with these bytes; None if it is no such file."""
    for width in (4, 8):
        if int.from_bytes(start[:width], "big") in (_MATRIX, _VECTOR):
            return f">i{width}"
    return None


def _sparse_matrix(path: Path, offset: int, index: np.dtype, shape: tuple[int, int], entries: int) -> Stored:
    with open(path, "rb") as file:
        file.seek(offset)
        lengths, columns = (np.fromfile(file, index, count).astype(np.int64) for count in (shape[0], entries))
        values = np.fromfile(file, _REAL, entries).astype(float)
    return in_memory(sparse.csr_array((values, columns, np.append(0, np.cumsum(lengths))), shape=shape))


def open_petsc(path: Path, variable: str | None, integers: str) -> Stored:
    """A file with several objects numbers them from 0."""
    index = np.dtype(integers)
    size = path.stat().st_size
    offset = 0
    objects: list[Callable[[], Stored]] = []
    while offset < size:
        kind, *header = [*map(int, np.fromfile(path, index, 4, offset=offset)), 0, 0, 0, 0]
        if kind not in (_MATRIX, _VECTOR):
            raise InputError("it has more data than its header says: complex numbers, or damage. Save real doubles.")
        shape = two_dimensional(header[: 1 if kind == _VECTOR else 2])
        offset += index.itemsize * (2 if kind == _VECTOR else 4)
        if kind == _VECTOR or header[2] == _DENSE:
            objects.append(partial(raw_rows, path, offset, shape, _REAL))
            offset += 8 * shape[0] * shape[1]
        else:
            objects.append(partial(_sparse_matrix, path, offset, index, shape, header[2]))
            offset += index.itemsize * (shape[0] + abs(header[2])) + 8 * abs(header[2])
        if offset > size:
            raise InputError(
                f"it is truncated, single precision, or its header is damaged: a {shape[0]} x {shape[1]} object needs "
                f"{offset:,} bytes, but {size:,} are there. Copy or save it again."
            )
    return objects[int(choose_variable(variable, [str(number) for number in range(len(objects))]))]()
