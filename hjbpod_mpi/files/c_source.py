"""A controller as C99: its arrays as constants, followed by the pieces in `c/` that its parts need."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..codegen.tape import OPERATIONS, libm_name
from ..controller.feedback import Controller
from ..errors import InputError
from .c_program import Program, c_program, literal, piece
from .c_self_test import self_test_program

_MOST_NUMBERS = 40_000_000  # constants in one C file
_COUNTS = (
    "grid_shape", "grid_strides", "policy_widths", "value_widths", "gate_widths",
    "observer_repeats", "falls_back", "prices_residual",
    "steady_exponents", "safeguard_on_control", "safeguard_is_continuous", "is_checked",
    "arguments_measured", "concealment_places",
)  # fmt: skip
_NUMBERS_A_LINE = 4  # of an array in the C source
_LONGEST_STRING = 2000  # bytes; C99 lets a compiler refuse twice as many
_OF_LIBM = {libm_name(operation) for operation in OPERATIONS} | {"fmin", "fmax"}
_REAL_LITERAL = r"(?<![\w.])(?:\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])"


@dataclass(frozen=True)
class CSource:
    """`self_test` is a program. The two sizes are those of the tables and of one observer."""

    header: str
    code: str
    self_test: str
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
    placement = " ON_A_CACHE_LINE" if name.endswith("_layers") else ""
    return f"static const {kind} {name}[{len(words)}]{placement} = {{\n    " + ",\n    ".join(lines) + "\n};"


def _definitions(program: Program) -> tuple[str, str, int]:
    """The macros and constants that a program uses; its code; and how many numbers those constants hold."""
    code = _decided("\n".join(program.code), program.sizes)
    words = set(re.findall(r"(?<![>\w])\w+", re.sub(r'(?s)/\*.*?\*/|"[^"\n]*"', "", code)))
    used = {key: array for key, array in program.arrays.items() if key in words - {"value"}}
    count = sum(array.size for array in used.values())
    if count > _MOST_NUMBERS:
        raise InputError(
            f"it holds {count:,} numbers, and compilers take about {_MOST_NUMBERS:,}. Solve with fewer nodes."
        )
    macros = [f"#define {key} {int(value)}" for key, value in program.sizes.items() if key in words]
    return "\n".join([*macros, "", *(_constant(key, array) for key, array in used.items())]), code, count


def _in_single_precision(text: str) -> str:
    """With `float` for `double` in types, literals and calls, so that no double arithmetic is left."""
    limits = np.finfo(np.float32)

    def single(found: re.Match[str]) -> str:
        number = float(found[0])
        if number > float(limits.max):
            return "INFINITY"
        return f"{str(np.float32(max(number, float(limits.tiny)) if number else 0))}f"

    text = re.sub(_REAL_LITERAL, single, re.sub(r"\bdouble\b", "float", text))
    return re.sub(rf"\b({'|'.join(_OF_LIBM)})\(", r"\1f(", text)


def _string(text: str) -> str:
    """Every byte that could end the literal, or start an escape, a trigraph or a comment, is written in octal."""
    plain = (
        chr(byte) if re.match(rb"[\w .,:;%'()-]", bytes([byte])) else f"\\{byte:03o}"
        for byte in text.encode(errors="replace")[:_LONGEST_STRING]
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


def _verdict_macros(verdict: dict[str, Any] | None) -> list[str]:
    """`@1` stands for the verdict's text."""
    is_reliable = -1 if verdict is None else int(verdict["reliable"])
    lines = [
        "/* The solve's verdict: 1 to rely on this controller, 0 not to, and -1 if none was stored with it. */",
        f"#define HJBPOD_RELIABLE ({is_reliable})",
        "#define HJBPOD_VERDICT @1",
    ]
    certificate = verdict and verdict.get("certificate")
    if certificate:
        lines += [
            "/* So many closed loops were run, and so many failed. */",
            f"#define HJBPOD_CERTIFICATE_STARTS {int(certificate['starts'])}",
            f"#define HJBPOD_CERTIFICATE_FAILURES {int(certificate['failures'])}",
        ]
    if certificate and certificate["bound"] is not None:
        lines += [
            "/* With this confidence, the probability of a failure is at most the bound. */",
            f"#define HJBPOD_CERTIFICATE_CONFIDENCE {float(certificate['confidence'])}",
            f"#define HJBPOD_CERTIFICATE_BOUND {float(certificate['bound'])}",
        ]
    return lines


def _header(controller: Controller, program: Program) -> str:
    """The public header. `@0` stands for the name, which is the user's text: no later pass may change it."""
    public: dict[str, object] = {
        "NAME": "@0",
        "STATES": controller.size + controller.parameters,
        "INPUTS": controller.inputs,
    }
    public["SET_POINTS"] = program.sizes["SET_POINTS"]
    public["PARAMETERS"] = controller.parameters
    declarations = [piece("control.h")]
    filter = controller.filter
    if filter is not None:
        public |= {"SENSORS": len(filter.sensing), "OBSERVER_STATES": len(filter.prior)}
        declarations.append(piece("observer.h"))
    if controller.step is not None:
        public["STEP"] = f"{controller.step} /* the time for which each control is held */"
    lines = [
        "/* A feedback controller from hjbpod. C99; it allocates nothing, and needs only libm. */",
        "#ifndef HJBPOD_CONTROLLER_H\n#define HJBPOD_CONTROLLER_H\n",
        *(f"#define HJBPOD_{key} {value}" for key, value in public.items()),
        "",
        *_verdict_macros(controller.verdict),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        "typedef double hjbpod_real; /* the type of every number here */\n",
        *(_decided(text, program.sizes) for text in declarations),
        "#ifdef __cplusplus\n}\n#endif\n#endif\n",
    ]
    return "\n".join(lines)


def _observer_numbers(controller: Controller) -> int:
    """In the struct of `observer.h`."""
    if controller.filter is None:
        return 0
    estimated = len(controller.filter.prior)
    return controller.size + controller.parameters + controller.inputs + 1 + estimated * (1 + 3 * estimated)


def c_source(controller: Controller, name: str, prefix: str = "hjbpod", precision: str = "double") -> CSource:
    """The C of a controller.

    Args:
        name: becomes a string in the header.
        prefix: begins the public names.
        precision: "double" or "single".
    """
    program = c_program(controller, precision)
    definitions, code, count = _definitions(program)
    vectors, checks, _ = _definitions(self_test_program(controller, precision, program.sizes))
    texts = [
        _header(controller, program),
        "\n".join([piece("preamble.c"), definitions, "", code]),
        checks.replace("\nTHE_VECTORS\n", f"\n{vectors}\n"),
    ]
    header, source, self_test = _renamed(
        [*map(_in_single_precision, texts)] if precision == "single" else texts, prefix
    )

    verdict = controller.verdict
    said = "No verdict is stored with it." if verdict is None else " ".join([verdict["headline"], *verdict["warnings"]])
    header = re.sub(r"@(\d)", lambda found: _string((name, said)[int(found[1])]), header)
    width = 4 if precision == "single" else 8
    return CSource(header, source, self_test, width * count, width * _observer_numbers(controller))
