"""The recorded runs that a problem file names: pairs of arrays, and logs with a time column."""

import glob
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.arrays import dense, positive_number
from ..problem.data_model import DataModel
from .data import locate, open_stored, read_log, reading
from .formats.logs import plain_name
from .formats.stored import Stored, suggestion
from .sections import ProblemFile, checked_keys

COLUMN_KEYS = ("time_column", "control_columns", "state_columns")
_HELD_UP_TO = 200_000  # entries
_JITTER = 0.2  # share of a step by which one row's time may be off
_DRIFT = 0.01  # share of a step by which the mean interval may be off
_MOST_BREAKS = 0.2  # share of the rows that may follow an irregular interval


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


def _real(table: Array) -> Array:
    if np.iscomplexobj(table):
        raise InputError("it is complex. Record the real and the imaginary parts as columns of their own.")
    return table.astype(float, copy=False)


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


def _place(column: Any, names: list[str], width: int) -> int:
    if isinstance(column, int) and not isinstance(column, bool) and 0 <= column < width:
        return column
    if not isinstance(column, str):
        raise InputError(f"a column is given by its name, or by its number from 0 to {width - 1}, not as {column!r}.")
    for spelling in (str, str.casefold):  # t may stand beside T
        found = [place for place, name in enumerate(names) if spelling(name) == spelling(plain_name(column))]
        if len(found) > 1:
            raise InputError(f"it has {len(found)} columns called {column!r}. Rename them, or give their numbers.")
        if found:
            return found[0]
    listed = f"It has: {', '.join(names)}." if names else "It has no header; give the columns' numbers, from 0."
    raise InputError(f"it has no column {column!r}. {listed}{suggestion(column, names)}")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _pieces(table: Array, times: Array | None, states: list[int], controls: list[int], step: float) -> list[Array]:
    """The rows of each. A run ends where a value is missing, and where the time jumps."""
    joins = np.isfinite(table[:-1, states + controls]).all(axis=1) & np.isfinite(table[1:, states]).all(axis=1)
    if times is not None and len(times) > 1:
        apart = np.diff(times)
        usual = np.nanmedian(np.diff(times))
        regular = np.abs(apart - usual) <= _JITTER * abs(usual)
        if regular.mean() < 1 - _MOST_BREAKS:
            raise InputError(f"its times are uneven. Resample it, so that its rows are step = {step:g} apart.")
        if abs(apart[regular].mean() - step) > _DRIFT * step:
            raise InputError(
                f"its rows are {apart[regular].mean():g} apart in time, but step is {step:g}. Make them the same, in "
                "the same unit, and put the earliest row first."
            )
        joins &= regular
    ends = [0, *(np.flatnonzero(~joins) + 1), len(table)]
    return [table[first:stop] for first, stop in pairwise(ends) if stop - first > 1]


class _Logs:
    """The first log settles the columns that are not given, and the others have them under the same names."""

    def __init__(self, model: dict[str, Any], size: int, inputs: int, step: float) -> None:
        self.columns = {key: _listed(model[key]) for key in COLUMN_KEYS if key in model}
        self._size = size
        self._inputs = inputs
        self._step = step
        self.breaks = 0

    def _header(self, candidates: list[list[str]]) -> list[str]:
        """Of several lines, such as the names and the units, the one with most of the names sought."""
        sought = {plain_name(str(column)).casefold() for columns in self.columns.values() for column in columns}

        def hits(names: list[str]) -> int:
            return sum(name.casefold() in sought or bool(re.fullmatch(r"(?i)time|u_?\d*", name)) for name in names)

        return max(candidates, key=hits, default=[])

    def _settle(self, table: Array, names: list[str]) -> None:
        columns = self.columns
        width = table.shape[1]
        rises = np.mean(np.diff(table, axis=0) > 0, axis=0) > 1 - _MOST_BREAKS
        times = [name for name in names if re.fullmatch(r"(?i:time(stamp)?|date(time)?)|t", name)]
        columns.setdefault("time_column", times[:1] or (["T"] if "T" in names and rises[names.index("T")] else []))
        columns.setdefault("control_columns", [name for name in names if re.fullmatch(r"(?i)u[_\[]?\d*\]?", name)])
        taken = [_place(column, names, width) for key in COLUMN_KEYS[:2] for column in columns[key]]
        columns.setdefault("state_columns", [names[k] if names else k for k in range(width) if k not in taken])
        if len(columns["control_columns"]) != self._inputs:
            raise InputError(
                f"{len(columns['control_columns'])} of its columns are taken as controls, but there are "
                f"{self._inputs} input(s). Name them, in order, in control_columns under [model]."
            )
        states = columns["state_columns"]
        if self._size not in (0, len(states)) or not states:
            raise InputError(
                f"{len(states)} of its columns are taken as the state ({', '.join(map(str, states)):.200}), but "
                f"initial_state has {self._size} entries. Give state_columns or time_column under [model]."
            )

    def runs(self, path: Path, variable: str | None) -> list[tuple[Array, Array]]:
        with reading(path):
            table, candidates = read_log(path, variable)
            table = _real(table)
            names = self._header(candidates)
            self._settle(table, names)
            time, controls, states = ([_place(c, names, table.shape[1]) for c in self.columns[k]] for k in COLUMN_KEYS)
            chosen = time + controls + states
            if len(set(chosen)) < len(chosen):
                raise InputError("a column is named twice among time_column, control_columns and state_columns.")
            pieces = _pieces(table, table[:, time[0]] if time else None, states, controls, self._step)
            if not pieces:
                raise InputError("it has no two whole rows that follow one another.")
        self.breaks += len(pieces) - 1
        return [(piece[:, states], piece[:-1, controls]) for piece in pieces]


def data_model(file: ProblemFile, size: int, inputs: int) -> DataModel:
    """`size` is 0 if it is not known."""
    table = file.tables["model"]
    folder = file.path.parent
    runs = []
    logs = _Logs(table, size, inputs, positive_number(file.tables["time"].get("step"), "step"))
    for entry in _listed(table["runs"]):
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
