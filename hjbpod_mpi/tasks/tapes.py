"""Plants that run the user's functions as machine code, for as long as that is seen to be right."""

from dataclasses import replace

import numpy as np

from .._types import Comm
from ..optimisation.initial_conditions import InitialConditions
from ..optimisation.training import Training
from ..problem.problem import Problem
from ..problem.traced import has_tapes, traced, with_sparse_jacobian, wrong_tapes
from ..simulation.plant import Plant, Trajectory
from ..synthesis.task import Task

_CHECKED_STATES = 100  # of the closed loop, and of the optimal runs


def _on_any_rank(notes: dict[int, str], comm: Comm) -> dict[int, str]:
    return {number: note for found in reversed(comm.allgather(notes)) for number, note in found.items()}


def traced_plants(problem: Problem, untraced: dict[int, str], comm: Comm) -> tuple[Plant, Plant, dict[int, str]]:
    """A task's `plant`, `as_written` and `untraced`.

    Every function is traced that has a right tape on all ranks, and is not among the `untraced` already.
    """
    compiled, own_notes = traced(problem, untraced)
    untraced = _on_any_rank(own_notes | wrong_tapes(compiled), comm)
    if untraced != own_notes:
        compiled = traced(problem, untraced)[0]
    plant = Plant(compiled if has_tapes(compiled) else problem, comm)
    # The steps of a large model call its functions as they are written anyway, unless it was separated.
    if plant.problem is problem or (plant.is_large and type(compiled.model) is type(problem.model)):
        return plant, plant, untraced
    return plant, Plant(with_sparse_jacobian(problem, compiled), comm), untraced


def tapes_that_differ(task: Task, run: Trajectory, training: Training | None) -> dict[int, str]:
    """Notes for the tapes that differ from their functions where the closed loop and the optimal runs went."""
    if task.as_written is task.plant:
        return {}
    every = 1 + len(run.controls) // _CHECKED_STATES
    states = [run.states[:-1:every]]
    controls = [run.controls[::every]]
    if training is not None:
        optima = training.optima
        random = np.random.default_rng(0)
        steps = (len(optima.controls) * random.random(_CHECKED_STATES) ** 2).astype(int)  # early ones densely
        picked = steps, random.choice(np.flatnonzero(optima.costs < np.inf), _CHECKED_STATES)
        states.append(training.surrogate.lift(optima.states[picked]))
        controls.append(optima.controls[picked])
    return _on_any_rank(wrong_tapes(task.problem, np.vstack(states).T, np.vstack(controls).T), task.comm)


def without_tapes(task: Task, wrong: dict[int, str]) -> Task:
    """The task with these functions run as they are written."""
    plant, as_written, untraced = traced_plants(task.as_written.problem, task.untraced | wrong, task.comm)
    initial_conditions = InitialConditions(plant, task.settings.seed, task.comm)
    return replace(task, plant=plant, as_written=as_written, untraced=untraced, initial_conditions=initial_conditions)
