"""CSV and plain text, in the dialects that spreadsheets and scripts write."""

import csv
import re
from collections.abc import Callable
from unicodedata import normalize

import numpy as np

from ..._types import Array
from ...errors import InputError
from .decoding import fortran_exponents

_Rows = list[tuple[int, list[str]]]  # line number and cells
_NUMERIC = re.compile(r"[-+(]?(\d|[.,]\d|nan$|inf$|infinity$)", re.IGNORECASE)
_WHOLE_CELL = re.compile(r"[-+(]?([\d.,]+([ed][-+]?\d+)?[-+\d.eij)]*|nan|inf|infinity)", re.IGNORECASE)
_MISSING = re.compile(r"n/a|na|null|none|#[A-Z/0!?]+", re.IGNORECASE)


def _is_heading(line: str) -> bool:
    """A title or a row of names. A row that starts with a number, or is mostly numbers, is data, even if faulty."""
    cells = [cell for cell in re.split(r"""[\s;,|"']+""", line) if cell]
    numbers = sum(_WHOLE_CELL.fullmatch(cell) is not None for cell in cells)
    if cells and _MISSING.fullmatch(cells[0]):
        return False
    return not cells or (not _WHOLE_CELL.fullmatch(cells[0]) and 2 * numbers <= len(cells))


def _split(lines: list[tuple[int, str]], separator: str | None) -> _Rows:
    rows = []
    for number, line in lines:
        cells = (
            line.replace('"', " ").split()
            if separator is None
            else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        )
        rows.append((number, [cell.strip().strip("'") for cell in cells]))
    for edge in (-1, 0):  # empty columns that a spreadsheet leaves round a table
        while any(not cells[edge] for _, cells in rows) and all(not cells[edge] or edge for _, cells in rows):
            rows = [(number, cells if cells[edge] else cells[:-1] if edge else cells[1:]) for number, cells in rows]
    return rows


def _to_numbers(rows: _Rows) -> Array:
    width = len(rows[0][1])
    with_comma = next(((n, c) for n, cells in rows for c in cells if "," in c), None)
    if with_comma and any("." in cell for _, cells in rows for cell in cells):
        raise InputError(
            f"line {with_comma[0]} has {with_comma[1]!r}, but the file uses points too, so it is unclear which marks "
            "the decimals. Save it without thousands separators."
        )
    table = np.empty((len(rows), width))
    for values, (number, cells) in zip(table, rows, strict=True):
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} values, but line {rows[0][0]} has {width}. It may be truncated."
            )
        for column, cell in enumerate(cells):
            try:
                values[column] = float(cell.replace(",", "."))
            except ValueError:
                values[column] = _unusual_number(cell, number)
    return table


def _unusual_number(cell: str, line: int) -> float:
    try:
        return float(fortran_exponents(cell.replace(",", ".")))
    except ValueError:
        if _NUMERIC.match(cell) and cell.rstrip(")").endswith(("i", "j")):
            raise InputError(f"line {line} holds the complex number {cell!r}. Save real data.") from None
        raise InputError(
            f"line {line} has {repr(cell[:40]) if cell else 'an empty cell'} where a number belongs."
        ) from None


def _without_labels(table: Array, heading: str | None) -> Array:
    """Drop the row numbers that pandas and R write under an empty name, and pandas' column numbers."""
    counts_rows = any(np.array_equal(table[:, 0], np.arange(len(table)) + first) for first in (0, 1))
    if heading is not None and re.match(r'("")?[,;\t]', heading) and counts_rows and table.shape[1] > 1:
        return table[:, 1:]
    if (
        heading is None
        and table.shape[1] > 2
        and np.array_equal(table[0], np.arange(table.shape[1]))
        and np.any(table % 1)
    ):
        return table[1:]
    return table


def parse_table(text: str, fits: Callable[[tuple[int, ...]], bool]) -> Array:
    """`fits` tells which shapes the caller can use; it decides between readings where the text does not."""
    numbered = (
        (number, re.split(r"#(?![A-Z/]{3})|^\s*%", line)[0])
        for number, line in enumerate(normalize("NFKC", text).split("\n"), 1)
    )
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    heading = None
    while lines and (
        _is_heading(lines[0][1])
        or re.fullmatch(r"[,;\t]0([,;\t]\d+)*", lines[0][1])
        and len(lines) > 1
        and lines[1][1][0] == "0"
    ):
        heading = lines.pop(0)[1]
    if not lines:
        raise InputError("it holds no numbers.")
    body = "\n".join(line.strip() for _, line in lines)
    marked = next((separator for separator in ";|" if separator in body), None)
    if marked is None and "\t" in body and not re.search(r",\s|\s,", body):
        marked = "\t" if " " not in body and "\t\t" in body else " "
    separators: list[str | None] = [None if marked == " " else marked]
    if marked is None and "," in body:
        separators = [","] if "." in body or '"' in body else [",", None]

    readings, faults = [], []
    for separator in separators:
        try:
            readings.append(_without_labels(_to_numbers(_split(lines, separator)), heading))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    usable = [table for table in readings if fits(table.shape)]
    if len(usable) > 1:
        raise InputError(
            f"line {lines[0][0]}, {lines[0][1][:40]!r}, may hold decimal commas or whole numbers separated by commas. "
            "Write the decimals with points."
        )
    return (usable or readings)[0]
