"""The small models that stand for a task's plant."""

import numpy as np

from ..optimisation.family import Family
from ..optimisation.linearisation import Linearisation, can_be_linearised_whole
from ..optimisation.training import Training, train
from ..reduction.surrogate import whole_model
from ..runtime.progress import Progress
from .snapshots import given_snapshots
from .task import Task

_FIRST_STARTS, _FIRST_DEAR_STARTS = 40, 16


def train_on_the_family(task: Task, family: Family) -> Training:
    """For the search, whose laws are made on it."""
    with task.progress.stage("snapshots"):
        given, starts = given_snapshots(task.problem, task.settings, task.comm), family.starts
    first = _FIRST_DEAR_STARTS if task.problem.has_dear_steps else _FIRST_STARTS
    # A grid has to hold every start. A fit optimises from them all itself.
    starts = starts if task.settings.chosen_law == "grid" else starts[:first]
    return train(task.plant, family, starts, task.settings, given, task.comm, task.progress)


def train_for_the_verdict(task: Task, family: Family) -> Training:
    """For a law that was made without one. Only an observer needs more starts than the problem's own."""
    if task.settings.scheme == "default":
        return train_on_the_family(task, family)
    starts = family.starts if task.problem.sensors else np.array([task.problem.initial_state])
    return train(task.plant, family, starts, task.settings, None, task.comm, Progress())


def linearise(task: Task, training: Training | None) -> Linearisation | None:
    """None if that needs a surrogate, and there is none."""
    if not can_be_linearised_whole(task.problem):
        if training is None:
            return None
        return Linearisation(training.surrogate, task.comm, training.local.full if training.local else None)
    with task.progress.stage("snapshots"):
        return Linearisation(whole_model(task.problem, task.comm), task.comm)
