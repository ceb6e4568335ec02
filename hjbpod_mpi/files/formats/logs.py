"""A text log: a table whose columns have names, and whose times may be dates."""

import csv
import re
from datetime import UTC, datetime
from unicodedata import normalize

from ..._types import Array
from ...errors import InputError
from ...problem.arrays import dense
from .text_table import parse_table

_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+|,\d+(?=[;\t]))?(Z|[-+]\d\d:?\d\d)?")
_UNIT = re.compile(r"\s*[\[(][^\])\d][^\])]*[\])]")
_MOST_HEADING_LINES = 50


def plain_name(name: str) -> str:
    """Without quotes, and without a unit in brackets."""
    return " ".join(_UNIT.sub("", normalize("NFKC", name)).strip(" \"'").split())


def _with_seconds(text: str) -> str:
    """In place of dates. They are written as whole microseconds times 1e-6, which suits either decimal mark."""
    first: list[datetime] = []

    def seconds(found: re.Match[str]) -> str:
        try:
            moment = datetime.fromisoformat(found[0])
        except ValueError:
            raise InputError(f"{found[0]!r} is no date.") from None
        first.append(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
        return f"{round(1e6 * (first[-1] - first[0]).total_seconds())}e-6"

    return _DATE.sub(seconds, text)


def _with_last_row_filled(text: str) -> str:
    """The last state has no control, and its cells are often left empty."""
    lines = re.sub(r"(\n[\s,;|]*)+$", "", text).split("\n")
    last, before = (re.search(r"[,;\t]*$", line.rstrip(" \r")) for line in (lines[-1], lines[max(len(lines) - 2, 0)]))
    assert last and before
    missing = "".join(f"{separator}nan" for separator in last[0][len(before[0]) :])
    return "\n".join([*lines[:-1], lines[-1][: last.start()] + missing + before[0]])


def _rows_of_names(text: str, width: int) -> list[list[str]]:
    found = []
    for line in normalize("NFKC", text).split("\n", _MOST_HEADING_LINES)[:_MOST_HEADING_LINES]:
        line = line.strip().lstrip("#% ")
        splits = (next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ";\t|,")
        for cells in (*splits, re.findall(r'"[^"]*"|\S+', _UNIT.sub("", line))):
            names = [name for name in map(plain_name, cells) if name]
            if len(names) == width and not any(re.fullmatch(r"[-+\d.,eE]*\d[.,]?|nan", name) for name in names):
                found.append(names)
                break
    return found


def parse_log(text: str) -> tuple[Array, list[list[str]]]:
    """Its numbers, and each line before them that could hold the names of the columns."""
    text = _with_last_row_filled(_with_seconds(text))
    table = dense(parse_table(text, lambda shape: shape[1] > 1, may_be_triplets=False))
    return table, _rows_of_names(text, table.shape[1])
