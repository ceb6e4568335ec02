"""Sensors. The law is chosen for the full state, and an observer is then tuned in front of it."""

from dataclasses import replace

from ..problem.sensors import whole_state
from ..synthesis.observer.design import with_observer
from ..synthesis.task import Task
from .transform import Level, Transform


class Observation(Transform):
    """Leaves the plant as it is."""

    def level(self, inner: Level) -> Level:
        small_loop = inner.small_loop()
        assert small_loop is not None
        design = with_observer(self.task, inner.design, *small_loop)
        return replace(inner, task=self.task, design=inner.with_parameter_estimates(design))


def observe(task: Task) -> Observation | None:
    """The transform for a plant with sensors or disturbances; None for any other."""
    problem = task.problem
    if problem.sensors is None and problem.disturbance is not None:
        # A disturbance has to be estimated even where the whole state is measured.
        task = replace(task, plant=task.plant.for_problem(problem.replaced(sensors=whole_state(problem.model.size))))
    return None if task.problem.sensors is None else Observation(task, task)
