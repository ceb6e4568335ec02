"""A controller as C99: its arrays as constants, followed by the pieces in `c/` that its parts need."""

import math
import re
from dataclasses import dataclass, field
from importlib.resources import files

import numpy as np

from .._types import Array
from ..codegen.tape import COMPARISONS, Tape, libm_name
from ..controller.extension import Extension
from ..controller.feedback import Controller
from ..controller.observer import WIDENING
from ..controller.prediction import TracedStep
from ..errors import InputError
from ..grids import TensorGrid

_MOST_NUMBERS = 20_000_000
_COUNTS = ("grid_shape", "grid_strides", "widths", "observer_repeats", "falls_back", "steady_exponents")
_NUMBERS_A_LINE = 4
_IN_C = {"add": "{} + {}", "subtract": "{} - {}", "multiply": "{} * {}", "divide": "{} / {}", "negative": "-{}"}
_IN_C |= {"where": "{} != 0.0 ? {} : {}", "minimum": "fmin({}, {})", "maximum": "fmax({}, {})"}
_IN_C |= {operation: f"{{}} {sign} {{}}" for operation, sign in COMPARISONS.items()}


@dataclass
class _Program:
    arrays: dict[str, Array]
    pieces: list[str] = field(default_factory=lambda: ["common.c"])
    sizes: dict[str, int] = field(default_factory=dict)
    generated: str = ""


@dataclass(frozen=True)
class CSource:
    """`constant_bytes` is the size of the tables, and `observer_bytes` that of one observer."""

    header: str
    code: str
    constant_bytes: int
    observer_bytes: int


def _add_table(program: _Program) -> None:
    arrays = program.arrays
    if "grid_axes" not in arrays:
        raise InputError("its table is on a triangulation, which cannot be exported. Solve with another scheme.")
    grid = TensorGrid.from_arrays(arrays)
    arrays["grid_strides"], arrays["inverse_units"] = np.array(grid.strides), 1 / arrays["units"]
    arrays["box_lower"], arrays["box_upper"] = grid.covered
    blends, program.sizes["KEEPS_TO_NODES"] = "riccati_gain" in arrays, int(arrays["keeps_to_nodes"])
    program.pieces += ["project.c", "table.c", "blended_law.c" if blends else "table_law.c"]


def _add_network(program: _Program) -> None:
    arrays = program.arrays
    layers = [arrays[f"policy_{k}"] for k in range(sum(name.startswith("policy_") for name in arrays))]
    arrays["layers"], arrays["tangent"] = np.concatenate([layer.T.ravel() for layer in layers]), arrays["tangent"].T
    arrays["widths"] = np.array([len(layers[0]) - 1, *(layer.shape[1] for layer in layers)])
    program.sizes |= {"LAYERS": len(layers), "WIDEST": int(arrays["widths"].max())}
    program.sizes |= {"CLIPS_LINEAR": arrays["linear_range"].size, "FADES": arrays["faded_control"].size}
    program.pieces += ["project.c", "fitted_law.c"]


def _add_extension(program: _Program, extension: Extension | None) -> None:
    sizes = dict.fromkeys(("COORDINATES", "PARAMETERS", "SET_POINTS", "DISTURBANCES", "REMEMBERS"), 0)
    if extension is not None:
        steady = extension.steady
        program.arrays |= {"steady_halves": steady.halves, "extension_origin": extension.projector @ extension.centre}
        counts = extension.periods.size, steady.lower.size, extension.set_point.size, extension.disturbances
        sizes = dict(zip(sizes, (*counts, int(extension.remembers)), strict=True))
        sizes |= {"MONOMIALS": len(steady.exponents), "SLEWS": int(extension.most_change.size > 0)}
        program.pieces.append("extension.c")
    kinds = {"IS_EXTENDED": extension is not None, "IS_PLAIN": extension is None, "FORGETS": not sizes["REMEMBERS"]}
    program.sizes |= sizes | kinds


def _traced_step(tape: Tape, size: int) -> str:
    lines: list[str] = []

    def operand(value: str | float) -> str:
        return value if isinstance(value, str) else "NAN" if math.isnan(value) else f"({_literal(value)})"

    def assigned(operation: str, *arguments: str | float) -> str:
        form = _IN_C.get(operation) or f"{libm_name(operation)}({', '.join(['{}'] * len(arguments))})"
        lines.append(f"    const double v{len(lines)} = {form.format(*map(operand, arguments))};")
        return f"v{len(lines) - 1}"

    outputs = [operand(value) for value in tape.run([f"z[{k}]" for k in range(tape.inputs)], assigned)]
    lines += [f"    x[{k}] = {value};" for k, value in enumerate(outputs[:size])]
    lines += [f"    jacobian[{k}] = {value};" for k, value in enumerate(outputs[size:])]
    head = "static void traced_step(const double *z, double *x, double *jacobian)"
    return "\n".join(["/* The plant's step and its derivative, as they were traced. */", head, "{", *lines, "}", ""])


def _program(controller: Controller) -> _Program:
    extras = (
        part.arrays()
        for part in (controller.reading, controller.filter, controller.extension, controller.ending)
        if part is not None
    )
    program = _Program(
        controller.law.arrays() | vars(controller.limits) | {k: v for part in extras for k, v in part.items()}
    )
    arrays = program.arrays
    arrays["first_control"], program.sizes["LAW_STATES"] = controller.first_control, controller.law.size
    program.pieces += ["riccati.c"] * ("riccati_gain" in arrays)
    if "recursion_gains" in arrays:
        arrays["origin"] = arrays["recursion_projector"] @ arrays["recursion_centre"]
        program.sizes |= {"MODES": len(arrays["origin"]), "TIMES": len(arrays["recursion_times"])}
        program.pieces.append("recursion_law.c")
    elif "projector" not in arrays or arrays.get("handover") == np.inf:
        program.pieces.append("riccati_law.c")
    else:
        arrays["origin"], program.sizes["MODES"] = arrays["projector"] @ arrays["centre"], len(arrays["projector"])
        (_add_table if "policy" in arrays else _add_network)(program)
    _add_extension(program, controller.extension)
    program.sizes |= {"IS_TIMED": controller.is_timed, "IS_STATIONARY": not controller.is_timed}
    program.sizes["FORGETS"] &= not controller.is_timed
    program.sizes["HAS_PERIODS"] = int(np.any(arrays.get("reading_periods", 0)))
    program.pieces += ["list.c" if arrays["choices"].size else "box.c", "control.c"]
    if controller.filter is not None:
        arrays |= {name: arrays[name].T for name in ("observer_outer", "observer_counters") if name in arrays}
        powers, terms = arrays["observer_series"].shape if "observer_series" in arrays else (0, 0)
        if isinstance(model := controller.filter.model, TracedStep):
            program.generated = _traced_step(model.tape, len(controller.filter.prior))
        program.sizes |= {"IS_TRACED": int(bool(program.generated)), "HAS_MATRIX": int(not program.generated)}
        program.sizes |= {"POWERS": powers, "TERMS": terms, "TURNS": len(arrays["observer_shifts"])}
        program.sizes["IS_CAUTIOUS"] = int(arrays["observer_caution"] > 0)
        program.sizes["WIDENS"], arrays["widening"] = arrays["observer_upset_covariance"].size, np.array(WIDENING)
        program.pieces.append("observer.c")
    return program


def _piece(name: str) -> str:
    return (files(__package__) / "c" / name).read_text()


def _decided(code: str, sizes: dict[str, int]) -> str:
    """Without the branches that do not apply, so that no constant is left unused."""
    return re.sub(r"(?ms)^#if (\w+)\n(.*?)^#endif\n", lambda found: found[2] if sizes[found[1]] else "", code)


def _literal(number: float) -> str:
    return repr(number) if math.isfinite(number) else "-INFINITY" if number < 0 else "INFINITY"


def _constant(name: str, array: Array) -> str:
    kind, numbers = ("size_t", array.astype(np.int64)) if name in _COUNTS else ("double", array.astype(float))
    words = [*map(_literal, numbers.ravel().tolist())]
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
    if not re.fullmatch(r"[A-Za-z]\w{0,30}", prefix := prefix.removesuffix("_"), re.ASCII):
        raise InputError(f"the prefix {prefix!r} is no name in C. Give up to 31 letters, digits or _, a letter first.")
    words = set(re.findall(r"\b[A-Za-z]\w*", "\n".join(texts)))
    ours = {word for word in words if word.lower().startswith("hjbpod_")}
    names = {word: (prefix.upper() if word.isupper() else prefix) + word[len("hjbpod") :] for word in ours}
    for taken in set(names.values()) & words - ours:
        raise InputError(f"the prefix {prefix!r} gives the name {taken}, which the code has already. Choose another.")
    return [re.sub(r"(?i)\bhjbpod_\w+", lambda found: names[found[0]], text) for text in texts]


def c_source(controller: Controller, name: str, prefix: str = "hjbpod") -> CSource:
    program, filter = _program(controller), controller.filter
    code = _decided("\n".join(map(_piece, program.pieces)), program.sizes)
    words = set(re.findall(r"(?<![>\w])\w+", re.sub(r"(?s)/\*.*?\*/", "", code)))
    used = {key: array for key, array in program.arrays.items() if key in words - {"value"}}
    if (count := sum(array.size for array in used.values())) > _MOST_NUMBERS:
        raise InputError(
            f"it holds {count:,} numbers, and compilers take about {_MOST_NUMBERS:,}. Solve with fewer nodes."
        )
    public: dict[str, object] = {"NAME": "@", "STATES": controller.size, "INPUTS": controller.inputs}
    public["SET_POINTS"] = program.sizes["SET_POINTS"]
    if filter is not None:
        public |= {"SENSORS": len(filter.sensing), "OBSERVER_STATES": len(filter.prior), "STEP": float(filter.step)}
    header = [
        "/* A feedback controller from hjbpod. C99; it allocates nothing, and needs only libm. */",
        "#ifndef HJBPOD_CONTROLLER_H\n#define HJBPOD_CONTROLLER_H\n",
        *(f"#define HJBPOD_{key} {value}" for key, value in public.items()),
        '\n#ifdef __cplusplus\nextern "C" {\n#endif\n',
        *(_decided(_piece(name), program.sizes) for name in ["control.h"] + ["observer.h"] * (filter is not None)),
        "#ifdef __cplusplus\n}\n#endif\n#endif\n",
    ]
    top = ['#include "controller.h"\n\n#include <math.h>\n#include <stddef.h>\n']
    top += [f"#define {key} {value}" for key, value in program.sizes.items() if key in words]
    states = (
        0
        if filter is None
        else controller.size + controller.inputs + 1 + len(filter.prior) * (1 + 3 * len(filter.prior))
    )
    source = "\n".join([*top, "", *(_constant(*item) for item in used.items()), "", program.generated + code])
    declared, source = _renamed(["\n".join(header), source], prefix)
    return CSource(declared.replace("@", _string(name)), source, 8 * count, 8 * states)
