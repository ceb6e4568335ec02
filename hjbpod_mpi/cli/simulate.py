"""`hjbpod simulate`."""

from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from .._types import Comm
from ..controller.feedback import Controller
from ..errors import InputError
from ..files.data import read_array
from ..files.publishing import publishing, require_writable
from ..files.results import read_summary, write_json, write_trajectory
from ..pipeline.simulate import plant_to_run
from ..pipeline.summary import finite_only
from ..problem.family import FamilyProblem
from ..problem.problem import Problem
from ..report.figures import control_figure, state_figure
from ..report.panels import png
from ..report.text import aligned, number, sensor_rows
from ..runtime.collective import on_each, on_root
from ..simulation.excess import excess_of
from ..simulation.members import member_values
from ..simulation.paths import path
from ..simulation.policies import feedback, open_loop
from ..transforms.arguments import serves_the_family
from ..verdict.checks.closed_loop import run_record
from ..verdict.checks.sensors import sensor_warnings
from ..verdict.sensors import through_sensors
from .loading import load

_FILES = ("summary.json", "trajectory.csv", "state.png", "control.png")


def _source(folder: Path) -> tuple[str, int | None]:
    """The case or problem file that a result was solved for, and its mesh."""
    folder, summary = read_summary(folder)
    try:
        source = summary["source"]
        if "case" in source:
            return source["case"], source["mesh"]
        places = folder / source["relative_file"], Path(source["file"])
        return str(next(file for file in places if file.exists())), None
    except (OSError, ValueError, KeyError, TypeError, StopIteration):
        raise InputError(
            f"{folder / 'summary.json'} leads to no problem file. Name the plant with --problem CASE|FILE.toml."
        ) from None


def _start(reference: str, problem: Problem) -> np.ndarray:
    size, stacked = problem.model.size, problem.model.is_complex
    shapes = [1, size], [1, size // (1 + stacked)]
    values = read_array(reference, Path(), lambda shape: sorted(shape) in shapes, may_be_complex=stacked)
    return problem.as_start(values, f"{reference}: the initial state")


def _as_extended(
    problem: FamilyProblem, controller: Controller, start: np.ndarray, parameters: list[float] | None
) -> tuple[Problem, Controller, np.ndarray]:
    """The three for states that end with these parameters and the time. The loop then has the full state."""
    family = problem.extended.family
    assert family is not None
    if not serves_the_family(controller, family):
        raise InputError("the controller is for other parameters or another schedule than this plant. Solve it again.")
    return problem.extended, controller.of_extended_states(), family.extended(start, member_values(problem, parameters))


def run(arguments: Namespace, comm: Comm) -> int:
    controller = on_each(comm, lambda: Controller.load(arguments.result))
    name, mesh = (arguments.problem, None) if arguments.problem else on_root(comm, lambda: _source(arguments.result))
    problem, settings = load(name, mesh, arguments.noise, comm)
    seed = settings.seed if arguments.seed is None else replace(settings, seed=arguments.seed).seed
    if (problem.model.size, problem.model.inputs) != (controller.size, controller.inputs):
        raise InputError(
            f"{arguments.result}: the controller is for {controller.size} states and {controller.inputs} input(s), but "
            f"{name} has {problem.model.size} and {problem.model.inputs}. Name the right plant with --problem."
        )
    if problem.sensors and controller.filter and len(problem.sensors.noise) != controller.observer().sensors:
        raise InputError(
            f"{name} has other sensors than the controller's {controller.observer().sensors}. Solve it again."
        )
    start = (
        on_each(comm, lambda: _start(arguments.initial_state, problem))
        if arguments.initial_state
        else problem.initial_state
    )
    folder = arguments.out or arguments.result / "simulation"
    if on_root(comm, (folder / "controller").exists):
        raise InputError(f"{folder} holds the result of a solve, which this would overwrite. Choose another --out.")
    on_root(comm, lambda: require_writable(folder, _FILES))

    if isinstance(problem, FamilyProblem):
        problem, controller, start = _as_extended(problem, controller, start, arguments.parameters)
    elif arguments.parameters or controller.arguments is not None:
        raise InputError(f"{name} has no parameters or schedule, but the controller or --parameters has.")
    plant = plant_to_run(problem, comm)
    laws = {
        "this controller": feedback(controller, problem.times),
        "no control": open_loop(np.zeros(controller.inputs)),
    }
    runs = {label: path(plant, law, start, problem.noise, seed, strict=False) for label, law in laws.items()}
    closed = runs["this controller"]
    warnings = []
    if closed.cost == np.inf:
        warnings.append(
            "The plant blows up under the controller. Solve again with this initial condition in other_starts."
        )
    record = run_record(problem, controller, closed)
    if record["steps_outside_box"] or not controller.contains(start, previous=controller.first_control, time=0):
        warnings.append(
            "The state is outside what the controller was built for. Solve again with this initial condition in "
            "other_starts."
        )
    record |= {
        "uncontrolled_cost": runs["no control"].cost,
        "value_at_initial_state": float(controller.value(start, previous=controller.first_control, time=0)),
    }
    if problem.constraints is not None:
        record["excess"], named = excess_of(plant, closed)
        if 0 < record["excess"] < np.inf:
            warnings.append(f"A constraint is broken: {named}.")
    sensed = None
    if problem.sensors is not None and controller.filter is not None:
        sensed = through_sensors(plant, controller, start, start[None][:0], None, seed, comm)
        warnings += sensor_warnings(sensed)
    elif problem.sensors is not None or controller.filter is not None and problem.disturbance is None:
        warnings.append("The loop had the full state, since only one of the problem and the controller has sensors.")
    record |= {"sensors": sensed and finite_only(asdict(sensed))}
    record |= {"noise": problem.noise, "seed": seed, "warnings": warnings}

    with publishing(folder, comm) as staging:
        if comm.rank == 0:
            write_json(staging / "summary.json", record)
            write_trajectory(staging / "trajectory.csv", problem, controller, closed)
            (staging / "state.png").write_bytes(png(state_figure(problem, runs)))
            (staging / "control.png").write_bytes(png(control_figure(runs)))
    if comm.rank == 0:
        rows = [
            (key.replace("_", " "), number(record[key]))
            for key in ("cost", "uncontrolled_cost", "final_distance", "steps_outside_box")
        ]
        print(
            aligned(rows + sensor_rows(record["sensors"])),
            *(f"warning: {text}" for text in warnings),
            f"Written to {folder}.",
            sep="\n",
        )
    return 0
