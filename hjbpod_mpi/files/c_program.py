"""The pieces in `c/`, the arrays and the sizes that a controller needs as C: its law, its stages, its observer."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from importlib.resources import files
from typing import Any

import numpy as np

from .._types import Array
from ..codegen.tape import COMPARISONS, Tape, libm_name
from ..controller.feedback import Controller
from ..controller.networks import MOST_EXPONENT, layers_in
from ..controller.observer import RETREATS, WIDENING, Filter
from ..controller.prediction import TracedStep
from ..controller.stages import (
    Arguments,
    Compression,
    Concealment,
    DataRange,
    Ending,
    Extension,
    Levelling,
    Projection,
    Reading,
    Region,
    Safeguard,
    Stage,
    ValueCorrection,
    chained,
    safeguard,
)
from ..controller.stages.ending import NEAR_NEVER, TIME_ROUNDING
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
_ROUNDING = {"double": 1e-15, "single": 2e-7}  # by which a set point or a time may be off, over its size
_BLOCK = 16  # outputs of a layer that are summed together
_EARLY = {"double": STEP_ROUNDING, "single": 1e-2}  # of a step: a time that falls this short of the next counts as that


@dataclass
class Program:
    """`code` uses the `arrays` as constants and the `sizes` as macros. A size of 0 also turns its `#if` blocks off."""

    arrays: dict[str, Array]
    code: list[str] = field(default_factory=list)
    sizes: dict[str, int] = field(default_factory=dict)
    precision: str = "double"

    def add(self, *names: str) -> None:
        """Add the pieces in these files, unless it has them already."""
        self.code += [piece(name) for name in names if piece(name) not in self.code]


def piece(name: str) -> str:
    """The text of a file in `c/`."""
    return (files(__package__) / "c" / name).read_text()


def literal(number: float) -> str:
    """A number as C reads it."""
    if math.isnan(number):
        return "(double)NAN"
    if math.isfinite(number):
        return repr(number)
    return "-(double)INFINITY" if number < 0 else "(double)INFINITY"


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
    arrays["node_values"] = arrays["value"]
    arrays["inverse_units"] = 1 / arrays["units"]
    arrays["box_lower"], arrays["box_upper"] = grid.covered
    program.sizes["KEEPS_TO_NODES"] = int(arrays["keeps_to_nodes"])
    if arrays["keeps_to_nodes"]:
        program.add("distance.c")
    program.add("project.c", "table.c", "blended_law.c" if "riccati_gain" in arrays else "table_law.c")


def _add_range(program: Program, name: str, stored_as: str) -> None:
    """A function `name_includes` for the arrays of a `DataRange` that are stored under that prefix."""
    arrays = program.arrays
    arrays |= {f"{name}_{field.name}": arrays[stored_as + field.name] for field in fields(DataRange)}
    projector = arrays[f"{name}_projector"]
    arrays[f"{name}_origin"] = projector @ arrays[f"{name}_centre"]
    sizes = {"MODES": len(projector), "STATES": projector.shape[1], "LANDMARKS": len(arrays[f"{name}_landmarks"])}
    program.sizes |= {f"{name}_{key}": size for key, size in sizes.items()}
    program.add("distance.c")
    program.code.append(piece("range.c").replace("RANGE", name))


def _in_blocks(layer: Array) -> Array:
    """A hidden layer in the order in which `fitted_law.c` reads them, with zeros to fill the last block and pair."""
    inputs = len(layer) - 1
    padded = np.pad(np.roll(layer, 1, axis=0), ((0, inputs % 2), (0, -layer.shape[1] % _BLOCK)))
    return padded.reshape(len(padded), -1, _BLOCK).swapaxes(0, 1).ravel()


def _laid_out(layers: list[Array]) -> Array:
    """A network as `fitted_law.c` reads it, filled up to whole blocks so that another may follow it."""
    *hidden, last = layers
    numbers = np.concatenate([*map(_in_blocks, hidden), last.T.ravel()])
    return np.pad(numbers, (0, -len(numbers) % _BLOCK))


def _add_networks(program: Program) -> None:
    arrays = program.arrays
    _add_modes(program)
    sides = layers_in(arrays, "gate")[-1].shape[1] if "gate_0" in arrays else 0
    for name in ("policy", "value", "gate") if sides else ("policy", "value"):
        layers = layers_in(arrays, name)
        arrays[f"{name}_layers"] = _laid_out(layers)
        arrays[f"{name}_widths"] = np.array([len(layers[0]) - 1, *(layer.shape[1] for layer in layers)])
        program.sizes[f"{name.upper()}_DEPTH"] = len(layers)
    program.sizes |= {"SIDES": sides, "POLICY_SIZE": arrays["policy_layers"].size}
    others = [f"side{side}" for side in range(1, sides)]
    further_layers = [_laid_out(layers_in(arrays, side)) for side in others]
    arrays["policy_layers"] = np.concatenate([arrays["policy_layers"], *further_layers])
    arrays["tangent"] = np.array([arrays[name].T for name in ("tangent", *(f"{side}_tangent" for side in others))])
    arrays["most_exponent"] = np.array(MOST_EXPONENT)
    all_widths = [widths for name, widths in arrays.items() if name.endswith("_widths")]
    widest = int(max(widths.max() for widths in all_widths))
    program.sizes["MOST_OUTPUTS"] = max(widths[-1] for widths in all_widths)
    program.sizes |= {"BLOCK": _BLOCK, "WIDEST": widest + -widest % _BLOCK}
    program.sizes |= {"CLIPS_LINEAR": arrays["linear_range"].size, "FADES": arrays["faded_control"].size}
    _add_range(program, "fitted", "")
    program.add("project.c", "fitted_law.c")


def _add_trajectories(program: Program) -> None:
    arrays = program.arrays
    states = arrays["trajectory_states"]
    metrics = arrays["trajectory_metrics"]
    _add_modes(program, "trajectory_")
    arrays["landmarks"] = (states - states[:, :1]) @ metrics
    arrays["metric_rows"] = metrics.swapaxes(1, 2)
    arrays["step_rounding"] = np.array(_EARLY[program.precision])
    program.sizes |= {"STEPS": len(states) - 1, "TRAJECTORIES": states.shape[1]}
    program.add("trajectory_law.c")


def _add_law(program: Program) -> None:
    arrays = program.arrays
    if "riccati_gain" in arrays:
        projects = arrays["riccati_projector"].size
        modes = len(arrays["riccati_slope"])
        program.sizes |= {"RICCATI_MODES": modes, "RICCATI_PROJECTS": projects, "RICCATI_IS_WHOLE": not projects}
        program.add("riccati.c")
    if "recursion_gains" in arrays:
        _add_modes(program, "recursion_")
        program.sizes["TIMES"] = len(arrays["recursion_times"])
        program.add("recursion_law.c")
    elif "trajectory_states" in arrays:
        _add_trajectories(program)
    elif "policy_0" in arrays:
        _add_networks(program)
    elif "policy" in arrays and arrays["handover"] < np.inf:
        _add_table(program)
    else:
        program.add("riccati_law.c")


def _compression_piece(program: Program, compression: Compression) -> str:
    program.sizes["COMPRESSION_MODES"] = len(compression.modes)
    if "observer_modes" in program.arrays:  # the C of an observer passes on whole states
        program.arrays["observer_modes"] = compression.lifted(program.arrays["observer_modes"].T).T
        program.arrays["observer_centre"] = compression.lifted(program.arrays["observer_centre"])
    return "compression.c"


def _arguments_piece(program: Program, arguments: Arguments) -> str:
    lowest, highest = arguments.served_range(_ROUNDING[program.precision])
    program.arrays |= {"lowest_parameters": lowest, "highest_parameters": highest}
    program.sizes |= {"ALL_PARAMETERS": len(arguments.nominal), "HAS_CLOCK": arguments.clock.size}
    if arguments.clock.size:
        program.add("period.c")
    return "arguments.c"


def _concealment_piece(program: Program, concealment: Concealment) -> str:
    program.sizes["HIDDEN"] = len(concealment.places)
    return "concealment.c"


def _reading_piece(program: Program, reading: Reading) -> str | None:
    return "reading.c" if reading.periods.any() else None


def _projection_piece(program: Program, projection: Projection) -> str:
    program.arrays["projection_origin"] = projection.matrix @ projection.centre
    return "projection.c"


def _extension_piece(program: Program, extension: Extension) -> str:
    steady = extension.steady
    lowest, highest = extension.served_range(_ROUNDING[program.precision])
    program.arrays |= {"lowest_set_point": lowest, "highest_set_point": highest}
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


def _ending_piece(program: Program, ending: Ending) -> str:
    program.arrays["near_never"] = np.array(NEAR_NEVER)
    program.arrays["time_rounding"] = np.array(TIME_ROUNDING + 10 * _ROUNDING[program.precision])
    program.arrays["early_time"] = ending.step * _EARLY[program.precision]
    program.sizes |= {"REPEATS": bool(ending.repeats), "HAS_A_DEADLINE": ending.adds_the_time and not ending.repeats}
    if ending.repeats:
        program.add("period.c")
    return "ending.c"


def _data_range_piece(program: Program, data_range: DataRange) -> str:
    _add_range(program, "data", data_range.prefix)
    return "data_range.c"


def _region_piece(program: Program, region: Region) -> str:
    program.arrays["region_origin"] = region.projector @ region.centre
    program.sizes |= {"REGION_MODES": len(region.projector), "BALLS": len(region.radii)}
    program.add("distance.c")
    return "region.c"


def _value_correction_piece(program: Program, correction: ValueCorrection) -> str:
    program.arrays["pricing_origin"] = correction.projector @ correction.centre
    program.sizes |= {"PRICING_MODES": len(correction.projector), "PRICING_LANDMARKS": len(correction.landmarks)}
    program.add("distance.c")
    return "value_correction.c"


def _levelling_piece(program: Program, levelling: Levelling) -> str:
    program.sizes["CONSTANTS"] = int(levelling.constants)
    return "levelling.c"


def _safeguard_piece(program: Program, stage: Safeguard) -> str:
    model = stage.model
    arrays = program.arrays
    arrays["safeguard_origin"] = stage.projector @ stage.centre
    arrays["guard_most_change"] = stage.most_change if stage.most_change.size else np.full(len(stage.lower), np.inf)
    arrays["guard_haste"] = np.array(safeguard.HASTE)
    arrays["guard_increment"] = np.array(safeguard.INCREMENT)
    powers, terms = 0, 0
    if isinstance(model, TracedStep):
        program.code.append(_traced(model.tape, "predicted_substep"))
    else:
        arrays["safeguard_model_outer"] = model.outer.T
        powers, terms = model.series.shape
    if stage.function is not None:
        program.code.append(_traced(stage.function, "constraint_function"))
    sizes = {
        "MODES": len(stage.projector),
        "STATES": len(stage.projector) + stage.disturbances,
        "FACES": len(stage.offsets),
        "ROWS": len(stage.margins),
        "HAS_FUNCTION": stage.function is not None,
        "IS_TRACED": isinstance(model, TracedStep),
        "HAS_MATRIX": not isinstance(model, TracedStep),
        "POWERS": powers,
        "TERMS": terms,
        "REPEATS": model.repeats,
        "SUBSTEPS": stage.substeps,
        "AIMS_TO_HOLD": bool(stage.most_change.size and stage.lookahead),
        "LOOKAHEAD": stage.lookahead,
        "BACKUPS": len(stage.backups),
        "CHOOSES": stage.choices.size,
        "PROJECTS": not stage.choices.size,
        "PROJECTIONS": safeguard.PROJECTIONS,
        "NEWTON_STEPS": safeguard.NEWTON_STEPS,
    }
    program.sizes |= {f"GUARD_{name}": int(np.asarray(size)) for name, size in sizes.items()}
    program.add("safeguard_model.c")
    return "safeguard.c"


# Each function adds what its stage's piece needs, and names the piece.
_STAGE_PIECES: dict[type[Stage], Callable[[Program, Any], str | None]] = {
    Compression: _compression_piece,
    Arguments: _arguments_piece,
    Concealment: _concealment_piece,
    Reading: _reading_piece,
    DataRange: _data_range_piece,
    Projection: _projection_piece,
    Safeguard: _safeguard_piece,
    Extension: _extension_piece,
    Region: _region_piece,
    Ending: _ending_piece,
    ValueCorrection: _value_correction_piece,
    Levelling: _levelling_piece,
}


def _add_stages(program: Program, controller: Controller) -> str:
    """Adds a function for each stage, from the law outwards, and gives the name of the outermost."""
    inner_name = "law_stage"
    inner_size = controller.law.size
    program.code.append(piece("bare_law.c").replace("this_stage", inner_name))
    for place, stage in reversed(list(enumerate(controller.stages))):
        file = _STAGE_PIECES[type(stage)](program, stage)
        if file is None:
            continue
        name = f"{stage.prefix}stage"
        size = chained(controller.law, controller.stages[place:]).size
        code = piece(file).replace("this_stage", name).replace("inner_stage", inner_name)
        program.code.append(code.replace("STAGE_STATES", str(size)).replace("INNER_STATES", str(inner_size)))
        inner_name, inner_size = name, size
    return inner_name


def _traced(tape: Tape, name: str) -> str:
    """A tape as a C function from `z` to `out`."""
    lines: list[str] = []

    def operand(value: str | float) -> str:
        if isinstance(value, str):
            return value
        return f"({literal(value)})"

    def assigned(operation: str, *arguments: str | float) -> str:
        form = _OPERATIONS.get(operation) or f"{libm_name(operation)}({', '.join(['{}'] * len(arguments))})"
        lines.append(f"    const double v{len(lines)} = {form.format(*map(operand, arguments))};")
        return f"v{len(lines) - 1}"

    outputs = [operand(value) for value in tape.run([f"z[{k}]" for k in range(tape.inputs)], assigned)]
    lines += [f"    out[{k}] = {value};" for k, value in enumerate(outputs)]
    head = f"static void {name}(const double *z, double *out)"
    return "\n".join(["/* As it was traced. */", head, "{", "    (void)z;", *lines, "}", ""])


def _add_observer(program: Program, filter: Filter) -> None:
    arrays = program.arrays
    arrays["observer_counters"] = filter.counters.T
    arrays["widening"] = np.array(WIDENING)
    arrays["observer_retreats"] = np.array(RETREATS)
    powers, terms = 0, 0
    if isinstance(filter.model, TracedStep):
        program.code.append(_traced(filter.model.tape, "traced_step"))
    else:
        arrays["observer_outer"] = filter.model.outer.T
        powers, terms = filter.model.series.shape
    program.sizes |= {
        "IS_TRACED": isinstance(filter.model, TracedStep),
        "HAS_MATRIX": not isinstance(filter.model, TracedStep),
        "RETREATS": len(RETREATS),
        "POWERS": powers,
        "TERMS": terms,
        "TURNS": len(filter.shifts),
        "IS_CAUTIOUS": int(filter.caution > 0),
        "WIDENS": filter.upset_covariance.size,
    }
    program.add("observer.c")


def c_program(controller: Controller, precision: str) -> Program:
    """All that the C of a controller is made of."""
    program = Program(controller.parts.arrays() | {"first_control": controller.first_control}, precision=precision)
    program.sizes = dict.fromkeys(("COORDINATES", "SET_POINTS", "DISTURBANCES", "REMEMBERS", "HAS_A_DEADLINE"), 0)
    program.sizes |= {
        "LAW_STATES": controller.law.size,
        "MEASURED_PARAMETERS": controller.parameters,
        "IS_TIMED": controller.is_timed,
        "IS_STATIONARY": not controller.is_timed,
        "NEEDS_ONLY_THE_TIME": controller.is_timed and not controller.remembers,
        "NEEDS_ONLY_THE_STATE": not controller.is_timed and not controller.remembers,
    }
    program.add("common.c", "list.c" if controller.limits.choices.size else "box.c")
    _add_law(program)
    outermost = _add_stages(program, controller)
    program.code.append(piece("control.c").replace("inner_stage", outermost))
    if controller.filter is not None:
        _add_observer(program, controller.filter)
    return program
