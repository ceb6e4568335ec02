"""Runs from logs: which columns are the time, the controls and the state, and where a log breaks."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .data import read_log, reading
from .formats.logs import Heading, Log, plain_name
from .formats.stored import suggestion

COLUMN_KEYS = ("time_column", "control_columns", "state_columns")
_JITTER = 0.2  # share of a step by which one row's time may be off
_DRIFT = 0.01  # share of a step by which the mean interval may be off
_MOST_BREAKS = 0.2  # share of the rows that may follow an irregular interval
_TIME = re.compile(r"(?i:time ?(stamp)?|date ?(time)?)|t")
_CONTROL = re.compile(r"(?i)u[_\[(]?(\d*)[\])]?")
_NUMBERED = re.compile(r"(.*?)(\d+)[\])]?")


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


def listed(value: Any) -> list[Any]:
    """A value of a problem file that may be one entry or a list of them."""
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


def _controls_among(names: list[str]) -> list[str]:
    """Those called u0, u1 and so on, in the order of their numbers."""
    found = sorted((int(match[1] or -1), name) for name in names if (match := _CONTROL.fullmatch(name)))
    numbers = [number for number, _ in found]
    if len(set(numbers)) < len(numbers):
        raise InputError(
            f"its columns {', '.join(name for _, name in found)} do not say which input is which. Name them, in "
            "order, in control_columns under [model]."
        )
    return [name for _, name in found]


def _require_in_order(states: list[Any]) -> None:
    """Columns such as x2, x1 could be meant in the order of the file, or in that of their numbers."""
    last: dict[str, re.Match[str]] = {}
    for match in filter(None, (_NUMBERED.fullmatch(str(name)) for name in states)):
        before = last.get(match[1].casefold())
        if before and int(before[2]) > int(match[2]):
            raise InputError(
                f"its column {before[0]} stands before {match[0]}, so the order of the state is unclear. Give "
                "state_columns under [model]."
            )
        last[match[1].casefold()] = match


def _time_among(log: Log, names: list[str]) -> list[Any]:
    """The column of dates, or else the one that is named as a time; if there is one."""
    if log.dated:
        return [names[log.dated[0]] if names else log.dated[0]]
    rises = np.mean(np.diff(log.table.real, axis=0) > 0, axis=0) > 1 - _MOST_BREAKS
    found = [name for name in names if _TIME.fullmatch(name)]
    found += ["T"] if "T" in names and rises[names.index("T")] else []
    unread = [name for name in log.dropped if _TIME.fullmatch(name)]
    if unread and not found:
        raise InputError(
            f"its column {unread[0]!r} holds {log.dropped[unread[0]]!r:.40}, which cannot be read as a time. Write "
            "numbers in the unit of step, or dates such as 2024-03-05 10:01:00."
        )
    return found[:1]


class Logs:
    """The first log settles the columns that are not given, and the others have them under the same names."""

    def __init__(self, model: dict[str, Any], size: int, inputs: int, step: float) -> None:
        self.columns = {key: listed(model[key]) for key in COLUMN_KEYS if key in model}
        self._seeks_times = "time_column" not in model
        self._size = size
        self._inputs = inputs
        self._step = step
        self._units: dict[int, tuple[str, Path]] = {}  # of the controls and the state, with the log that gave each
        self.breaks = 0

    def _heading(self, log: Log) -> Heading:
        """Of several lines, such as the names and the units, the one with most of the names sought."""
        sought = {plain_name(str(column)).casefold() for columns in self.columns.values() for column in columns}

        def hits(heading: Heading) -> int:
            is_usual = [bool(_TIME.fullmatch(name) or _CONTROL.fullmatch(name)) for name in heading.names]
            return sum(is_usual) + sum(name.casefold() in sought for name in heading.names)

        return max(log.headings, key=hits, default=Heading([], []))

    def _settle(self, log: Log, names: list[str]) -> None:
        columns = self.columns
        width = log.table.shape[1]
        if self._seeks_times:
            columns["time_column"] = _time_among(log, names) or columns.get("time_column", [])
        if "control_columns" not in columns:
            columns["control_columns"] = _controls_among(names)
        if len(columns["control_columns"]) != self._inputs:
            raise InputError(
                f"{len(columns['control_columns'])} of its columns are taken as controls, but there are "
                f"{self._inputs} input(s). Name them, in order, in control_columns under [model]."
            )
        if "state_columns" not in columns:
            taken = [_place(column, names, width) for key in COLUMN_KEYS[:2] for column in columns[key]]
            columns["state_columns"] = [names[k] if names else k for k in range(width) if k not in taken]
            _require_in_order(columns["state_columns"])
        states = columns["state_columns"]
        if self._size not in (0, len(states)) or not states:
            raise InputError(
                f"{len(states)} of its columns are taken as the state ({', '.join(map(str, states)):.200}), but "
                f"initial_state has {self._size} entries. Give state_columns or time_column under [model]."
            )

    def _require_the_same_units(self, heading: Heading, places: list[int], path: Path) -> None:
        for number, place in enumerate(places):
            unit = heading.units[place] if heading.units else ""
            known, source = self._units.setdefault(number, (unit, path)) if unit else (unit, path)
            if known.replace(" ", "") != unit.replace(" ", ""):
                raise InputError(
                    f"its column {heading.names[place]!r} is in {unit}, but in {source.name} it is in {known}. "
                    "Convert one of the logs, so that all have the same units."
                )

    def runs(self, path: Path, variable: str | None) -> list[tuple[Array, Array]]:
        """The states and the controls of each unbroken piece of one log."""
        with reading(path):
            log = read_log(path, variable)
            if np.iscomplexobj(log.table):
                raise InputError("it is complex. Record the real and the imaginary parts as columns of their own.")
            table = log.table.astype(float, copy=False)
            heading = self._heading(log)
            self._settle(log, heading.names)
            time, controls, states = (
                [_place(column, heading.names, table.shape[1]) for column in self.columns[key]] for key in COLUMN_KEYS
            )
            chosen = time + controls + states
            if len(set(chosen)) < len(chosen):
                raise InputError("a column is named twice among time_column, control_columns and state_columns.")
            self._require_the_same_units(heading, controls + states, path)
            pieces = _pieces(table, table[:, time[0]] if time else None, states, controls, self._step)
            if not pieces:
                raise InputError("it has no two whole rows that follow one another.")
        self.breaks += len(pieces) - 1
        return [(piece[:, states], piece[:-1, controls]) for piece in pieces]
