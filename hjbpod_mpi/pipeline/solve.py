"""The whole method: design a law, close the loop on the full model, judge it."""

import os
from pathlib import Path

from .._types import Comm
from ..errors import InputError
from ..hjb.checkpoint import Checkpoints
from ..problem.problem import Problem
from ..runtime.collective import collective
from ..runtime.progress import Progress
from ..settings import Settings
from ..simulation.plant import Plant
from ..synthesis.grid.equation import Equation
from ..synthesis.schemes import SCHEMES
from ..synthesis.task import Task
from ..verdict.baselines import Baselines
from ..verdict.judge import judge
from .fingerprint import fingerprint
from .result import Result
from .summary import summarise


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
    checkpoints = None
    if checkpoint is not None:
        identity = fingerprint(problem, settings, comm)
        checkpoints = Checkpoints(checkpoint, identity, settings.checkpoint_seconds, restart, comm)
    return Task(Plant(problem, comm), settings, comm, progress, checkpoints)


def run(task: Task, baselines: Baselines | None = None) -> Result:
    """`baselines` from an earlier run of the same problem save computing them again."""
    design, training = SCHEMES[task.settings.scheme].design(task)
    verdict = judge(task, design, training, baselines)
    return Result(task.problem, design, verdict, summarise(task, design, verdict))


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
    """
    folder = None if checkpoint is None else Path(checkpoint)
    task = make_task(problem, settings or Settings(), comm, Progress(verbose and comm.rank == 0), folder)
    result = run(task)
    if task.checkpoints and result.converged:
        task.checkpoints.remove()
    return result
