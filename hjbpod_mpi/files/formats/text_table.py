"""CSV and plain text, in the dialects that spreadsheets and scripts write."""

import csv
import re
from collections.abc import Callable
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
import scipy.sparse as sparse

from ..._types import Array, Matrix
from ...errors import InputError
from .decoding import fortran_exponents

Fits = Callable[[tuple[int, ...]], bool]
_Rows = list[tuple[int, list[str]]]  # line number and cells
_WHOLE_CELL = re.compile(r"[-+(]?([\d.,]+([ed][-+]?\d+)?[-+\d.eij)]*|nan|inf|infinity)", re.IGNORECASE)
_IMAGINARY = ("i", "j", "j)")
_MISSING = re.compile(r"n/a|na|null|none|#[A-Z/0!?]+", re.IGNORECASE)
_ROW_NAME = re.compile(r' *"(?![-+]?\d*[,.]\d)[^"]*" *[ ,;\t](?=[^"]+$)')


class _Reading(NamedTuple):
    """`doubt` says what else the text could mean, and how to rule that out."""

    array: Matrix
    doubt: str = ""


def _is_heading(line: str) -> bool:
    """A title or a row of names. A row that starts with a number, or is mostly numbers, is data, even if faulty."""
    cells = [cell for cell in re.split(r"""[\s;,|"']+""", line) if cell]
    numbers = sum(_WHOLE_CELL.fullmatch(cell) is not None for cell in cells)
    if cells and _MISSING.fullmatch(cells[0]):
        return False
    return not cells or (not _WHOLE_CELL.fullmatch(cells[0]) and 2 * numbers <= len(cells))


def _starts_with_a_heading(lines: list[tuple[int, str]]) -> bool:
    first = lines[0][1]
    if re.fullmatch(r'"[^"]*"[ ,;\t][-+.\de]+', first):  # R's name of a row, and its one number
        return False
    is_from_pandas = re.fullmatch(r"[,;\t]0([,;\t]\d+)*", first) and len(lines) > 1 and lines[1][1][0] == "0"
    return _is_heading(first) or bool(is_from_pandas)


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
    is_complex = any(cell.endswith(_IMAGINARY) for _, cells in rows for cell in cells)
    table = np.empty((len(rows), width), complex if is_complex else float)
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


def _unusual_number(cell: str, line: int) -> complex:
    plain = fortran_exponents(cell.replace(",", "."))
    try:
        return complex(plain.replace("i", "j")) if cell.endswith(_IMAGINARY) else float(plain)
    except ValueError:
        raise InputError(
            f"line {line} has {repr(cell[:40]) if cell else 'an empty cell'} where a number belongs."
        ) from None


def _with_or_without_labels(rows: _Rows, heading: str | None, fits: Fits) -> list[_Reading]:
    """pandas and R number the rows under an empty name or none, and pandas numbers the columns."""
    table = _to_numbers(rows)
    count, width = table.shape
    if heading is not None and width > 1 and any(np.array_equal(table[:, 0], np.arange(count) + k) for k in (0, 1)):
        names = re.findall(r'"[^"]*"|[^\s,;|]+', heading)
        if re.match(r'("")?[,;\t]', heading) or names == [f"V{k}" for k in range(1, width)]:
            return [_Reading(table[:, 1:])]
        if len(names) == width - 1 and not fits(table.shape):
            return [_Reading(table), _Reading(table[:, 1:])]
    counts_columns = heading is None and min(count, width) > 1 and rows[0][1] == [str(k) for k in range(width)]
    # Among whole numbers, or in a table of two columns, such a row is too common to doubt.
    if counts_columns and (not fits(table.shape) or (width > 2 and np.any(table.real % 1))):
        doubt = "may be data, or the column numbers that pandas writes. Delete it, or write it with decimal points"
        return [_Reading(table), _Reading(table[1:], doubt)]
    return [_Reading(table)]


def _as_triplets(table: Array, fits: Fits) -> list[_Reading]:
    """Row, column and value, as for MATLAB's spconvert; unless any number of rows would do as they are."""
    count, width = table.shape
    places = table[:, :2].real
    if width not in (3, 4) or fits(table.shape) and fits((count + 1, width)):
        return []
    if not (places.min() >= 0 and places.max() < 2**31 and np.all(places % 1 == 0)):
        return []
    values = table[:, 2] if width == 3 else table[:, 2] + 1j * table[:, 3]
    matrix = sparse.coo_array((values, tuple((places - min(places.min(), 1)).T.astype(np.int64))))
    if not fits(matrix.shape):
        return []
    if fits(table.shape) and (width == 4 or places.min() == 0 or len(np.unique(places, axis=0)) < count):
        return []  # small whole numbers, with nothing of what a program that writes triplets would give
    if not fits(table.shape) and table[0, 2] == count - 1 and np.all(places[0] >= places.max(axis=0)):
        raise InputError("its first line may be an entry, or the sizes and the count. Save it as Matrix Market.")
    return [
        _Reading(matrix, "may start a dense matrix, or triplets of row, column and value. Save it as Matrix Market")
    ]


def parse_table(text: str, fits: Fits, may_be_triplets: bool = True) -> Matrix:
    """`fits` tells which shapes the caller can use; it decides between readings where the text does not."""
    numbered = (
        (number, re.split(r"#(?![A-Z/]{3})|^\s*%", line)[0])
        for number, line in enumerate(normalize("NFKC", text).split("\n"), 1)
    )
    lines = [(number, line) for number, line in numbered if line.strip(' \t,;|"')]
    heading = None
    while lines and _starts_with_a_heading(lines):
        line = lines.pop(0)[1]
        heading = heading if heading and re.match(r'""[,;\t]', heading) else line  # a row of units may follow
    if not lines:
        raise InputError("it holds no numbers.")
    if all(_ROW_NAME.match(line) for _, line in lines):  # R quotes the names of rows, and no numbers
        lines = [(number, _ROW_NAME.sub("", line, 1)) for number, line in lines]
        heading = ""
    body = "\n".join(line.strip() for _, line in lines)
    marked = next((separator for separator in ";|" if separator in body), None)
    if marked is None and "\t" in body and not re.search(r",\s|\s,", body):
        marked = "\t" if " " not in body and "\t\t" in body else " "
    separators: list[str | None] = [None if marked == " " else marked]
    if marked is None and "," in body:
        separators = [","] if "." in body or '"' in body else [",", None]

    readings: list[_Reading] = []
    faults = []
    for separator in separators:
        try:
            found = _with_or_without_labels(_split(lines, separator), heading, fits)
        except InputError as fault:
            faults.append(fault)
            continue
        if readings:
            doubt = "may hold decimal commas or whole numbers separated by commas. Write the decimals with points"
            found = [reading._replace(doubt=doubt) for reading in found]
        readings += found
    if not readings:
        raise faults[0]
    usable = [reading for reading in readings if fits(reading.array.shape)]
    usable += _as_triplets(readings[0].array, fits) if may_be_triplets else []
    if len(usable) > 1:
        raise InputError(f"line {lines[0][0]}, {lines[0][1][:40]!r}, {usable[-1].doubt}.")
    return (usable or readings)[0].array
