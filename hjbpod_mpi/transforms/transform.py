"""The base of all transforms, and the route that they form from the user's plant to the one that is solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..reduction.surrogate import Surrogate
from ..simulation.paths import path
from ..simulation.plant import Trajectory
from ..simulation.policies import Policy, feedback
from ..synthesis.design import Design, as_if_loaded
from ..synthesis.models import Models
from ..synthesis.task import Task


@dataclass(frozen=True, eq=False)
class Level:
    """One plant of a route, with the design for its states.

    Attributes:
        models: those of the innermost plant, whose law was chosen.
        small_loop: gives a small model of the plant, with the controller's policy for it; as `Models.small_loop`.
        with_parameter_estimates: lets a design's observer also estimate the parameters that the law depends on.
    """

    task: Task
    design: Design
    models: Models
    small_loop: Callable[[], tuple[Surrogate, Policy] | None]
    with_parameter_estimates: Callable[[Design], Design] = lambda design: design

    def policy(self) -> Policy:
        """The law that the setting `feedback` asks for, as users will run it."""
        minimising = self.design.minimising_law
        if self.task.settings.feedback != "minimise" or minimising is None:
            return feedback(as_if_loaded(self.design.controller))
        return lambda _, states: np.apply_along_axis(minimising, -1, states)

    @cached_property
    def run(self) -> Trajectory:
        """The closed loop from the initial state, through the user's own functions. Collective."""
        with self.task.progress.stage("closed_loop"):
            return path(self.task.as_written, self.policy(), seed=self.task.settings.seed, strict=False)


class Transform:
    """Turns the plant of `task` into that of `inner`. This base changes nothing."""

    def __init__(self, task: Task, inner: Task) -> None:
        self.task = task
        self.inner = replace(inner, keep=lambda controller: task.keep(self.controller(controller)))

    def inner_states(self, states: Array) -> Array:
        """The inner plant's initial conditions for rows of the plant's."""
        return states

    def policy(self, inner: Policy) -> Policy:
        """A policy of the inner plant, as one of the plant. The baselines are carried outwards by this."""
        return inner

    def controller(self, inner: Controller) -> Controller:
        """A controller of the inner plant, behind this transform's stage."""
        return inner

    def level(self, inner: Level) -> Level:
        """The plant's level, once the inner plant has its design. Collective."""
        design = replace(inner.design, controller=self.controller(inner.design.controller))
        return replace(inner, task=self.task, design=design)


SomeTransform = TypeVar("SomeTransform", bound=Transform)


@dataclass(frozen=True, eq=False)
class Route:
    """Plants from the outermost inwards, with the transform between each and the next."""

    levels: tuple[Level, ...]
    transforms: tuple[Transform, ...]

    @property
    def models(self) -> Models:
        """Those of the last plant, whose law was chosen."""
        return self.levels[-1].models

    @classmethod
    def of(cls, task: Task, design: Design, models: Models) -> Self:
        """The route that so far holds only the plant whose law was chosen."""
        return cls((Level(task, design, models, partial(models.small_loop, design.controller)),), ())

    def within(self, transform: Transform) -> Self:
        """This route, with one more transform in front. Collective."""
        level = transform.level(self.levels[0])
        return replace(self, levels=(level, *self.levels), transforms=(transform, *self.transforms))

    def transform(self, kind: type[SomeTransform]) -> SomeTransform | None:
        """Its transform of that kind, if it has one."""
        return next((transform for transform in self.transforms if isinstance(transform, kind)), None)

    def carried_out(self, policy: Policy, level: Level) -> Policy:
        """A policy of the innermost plant, as one of the plant of `level`."""
        for transform in reversed(self.transforms[self.levels.index(level) :]):
            policy = transform.policy(policy)
        return policy

    def carried_in(self, states: Array) -> Array:
        """Initial conditions of the outermost plant, as those of the innermost."""
        for transform in self.transforms:
            states = transform.inner_states(states)
        return states
