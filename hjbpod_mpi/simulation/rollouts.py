"""Runs from many starts at once, which shares NumPy's overhead among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks, runs_at_once
from .loop import march
from .plant import Plant, Trajectory, shared_out
from .policies import Policy


@dataclass(frozen=True, eq=False)
class Rollouts:
    """`states[k, i]` is run `i` at step `k`. A run that failed has infinite cost, and states without meaning.

    `step_costs` are discounted to the start. `costs` also have the price of the end, and of the controls' changes.
    """

    states: Array
    controls: Array
    step_costs: Array
    costs: Array

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, chosen: Any) -> "Rollouts":
        states, controls, step_costs = (array[:, chosen] for array in (self.states, self.controls, self.step_costs))
        return Rollouts(states, controls, step_costs, self.costs[chosen])

    def __setitem__(self, chosen: Any, other: "Rollouts") -> None:
        self.states[:, chosen] = other.states
        self.controls[:, chosen] = other.controls
        self.step_costs[:, chosen] = other.step_costs
        self.costs[chosen] = other.costs

    @property
    def costs_to_go(self) -> Array:
        """What each finite run has still to pay at each step, discounted to the start."""
        return self.costs - np.cumsum(self.step_costs, axis=0) + self.step_costs

    def copy(self) -> "Rollouts":
        return Rollouts(*(array.copy() for array in vars(self).values()))

    def last_steps(self) -> "Rollouts":
        """A copy with only the last state and control of each run, and its whole cost."""
        return Rollouts(self.states[-1:], self.controls[-1:], self.step_costs[-1:], self.costs).copy()

    def keep_cheaper(self, other: "Rollouts") -> None:
        cheaper = other.costs < self.costs
        self[cheaper] = other[cheaper]

    def trajectory(self, index: int, times: Array) -> Trajectory:
        return Trajectory(times, self.states[:, index], self.controls[:, index], float(self.costs[index]))


def rollouts_of(run: Trajectory) -> Rollouts:
    """A trajectory does not keep its steps' costs, so those are NaN."""
    unknown = np.full((len(run.controls), 1), np.nan)
    return Rollouts(run.states[:, None], run.controls[:, None], unknown, np.array([run.cost]))


def joined(parts: Sequence[Rollouts]) -> Rollouts:
    *by_step, costs = zip(*(vars(part).values() for part in parts), strict=True)
    states, controls, step_costs = (np.concatenate(arrays, axis=1) for arrays in by_step)
    return Rollouts(states, controls, step_costs, np.concatenate(costs))


def roll_out(
    plant: Plant,
    policy: Policy,
    starts: Array,
    terminal: Callable[[Array], Array] | None = None,
    random: np.random.Generator | None = None,
) -> Rollouts:
    """One run from each row of `starts`; with `random`, under the problem's noise.

    `terminal` prices the last states, which it gets as columns; by default the problem's terminal cost does.
    """
    problem = plant.problem
    count = len(starts)
    steps = len(plant.problem.times) - 1
    states = np.empty((steps + 1, count, problem.model.size))
    controls = np.zeros((steps, count, problem.model.inputs))
    step_costs = np.zeros((steps, count))
    costs = np.zeros(count)
    discounts = np.exp(-problem.discount * problem.times)
    states[0] = problem.wrapped(starts)
    if not count:
        return Rollouts(states, controls, step_costs, costs)
    with np.errstate(all="ignore"):
        for stretch in march(problem, plant.stepper, policy, starts, random):
            taken = slice(stretch.first, stretch.first + len(stretch.costs))
            controls[taken], states[1:][taken] = stretch.controls, stretch.next_states
            step_costs[taken] = discounts[taken, None] * stretch.costs
            if stretch.failed is not None:
                states[taken.stop, stretch.failed], costs[stretch.failed] = problem.target, np.inf
        states[taken.stop + 1 :] = problem.target
        costs += step_costs.sum(axis=0) + problem.slew_costs(controls)
        costs += discounts[-1] * (terminal or problem.last_costs)(states[-1].T)
    return Rollouts(states, controls, step_costs, np.where(np.isfinite(costs), costs, np.inf))


def costs_only(
    plant: Plant,
    policy_for: Callable[[slice], Policy],
    starts: Array,
    terminal: Callable[[Array], Array] | None = None,
) -> Array:
    """The costs of `roll_out`, a few starts at a time so that the states of a large model fit."""
    parts = blocks(0, len(starts), runs_at_once(starts.shape[1] * len(plant.problem.times)))
    return np.concatenate([[], *(roll_out(plant, policy_for(part), starts[part], terminal).costs for part in parts)])


def substeps_along(plant: Plant, runs: Rollouts) -> float:
    """How many a step of these finite runs takes on average; 0 unless they are chosen in machine code."""
    native = plant.stepper.native(plant.problem.typical_step)
    if native is None or not len(runs):
        return 0.0
    before = native.substeps
    states, controls = (array.reshape(-1, array.shape[2]).T for array in (runs.states[:-1], runs.controls))
    plant.stepper.advance(states, controls, plant.problem.typical_step)
    return (native.substeps - before) / runs.controls[..., 0].size


def runs_under(plant: Plant, laws: Sequence[Policy], starts: Array, comm: Comm) -> list[Trajectory]:
    """One lenient run for each law and row of `starts`, on every rank. Runs in NumPy are taken together."""
    if plant.is_large or plant.stepper.native(plant.problem.typical_step):
        return shared_out(plant, laws, comm, starts)

    def work(some: Array) -> Rollouts:
        def each_its_own(index: int, states: Array) -> Array:
            return np.array([laws[number](index, state) for number, state in zip(some, states, strict=True)])

        return roll_out(plant, each_its_own, starts[some])

    parts, order = dealt_out(comm, work, len(laws))
    runs = joined(parts)
    return [runs.trajectory(index, plant.problem.times) for index in order]
