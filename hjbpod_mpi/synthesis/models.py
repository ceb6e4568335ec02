"""The small models that stand for a task's plant."""

from dataclasses import replace

import numpy as np

from ..controller.feedback import Controller
from ..optimisation.linearisation import Linearisation, can_be_linearised_whole
from ..optimisation.training import Training, train
from ..reduction.surrogate import Surrogate, whole_model
from ..runtime.progress import Progress
from ..simulation.policies import Policy, feedback
from .closed_loops import on_surrogate
from .snapshots import given_snapshots, noisy_snapshots
from .task import Task

_FIRST_STARTS = 40  # that are optimised before any law is made
_FIRST_EXPENSIVE_STARTS = 16  # the same for an expensive plant


def train_on_all_starts(task: Task) -> Training:
    """The surrogate that the default scheme makes its laws on, with optimal runs from the training starts."""
    with task.progress.stage("snapshots"):
        starts = task.initial_conditions.starts
        given = given_snapshots(task.problem, task.settings, task.comm)
        snapshots = given or noisy_snapshots(task.plant, task.comm)
    # A grid has to hold every start. A fit optimises from them all itself.
    if task.settings.chosen_law != "grid" or not task.traits.is_regulation:
        starts = starts[: _FIRST_EXPENSIVE_STARTS if task.plant.work.is_expensive else _FIRST_STARTS]
    training = train(task.plant, task.initial_conditions, starts, task.settings, snapshots, task.comm, task.progress)
    return replace(training, given=given)  # only the user's own snapshots say how a grid's modes are weighted


class Models:
    """Each model is made when it is first needed, and is None until then. The methods are collective."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.training: Training | None = None
        self.linearisation: Linearisation | None = None

    @property
    def linearises_whole(self) -> bool:
        """Whether the Riccati law needs no surrogate. A recursion does, since it keeps a matrix for each step."""
        return can_be_linearised_whole(self._task.problem) and not self._task.problem.ends

    def train(self) -> Training:
        """The surrogate, with optimal runs on it."""
        task = self._task
        if self.training is None and task.settings.scheme == "default":
            self.training = train_on_all_starts(task)
        if self.training is None:
            # The paper's laws were made without it, so only an observer needs more than the problem's own start.
            starts = task.initial_conditions.starts if task.problem.sensors else np.array([task.problem.initial_state])
            self.training = train(
                task.plant, task.initial_conditions, starts, task.settings, None, task.comm, Progress()
            )
        return self.training

    def linearise(self) -> Linearisation | None:
        """The plant at its target; None if that needs a surrogate, and there is none yet."""
        task, training = self._task, self.training
        if self.linearisation is None and self.linearises_whole:
            with task.progress.stage("snapshots"):
                self.linearisation = Linearisation(whole_model(task.problem, task.comm), task.comm)
        if self.linearisation is None and training is not None:
            self.linearisation = Linearisation(
                training.surrogate, task.comm, training.local.full if training.local else None
            )
        return self.linearisation

    def small_loop(self, controller: Controller) -> tuple[Surrogate, Policy] | None:
        """The truest model on which many closed loops are cheap, and the controller's policy for its states.

        An observer runs on it, so with sensors it is made if need be. Otherwise it is None if there is none yet.
        """
        problem = self._task.problem
        if problem.sensors is not None and not (problem.model.is_linear and self.linearises_whole):
            self.train()
        training = self.training
        linearisation = self.linearise()
        if linearisation is None:
            return None
        if training is None or (problem.model.is_linear and (problem.sensors or not training.is_accurate)):
            return linearisation.model, linearisation.model.policy(feedback(controller))
        return training.surrogate, on_surrogate(training, controller).policy
