"""The recorded runs that a problem file names: pairs of arrays, and logs with a time column."""

import glob
import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.arrays import dense, positive_number
from ..problem.data_model import DataModel
from .data import locate, open_stored, reading
from .formats.stored import Stored
from .log_columns import Logs, listed
from .sections import ProblemFile, checked_keys

_HELD_UP_TO = 200_000  # entries


def _matches(reference: Any, folder: Path) -> list[tuple[Path, str | None]]:
    """The files, of which a pattern with * or ? may name many, each with its variable."""
    if not isinstance(reference, str):
        raise InputError(f'runs must name files, such as "logs/*.csv", not {reference!r:.60}.')
    path, variable = locate(reference, folder)
    if path.exists() or not re.search(r"[*?]", reference):
        return [(path, variable)]
    names = glob.glob(re.sub(r"\[", "[[]", str(path)))
    if not names:
        raise InputError(f"runs names {reference!r}, but no file matches {path}.")
    return [(Path(name), variable) for name in sorted(names)]


@lru_cache(maxsize=1)
def _opened(path: Path, variable: str | None, width: int, changed: int) -> Stored:
    """With one step a row."""
    stored = open_stored(path, variable, lambda shape: not width or width in shape)
    if width and width not in stored.shape:
        raise InputError(f"it is {stored.shape[0]} x {stored.shape[1]}, but each row should have {width} entries.")
    return stored.transposed() if width and stored.shape[1] != width else stored


@dataclass(frozen=True)
class _InAFile:
    """A large table, which is read only by the rank that needs it."""

    source: tuple[Path, str | None, int, int]
    shape: tuple[int, int]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> Array:
        with reading(self.source[0]):
            return dense(_opened(*self.source).read(rows, slice(None))).astype(self.dtype, copy=False)


def _table(path: Path, variable: str | None, width: int) -> Any:
    with reading(path):
        source = path, variable, width, path.stat().st_mtime_ns
        stored = _opened(*source)
        is_complex = np.iscomplexobj(dense(stored.read(slice(1), slice(None))))
        table = _InAFile(source, stored.shape, np.dtype(complex if is_complex else float))
    return table[:] if np.prod(table.shape) <= _HELD_UP_TO else table


def _pairs(entry: Any, folder: Path, size: int, inputs: int) -> list[tuple[Any, Any]]:
    table = checked_keys(entry, ("states", "controls"), "[[model.runs]]")
    if len(table) < 2:
        raise InputError("[[model.runs]] needs states and controls.")
    states, controls = (_matches(table[key], folder) for key in ("states", "controls"))
    if len(states) != len(controls):
        raise InputError(f"runs names {len(states)} file(s) of states, but {len(controls)} of controls.")
    return [(_table(*one, size), _table(*other, inputs)) for one, other in zip(states, controls, strict=True)]


def data_model(file: ProblemFile, size: int, inputs: int) -> DataModel:
    """`size` is 0 if it is not known."""
    table = file.tables["model"]
    folder = file.path.parent
    runs = []
    logs = Logs(table, size, inputs, positive_number(file.tables["time"].get("step"), "step"))
    for entry in listed(table["runs"]):
        if isinstance(entry, dict):
            runs += _pairs(entry, folder, size, inputs)
        else:
            runs += [run for match in _matches(entry, folder) for run in logs.runs(*match)]
    if "state_columns" not in table and (columns := logs.columns.get("state_columns")):
        file.notes.append(
            f"The state is taken from the logs' columns in this order: {', '.join(map(str, columns)):.200}."
        )
    if logs.breaks:
        file.notes.append(f"The logs were split in {logs.breaks} place(s), where the time jumps or a value is missing.")
    return DataModel(runs)
