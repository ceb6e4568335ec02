"""The folder of a controller."""

import hashlib
import json
import tokenize
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from ..folders import replace_together, settled
from .data_range import DataRange
from .ending import Ending
from .extension import Extension
from .fitted import FittedLaw
from .format_1 import migrated
from .law import Law, Limits
from .observer import Filter
from .reading import Reading
from .recursion import RecursionLaw
from .riccati import RiccatiLaw
from .table import TableLaw
from .value_correction import ValueCorrection

_FORMAT = "hjbpod-controller"
_FORMAT_VERSION = 10
KINDS: dict[str, type[Law]] = {kind.kind: kind for kind in (RiccatiLaw, TableLaw, FittedLaw)}
_MAPPED_FROM_BYTES = 16_000_000
_TABLES = ("value", "policy")  # a file each, so that ranks can write their own rows and readers can map them
HEADER, UNJUDGED = "controller.json", "unjudged"
NOT_JUDGED = "This controller is not judged: it was the best so far when its solve was interrupted."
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


class Parts(NamedTuple):
    law: Law
    limits: Limits
    reading: Reading | None
    value_correction: ValueCorrection | None
    filter: Filter | None
    data_range: DataRange | None
    extension: Extension | None
    ending: Ending | None


def law_from(kind: str, arrays: dict[str, Array]) -> Law:
    return (RecursionLaw if "recursion_gains" in arrays else KINDS[kind]).from_arrays(arrays)


def write_tables(folder: Path, law: Law, write_table: Callable[[Path, Array], None]) -> None:
    for name, array in law.arrays().items():
        if name in _TABLES:
            write_table(folder / f"{name}.npy", array)


def _checksum(file: Path) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_the_rest(folder: Path, parts: Parts, judged: bool = True) -> None:
    """Into a new folder, once the tables are complete."""
    law, limits, *optional = parts
    extras = {name: array for part in optional if part for name, array in part.arrays().items()}
    arrays: dict[str, Any] = {name: array for name, array in law.arrays().items() if name not in _TABLES}
    np.savez(folder / "arrays.npz", **(arrays | vars(limits) | extras))
    checksums = {name: _checksum(folder / name) for name in FILES if (folder / name).exists()}
    # The lowest that holds it all, so that earlier releases read what they can.
    version = 5 if "observer_tape_code" in extras else 4 if extras.get("observer_caution") else 3 if extras else 2
    version = 7 if parts.extension else 6 if parts.data_range else version
    version = 8 if parts.ending or law.arrays().get("keeps_to_nodes") else version
    version = 9 if parts.filter and parts.filter.upset_covariance.size else version
    version = 10 if np.size(arrays.get("faded_control", ())) else version
    header = {"format": _FORMAT, "format_version": version, "law": law.kind, "sha256": checksums}
    (folder / HEADER).write_text(json.dumps(header if judged else header | {"judged": False}, indent=2) + "\n")


def save(folder: Path, parts: Parts, judged: bool = True) -> None:
    """In place of an earlier controller."""
    import tempfile

    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".hjbpod-", ignore_cleanup_errors=True) as name:
        staging = Path(name)
        write_tables(staging, parts.law, np.save)
        write_the_rest(staging, parts, judged)
        with settled(folder):
            if not (folder / HEADER).exists() and any((folder / name).exists() for name in FILES):
                raise InputError(f"{folder} holds other files under a controller's names. Save to another folder.")
            written = [name for name in FILES if (staging / name).exists()]
            replace_together(folder, staging, written, set(FILES).difference(written))


def _read_table(file: Path, in_memory: bool) -> Array:
    table = np.lib.format.open_memmap(file, mode="r")
    if table.dtype.kind != "f":
        raise ValueError(f"it holds {table.dtype}")
    return np.asarray(table) if table.nbytes >= _MAPPED_FROM_BYTES and not in_memory else np.array(table)


def read(folder: Path, in_memory: bool = False) -> Parts:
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
        if (
            type(version := header["format_version"]) is not int
            or version < 1
            or (version == 1) == ("sha256" in header)
        ):
            raise ValueError(f"it is not of the format version {version!r}")
        if version == 1:
            header |= {"law": TableLaw.kind, "sha256": dict.fromkeys(FILES[:-1])}
        if header["law"] not in KINDS:
            raise InputError(f"{file}: this release has no law of the kind {header['law']!r}. Upgrade hjbpod-mpi.")
        if header.get("judged") is False:
            warnings.warn(f"{folder}: {NOT_JUDGED}", stacklevel=3)
        arrays = {}
        for name in FILES:
            if name not in header["sha256"]:
                continue
            file = folder / name
            if version > 1 and _checksum(file) != header["sha256"][name]:
                raise ValueError(f"its checksum is not the one in {HEADER}")
            if file.stem in _TABLES:
                arrays[file.stem] = _read_table(file, in_memory)
            else:
                with open(file, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
                    arrays |= dict(archive)
        held = TableLaw if "policy" in arrays else FittedLaw if "policy_0" in arrays else RiccatiLaw
        if held.kind != header["law"]:
            file = folder / HEADER
            raise ValueError(f"it names a {header['law']} law, but the arrays are a {held.kind} law's")
        law = law_from(header["law"], migrated(arrays) if version == 1 else arrays)
        limits = Limits(arrays["lower"], arrays["upper"], arrays["choices"])
        optional: list[Any] = [Reading, ValueCorrection, Filter, DataRange, Extension, Ending]
        return Parts(law, limits, *(part.from_arrays(arrays) for part in optional))
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{file}: not found. Give the folder that a solve wrote, with all its files.") from None
    except _DAMAGE as error:
        raise InputError(f"{file}: damaged or truncated ({error}). Copy the controller again.") from None
