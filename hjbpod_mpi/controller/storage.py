"""The folder of a controller."""

import hashlib
import json
import shutil
import tempfile
import tokenize
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from ..folders import replace_together, settled
from ..migrations.controller import migrated_arrays, migrated_header
from ..vectors import let_go
from .fitted import FittedLaw
from .law import Law, Limits
from .observer import Filter
from .recursion import RecursionLaw
from .riccati import RiccatiLaw
from .stages import STAGES, Stage
from .table import TableLaw
from .trajectories import TrajectoryLaw

_FORMAT = "hjbpod-controller"
_FORMAT_VERSION = 13  # the one that is written; all earlier ones are read
# Each law by an array that tells it from those after it. A table and a network hold a Riccati law too.
_LAWS: dict[str, type[Law]] = {
    "policy": TableLaw,
    "policy_0": FittedLaw,
    "trajectory_states": TrajectoryLaw,
    "recursion_gains": RecursionLaw,
    "riccati_gain": RiccatiLaw,
}
_MAPPED_FROM_BYTES = 16_000_000  # larger tables are memory-mapped
_TABLES = ("value", "policy")  # a file each, so that ranks can write their own rows and readers can map them
_MODES = "compression_modes"  # a file too, of which each rank reads its own entries
HEADER, UNJUDGED = "controller.json", "unjudged"
NOT_JUDGED = "This controller is not judged: it was the best so far when its solve was interrupted."
FILES = (*(f"{name}.npy" for name in (*_TABLES, _MODES)), "arrays.npz", HEADER)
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


class Record(NamedTuple):
    """What a solve leaves with its controller; as the `Controller`'s properties of these names."""

    verdict: dict[str, Any]
    step: float | None
    examples: Array


class Parts(NamedTuple):
    """All that a controller stores. `filter` is its observer's, if it has one."""

    law: Law
    limits: Limits
    stages: tuple[Stage, ...]
    filter: Filter | None
    record: Record | None

    def arrays(self) -> dict[str, Array]:
        arrays = self.law.arrays() | vars(self.limits)
        for stage in self.stages:
            arrays |= stage.arrays()
        if self.record is not None:
            arrays["examples"] = self.record.examples
        return arrays if self.filter is None else arrays | self.filter.arrays()


def law_from(arrays: dict[str, Array]) -> Law:
    """The law among the arrays of a controller."""
    for marker, law in _LAWS.items():
        if marker in arrays:
            return law.from_arrays(arrays)
    raise ValueError("it holds no law")


def write_tables(folder: Path, law: Law, write_table: Callable[[Path, Array], None]) -> None:
    for name, array in law.arrays().items():
        if name in _TABLES:
            write_table(folder / f"{name}.npy", array)


def _write_modes(file: Path, modes: Array) -> None:
    """One at a time, since they may be mapped from a file that is larger than the memory."""
    with open(file, "wb") as stream:
        np.lib.format.write_array_header_1_0(stream, np.lib.format.header_data_from_array_1_0(modes))
        for mode in modes:
            stream.write(mode.data)
            let_go(mode)


def _checksum(file: Path) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def write_the_rest(folder: Path, parts: Parts, judged: bool = True) -> None:
    """Into a new folder, once the tables are complete."""
    arrays: dict[str, Any] = {name: array for name, array in parts.arrays().items() if name not in _TABLES}
    if _MODES in arrays:
        _write_modes(folder / f"{_MODES}.npy", arrays.pop(_MODES))
    np.savez(folder / "arrays.npz", **arrays)
    checksums = {name: _checksum(folder / name) for name in FILES if (folder / name).exists()}
    header: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "law": parts.law.kind,
        "sha256": checksums,
    }
    if parts.record is not None:
        header |= {"step": parts.record.step, "verdict": parts.record.verdict}
    (folder / HEADER).write_text(json.dumps(header if judged else header | {"judged": False}, indent=2) + "\n")


def save(folder: Path, parts: Parts, judged: bool = True) -> None:
    """In place of an earlier controller."""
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


def _table_in(stream: IO[bytes], is_mapped: bool) -> Array:
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("it is no table")
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind != "f":
        raise ValueError(f"it holds {dtype}")
    table = np.memmap(stream, dtype, "r", stream.tell(), shape, "F" if is_fortran else "C")
    return np.asarray(table) if is_mapped else np.array(table)


def _read_header(file: Path) -> dict[str, Any]:
    header = json.loads(file.read_bytes())
    if header["format"] != _FORMAT:
        raise ValueError("it is not a controller")
    version = header["format_version"]
    if version > _FORMAT_VERSION:
        raise InputError(
            f"{file}: format version {version} is newer than this release reads ({_FORMAT_VERSION}). "
            "Upgrade hjbpod-mpi."
        )
    header = migrated_header(header)
    if type(version) is not int or version < 1 or "sha256" not in header:
        raise ValueError(f"it is not of the format version {version!r}")
    if header["law"] not in {law.kind for law in _LAWS.values()}:
        raise InputError(f"{file}: this release has no law of the kind {header['law']!r}. Upgrade hjbpod-mpi.")
    return header


def _read_arrays(file: Path, checksum: str | None, in_memory: bool, rank: int | None) -> dict[str, Array]:
    is_table = file.stem in (*_TABLES, _MODES)
    is_shared = file.stem == _MODES and rank is not None
    is_mapped = is_table and not in_memory and file.stat().st_size >= _MAPPED_FROM_BYTES
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open(file, "rb"))
        if is_mapped and not is_shared:  # a copy has no name, so that nothing can write to it
            private = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(stream, private)
            stream = private
            stream.seek(0)
        if checksum and not (is_shared and rank) and hashlib.file_digest(stream, "sha256").hexdigest() != checksum:
            raise ValueError(f"its checksum is not the one in {HEADER}")
        stream.seek(0)
        if is_table:
            return {file.stem: _table_in(stream, is_mapped or is_shared)}
        return dict(stack.enter_context(np.load(stream, allow_pickle=False)))


def _record_in(header: dict[str, Any], arrays: dict[str, Array], folder: Path) -> Record | None:
    """It warns of a controller that is not to be relied on."""
    verdict = header.get("verdict")
    if verdict is None:
        return None
    if not verdict["reliable"]:
        warnings.warn(f"{folder}: {' '.join([verdict['headline'], *verdict['warnings']])}", stacklevel=4)
    return Record(verdict, header["step"] and float(header["step"]), arrays["examples"])


def read(folder: Path, in_memory: bool = False, rank: int | None = None) -> Parts:
    """The controller in `folder`, of any released format. Unless `in_memory`, large tables are memory-mapped.

    With the `rank` of one of several readers, modes are mapped where they are, and only rank 0 checks them.
    """
    file = folder / HEADER  # the one that an error is put down to
    try:
        header = _read_header(file)
        if header.get("judged") is False:
            warnings.warn(f"{folder}: {NOT_JUDGED}", stacklevel=3)
        arrays: dict[str, Array] = {}
        for name in FILES:
            if name in header["sha256"]:
                file = folder / name
                arrays |= _read_arrays(file, header["sha256"][name], in_memory, rank)
        arrays = migrated_arrays(arrays, header["format_version"])
        law = law_from(arrays)
        if law.kind != header["law"]:
            file = folder / HEADER
            raise ValueError(f"it names a {header['law']} law, but the arrays are a {law.kind} law's")
        limits = Limits(arrays["lower"], arrays["upper"], arrays["choices"])
        stages = tuple(stage.from_arrays(arrays) for stage in STAGES if stage.is_in(arrays))
        return Parts(law, limits, stages, Filter.from_arrays(arrays), _record_in(header, arrays, folder))
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{file}: not found. Give the folder that a solve wrote, with all its files.") from None
    except _DAMAGE as error:
        raise InputError(f"{file}: damaged or truncated ({error}). Copy the controller again.") from None
