"""A text log: a table whose columns have names and units, and whose times may be dates."""

import csv
import re
from itertools import compress
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from ..._types import Array
from ...problem.arrays import dense
from .moments import with_seconds
from .text_table import parse_table

_UNIT = re.compile(r"\s*[\[(]((?!\d+[\])])[^\])]+)[\])]")  # a whole number in brackets is an index
_NUMBER = re.compile(r"[-+]?[.,]?\d[-+\d.,eE]*")
_WORD = re.compile(r"\D*|#.*")  # or nothing, or a spreadsheet's error
_MOST_HEADING_LINES = 50  # in which the names of the columns are sought


class Heading(NamedTuple):
    """The names of the columns. `units` are those in brackets, or else in the next line; empty where none is given."""

    names: list[str]
    units: list[str]


class Log(NamedTuple):
    """The numbers of a log, and what its text says about them.

    Attributes:
        headings: one for each line that could hold the names of the columns.
        dated: the columns that held dates or times of day.
        dropped: the headings of the columns that hold no number, each with its last cell.
    """

    table: Array
    headings: list[Heading]
    dated: list[int]
    dropped: dict[str, str]


def plain_name(name: str) -> str:
    """Without quotes, and without a unit in brackets."""
    return " ".join(_UNIT.sub("", normalize("NFKC", name)).strip(" \"'").split())


def _are_data(rows: list[list[str]]) -> list[bool]:
    """For each row. One with a single number could also be a title, unless data came before it or all else is empty."""
    found = []
    has_begun = False
    for row in rows:
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in row)
        is_lone_number = numbers == 1 and (has_begun or bool(_NUMBER.fullmatch(row[0])))
        found.append(len(row) == len(rows[-1]) and (numbers > 1 or is_lone_number))
        has_begun |= found[-1]
    return found


def _numeric_columns(text: str) -> tuple[str, dict[str, str]]:
    """The text without the columns that hold no number, such as remarks; and those, as `Log.dropped`.

    A cell that is empty, or holds a word such as a historian's "Bad", becomes NaN.
    """
    lines = [line for line in text.split("\n") if line.strip(" \r\t,;|")]
    mark = next((mark for mark in ";|\t," if lines and mark in lines[-1]), None)
    if mark is None:
        return text, {}
    rows = [[cell.strip() for cell in next(csv.reader([line], delimiter=mark), [])] for line in lines]
    is_data = _are_data(rows)
    if not is_data[-1]:
        return text, {}
    kept = [any(_NUMBER.fullmatch(cell) for cell in column) for column in zip(*compress(rows, is_data), strict=True)]
    headings = [row for row in rows[: is_data.index(True)] if len(row) == len(kept)]
    dropped = {plain_name(row[k]): rows[-1][k] for row in headings for k in range(len(kept)) if not kept[k]}

    def written(row: list[str], data: bool) -> str:
        cells = ("nan" if data and _WORD.fullmatch(cell) else cell for cell in compress(row, kept))
        return mark.join(f'"{cell}"' if mark in cell else cell for cell in cells)

    tidied = {
        line: written(row, data) for line, row, data in zip(lines, rows, is_data, strict=True) if len(row) == len(kept)
    }
    return "\n".join(tidied.get(line, line) for line in text.split("\n")), dropped


def _cells_of_a_heading(line: str, width: int) -> list[str]:
    """Empty unless the line has so many cells, and no number among them."""
    line = line.strip(" \r").lstrip("#% ")
    splits = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in ";\t|,"]
    words = [found[0] for found in re.finditer(rf'"[^"]*"|\S+?({_UNIT.pattern})|\S+', line)]
    for cells in (*splits, words, line.split()):
        cells = cells if len(cells) == width else [cell for cell in cells if cell.strip()]
        if len(cells) == width and not any(_NUMBER.fullmatch(plain_name(cell)) for cell in cells):
            return cells
    return []


def _headings(text: str, width: int) -> list[Heading]:
    lines = normalize("NFKC", text).split("\n", _MOST_HEADING_LINES)[:_MOST_HEADING_LINES]
    rows = [_cells_of_a_heading(line, width) for line in lines if line.strip()]
    headings = []
    for cells, below in zip(rows, [*rows[1:], []], strict=True):
        names = [plain_name(cell) for cell in cells]
        if names and all(names):
            units = [_UNIT.search(cell) for cell in cells]
            below = [cell.strip(" \"'[]()") for cell in below] or [""] * width
            headings.append(Heading(names, [unit[1].strip() if unit else below[k] for k, unit in enumerate(units)]))
    return headings


def parse_log(text: str) -> Log:
    """From the decoded text of a file."""
    text, seconds = with_seconds(text)
    text, dropped = _numeric_columns(text)
    table = dense(parse_table(text, lambda shape: shape[1] > 1, may_be_triplets=False))
    is_dated = (np.isin(table, seconds) | np.isnan(table)).all(axis=0) & np.isin(table, seconds[seconds != 0]).any(0)
    return Log(table, _headings(text, table.shape[1]), np.flatnonzero(is_dated).tolist(), dropped)
