"""What a closed loop begins with: an initial condition, the previous control, and a set point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..problem.problem import Problem
from ..runtime.rows import blocks_of_rows
from ..synthesis.task import Task


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each array has a row for each closed loop. `set_points` has no columns unless the problem has a range of them."""

    starts: Array
    previous: Array
    set_points: Array

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, chosen: Any) -> "Scenarios":
        return Scenarios(self.starts[chosen], self.previous[chosen], self.set_points[chosen])

    @property
    def set_point(self) -> Array | None:
        """As a controller takes them."""
        return self.set_points if self.set_points.shape[1] else None


def joined_scenarios(parts: Sequence[Scenarios]) -> Scenarios:
    """The rows of all parts, one after another."""
    return Scenarios(*(np.vstack(arrays) for arrays in zip(*(vars(part).values() for part in parts), strict=True)))


def from_starts(problem: Problem, starts: Array, random: np.random.Generator | None = None) -> Scenarios:
    """The first steps from these states. Set points are drawn uniformly with `random`; without it, the usual one."""
    points = problem.set_points
    set_points = np.empty((len(starts), 0))
    if points is not None and random is not None:
        set_points = random.uniform(points.lower, points.upper, (len(starts), len(points.usual)))
    elif points is not None:
        set_points = np.tile(points.usual, (len(starts), 1))
    return Scenarios(starts, np.tile(problem.rest_control, (len(starts), 1)), set_points)


def with_any_previous_control(problem: Problem, scenarios: Scenarios, random: np.random.Generator) -> Scenarios:
    """The scenarios after a control that is drawn uniformly from the admissible ones."""
    drawn = random.uniform(*problem.working_box, scenarios.previous.shape)
    return replace(scenarios, previous=problem.controls.nearest(drawn))


def is_random(problem: Problem) -> bool:
    """Whether the user stated a distribution of closed loops, and not a list of them."""
    if problem.other_starts is not None:
        return problem.certify_from is not None
    return problem.sampler is not None or problem.set_points is not None or is_noisy(problem)


def is_noisy(problem: Problem) -> bool:
    """Whether the plant or its sensors have noise."""
    has_sensor_noise = problem.sensors is not None and bool(problem.sensors.noise.any())
    return problem.diffusion is not None or bool(problem.noise) or has_sensor_noise


def as_stated(task: Task, project: Callable[[Array], Array], random: np.random.Generator, count: int) -> Scenarios:
    """So many independent draws of what the user stated; or, of a list of starts, every row. Collective."""
    problem = task.problem
    if problem.sampler is not None or problem.certify_from is not None:
        parts = blocks_of_rows(count, problem.model.size)
        sizes = [len(range(count)[part]) for part in parts]
        own = random.spawn(1)[0]  # not all ranks may draw from it
        starts = problem.drawing(
            task.comm, lambda: np.vstack([project(problem.sampled_starts(own, size)) for size in sizes])
        )
    else:
        starts = project(problem.given_starts)
        starts = np.tile(starts, (count, 1)) if is_random(problem) else starts
    return from_starts(problem, starts, random)
