"""Angles and complex states. Our own runs hand a law real states within half a period of the target; users need not."""

from dataclasses import replace

import numpy as np

from ..controller.feedback import Controller
from ..controller.stages import Reading, Signals
from ..problem.problem import Problem
from ..synthesis.task import Task
from .transform import Level, Transform


def for_users_states(controller: Controller, problem: Problem) -> Controller:
    """The controller behind the stage that reads the problem's states, if it needs one."""
    if problem.periodic is None and not problem.model.is_complex:
        return controller
    periods = np.zeros(problem.model.size) if problem.periodic is None else problem.periodic
    return controller.with_stages(Reading(periods, problem.target, np.array(problem.model.is_complex)))


class StateReading(Transform):
    """Leaves the plant as it is."""

    def controller(self, inner: Controller) -> Controller:
        return for_users_states(inner, self.task.problem)

    def level(self, inner: Level) -> Level:
        level = super().level(inner)
        minimising = inner.design.minimising_law
        if minimising is None:
            return level
        controller = level.design.controller
        reading = controller.stage(Reading)
        signals = Signals(controller.first_control)
        assert reading is not None
        design = replace(
            level.design, minimising_law=lambda y: minimising(reading.inner_states(controller.checked(y), signals))
        )
        return replace(level, design=design)


def read_states(task: Task) -> StateReading | None:
    """The transform for a plant with periodic or complex states; None for any other."""
    if task.problem.periodic is None and not task.problem.model.is_complex:
        return None
    return StateReading(task, task)
