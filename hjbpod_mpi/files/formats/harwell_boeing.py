"""Harwell-Boeing and Rutherford-Boeing matrices.

SciPy's reader takes neither symmetric storage nor fields that touch, and most such files have one or the other.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sparse

from ...errors import InputError
from .decoding import fortran_exponents
from .stored import Stored, in_memory, mirrored

_HEADER = re.compile(r".*\n([\d ]+)\n([rcip][suhzr][ae]) +(\d+) +(\d+) +(\d+).*\n( *\(.*)\n", re.IGNORECASE)
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def is_harwell_boeing(text: str) -> bool:
    return _HEADER.match(text[:1000]) is not None


def _fields(lines: Iterator[str], layout: str, count: int) -> list[str]:
    """`layout` is a Fortran format such as `(1P,4E20.12)`."""
    found = re.search(r"(\d*) *\(? *[iedfg](\d+)", re.sub(r"\d+p", "", layout.lower()))
    if found is None:
        raise InputError(f"its header holds the format {layout}, which is not known. Save it as Matrix Market.")
    across, width = int(found[1] or 1), int(found[2])
    fields: list[str] = []
    for line in islice(lines, -(-count // across)):
        wanted, words = min(across, count - len(fields)), line.split()
        cut = [line[place : place + width] for place in range(0, wanted * width, width)]
        fields += words if len(words) == wanted else cut
    if len(fields) < count or not all(field.strip() for field in fields):
        raise InputError("it is truncated: fewer numbers follow than its header says. Copy or save it again.")
    return fields


def parse_harwell_boeing(text: str) -> Stored:
    header = _HEADER.match(text)
    assert header is not None
    cards, (field, symmetry, assembly) = header[1].split(), list(header[2].lower())
    if assembly == "e":
        raise InputError("it holds element matrices. Assemble them, and save the result.")
    rows, columns, count = map(int, header.group(3, 4, 5))
    layouts, lines = re.findall(r"\((?:[^()]|\([^()]*\))*\)", header[6]), iter(text[header.end() :].split("\n"))
    if len(cards) > 4 and int(cards[4]):
        next(lines)  # describes the right-hand sides
    pointers = np.array(_fields(lines, layouts[0], columns + 1), dtype=np.int64) - 1
    places, entries = np.array(_fields(lines, layouts[1], count), dtype=np.int64) - 1, np.ones(count)
    if field != "p":
        listed = "\n".join(_fields(lines, layouts[2], count * (2 if field == "c" else 1))).replace(" ", "")
        entries = np.array(fortran_exponents(listed).split(), dtype=float).view(complex if field == "c" else float)
    matrix = sparse.csc_array((entries, places, pointers), shape=(rows, columns))
    matrix.check_format(full_check=True)
    return in_memory(mirrored(matrix, _SYMMETRIES[symmetry]) if symmetry in _SYMMETRIES else matrix)
