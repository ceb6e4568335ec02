"""How the paths of a law end, for any kind of problem: what they cost, whether they arrive and keep the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._types import Array
from ..problem.problem import Problem
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks, runs_at_once
from ..simulation.excess import excess_of, excesses_of
from ..simulation.paths import paths
from ..simulation.plant import Trajectory
from ..simulation.policies import Policy
from ..transforms.transform import Level

# A standard error falls as the root of the count, so more paths than these would gain little.
FEWEST_PATHS = 32  # however large the model is
_MOST_PATHS = 1000  # however small it is
_ENTRIES = 3e7  # states times steps times paths
SIGNIFICANT = 3.0  # standard errors


def mean_and_error(samples: Array) -> tuple[float, float]:
    """The mean and its standard error. The mean is infinite if any sample is not finite."""
    if not np.isfinite(samples).all():
        return np.inf, 0.0
    return float(samples.mean()), float(samples.std() / np.sqrt(max(len(samples) - 1, 1)))


@dataclass(frozen=True, eq=False)
class Sample:
    """An entry for each path.

    Attributes:
        costs: up to its end.
        beyond: what the controller's value says that it would cost afterwards, discounted to the start.
        missed: whether there is a target set that it did not reach.
        excesses: its largest over a constraint.
    """

    costs: Array
    beyond: Array
    missed: Array
    excesses: Array

    @classmethod
    def of_one(cls, level: Level, run: Trajectory) -> Self:
        """From one run of the level's plant."""
        problem = level.task.problem
        ends = run.states[-1:]
        last_control = run.controls[-1:] if len(run.controls) else level.design.controller.first_control
        beyond = _value_beyond(level, ends, last_control) if run.cost < np.inf else np.zeros(1)
        excess = excess_of(level.task.plant, run)[0]
        return cls(np.array([run.cost]), beyond, _has_missed(problem, ends), np.array([excess]))


def _has_missed(problem: Problem, ends: Array) -> Array:
    return np.zeros(len(ends), bool) if problem.target_set is None else ~problem.has_arrived(ends.T)


def _value_beyond(level: Level, ends: Array, last_controls: Array) -> Array:
    problem = level.task.problem
    if problem.terminal_cost is not None:
        return np.zeros(len(ends))
    values = level.design.controller.value(ends, previous=last_controls)
    return np.where(problem.has_arrived(ends.T), 0, np.exp(-problem.discount * problem.times[-1]) * values)


def path_count(problem: Problem) -> int:
    """How many paths an expectation is taken over."""
    return int(np.clip(_ENTRIES / (len(problem.times) * problem.model.size), FEWEST_PATHS, _MOST_PATHS))


def sample_paths(level: Level, law: Policy, starts: Array) -> Sample:
    """One path from each start; on the surrogate if the plant is large. They do not depend on the number of ranks."""
    task = level.task
    plant = level.task.plant.on_its_own()
    lift: Callable[[Array], Array] = np.asarray
    small_loop = level.small_loop() if plant.is_large else None
    if small_loop is not None:
        model = small_loop[0]
        plant = model.plant
        lift = model.lift
        law = model.policy(law)
        starts = model.project(starts)
    problem = plant.problem
    at_once = min(runs_at_once(starts.shape[1] * len(problem.times)), _MOST_PATHS // 2)
    parts = list(blocks(0, len(starts), at_once))

    def of_a_part(number: int) -> Array:
        runs = paths(plant, law, starts[parts[number]], task.settings.seed, 2, number)
        beyond = _value_beyond(level, lift(runs.states[-1]), np.nan_to_num(runs.controls[-1]))
        return np.array([runs.costs, beyond, _has_missed(problem, runs.states[-1]), excesses_of(plant, runs)])

    found, order = dealt_out(task.comm, lambda some: [of_a_part(number) for number in some], len(parts))
    flat = [part for some in found for part in some]
    costs, beyond, missed, excesses = np.hstack([flat[index] for index in order])
    return Sample(costs, beyond, missed > 0, excesses)
