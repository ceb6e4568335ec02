"""The pieces in `c/`, the arrays and the sizes that a controller needs as C: its law, its stages, its observer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.resources import files
from typing import Any

import numpy as np

from .._types import Array
from ..codegen.tape import COMPARISONS, Tape, libm_name
from ..controller.feedback import Controller
from ..controller.observer import WIDENING, Filter
from ..controller.prediction import TracedStep
from ..controller.stages import Ending, Extension, Projection, Reading, Stage, chained
from ..controller.trajectories import STEP_ROUNDING
from ..errors import InputError
from ..grids import TensorGrid

_OPERATIONS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "where": "{} != 0.0 ? {} : {}",
    "minimum": "fmin({}, {})",
    "maximum": "fmax({}, {})",
} | {operation: f"{{}} {sign} {{}}" for operation, sign in COMPARISONS.items()}


@dataclass
class Program:
    """`code` uses the `arrays` as constants and the `sizes` as macros. A size of 0 also turns its `#if` blocks off."""

    arrays: dict[str, Array]
    code: list[str] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)

    def add(self, *names: str) -> None:
        self.code += map(piece, names)


def piece(name: str) -> str:
    """The text of a file in `c/`."""
    return (files(__package__) / "c" / name).read_text()


def literal(number: float) -> str:
    """A number that is not NaN, as C reads it."""
    if math.isfinite(number):
        return repr(number)
    return "-INFINITY" if number < 0 else "INFINITY"


def _add_modes(program: Program, prefix: str = "") -> None:
    projector = program.arrays[f"{prefix}projector"]
    program.arrays["origin"] = projector @ program.arrays[f"{prefix}centre"]
    program.sizes["MODES"] = len(projector)


def _add_table(program: Program) -> None:
    arrays = program.arrays
    if "grid_axes" not in arrays:
        raise InputError("its table is on a triangulation, which cannot be exported. Solve with another scheme.")
    grid = TensorGrid.from_arrays(arrays)
    _add_modes(program)
    arrays["grid_strides"] = np.array(grid.strides)
    arrays["inverse_units"] = 1 / arrays["units"]
    arrays["box_lower"], arrays["box_upper"] = grid.covered
    program.sizes["KEEPS_TO_NODES"] = int(arrays["keeps_to_nodes"])
    program.add("project.c", "table.c", "blended_law.c" if "riccati_gain" in arrays else "table_law.c")


def _add_network(program: Program) -> None:
    arrays = program.arrays
    layers = [arrays[f"policy_{k}"] for k in range(sum(name.startswith("policy_") for name in arrays))]
    _add_modes(program)
    arrays["layers"] = np.concatenate([layer.T.ravel() for layer in layers])
    arrays["tangent"] = arrays["tangent"].T
    arrays["widths"] = np.array([len(layers[0]) - 1, *(layer.shape[1] for layer in layers)])
    program.sizes |= {"LAYERS": len(layers), "WIDEST": int(arrays["widths"].max())}
    program.sizes |= {"CLIPS_LINEAR": arrays["linear_range"].size, "FADES": arrays["faded_control"].size}
    program.add("project.c", "fitted_law.c")


def _add_trajectories(program: Program) -> None:
    arrays = program.arrays
    states = arrays["trajectory_states"]
    metrics = arrays["trajectory_metrics"]
    _add_modes(program, "trajectory_")
    arrays["landmarks"] = (states - states[:, :1]) @ metrics
    arrays["metric_rows"] = metrics.swapaxes(1, 2)
    arrays["step_rounding"] = np.array(STEP_ROUNDING)
    program.sizes |= {"STEPS": len(states) - 1, "TRAJECTORIES": states.shape[1]}
    program.add("trajectory_law.c")


def _add_law(program: Program) -> None:
    arrays = program.arrays
    if "riccati_gain" in arrays:
        program.add("riccati.c")
    if "recursion_gains" in arrays:
        _add_modes(program, "recursion_")
        program.sizes["TIMES"] = len(arrays["recursion_times"])
        program.add("recursion_law.c")
    elif "trajectory_states" in arrays:
        _add_trajectories(program)
    elif "policy_0" in arrays:
        _add_network(program)
    elif "policy" in arrays and arrays["handover"] < np.inf:
        _add_table(program)
    else:
        program.add("riccati_law.c")


def _reading_piece(program: Program, reading: Reading) -> str | None:
    return "reading.c" if reading.periods.any() else None


def _projection_piece(program: Program, projection: Projection) -> str:
    program.arrays["projection_origin"] = projection.matrix @ projection.centre
    return "projection.c"


def _extension_piece(program: Program, extension: Extension) -> str:
    steady = extension.steady
    program.arrays |= {"steady_halves": steady.halves, "extension_origin": extension.projector @ extension.centre}
    program.sizes |= {
        "COORDINATES": extension.periods.size,
        "PARAMETERS": steady.lower.size,
        "SET_POINTS": extension.set_point.size,
        "DISTURBANCES": extension.disturbances,
        "MONOMIALS": len(steady.exponents),
        "REMEMBERS": int(extension.remembers),
        "SLEWS": int(extension.most_change.size > 0),
        "REMOVES_OFFSET": steady.lower.size * int(extension.removes_offset),
    }
    return "extension.c"


def _ending_piece(program: Program, ending: Ending) -> str | None:
    return "ending.c" if ending.is_timed else None


# The stages that act on the control. Each function adds what its piece needs, and names the piece.
_STAGE_PIECES: dict[type[Stage], Callable[[Program, Any], str | None]] = {
    Reading: _reading_piece,
    Projection: _projection_piece,
    Extension: _extension_piece,
    Ending: _ending_piece,
}


def _add_stages(program: Program, controller: Controller) -> str:
    """Adds a function for each stage, from the law outwards, and gives the name of the outermost."""
    inner_name = "law_stage"
    inner_size = controller.law.size
    program.code.append(piece("bare_law.c").replace("this_stage", inner_name))
    for place, stage in reversed(list(enumerate(controller.stages))):
        file = _STAGE_PIECES[type(stage)](program, stage) if type(stage) in _STAGE_PIECES else None
        if file is None:
            continue
        name = f"{stage.prefix}stage"
        size = chained(controller.law, controller.stages[place:]).size
        code = piece(file).replace("this_stage", name).replace("inner_stage", inner_name)
        program.code.append(code.replace("STAGE_STATES", str(size)).replace("INNER_STATES", str(inner_size)))
        inner_name, inner_size = name, size
    return inner_name


def _traced_step(tape: Tape, size: int) -> str:
    lines: list[str] = []

    def operand(value: str | float) -> str:
        if isinstance(value, str):
            return value
        return "NAN" if math.isnan(value) else f"({literal(value)})"

    def assigned(operation: str, *arguments: str | float) -> str:
        form = _OPERATIONS.get(operation) or f"{libm_name(operation)}({', '.join(['{}'] * len(arguments))})"
        lines.append(f"    const double v{len(lines)} = {form.format(*map(operand, arguments))};")
        return f"v{len(lines) - 1}"

    outputs = [operand(value) for value in tape.run([f"z[{k}]" for k in range(tape.inputs)], assigned)]
    lines += [f"    x[{k}] = {value};" for k, value in enumerate(outputs[:size])]
    lines += [f"    jacobian[{k}] = {value};" for k, value in enumerate(outputs[size:])]
    head = "static void traced_step(const double *z, double *x, double *jacobian)"
    return "\n".join(["/* The plant's step and its derivative, as they were traced. */", head, "{", *lines, "}", ""])


def _add_observer(program: Program, filter: Filter) -> None:
    arrays = program.arrays
    arrays["observer_counters"] = filter.counters.T
    arrays["widening"] = np.array(WIDENING)
    powers, terms = 0, 0
    if isinstance(filter.model, TracedStep):
        program.code.append(_traced_step(filter.model.tape, len(filter.prior)))
    else:
        arrays["observer_outer"] = filter.model.outer.T
        powers, terms = filter.model.series.shape
    program.sizes |= {
        "IS_TRACED": isinstance(filter.model, TracedStep),
        "HAS_MATRIX": not isinstance(filter.model, TracedStep),
        "POWERS": powers,
        "TERMS": terms,
        "TURNS": len(filter.shifts),
        "IS_CAUTIOUS": int(filter.caution > 0),
        "WIDENS": filter.upset_covariance.size,
    }
    program.add("observer.c")


def c_program(controller: Controller) -> Program:
    """All that the C of a controller is made of."""
    program = Program(controller.parts.arrays() | {"first_control": controller.first_control})
    program.sizes = dict.fromkeys(("COORDINATES", "SET_POINTS", "DISTURBANCES", "REMEMBERS"), 0)
    program.sizes |= {
        "LAW_STATES": controller.law.size,
        "IS_TIMED": controller.is_timed,
        "IS_STATIONARY": not controller.is_timed,
        "NEEDS_ONLY_THE_TIME": controller.is_timed and not controller.remembers,
        "NEEDS_ONLY_THE_STATE": not controller.is_timed and not controller.remembers,
    }
    program.add("common.c")
    _add_law(program)
    outermost = _add_stages(program, controller)
    program.add("list.c" if controller.limits.choices.size else "box.c")
    program.code.append(piece("control.c").replace("inner_stage", outermost))
    if controller.filter is not None:
        _add_observer(program, controller.filter)
    return program
