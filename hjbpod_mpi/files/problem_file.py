"""A TOML problem file -> problem and settings."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Comm
from ..cases import load_case
from ..errors import InputError
from ..problem.arrays import as_matrix, as_rows, as_vector, dense, numeric_array
from ..problem.controls import ControlBox, ControlList, ControlSet
from ..problem.cost import AnyCost, FunctionCost, QuadraticCost
from ..problem.model import AnyModel, FunctionModel, GivenTerm, Model, StepModel
from ..problem.nonlinearity import CubicModulus, Pointwise, Polynomial
from ..problem.parameters import Parameters
from ..problem.problem import Problem
from ..problem.quadratic_terms import QuadraticTerm
from ..problem.sensors import Sensors
from ..problem.state_bounds import StateBounds
from ..problem.steady_state import found_steady_state
from ..runtime.collective import collective, on_each
from ..settings import CHOICES, Settings
from .data import LAYOUTS, read_snapshots
from .formats.text_table import Fits
from .log_columns import COLUMN_KEYS
from .runs import data_model
from .sections import TERM_KEYS, ProblemFile, checked_keys

_MATRIX_KEYS = (
    "operator",
    "input",
    "source",
    "polynomial",
    "pointwise",
    "derivative",
    "fields",
    "terms",
    "bilinear",
    "cubic_modulus",
    "kronecker",
    "parametric",
    "source_function",
)


def _is_vector(shape: tuple[int, ...]) -> bool:
    return min(shape) == 1


def _is_square(shape: tuple[int, ...]) -> bool:
    return shape[0] == shape[1]


def _weight_of(*sizes: int) -> Fits:
    return lambda shape: max(shape) in (1, *sizes) and min(shape) in (1, max(shape))


def _sizes(model: AnyModel) -> tuple[int, ...]:
    """The lengths that a state may have in a file."""
    return (model.size, model.size // 2) if model.is_complex else (model.size,)


def _acts_on_states(model: AnyModel) -> Fits:
    return lambda shape: any(size in shape for size in _sizes(model))


def _require(table: dict[str, Any], name: str, *keys: str) -> None:
    missing = [key for key in keys if key not in table]
    if missing:
        raise InputError(f"[{name}] needs {' and '.join(missing)}. `hjbpod init semilinear` writes an example.")


def _exclude(table: dict[str, Any], key: str, rivals: tuple[str, ...]) -> None:
    if key in table and (clash := [rival for rival in rivals if rival in table]):
        raise InputError(f"give either {key} or {clash[0]}, not both.")


def _lowered(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _controls(file: ProblemFile) -> ControlSet:
    table = file.tables["controls"]
    _exclude(table, "values", ("lower", "upper", "levels", "max_slew"))
    if "values" in table:
        return ControlList(file.array(table, "values"))
    _require(table, "controls", "lower", "upper")
    lower, upper, max_slew = (file.array(table, key, _is_vector) for key in ("lower", "upper", "max_slew"))
    return ControlBox(lower, upper, table.get("levels"), max_slew=max_slew)


def _products(file: ProblemFile, table: dict[str, Any], size: int) -> Iterator[QuadraticTerm]:
    others = ("polynomial", "pointwise", "derivative", "fields", "inner")
    _exclude(table, "kronecker", (*others, "left", "right", "outer"))
    if "kronecker" not in table:
        _exclude(table, "left", others)
        _require(table, "[model.terms]", "left", "right", "outer")
        left, right = (file.array(table, key, lambda shape: shape[1] == size) for key in ("left", "right"))
        yield QuadraticTerm(left, right, outer=file.array(table, "outer", lambda shape: shape[0] == size))


def _terms(file: ProblemFile, size: int) -> Iterator[GivenTerm]:
    model = file.tables["model"]
    listed = model.get("terms", [])
    tables = [
        checked_keys(table, TERM_KEYS, "[[model.terms]]")
        for table in (listed if isinstance(listed, list) else [listed])
    ]
    if "cubic_modulus" in model:
        yield CubicModulus(file.array(model, "cubic_modulus", _is_vector))
    for table in (model, *tables):
        if "kronecker" in table:
            yield QuadraticTerm.from_kronecker(file.array(table, "kronecker", lambda shape: shape[1] == shape[0] ** 2))
        if table is not model and table.keys() & {"kronecker", "left", "right"}:
            yield from _products(file, table, size)
            continue
        matrices = {key: file.array(table, key, lambda shape: size in shape) for key in ("inner", "outer")}
        if "polynomial" in table:
            yield Polynomial(file.array(table, "polynomial", _is_vector), **matrices)
        function = file.function(table, "pointwise")
        if function:
            yield Pointwise(function, file.function(table, "derivative"), fields=table.get("fields"), **matrices)
        elif table.keys() & {"derivative", "fields"} or (table is not model and "polynomial" not in table):
            raise InputError(
                "a term needs polynomial, pointwise, kronecker, or left and right; "
                "derivative and fields go with pointwise."
            )


def _matrices(file: ProblemFile, key: str) -> Any:
    """One matrix, or a list of them in which 0 stands for none."""

    def read(value: Any) -> Any:
        return None if value == 0 else file.array({key: value}, key, _is_square)

    given = file.tables["model"].get(key)
    return [read(entry) for entry in given] if isinstance(given, list) else read(given)


def _model(file: ProblemFile, start: Any, inputs: int) -> AnyModel:
    table = file.tables["model"]
    _exclude(table, "function", _MATRIX_KEYS)
    _exclude(table, "source", ("source_function",))
    _exclude(table, "operator", ("jacobian", "mesh"))
    _exclude(table, "step_function", (*_MATRIX_KEYS, "function", "jacobian", "mass", "mesh"))
    _exclude(table, "runs", (*_MATRIX_KEYS, "function", "jacobian", "mass", "mesh", "step_function"))
    if "runs" in table:
        return data_model(file, 0 if np.isscalar(start) else numeric_array(start, "initial_state").size, inputs)
    function = file.function(table, "step_function")
    if function:
        return StepModel(
            function, numeric_array(start, "initial_state").size, inputs, opaque=table.get("opaque", False)
        )
    function = file.function(table, "function")
    if function:
        size = len(as_vector(start, "initial_state"))
        mass = file.array(table, "mass", _weight_of(size))
        return FunctionModel(function, size, inputs, mass=mass, jacobian=file.function(table, "jacobian"))
    _require(table, "model", "operator", *(() if "bilinear" in table else ("input",)))
    entries = 0 if np.isscalar(start) else max(numeric_array(start, "initial_state").shape, default=0)
    operator = file.array(table, "operator", lambda shape: _is_square(shape) and entries in (0, shape[0], 2 * shape[0]))
    size = numeric_array(operator, "operator", as_matrix).shape[0]
    return Model(
        operator,
        file.array(table, "input", lambda shape: sorted(shape) == sorted((size, inputs))),
        mass=file.array(table, "mass", _weight_of(size)),
        nonlinearity=list(_terms(file, size)),
        source=file.function(table, "source_function") or file.array(table, "source", _is_vector),
        bilinear=_matrices(file, "bilinear"),
        parametric=_matrices(file, "parametric"),
    )


def _cost(file: ProblemFile, model: AnyModel, case: Problem | None) -> AnyCost:
    table = file.tables["cost"]
    _exclude(table, "function", ("state_weight", "control_weight", "output", "output_target", "cross_weight"))
    _exclude(table, "function", ("output_target_function",))

    def array(key: str, fits: Fits) -> Any:
        """The words "case" and "steady" have their own meanings, unless a file has that name."""
        word = _lowered(table[key]) if isinstance(table[key], str) else None
        if word in ("case", "steady") and not (file.path.parent / table[key]).exists():
            if word == "case" and case is not None:
                return getattr(case.cost, key)
            if word == "steady" and key == "target":
                given = (array(name, _is_vector) if name in table else 0 for name in ("steady_guess", "control_target"))
                return found_steady_state(model, *given)
        return file.array(table, key, fits)

    if "steady_guess" in table and str(_lowered(table.get("target"))) != "steady":
        raise InputError('steady_guess goes with target = "steady". Add that, or leave it out.')
    targets = {}
    for key in ("target", "output_target", "control_target"):
        _exclude(table, key, (f"{key}_function",))
        if key in table or f"{key}_function" in table:
            targets[key] = file.function(table, f"{key}_function") or array(key, _is_vector)
    function = file.function(table, "function")
    if function:
        return FunctionCost(function, **targets, slew_weight=file.array(table, "slew_weight", _weight_of(model.inputs)))
    _require(table, "cost", "control_weight")
    output = file.array(table, "output", _acts_on_states(model))
    weighted = _sizes(model) if output is None else numeric_array(output, "output", as_matrix).shape
    fits = {"state_weight": _weight_of(*weighted), "control_weight": _weight_of(model.inputs)}
    fits |= {"slew_weight": _weight_of(model.inputs), "cross_weight": lambda shape: model.inputs in shape}
    return QuadraticCost(**{key: array(key, fits[key]) for key in fits if key in table}, output=output, **targets)


def _periodic(file: ProblemFile) -> Any:
    """The keys of a TOML table are text."""
    given = file.array(file.tables["model"], "periodic", _is_vector)
    if not isinstance(given, dict):
        return given
    return {int(entry) if entry.isdecimal() else entry: period for entry, period in given.items()}


def _sensors(file: ProblemFile, model: AnyModel) -> Sensors | None:
    table = file.tables["sensors"]
    if not table:
        return None
    _require(table, "sensors", "matrix")
    matrix = file.array(table, "matrix", _acts_on_states(model))
    return Sensors(matrix, file.array(table, "noise", _is_vector) if "noise" in table else 0)


def _state_bounds(file: ProblemFile, model: AnyModel) -> StateBounds | None:
    table = file.tables["state_bounds"]
    if not table:
        return None
    if not table.keys() & {"lower", "upper"}:
        raise InputError("[state_bounds] needs lower, upper or both.")
    lower, upper = (
        file.array(table, key, _is_vector) if key in table else none
        for key, none in (("lower", -np.inf), ("upper", np.inf))
    )
    return StateBounds(lower, upper, output=file.array(table, "output", _acts_on_states(model)))


def _parameters(file: ProblemFile) -> Parameters | None:
    table = file.tables["parameters"]
    if not table:
        return None
    _require(table, "parameters", "lower", "upper")
    lower, upper, nominal = (file.array(table, key, _is_vector) for key in ("lower", "upper", "nominal"))
    return Parameters(lower, upper, nominal=nominal, measured=table.get("measured", True))


def _endings(file: ProblemFile, model: AnyModel) -> dict[str, Any]:
    of_model, of_cost = file.tables["model"], file.tables["cost"]
    _exclude(of_model, "diffusion", ("diffusion_function",))
    _exclude(of_cost, "terminal_cost", ("terminal_function",))
    return {
        "diffusion": file.function(of_model, "diffusion_function")
        or file.array(of_model, "diffusion", _acts_on_states(model)),
        "terminal_cost": file.function(of_cost, "terminal_function") or file.array(of_cost, "terminal_cost"),
        "target_set": file.function(of_cost, "target_set"),
    }


def _problem(file: ProblemFile) -> Problem:
    table, time = file.tables["model"], file.tables["time"]
    controls = _controls(file)
    start = file.array(table, "initial_state", _is_vector)
    extras: dict[str, Any] = {
        key: file.array(table, key) for key in ("other_starts", "coordinates", "noise") if key in table
    }
    for key, needed in (("opaque", "step_function"), *((key, "runs") for key in COLUMN_KEYS)):
        if key in table and needed not in table:
            raise InputError(f"{key} goes with {needed}. Add that, or leave it out.")
    case = None
    if "case" in table:
        _exclude(table, "case", (*_MATRIX_KEYS, "mass", "function", "jacobian", "step_function", "runs"))
        case = load_case(str(_lowered(table["case"])), mesh=table.get("mesh"))
        model = case.model
        start = case.initial_state if start is None else start
        others = case.sampler or case.other_starts
        extras |= {} if "other_starts" in extras else {"certify_from": case.certify_from}
        extras = {"coordinates": case.coordinates, "noise": case.noise, "other_starts": others} | extras
    else:
        _require(table, "model", "initial_state")
        model = _model(file, start, len(controls.lower))
    _require(file.tables["cost"], "cost", "discount")
    if "times" not in time:
        _require(time, "time", "step", "horizon")
    return Problem(
        model,
        _cost(file, model, case),
        controls,
        np.full(_sizes(model)[-1], start) if isinstance(start, int | float | complex) else start,
        discount=file.tables["cost"]["discount"],
        step=time.get("step"),
        horizon=time.get("horizon"),
        times=file.array(time, "times", _is_vector),
        stepping=_lowered(time.get("stepping")),
        name=file.top.get("name", file.path.stem),
        periodic=case.periodic if case and "periodic" not in table else _periodic(file),
        sensors=_sensors(file, model),
        state_bounds=_state_bounds(file, model),
        constraints=file.function(file.tables["constraints"], "function"),
        set_point_range=file.tables["cost"].get("set_point_range"),
        disturbance=file.array(table, "disturbance", _acts_on_states(model)),
        parameters=_parameters(file),
        period=time.get("period"),
        **_endings(file, model),
        **extras,
    )


@contextmanager
def _blaming(file: ProblemFile) -> Iterator[None]:
    """Name the problem file, and the data file of the key that the message starts with."""
    try:
        yield
    except InputError as error:
        key = re.split(r"\W", str(error))[0]
        origin = f"{file.sources[key]}: " if key in file.sources else ""
        raise InputError(f"{file.path}: {origin}{error}") from None


def _settings(file: ProblemFile, problem: Problem, comm: Comm) -> Settings:
    table = dict(file.tables["settings"])
    table |= {key: _lowered(table[key]) for key in (*CHOICES, "spacing", "snapshots_layout") if key in table}
    layout = table.pop("snapshots_layout", None)
    if layout not in (None, *LAYOUTS):
        raise InputError(f"snapshots_layout must be 'columns' or 'rows', not {layout!r}.")
    for key, width in (
        ("snapshot_controls", problem.model.inputs),
        ("vertices", problem.model.size),
        ("box", problem.model.size),
    ):
        if key in table:
            table[key] = dense(as_rows(on_each(comm, partial(file.array, table, key)), key, width))
    if isinstance(table.get("snapshots"), str):
        how_to_say = 'snapshots_layout = "columns" or "rows" under [settings]'
        table["snapshots"] = read_snapshots(
            table["snapshots"], file.path.parent, problem.model.size, layout, how_to_say, comm
        )
    return Settings(**table)


@collective
def load_problem(path: str | os.PathLike[str], *, comm: Comm) -> tuple[Problem, Settings]:
    """Read a problem file into a `Problem` and its `Settings`. It runs no code unless the file gives `python_module`.

    Args:
        path: of the TOML file. The data files that it names are found from its folder.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> text = '''model = {operator = 1, input = 1, initial_state = 1}
        ... cost = {control_weight = 1, discount = 0.5}
        ... controls = {lower = -2, upper = 2}
        ... time = {step = 0.1, horizon = 5}'''
        >>> with open("plant.toml", "w") as file:
        ...     print(text, file=file)
        >>> problem, settings = hjb.load_problem("plant.toml", comm=MPI.COMM_WORLD)
        >>> problem.discount
        0.5
    """
    file = on_each(comm, lambda: ProblemFile(Path(path)))

    def build() -> Problem:
        with _blaming(file):
            return _problem(file)

    problem = on_each(comm, build)
    problem.notes += file.notes
    with _blaming(file):
        return problem, _settings(file, problem, comm)
