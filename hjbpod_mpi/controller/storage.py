"""The folder of a controller."""

import json
import tokenize
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .law import Law, Limits
from .table import TableLaw

_FORMAT = "hjbpod-controller"
_FORMAT_VERSION = 1
_MAPPED_FROM_BYTES = 16_000_000
_TABLES = ("value", "policy")  # a file each, so that ranks can write their own rows and readers can map them
HEADER = "controller.json"
FILES = (*(f"{name}.npy" for name in _TABLES), "arrays.npz", HEADER)
_DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    IndexError,
    EOFError,
    MemoryError,
    zipfile.BadZipFile,
    tokenize.TokenError,
)


def write_tables(folder: Path, law: Law, write_table: Callable[[Path, Array], None]) -> None:
    for name, array in law.arrays().items():
        if name in _TABLES:
            write_table(folder / f"{name}.npy", array)


def write_the_rest(folder: Path, law: Law, limits: Limits) -> None:
    arrays: dict[str, Any] = {name: array for name, array in law.arrays().items() if name not in _TABLES}
    np.savez(folder / "arrays.npz", **(arrays | vars(limits)))
    header = {"format": _FORMAT, "format_version": _FORMAT_VERSION}
    header["grid"] = "tensor" if "grid_axes" in arrays else "triangulated"
    (folder / HEADER).write_text(json.dumps(header, indent=2) + "\n")


def _read_table(file: Path) -> Array:
    table = np.lib.format.open_memmap(file, mode="r")
    if table.dtype.kind != "f":
        raise ValueError(f"it holds {table.dtype}")
    return np.asarray(table) if table.nbytes >= _MAPPED_FROM_BYTES else np.array(table)


def read(folder: Path) -> tuple[Law, Limits]:
    file = folder / HEADER
    try:
        header = json.loads(file.read_bytes())
        if header["format"] != _FORMAT:
            raise ValueError("it is not a controller")
        if header["format_version"] > _FORMAT_VERSION:
            raise InputError(
                f"{file}: format version {header['format_version']} is newer than this release reads "
                f"({_FORMAT_VERSION}). Upgrade hjbpod-mpi."
            )
        arrays = {}
        for name in _TABLES:
            arrays[name] = _read_table(file := folder / f"{name}.npy")
        with open(file := folder / "arrays.npz", "rb") as stream, np.load(stream, allow_pickle=False) as archive:
            arrays |= dict(archive)
        return TableLaw.from_arrays(arrays), Limits(arrays["lower"], arrays["upper"], arrays["choices"])
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{file}: not found. Give the folder that a solve wrote, with all its files.") from None
    except _DAMAGE as error:
        raise InputError(f"{file}: damaged or truncated ({error}). Copy the controller again.") from None
