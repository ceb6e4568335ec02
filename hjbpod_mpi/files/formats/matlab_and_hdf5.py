"""MATLAB files up to v7, and HDF5, which MATLAB's v7.3 is too."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sparse

from ..._types import Array
from ...errors import InputError
from .stored import Stored, choose_variable, in_memory, require_real, require_room, two_dimensional


def open_mat(path: Path, variable: str | None) -> Stored:
    with open(path, "rb") as file:
        contents = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(file)}
        if variable not in contents:
            scipy.io.loadmat(file)  # if the variable is missing because the file is cut short, this says so
        name = choose_variable(variable, list(contents))
        shape, kind = contents[name]
        require_room(max(shape) if kind == "sparse" else int(np.prod(shape, dtype=float)), shape)
        return in_memory(scipy.io.loadmat(file, variable_names=[name])[name])


def _variables(file: Any) -> list[str]:
    found: list[str] = []

    def note(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and "MATLAB_sparse" not in item.parent.attrs
        if (is_array or "MATLAB_sparse" in item.attrs) and not name.startswith("#"):
            found.append(name)

    file.visititems(note)
    return found


def _matlab_sparse(group: Any) -> Stored:
    for part in group.values():
        require_real(part.dtype)
        require_room(part.size, part.shape)
    pointers = group["jc"][()].astype(np.int64)
    entries, rows = (group[name][()] if name in group else np.zeros(0) for name in ("data", "ir"))
    shape = int(group.attrs["MATLAB_sparse"]), len(pointers) - 1
    return in_memory(sparse.csc_array((entries, rows.astype(np.int64), pointers), shape=shape))


def open_hdf5(path: Path, variable: str | None, from_matlab: bool) -> Stored:
    with h5py.File(path, "r") as file:
        name = choose_variable(variable and variable.lstrip("/"), _variables(file))
        item = file[name]
        if isinstance(item, h5py.Group):
            return _matlab_sparse(item)
        if item.attrs.get("MATLAB_class", "") in (b"char", "char") or item.attrs.get("MATLAB_empty", 0):
            raise InputError(f"{name} is text or empty. Save a numeric array.")
        require_real(item.dtype)
        shape = two_dimensional(item.shape)
        sliceable, from_matlab = item.ndim == 2, from_matlab or "MATLAB_class" in item.attrs
        if item.id.get_storage_size() == 0 and not item.is_virtual:
            raise InputError(f"{name} claims a size of {shape[0]} x {shape[1]}, but holds no data. Save it again.")

    def read(rows: slice, columns: slice) -> Array:
        require_room(len(range(shape[0])[rows]) * len(range(shape[1])[columns]), shape)
        with h5py.File(path, "r") as reopened:
            values = reopened[name].astype(float)
            return values[rows, columns] if sliceable else np.reshape(values[()], shape)[rows, columns]

    # MATLAB writes its columns as HDF5's rows.
    return Stored(shape, read).transposed() if from_matlab else Stored(shape, read)
