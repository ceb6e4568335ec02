"""Harwell-Boeing and Rutherford-Boeing matrices.

SciPy's reader takes neither symmetric storage nor fields that touch, and most such files have one or the other.
"""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from ..._types import Array
from ...errors import InputError
from .stored import Stored, in_memory, mirrored, require_sound_indices

_HEADER = re.compile(r".*\n([\d ]+)\n([rcip][suhzr][ae]) +(\d+) +(\d+) +(\d+).*\n( *\(.*)\n", re.IGNORECASE)
_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}


def is_harwell_boeing(text: str) -> bool:
    return _HEADER.match(text[:1000]) is not None


class _Layout(NamedTuple):
    """A Fortran format such as `(1P,4E20.12)`: the fields of a line, their width and decimals, and the scale factor."""

    across: int
    width: int
    decimals: int
    scale: int


def _layout(text: str) -> _Layout:
    plain = text.lower().replace(" ", "")
    found = re.search(r"(\d*)\(?(?:e[sn]?|[idfg])(\d+)(?:\.(\d+))?", re.sub(r"[-+]?\d+p", "", plain))
    scale = re.search(r"([-+]?\d+)p", plain)
    if found is None or not int(found[1] or 1) * int(found[2]):
        raise InputError(f"its header holds the format {text}, which is not known. Save it as Matrix Market.")
    return _Layout(int(found[1] or 1), int(found[2]), int(found[3] or 0), int(scale[1]) if scale else 0)


def _reals(fields: list[str], layout: _Layout) -> Array:
    """As Fortran reads them: without a point the last digits are decimals, and without an exponent the scale acts."""
    words = re.sub(r"(?<=[\d.])(?:[dq]|(?=[-+]))", "e", "\n".join(fields).replace(" ", "").lower()).split()
    shifts = [layout.decimals * ("." not in word) + layout.scale * ("e" not in word) for word in words]
    return np.array(words, dtype=float) / 10.0 ** np.array(shifts)


def _fields(lines: Iterator[str], layout: _Layout, count: int) -> list[str]:
    across, width = layout[:2]
    fields: list[str] = []
    for line in islice(lines, -(-count // across)):
        wanted = min(across, count - len(fields))
        words = line.split()
        cut = [line[place : place + width] for place in range(0, wanted * width, width)]
        fields += words if len(words) == wanted else cut
    if len(fields) < count or not all(field.strip() for field in fields):
        raise InputError("it is truncated: fewer numbers follow than its header says. Copy or save it again.")
    return fields


def parse_harwell_boeing(text: str) -> Stored:
    header = _HEADER.match(text)
    assert header is not None
    cards = header[1].split()
    field, symmetry, assembly = list(header[2].lower())
    if assembly == "e":
        raise InputError("it holds element matrices. Assemble them, and save the result.")
    rows, columns, count = map(int, header.group(3, 4, 5))
    layouts = re.findall(r"\((?:[^()]|\([^()]*\))*\)", header[6])
    lines = iter(text[header.end() :].split("\n"))
    layouts = [_layout(layout) for layout in layouts[: 2 if field == "p" else 3]]
    if len(cards) > 4 and int(cards[4]):
        next(lines)  # describes the right-hand sides
    pointers = np.array(_fields(lines, layouts[0], columns + 1), dtype=np.int64) - 1
    places = np.array(_fields(lines, layouts[1], count), dtype=np.int64) - 1
    entries = np.ones(count)
    if field != "p":
        listed = _fields(lines, layouts[2], count * (2 if field == "c" else 1))
        entries = _reals(listed, layouts[2]).view(complex if field == "c" else float)
    if pointers[-1] != count:
        raise ValueError(f"its columns hold {pointers[-1]} entries, but its header says {count}")
    matrix = sparse.csc_array((entries, places, pointers), shape=(rows, columns))
    require_sound_indices(matrix)
    return in_memory(mirrored(matrix, _SYMMETRIES[symmetry]) if symmetry in _SYMMETRIES else matrix)
