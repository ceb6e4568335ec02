"""HDF5: plain, and as MATLAB (v7.3) and Octave write it."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse as sparse

from ..._types import Array
from ...errors import InputError
from .octave import range_values
from .stored import Stored, choose_variable, in_memory, require_numbers, require_room, two_dimensional

_OCTAVE = "OCTAVE_NEW_FORMAT"  # marks a group with a `type` and a `value`


def _variables(file: Any) -> dict[str, str]:
    """Their names, with their paths."""
    found: dict[str, str] = {}
    octave: list[str] = []

    def note(path: str, item: Any) -> None:
        if _OCTAVE in item.attrs:
            octave.append(path)
            if b"struct" not in item["type"][()]:
                found[path.replace("/value/", "/")] = f"{path}/value"
        elif path.partition("/")[0] not in octave and not path.startswith("#"):
            is_array = isinstance(item, h5py.Dataset) and "MATLAB_sparse" not in item.parent.attrs
            if is_array or "MATLAB_sparse" in item.attrs:
                found[path] = path

    file.visititems(note)
    return found


def _numbers(values: Array) -> Array:
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _sparse(group: Any, rows: int, names: tuple[str, str, str]) -> Stored:
    """`names` are those of the entries, their rows, and the columns' pointers."""
    for part in group.values():
        require_numbers(part.dtype)
        require_room(part.size, part.shape)
    entries, places, pointers = (group[name][()].ravel() if name in group else np.zeros(0) for name in names)
    parts = _numbers(entries), places.astype(np.int64), pointers.astype(np.int64)
    return in_memory(sparse.csc_array(parts, shape=(rows, len(pointers) - 1)))


def open_hdf5(path: Path, variable: str | None, from_matlab: bool) -> Stored:
    with h5py.File(path, "r") as file:
        known = _variables(file)
        wanted = variable and variable.lstrip("/")
        if wanted and wanted not in known and (link := file.get(wanted, getlink=True)) is not None:  # not visited
            linked = file.get(wanted)
            if linked is None:
                raise InputError(f"{wanted} is a link to {link.path}, which is not found. Name the data itself.")
            known |= {wanted: wanted} if isinstance(linked, h5py.Dataset) or "MATLAB_sparse" in linked.attrs else {}
        spellings = (wanted.replace(".", "/"), wanted.removesuffix("/value")) if wanted and wanted not in known else ()
        name = choose_variable(next((other for other in spellings if other in known), wanted), list(known))
        item = file[known[name]]
        kind = item.parent["type"][()].decode() if _OCTAVE in item.parent.attrs else ""
        if "MATLAB_sparse" in item.attrs:
            return _sparse(item, int(item.attrs["MATLAB_sparse"]), ("data", "ir", "jc"))
        if kind.startswith("sparse"):
            return _sparse(item, int(item["nr"][()]), ("data", "ridx", "cidx"))
        if kind.endswith("range"):
            return in_memory(range_values(*item[()].tolist()))
        is_text = item.attrs.get("MATLAB_class", "") in (b"char", "char") or kind.endswith("string")
        if is_text or isinstance(item, h5py.Group) or {"MATLAB_empty", "OCTAVE_EMPTY_MATRIX"} & set(item.attrs):
            raise InputError(f"{name} is text, a cell or empty. Save a numeric array.")
        require_numbers(item.dtype)
        shape = two_dimensional(item.shape)
        sliceable = item.ndim == 2
        by_columns = from_matlab or kind or "MATLAB_class" in item.attrs
        if item.id.get_storage_size() == 0 and not item.is_virtual:
            raise InputError(f"{name} claims a size of {shape[0]} x {shape[1]}, but holds no data. Save it again.")

    def read(rows: slice, columns: slice) -> Array:
        require_room(len(range(shape[0])[rows]) * len(range(shape[1])[columns]), shape)
        with h5py.File(path, "r") as reopened:
            values = reopened[known[name]]
            values = values.astype(float) if values.dtype.kind in "biuf" else values
            return _numbers(values[rows, columns] if sliceable else np.reshape(values[()], shape)[rows, columns])

    # MATLAB and Octave write their columns as HDF5's rows.
    return Stored(shape, read).transposed() if by_columns else Stored(shape, read)
