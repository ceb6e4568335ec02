"""The whole method: design a law, close the loop on the full model, judge it."""

import copy
import math
import os
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from .._types import Comm
from ..controller.feedback import Controller
from ..errors import InputError, SimulationError
from ..hjb.checkpoint import Checkpoints
from ..optimisation.groundwork import Groundwork
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..problem.traced import has_tapes, traced, wrong_tapes
from ..runtime.collective import collective, dealt_out, on_root
from ..runtime.libraries import petsc
from ..runtime.progress import Progress, progress_shown
from ..settings import Settings
from ..simulation.plant import Plant, Trajectory, too_large_to_repeat
from ..synthesis.grid.equation import Equation
from ..synthesis.observer.design import with_observer
from ..synthesis.schemes import SCHEMES
from ..synthesis.task import Design, Task, as_if_loaded, handed_out
from ..verdict.baselines import Baselines, compute_baselines
from ..verdict.continuous import KEPT_LOSS, ContinuousCheck, check_continuous
from ..verdict.judge import Loops, close_loops, judge, steering_of
from .fingerprint import fingerprint, probes
from .result import Result
from .summary import summarise

_CHECKED_STATES = 100  # of a run


def make_task(
    problem: Problem,
    settings: Settings,
    comm: Comm,
    progress: Progress,
    checkpoint: Path | None = None,
    restart: bool = False,
) -> Task:
    """Refuses at once what can be seen to fail."""
    if not isinstance(problem, Problem) or not isinstance(settings, Settings):
        raise InputError("solve takes a Problem and, optionally, Settings.")
    SCHEMES[settings.scheme].require_valid(problem, settings)
    petsc(comm)
    problem = copy.copy(problem)
    problem.scales = on_root(comm, lambda: problem.scales)  # finding them takes several copies of the Jacobian
    checkpoints = None
    if checkpoint is not None:
        identity = {"fingerprint": fingerprint(problem, settings, comm), "probes": probes(problem, comm)}
        checkpoints = Checkpoints(checkpoint, identity, settings.checkpoint_seconds, restart, comm)
    return _task_for(problem, {}, settings, comm, progress, checkpoints)


def _on_any_rank(notes: dict[int, str], comm: Comm) -> dict[int, str]:
    return {number: note for found in reversed(comm.allgather(notes)) for number, note in found.items()}


def _task_for(
    problem: Problem,
    untraced: dict[int, str],
    settings: Settings,
    comm: Comm,
    progress: Progress,
    checkpoints: Checkpoints | None,
) -> Task:
    """Its plant runs the tapes of all functions that have a right one on every rank, and are not `untraced`."""
    compiled, notes = traced(problem, untraced)
    if (untraced := _on_any_rank(notes | wrong_tapes(compiled), comm)) != notes:
        compiled = traced(problem, untraced)[0]
    plant = Plant(compiled, comm)
    as_written = Plant(problem, comm) if has_tapes(compiled) and not plant.is_large else plant
    return Task(plant, as_written, untraced, settings, comm, progress, checkpoints)


def _changed(task: Task, untraced: dict[int, str], **changes: Any) -> Task:
    problem = task.as_written.problem.replaced(**changes)
    return _task_for(problem, task.untraced | untraced, task.settings, task.comm, task.progress, task.checkpoints)


class _WrongTapes(Exception):
    """Its argument has a note for each."""


def _require_right_tapes(task: Task, groundwork: Groundwork, run: Trajectory) -> None:
    """Compare them with the user's functions where the closed loop and the optimal runs went."""
    if not has_tapes(task.problem):
        return
    every = 1 + len(run.controls) // _CHECKED_STATES
    states, controls = [run.states[:-1:every]], [run.controls[::every]]
    if groundwork.is_trained and not task.plant.is_large:
        optima, random = groundwork.training.optima, np.random.default_rng(0)
        steps = (len(optima.controls) * random.random(_CHECKED_STATES) ** 2).astype(int)  # early ones densely
        picked = steps, random.choice(np.flatnonzero(optima.costs < np.inf), _CHECKED_STATES)
        states.append(groundwork.training.surrogate.lift(optima.states[picked]))
        controls.append(optima.controls[picked])
    if wrong := _on_any_rank(wrong_tapes(task.problem, np.vstack(states).T, np.vstack(controls).T), task.comm):
        raise _WrongTapes(wrong)


class _StepsTooCoarse(Exception):
    """Its text says what Euler steps got wrong."""


def _objection(continuous: ContinuousCheck) -> str:
    if continuous.cost is None or continuous.cost == math.inf:
        return "blew up" if continuous.cost is None else "blew up on the continuous plant"
    if continuous.loss is not None and continuous.loss >= KEPT_LOSS:
        return f"lost {continuous.loss:.1%} on the continuous plant"
    return f"paid {continuous.misreported:.1%} more or less on the continuous plant"


def _side_by_side(task: Task, groundwork: Groundwork, design: Design, loops: Loops) -> list[Any]:
    """The baselines and the check on the continuous plant, each on one rank. Neither gains from more."""
    plant = task.plant.on_its_own()
    alone, known = replace(task, plant=plant, comm=MPI.COMM_SELF), groundwork.on_its_own(plant, MPI.COMM_SELF)
    jobs = (
        lambda: compute_baselines(alone, known, loops.clean),
        lambda: check_continuous(alone, known, design, steering_of(task, design), loops.clean),
    )
    parts, _ = dealt_out(task.comm, lambda numbers: [jobs[number]() for number in numbers], len(jobs))
    return [found for part in parts for found in part]


def run(
    task: Task, baselines: Baselines | None = None, notes: tuple[str, ...] = (), may_object: bool = False
) -> Result:
    """On the task's own plant. `baselines` from an earlier run of the same problem save computing them again.

    That run has also checked the time steps.
    """
    scheme = SCHEMES[task.settings.scheme]
    groundwork = scheme.groundwork(task)
    design = handed_out(scheme.design(task, groundwork), task.problem)
    saved = as_if_loaded(design.controller)
    with task.progress.stage("closed_loop"):
        loops = close_loops(task, replace(design, controller=saved))
        _require_right_tapes(task, groundwork, loops.clean)
    with task.progress.stage("baselines"):
        continuous = ContinuousCheck(skipped="an earlier run of the problem was checked")
        is_first, is_ready = baselines is None, groundwork.is_trained and groundwork.has_largest_model
        is_small = groundwork.affords(1) and not too_large_to_repeat(task.problem)
        if is_first and is_ready and is_small and task.comm.size > 1:
            baselines, continuous = _side_by_side(task, groundwork, design, loops)
        elif is_first:
            continuous = check_continuous(task, groundwork, design, steering_of(task, design), loops.clean)
        if may_object and design.converged and not continuous.steps_will_do:
            raise _StepsTooCoarse(_objection(continuous))
        design = with_observer(task, groundwork, design)
        baselines = baselines or compute_baselines(task, groundwork, loops.clean)
        noted = replace(design, notes=(*notes, *task.untraced.values(), *design.notes))
        verdict = judge(task, groundwork, noted, loops, continuous, baselines, is_first)
    design = replace(design, controller=Controller(*design.controller.parts._replace(law=saved.law)))
    return Result(task.as_written.problem, design, verdict, summarise(task, design, verdict))


def _is_cheap_to_integrate(task: Task) -> bool:
    """Whether it is a function for which accurate steps cost no more than a trial of Euler steps would."""
    problem, checkpoints = task.problem, task.checkpoints
    if not isinstance(problem.model, FunctionModel) or task.settings.scheme != "default":
        return False
    if checkpoints and checkpoints.kept_fit(problem.stepping) is not None:
        return False
    native = task.plant.stepper.native(problem.typical_step)
    return native is not None and not native.calls_back


def _run_on_adequate_steps(task: Task) -> Result:
    problem = task.problem
    if problem.stepping_is_stated:
        return run(task)
    if _is_cheap_to_integrate(task):
        return run(_changed(task, {}, stepping="accurate"))
    try:
        return run(task, may_object=True)
    except (_StepsTooCoarse, SimulationError) as error:
        objection = f"a controller for {problem.stepping} steps {error}"
        if isinstance(error, SimulationError):
            objection = f"the simulation failed with {problem.stepping} steps"
    note = f"The design is on accurate steps, since {objection}. State stepping = 'accurate' to skip that trial."
    task.progress.say(note)
    return run(_changed(task, {}, stepping="accurate"), notes=(note,))


def run_on_adequate_steps(task: Task) -> Result:
    """`run`; but Euler steps that the user did not ask for give way to accurate ones if they prove too coarse, and
    a tape that proves wrong gives way to its function."""
    for note in task.untraced.values():
        task.progress.say(note)
    try:
        return _run_on_adequate_steps(task)
    except _WrongTapes as error:
        return run_on_adequate_steps(_changed(task, error.args[0]))


def largest_equation(task: Task) -> Equation:
    """The largest equation that `run` would solve, without solving any."""
    return SCHEMES[task.settings.scheme].largest_equation(task)


@collective
def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    comm: Comm,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = False,
) -> Result:
    """Compute a feedback controller and judge it on the full model. Read `converged` and `warnings`.

    Collective: every rank of `comm` passes the same problem and settings. With the folder `checkpoint`,
    long solves save their state there and resume from it, and SIGTERM raises `Interrupted`.
    Progress goes to the logger `hjbpod_mpi`; `verbose` prints it.
    """
    folder = None if checkpoint is None else Path(checkpoint)
    task = make_task(problem, settings or Settings(), comm, Progress(comm.rank == 0), folder)
    with progress_shown() if verbose else nullcontext():
        result = run_on_adequate_steps(task)
    if task.checkpoints and result.converged:
        task.checkpoints.remove()
    return result
