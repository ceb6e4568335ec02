"""`.npy`, and `.npz` from NumPy or from `scipy.sparse.save_npz`."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sparse

from ...errors import InputError
from .stored import Stored, choose_variable, in_memory, raw_rows, require_numbers, require_room, two_dimensional


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    return (np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0)(file)


def open_npy(path: Path) -> Stored:
    with open(path, "rb") as file:
        shape, by_columns, dtype = _header(file)
        offset = file.tell()
    require_numbers(dtype)
    rows, columns = two_dimensional(shape)
    if by_columns:
        return raw_rows(path, offset, (columns, rows), dtype).transposed()
    return raw_rows(path, offset, (rows, columns), dtype)


def open_npz(path: Path, variable: str | None) -> Stored:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError("it is a zip archive or a spreadsheet, not NumPy data. Save the table as CSV.")
        is_sparse = variable is None and {"format", "shape", "data"} <= set(names)
        for name in names if is_sparse else [choose_variable(variable, names)]:
            with archive.open(f"{name}.npy") as member:
                shape, _, dtype = _header(member)
            if name != "format" or not is_sparse:
                require_numbers(dtype)
            if math.prod(shape) * dtype.itemsize > archive.getinfo(f"{name}.npy").file_size:
                raise InputError(f"the header of {name} claims shape {shape}, more than is stored. Save it again.")
            require_room(math.prod(shape), shape)
        if is_sparse:
            return in_memory(sparse.load_npz(path))
        with archive.open(f"{name}.npy") as member:
            return in_memory(np.lib.format.read_array(member, allow_pickle=False))
