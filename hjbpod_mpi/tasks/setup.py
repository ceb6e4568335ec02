"""Make the task of a solve, and those of the plants that its transforms lead to."""

import copy
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..hjb.checkpoint import Checkpoints, holds_nothing_else
from ..migrations.checkpoints import as_earlier_releases_saw, require_the_same_steps
from ..optimisation.initial_conditions import InitialConditions
from ..problem.agreement import require_one_problem
from ..problem.arrays import holds_petsc
from ..problem.distributed import DistributedProblem
from ..problem.family import FamilyProblem
from ..problem.problem import Problem
from ..runtime.collective import on_root
from ..runtime.libraries import petsc
from ..runtime.progress import Progress
from ..runtime.stopping import Clock
from ..settings import Settings
from ..simulation.distributed import require_its_ranks
from ..synthesis.task import Task
from ..synthesis.traits import traits_of
from .fingerprint import fingerprint, probes
from .refusals import require_no_transform, require_solvable
from .tapes import traced_plants


def _checkpoints(problem: Problem, settings: Settings, folder: Path, restart: bool, comm: Comm) -> Checkpoints:
    identity = {"fingerprint": fingerprint(problem, settings, comm), "probes": probes(problem, comm)}
    earlier = as_earlier_releases_saw(problem)
    if earlier is not None and not restart and not on_root(comm, lambda: holds_nothing_else(folder, identity)):
        earlier_identity = identity | {"fingerprint": fingerprint(earlier, settings, comm)}
        if on_root(comm, lambda: holds_nothing_else(folder, earlier_identity)):
            on_root(comm, lambda: require_the_same_steps(earlier, folder))
            identity = earlier_identity
    return Checkpoints(folder, identity, settings.checkpoint_seconds, restart, comm)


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
    """The task for a problem, unless that can be seen to fail. Collective.

    Args:
        checkpoint: the folder, whose checkpoint is discarded if `restart` is true.
        spent: the seconds of the time limit that are gone already.
        is_a_solve: whether transforms will follow, so that the plant may lack equations or have additions.
    """
    if not isinstance(problem, Problem) or not isinstance(settings, Settings):
        raise InputError("solve takes a Problem and, optionally, Settings.")
    if isinstance(problem, DistributedProblem) and is_a_solve:
        require_its_ranks(problem, comm)
        problem = problem.outline
    if isinstance(problem, FamilyProblem) and is_a_solve:
        problem = problem.extended
    if is_a_solve and not (problem.has_equilibrium or problem.ends):
        problem = problem.receding().replaced(stated=problem)
    clock = Clock(comm, settings.time_limit, spent)
    stated = settings.record() | {name: getattr(settings, name) for name in ("box", "vertices")}
    del stated["time_limit"]  # it may be what is left by each rank's own clock
    require_one_problem(problem, comm, **{f"the setting {name}": value for name, value in stated.items()})
    if not is_a_solve:
        require_no_transform(problem)
    require_solvable(problem, settings, comm)
    petsc(comm)
    problem = copy.copy(problem)
    problem.scales = on_root(comm, lambda: problem.scales)  # finding them takes several copies of the Jacobian
    sampler = problem.sampler or problem.certify_from
    if sampler is not None and comm.size > 1 and not problem.draws_together:
        problem.draws_together = holds_petsc(sampler(np.random.default_rng(0)))
    checkpoints = None if checkpoint is None else _checkpoints(problem, settings, checkpoint, restart, comm)
    plant, as_written, untraced = traced_plants(problem, {}, comm)
    return Task(
        plant=plant,
        as_written=as_written,
        untraced=untraced,
        initial_conditions=InitialConditions(plant, settings.seed, comm),
        traits=comm.bcast(traits_of(problem, settings)),
        settings=settings,
        comm=comm,
        progress=progress,
        clock=clock,
        checkpoints=checkpoints,
    )


def inner_task(task: Task, problem: Problem, settings: Settings) -> Task:
    """The task for a problem that stands for the task's. Its checkpoint is of no use once that problem has changed."""
    folder = task.checkpoints.of_an_inner_solve() if task.checkpoints else None
    arguments = problem, settings, task.comm, task.progress, folder
    try:
        return replace(make_task(*arguments, is_a_solve=True), clock=task.clock)
    except InputError:
        return replace(make_task(*arguments, restart=True, is_a_solve=True), clock=task.clock)
