"""A text log: a table whose columns have names, and whose times may be dates."""

import csv
import re
from datetime import UTC, datetime
from itertools import compress
from unicodedata import normalize

from ..._types import Array
from ...errors import InputError
from ...problem.arrays import dense
from .text_table import parse_table

_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+|,\d+(?=[;\t]))?(Z|[-+]\d\d:?\d\d)?")
_UNIT = re.compile(r"\s*[\[(][^\])\d][^\])]*[\])]")
_NUMBER, _MISSING = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*"), re.compile(r"(?i)|n/?a|null|none")
_MOST_HEADING_LINES = 50  # in which the names of the columns are sought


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


def _numeric_columns(text: str) -> str:
    """Without the columns that hold no number, such as remarks. A cell that is left empty becomes NaN."""
    lines = [line for line in text.split("\n") if line.strip(" \r\t,;|")]
    if not lines or not (mark := next((mark for mark in ";|\t," if mark in lines[-1]), None)):
        return text
    rows = [[cell.strip() for cell in next(csv.reader([line], delimiter=mark), [])] for line in lines]
    is_data = [len(row) == len(rows[-1]) and sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > 1 for row in rows]
    kept = [any(_NUMBER.fullmatch(cell) for cell in column) for column in zip(*compress(rows, is_data), strict=True)]
    if not is_data[-1]:
        return text

    def written(row: list[str], data: bool) -> str:
        cells = ("nan" if data and _MISSING.fullmatch(cell) else cell for cell in compress(row, kept))
        return mark.join(f'"{cell}"' if mark in cell else cell for cell in cells)

    tidied = {
        line: written(row, data) for line, row, data in zip(lines, rows, is_data, strict=True) if len(row) == len(kept)
    }
    return "\n".join(tidied.get(line, line) for line in text.split("\n"))


def _rows_of_names(text: str, width: int) -> list[list[str]]:
    found = []
    for line in normalize("NFKC", text).split("\n", _MOST_HEADING_LINES)[:_MOST_HEADING_LINES]:
        line = line.strip().lstrip("#% ")
        splits = (next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ";\t|,")
        for cells in (*splits, re.findall(r'"[^"]*"|\S+', _UNIT.sub("", line))):
            names = [name for name in map(plain_name, cells) if name]
            if len(names) == width and not any(_NUMBER.fullmatch(name) for name in names):
                found.append(names)
                break
    return found


def parse_log(text: str) -> tuple[Array, list[list[str]]]:
    """Its numbers, and each line before them that could hold the names of the columns."""
    text = _numeric_columns(_with_seconds(text))
    table = dense(parse_table(text, lambda shape: shape[1] > 1, may_be_triplets=False))
    return table, _rows_of_names(text, table.shape[1])
