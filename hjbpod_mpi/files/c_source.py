"""A controller as C99: its arrays as constants, followed by the pieces in `c/` that its parts need."""

import re
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..errors import InputError
from .c_program import Program, c_program, literal, piece

_MOST_NUMBERS = 20_000_000  # constants in one C file
_COUNTS = ("grid_shape", "grid_strides", "widths", "observer_repeats", "falls_back", "steady_exponents")
_NUMBERS_A_LINE = 4  # of an array in the C source


@dataclass(frozen=True)
class CSource:
    """`constant_bytes` is the size of the tables, and `observer_bytes` that of one observer."""

    header: str
    code: str
    constant_bytes: int
    observer_bytes: int


def _decided(code: str, sizes: dict[str, int]) -> str:
    """Without the branches that do not apply, so that no constant is left unused."""
    return re.sub(r"(?ms)^#if (\w+)\n(.*?)^#endif\n", lambda found: found[2] if sizes[found[1]] else "", code)


def _constant(name: str, array: Array) -> str:
    kind, numbers = ("size_t", array.astype(np.int64)) if name in _COUNTS else ("double", array.astype(float))
    words = [*map(literal, numbers.ravel().tolist())]
    if not array.ndim:
        return f"static const {kind} {name} = {words[0]};"
    lines = (", ".join(words[first : first + _NUMBERS_A_LINE]) for first in range(0, len(words), _NUMBERS_A_LINE))
    return f"static const {kind} {name}[{len(words)}] = {{\n    " + ",\n    ".join(lines) + "\n};"


def _string(text: str) -> str:
    """Every byte that could end the literal, or start an escape, a trigraph or a comment, is written in octal."""
    plain = (
        chr(byte) if re.match(rb"[\w .,()-]", bytes([byte])) else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")[:500]
    )
    return f'"{"".join(plain)}"'


def _renamed(texts: list[str], prefix: str) -> list[str]:
    prefix = prefix.removesuffix("_")
    if not re.fullmatch(r"[A-Za-z]\w{0,30}", prefix, re.ASCII):
        raise InputError(f"the prefix {prefix!r} is no name in C. Give up to 31 letters, digits or _, a letter first.")
    words = set(re.findall(r"\b[A-Za-z]\w*", "\n".join(texts)))
    ours = {word for word in words if word.lower().startswith("hjbpod_")}
    names = {word: (prefix.upper() if word.isupper() else prefix) + word[len("hjbpod") :] for word in ours}
    for taken in set(names.values()) & words - ours:
        raise InputError(f"the prefix {prefix!r} gives the name {taken}, which the code has already. Choose another.")
    return [re.sub(r"(?i)\bhjbpod_\w+", lambda found: names[found[0]], text) for text in texts]


def _header(controller: Controller, program: Program) -> str:
    """The public header. An @ stands for the name, which must not be renamed with the code."""
    public: dict[str, object] = {"NAME": "@", "STATES": controller.size, "INPUTS": controller.inputs}
    public["SET_POINTS"] = program.sizes["SET_POINTS"]
    declarations = [piece("control.h")]
    filter = controller.filter
    if filter is not None:
        public |= {"SENSORS": len(filter.sensing), "OBSERVER_STATES": len(filter.prior), "STEP": float(filter.step)}
        declarations.append(piece("observer.h"))
    lines = [
        "/* A feedback controller from hjbpod. C99; it allocates nothing, and needs only libm. */",
        "#ifndef HJBPOD_CONTROLLER_H\n#define HJBPOD_CONTROLLER_H\n",
        *(f"#define HJBPOD_{key} {value}" for key, value in public.items()),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *(_decided(text, program.sizes) for text in declarations),
        "#ifdef __cplusplus\n}\n#endif\n#endif\n",
    ]
    return "\n".join(lines)


def _observer_bytes(controller: Controller) -> int:
    """The size of the struct in `observer.h`."""
    if controller.filter is None:
        return 0
    estimated = len(controller.filter.prior)
    return 8 * (controller.size + controller.inputs + 1 + estimated * (1 + 3 * estimated))


def c_source(controller: Controller, name: str, prefix: str = "hjbpod") -> CSource:
    """The header and the code of a controller. `name` becomes a string in them, and `prefix` begins their names."""
    program = c_program(controller)
    code = _decided("\n".join(program.code), program.sizes)
    words = set(re.findall(r"(?<![>\w])\w+", re.sub(r"(?s)/\*.*?\*/", "", code)))
    used = {key: array for key, array in program.arrays.items() if key in words - {"value"}}
    count = sum(array.size for array in used.values())
    if count > _MOST_NUMBERS:
        raise InputError(
            f"it holds {count:,} numbers, and compilers take about {_MOST_NUMBERS:,}. Solve with fewer nodes."
        )
    includes = '#include "controller.h"\n\n#include <math.h>\n#include <stddef.h>\n'
    macros = [f"#define {key} {value}" for key, value in program.sizes.items() if key in words]
    constants = [_constant(key, array) for key, array in used.items()]
    source = "\n".join([includes, *macros, "", *constants, "", code])
    header, source = _renamed([_header(controller, program), source], prefix)
    return CSource(header.replace("@", _string(name)), source, 8 * count, _observer_bytes(controller))
