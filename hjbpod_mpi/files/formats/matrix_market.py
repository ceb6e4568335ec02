"""Matrix Market, checked before SciPy reads it: its parser passes over trailing junk in silence."""

import io
import re

import scipy.io

from ...errors import InputError
from .decoding import fortran_exponents
from .stored import Stored, in_memory, require_room

_NUMBER = r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|\.\d+(?:e[-+]?\d+)?|nan|inf|infinity)"


def is_matrix_market(text: str) -> bool:
    return re.match(r"\s*.{0,20}%\s*matrixmarket", text, re.IGNORECASE) is not None


def parse_matrix_market(text: str) -> Stored:
    banner, *rest = text.strip().lower().split("\n")
    layout, field, symmetry = [*banner.split("matrixmarket")[1].split(), "", "", "", ""][1:4]
    if field == "complex" or symmetry == "hermitian":
        raise InputError("it holds complex numbers. Save real data.")
    lines = [" ".join(line.split()) for line in rest if line.strip() and not line.lstrip().startswith("%")]
    sizes = lines[0].split() if lines else []
    if len(sizes) != (3 if layout == "coordinate" else 2) or not all(size.isdigit() for size in sizes):
        raise InputError("its Matrix Market banner or its line of sizes is missing or damaged. Save it again.")
    rows, columns, *count = map(int, sizes)
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    promised = count[0] if count else rows * columns if symmetry == "general" else triangle
    if promised != len(lines) - 1:
        raise InputError(
            f"it is truncated or its header is wrong: the header promises {promised:,} entries, "
            f"but {len(lines) - 1:,} follow. Copy or save it again."
        )
    require_room(8 * max(rows, columns), (rows, columns))
    body = fortran_exponents("\n".join(lines[1:]))
    body = body if "." in body else body.replace(",", ".")
    entry = r"\d+ \d+" if field == "pattern" else rf"\d+ \d+ {_NUMBER}" if count else _NUMBER
    if promised and (wrong := re.search(rf"^(?!{entry}$).*", body, re.MULTILINE)):
        raise InputError(f"the line {wrong.group()[:60]!r} is not a Matrix Market entry. Correct it.")
    field = "real" if field in ("integer", "double") else field
    clean = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{lines[0]}\n{body.replace(' +', ' ')}\n".replace(
        "\n+", "\n"
    )
    return in_memory(scipy.io.mmread(io.BytesIO(clean.encode())))
