"""From a problem to a task, whose plant runs the user's functions as machine code where that is seen to be right."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..hjb.checkpoint import Checkpoints
from ..learning.coordinates import MOST_MODES
from ..optimisation.training import Training
from ..problem.agreement import require_one_problem
from ..problem.data_model import DataModel
from ..problem.model import require_equations
from ..problem.problem import Problem
from ..problem.traced import has_tapes, traced, wrong_tapes
from ..runtime.collective import on_root
from ..runtime.libraries import petsc
from ..runtime.memory import available_per_rank, readable_bytes
from ..runtime.progress import Progress
from ..runtime.stopping import Clock
from ..settings import Settings
from ..simulation.plant import Plant, Trajectory
from ..synthesis.schemes import SCHEMES
from ..synthesis.task import Task
from .fingerprint import fingerprint, probes

_ADDITIONS = "state_bounds, max_slew, slew_weight, set_point_range or disturbance"
ENDINGS = "terminal_cost, diffusion or target_set"
_KEPT_A_STEP, _SMALL = 500, 8  # copies of a state and a control; larger states are worked on in parts
_DENSE_COPIES = 12
_CHECKED_STATES = 100  # of the closed loop, and of the optimal runs


class WrongTapes(Exception):
    """Its argument has a note for each, by the function's number."""


def _on_any_rank(notes: dict[int, str], comm: Comm) -> dict[int, str]:
    return {number: note for found in reversed(comm.allgather(notes)) for number, note in found.items()}


def _plants(problem: Problem, untraced: dict[int, str], comm: Comm) -> dict[str, Any]:
    """A task's. All functions are traced that have a right tape on every rank, and are not `untraced`."""
    compiled, notes = traced(problem, untraced)
    if (untraced := _on_any_rank(notes | wrong_tapes(compiled), comm)) != notes:
        compiled = traced(problem, untraced)[0]
    plant = Plant(compiled if has_tapes(compiled) else problem, comm)
    # The steps of a large model call its functions as they are written anyway.
    as_written = plant if plant.problem is problem or plant.is_large else Plant(problem, comm)
    return {"plant": plant, "as_written": as_written, "untraced": untraced}


def _require_learnable(problem: Problem, settings: Settings) -> None:
    """Refuses what has no meaning without equations, or with them."""
    model = problem.model
    if settings.max_plant_calls is not None and (model.has_equations or isinstance(model, DataModel)):
        raise InputError("max_plant_calls has a meaning only for a StepModel with opaque=True. Leave it out.")
    if model.has_equations:
        return
    given = {"noise": problem.noise or None, "feedback = 'minimise'": settings.feedback == "minimise" or None}
    for name, value in (given | {name: getattr(settings, name) for name in ("snapshots", "snapshot_controls")}).items():
        if value is not None:
            raise InputError(f"{name} has no meaning for a model that is learnt from runs. Leave it out.")
    if problem.periodic is not None and model.size > MOST_MODES:
        raise InputError(
            f"a model with periodic entries is learnt whole, so it may have at most {MOST_MODES} unknowns."
        )


def _require_extendable(problem: Problem, settings: Settings) -> None:
    """Such a problem is solved on further states, with the plant's own step."""
    given = {"scheme": settings.scheme != "default", "feedback": settings.feedback == "minimise"}
    for name, is_given in (given | {"box": settings.box is not None, "hjb_step": settings.hjb_step}).items():
        if is_given and problem.has_additions:
            raise InputError(f"the setting {name} has no meaning with {_ADDITIONS}. Leave it out.")


def _require_for_a_grid_alone(problem: Problem, settings: Settings) -> None:
    """Refuses what has no meaning for a problem that ends or diffuses."""
    given = {
        f"scheme = {settings.scheme!r}": settings.scheme != "default",
        "feedback = 'minimise'": settings.feedback == "minimise",
        "operators = 'matrix-free'": settings.operators == "matrix-free",
        "spacing = 'balanced'": settings.spacing == "balanced",
        "noise": problem.noise,
        "another hjb_step": problem.terminal_cost
        and abs((settings.hjb_step or problem.times[1]) / problem.times[1] - 1) > 1e-9,
    }
    for name in (name for name, is_given in given.items() if is_given and problem.ends_or_diffuses):
        raise InputError(f"{name} cannot be combined with {ENDINGS}. Leave it out.")
    if settings.law == "fitted" and (problem.diffusion or problem.target_set):
        raise InputError(
            "law = 'fitted' learns from optimal runs, which diffusion and target_set have not. Leave it out."
        )
    goes_on = not (problem.discount or problem.terminal_cost or problem.target_set)
    if goes_on and problem.diffusion is not None and problem.diffusion(problem.target[:, None]).any():
        raise InputError("under this diffusion the cost for all time is infinite. Give a discount, or a terminal_cost.")


def _require_room(problem: Problem, comm: Comm) -> None:
    """For the runs that a design keeps, and for the copies of a dense operator."""
    model, steps, free = problem.model, len(problem.times) - 1, available_per_rank(comm)
    needs = {
        f"{steps:,} steps": (
            _KEPT_A_STEP * steps * (min(model.size, _SMALL) + model.inputs),
            "Take longer steps, or fewer",
        )
    }
    if isinstance(getattr(model, "operator", None), np.ndarray):
        needs[f"{model.size:,} unknowns with a dense operator"] = (
            _DENSE_COPIES * model.size**2,
            "Give a sparse one if it has zeros",
        )
    for what, (numbers, advice) in needs.items():
        if 8 * numbers > free:
            raise InputError(
                f"{what} need about {readable_bytes(8 * numbers)} a rank, but {readable_bytes(free)} is free. "
                f"{advice}; or use more memory a rank."
            )


def make_task(
    problem: Problem,
    settings: Settings,
    comm: Comm,
    progress: Progress,
    checkpoint: Path | None = None,
    restart: bool = False,
    spent: float = 0.0,
    is_a_solve: bool = False,
) -> Task:
    """Refuses at once what can be seen to fail. So many seconds of the time limit are `spent` already.

    Only a task that `is_a_solve` can do without equations, or take additions.
    """
    if not isinstance(problem, Problem) or not isinstance(settings, Settings):
        raise InputError("solve takes a Problem and, optionally, Settings.")
    clock = Clock(comm, settings.time_limit, spent)
    stated = settings.record() | {name: getattr(settings, name) for name in ("box", "vertices")}
    del stated["time_limit"]  # it may be what is left by each rank's own clock
    require_one_problem(problem, comm, **{f"the setting {name}": value for name, value in stated.items()})
    if not is_a_solve:
        require_equations(problem.model, "this")
        if problem.has_additions:
            raise InputError(f"only solve and simulate take {_ADDITIONS}. Use those, or leave them out.")
    _require_extendable(problem, settings)
    _require_learnable(problem, settings)
    _require_for_a_grid_alone(problem, settings)
    SCHEMES[settings.scheme].require_valid(problem, settings)
    _require_room(problem, comm)
    petsc(comm)
    problem = copy.copy(problem)
    problem.scales = on_root(comm, lambda: problem.scales)  # finding them takes several copies of the Jacobian
    checkpoints = None
    if checkpoint is not None:
        identity = {"fingerprint": fingerprint(problem, settings, comm), "probes": probes(problem, comm)}
        checkpoints = Checkpoints(checkpoint, identity, settings.checkpoint_seconds, restart, comm)
    plants = _plants(problem, {}, comm)
    return Task(**plants, settings=settings, comm=comm, progress=progress, clock=clock, checkpoints=checkpoints)


def inner_task(task: Task, problem: Problem, settings: Settings) -> Task:
    """For a problem that stands for the task's. Its checkpoint is of no use once that problem has changed."""
    folder = task.checkpoints.of_an_inner_solve() if task.checkpoints else None
    arguments = problem, settings, task.comm, task.progress, folder
    try:
        return replace(make_task(*arguments, is_a_solve=True), clock=task.clock)
    except InputError:
        return replace(make_task(*arguments, restart=True, is_a_solve=True), clock=task.clock)


def on_accurate_steps(task: Task) -> Task:
    return replace(task, **_plants(task.as_written.problem.replaced(stepping="accurate"), task.untraced, task.comm))


def without_tapes(task: Task, wrong: WrongTapes) -> Task:
    return replace(task, **_plants(task.as_written.problem, task.untraced | wrong.args[0], task.comm))


def require_right_tapes(task: Task, run: Trajectory, training: Training | None) -> None:
    """Compare them with the user's functions where the closed loop and the optimal runs went."""
    if task.as_written is task.plant:
        return
    every = 1 + len(run.controls) // _CHECKED_STATES
    states, controls = [run.states[:-1:every]], [run.controls[::every]]
    if training is not None:
        optima, random = training.optima, np.random.default_rng(0)
        steps = (len(optima.controls) * random.random(_CHECKED_STATES) ** 2).astype(int)  # early ones densely
        picked = steps, random.choice(np.flatnonzero(optima.costs < np.inf), _CHECKED_STATES)
        states.append(training.surrogate.lift(optima.states[picked]))
        controls.append(optima.controls[picked])
    if wrong := _on_any_rank(wrong_tapes(task.problem, np.vstack(states).T, np.vstack(controls).T), task.comm):
        raise WrongTapes(wrong)
