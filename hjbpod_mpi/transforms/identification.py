"""Simulators and recorded runs. The law is chosen for a small model that is learnt from them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from .._types import Array
from ..controller.feedback import Controller
from ..controller.stages import Projection
from ..learning.distributed_simulator import DistributedSimulator, distributed_simulator
from ..learning.exploration import Exploration
from ..learning.learnt import Learnt, learnt_from_data, problem_on, recorded_controls, with_learnt_step
from ..learning.opaque_simulator import opaque_simulator
from ..problem.data_model import DataModel
from ..problem.distributed import CompressedModel
from ..problem.problem import Problem
from ..simulation.plant import Plant
from ..simulation.policies import Policy
from ..synthesis.task import LEARNT_MODEL, Task
from ..tasks.setup import inner_task
from .reading import for_users_states
from .transform import Level, Transform


class Identification(Transform):
    """Its inner plant is `problem` on the `learnt` model. For a simulator, `exploration` has spent the calls.

    `for_users` takes a controller of the task's states to one of the user's, which may be distributed vectors.
    """

    def __init__(self, task: Task, problem: Problem, learnt: Learnt, exploration: Exploration | None = None) -> None:
        self.learnt = learnt
        self.exploration = exploration
        simulator = exploration and exploration.simulator
        self.for_users: Callable[[Controller], Controller] = lambda controller: controller
        if isinstance(simulator, DistributedSimulator):  # the verdict stays in the coordinates
            self.for_users = partial(simulator.for_vectors, count=simulator.space.count)
        keep = task.keep
        task = replace(task, keep=lambda controller: keep(self.for_users(controller)))
        inner = inner_task(task, problem_on(learnt, problem, task.comm), replace(task.settings, max_plant_calls=None))
        super().__init__(task, replace(inner, plant_name=LEARNT_MODEL))

    @classmethod
    def of_a_simulator(cls, exploration: Exploration, learnt: Learnt) -> "Identification":
        """For the plant as its runs so far have shown it."""
        return cls(
            replace(exploration.simulator.task, plant_name="simulator"), exploration.problem, learnt, exploration
        )

    def inner_states(self, states: Array) -> Array:
        return self.learnt.basis.project(states.T).T

    def policy(self, inner: Policy) -> Policy:
        return lambda index, states: inner(index, self.inner_states(states))

    def controller(self, inner: Controller) -> Controller:
        learnt = self.learnt
        basis = self.learnt.basis
        sensors = self.task.problem.sensors
        controller = inner.with_stages(learnt.range)
        controller = for_users_states(controller, self.task.problem)
        if learnt.is_whole:
            return controller
        filter = inner.filter and inner.filter.for_full_states(
            basis.modes, basis.centre, learnt.data.units, sensors and sensors.matrix
        )
        return controller.with_stages(Projection(basis.projector, basis.centre)).replaced(filter=filter)

    def level(self, inner: Level) -> Level:
        level = super().level(inner)
        minimising = inner.design.minimising_law
        # A result is pickled with its law, which therefore must not hold the task's communicator.
        checked = level.design.controller.checked
        basis = self.learnt.basis
        design = replace(
            level.design,
            basis=inner.design.basis.within(basis),
            minimising_law=minimising and (lambda state: minimising(basis.project(checked(state).T).T)),
        )
        return Level(self.task, design, inner.models, lambda: None)


def _from_data(task: Task) -> Identification:
    """Nothing can be run on the plant, so the learnt model stands for it, in the plant's own states."""
    problem = task.as_written.problem
    learnt = learnt_from_data(problem, task.settings, task.comm, task.progress)
    plant = Plant(with_learnt_step(problem, learnt), task.comm)
    task = replace(task, plant=plant, as_written=plant, plant_name=LEARNT_MODEL)
    return Identification(task, problem.replaced(controls=recorded_controls(problem, learnt)), learnt)


@contextmanager
def identified(task: Task) -> Iterator[Identification | None]:
    """The transform for a plant without equations; None for any other. A simulator's runs are kept until the end."""
    model = task.problem.model
    if model.has_equations:
        yield None
    elif isinstance(model, DataModel):
        yield _from_data(task)
    else:
        with (distributed_simulator if isinstance(model, CompressedModel) else opaque_simulator)(task) as simulator:
            exploration = Exploration(simulator)
            yield Identification.of_a_simulator(exploration, exploration.learn())
