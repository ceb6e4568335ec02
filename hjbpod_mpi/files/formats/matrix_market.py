"""Matrix Market, checked before SciPy reads it: its parser passes over trailing junk in silence."""

import io
import re
from typing import NamedTuple

import scipy.io

from ...errors import InputError
from .decoding import decode, fortran_exponents
from .stored import Stored, in_memory, mirrored, require_room_for_sparse

_NUMBER = rb"-?(?:0+\.?0*(?:e[-+]?0+)?|\.0+(?:e[-+]?0+)?|nan|inf|infinity)"
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789\t", b"000000000 ")
_HEADER = re.compile(rb"\s*.{0,20}?%\s*matrixmarket(.*)\n(?:[ \t\r]*(?:%.*)?\n)*(.*)\n?", re.IGNORECASE)
_CHUNK = 1 << 20  # bytes that are parsed at once


class _Header(NamedTuple):
    layout: str
    field: str
    symmetry: str
    sizes: list[int]
    end: int


def is_matrix_market(data: bytes) -> bool:
    return re.match(rb"\s*.{0,20}%\s*matrixmarket", data[:400].replace(b"\0", b""), re.IGNORECASE) is not None


def _header(data: bytes) -> _Header | None:
    found = _HEADER.match(data)
    if found is None:
        return None
    layout, field, symmetry = [*found[1].decode("ascii", "replace").lower().split(), "", "", "", ""][1:4]
    sizes = found[2].split()
    if len(sizes) != (3 if layout == "coordinate" else 2) or not all(size.isdigit() for size in sizes):
        return None
    return _Header(layout, field, symmetry, [*map(int, sizes)], found.end())


def _entries(data: bytes, header: _Header) -> int | bytes:
    """Their number, or else the first line that is none. Lines differ in little but their digits."""
    places = 2 * (header.layout == "coordinate")
    numbers = {"pattern": 0, "complex": 2}.get(header.field, 1)
    words = [b"0+"] * places + [_NUMBER] * numbers
    entry = re.compile(rb" *" + rb" +".join(words) + rb" *\r?", re.IGNORECASE)
    count = 0
    start = header.end
    while start < len(data):
        stop = data.find(b"\n", start + _CHUNK) + 1 or len(data)
        lines = data[start:stop].translate(_DIGITS_AS_ZEROS).removesuffix(b"\n").split(b"\n")
        wrong = [line for line in set(lines) if not entry.fullmatch(line)]
        if wrong:
            return data[start:stop].split(b"\n")[min(map(lines.index, wrong))]
        count = count + len(lines)
        start = stop
    return count


def _tidied(data: bytes) -> bytes:
    banner, _, rest = decode(data).strip().partition("\n")
    rest = fortran_exponents(re.sub(r"(?m)^[ \t]*(%.*)?(\n|\Z)|(?<!\S)\+", "", rest))
    return f"{banner}\n{rest if '.' in rest else rest.replace(',', '.')}".encode()


def _checked(data: bytes) -> tuple[bytes, _Header]:
    header = _header(data)
    count = header and _entries(data, header)
    if not isinstance(count, int):
        data = _tidied(data)
        header = _header(data)
        count = header and _entries(data, header)
    if header is None:
        raise InputError("its Matrix Market banner or its line of sizes is missing or damaged. Save it again.")
    rows, columns, *listed = header.sizes
    triangle = rows * (rows + (-1 if header.symmetry == "skew-symmetric" else 1)) // 2
    promised = listed[0] if listed else rows * columns if header.symmetry == "general" else triangle
    if isinstance(count, bytes):
        raise InputError(f"the line {count[:60].decode(errors='replace')!r} is not a Matrix Market entry. Correct it.")
    if count != promised:
        both = f" It is marked {header.symmetry}, which lists one triangle only." if count == rows * columns else ""
        raise InputError(
            f"it is truncated or its header is wrong: the header promises {promised:,} entries, "
            f"but {count:,} follow.{both} Copy or save it again."
        )
    require_room_for_sparse((rows, columns))
    return data, header


def parse_matrix_market(data: bytes) -> Stored:
    data, (layout, field, symmetry, sizes, end) = _checked(data)
    mirrors = layout == "coordinate" and symmetry in ("symmetric", "skew-symmetric", "hermitian")
    kind = f"{layout} {'real' if field in ('integer', 'double') else field} {'general' if mirrors else symmetry}"
    banner = f"%%MatrixMarket matrix {kind}\n".encode()
    if not (re.match(re.escape(banner) + rb"(%.*\n)*\d", data) and data.endswith(b"\n")):
        line = " ".join(map(str, sizes)).encode() + b"\n"
        data = b"".join([banner, line, memoryview(data)[end:], b"" if data.endswith(b"\n") else b"\n"])
    try:
        matrix = scipy.io.mmread(io.BytesIO(data))
    except (ValueError, OverflowError):
        if layout == "coordinate" and re.search(rb"\n[ \t]*(\d+[ \t]+)?0+[ \t\r\n]", data):
            raise InputError("it counts rows and columns from 0, but Matrix Market counts from 1. Add 1.") from None
        raise
    return in_memory(mirrored(matrix, symmetry) if mirrors else matrix)
