"""Runs from many starts at once, which shares NumPy's overhead among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..plants.stepping import equal_steps
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks, runs_at_once
from .loop import march
from .plant import Plant, Trajectory, shared_out
from .policies import Policy

_ENTRIES_A_CALL = 20_000  # of the cost function, which then stay in cache


@dataclass(frozen=True, eq=False)
class Rollouts:
    """`states[k, i]` is run `i` at step `k`. A run that failed has infinite cost, and states without meaning."""

    states: Array
    controls: Array
    costs: Array

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, chosen: Any) -> "Rollouts":
        return Rollouts(self.states[:, chosen], self.controls[:, chosen], self.costs[chosen])

    def __setitem__(self, chosen: Any, other: "Rollouts") -> None:
        self.states[:, chosen], self.controls[:, chosen], self.costs[chosen] = other.states, other.controls, other.costs

    def copy(self) -> "Rollouts":
        return Rollouts(self.states.copy(), self.controls.copy(), self.costs.copy())

    def keep_cheaper(self, other: "Rollouts") -> None:
        cheaper = other.costs < self.costs
        self[cheaper] = other[cheaper]

    def trajectory(self, index: int, times: Array) -> Trajectory:
        return Trajectory(times, self.states[:, index], self.controls[:, index], float(self.costs[index]))


def rollouts_of(run: Trajectory) -> Rollouts:
    return Rollouts(run.states[:, None], run.controls[:, None], np.array([run.cost]))


def joined(parts: Sequence[Rollouts]) -> Rollouts:
    states, controls, costs = zip(*(vars(part).values() for part in parts), strict=True)
    return Rollouts(np.concatenate(states, axis=1), np.concatenate(controls, axis=1), np.concatenate(costs))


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
    states[0], costs, discounts = problem.wrapped(starts), np.zeros(count), np.exp(-problem.discount * problem.times)
    if not count:
        return Rollouts(states, controls, costs)
    with np.errstate(all="ignore"):
        for stretch in march(problem, plant.stepper, policy, starts, random):
            taken = slice(stretch.first, stretch.first + len(stretch.costs))
            controls[taken], states[1:][taken] = stretch.controls, stretch.next_states
            costs += discounts[taken] @ stretch.costs
            if stretch.failed is not None:
                states[taken.stop, stretch.failed], costs[stretch.failed] = problem.target, np.inf
        states[taken.stop + 1 :] = problem.target
        costs += problem.slew_costs(controls)
        costs += discounts[-1] * (terminal or problem.last_costs)(states[-1].T)
    return Rollouts(states, controls, np.where(np.isfinite(costs), costs, np.inf))


def costs_only(
    plant: Plant,
    policy_for: Callable[[slice], Policy],
    starts: Array,
    terminal: Callable[[Array], Array] | None = None,
) -> Array:
    """The costs of `roll_out`, a few starts at a time so that the states of a large model fit."""
    parts = blocks(0, len(starts), runs_at_once(starts.shape[1] * len(plant.problem.times)))
    return np.concatenate([[], *(roll_out(plant, policy_for(part), starts[part], terminal).costs for part in parts)])


def costs_to_go(plant: Plant, runs: Rollouts) -> Array:
    """What each finite run has still to pay at each step, discounted to the start."""
    problem = plant.problem
    costs = np.empty(runs.controls.shape[:2])
    for first, stop, step in equal_steps(problem.times) if len(runs) else ():
        for part in blocks(first, stop, 1 + _ENTRIES_A_CALL // runs.states[0].size):
            states, controls = (array[part].reshape(-1, array.shape[2]).T for array in (runs.states, runs.controls))
            costs[part] = plant.stepper.advance(states, controls, step)[1].reshape(-1, len(runs))
    costs *= np.exp(-problem.discount * problem.times[:-1, None])
    return runs.costs - np.cumsum(costs, axis=0) + costs


def substeps_along(plant: Plant, runs: Rollouts) -> float:
    """How many a step of these finite runs takes on average; 0 unless they are chosen in machine code."""
    native = plant.stepper.native(plant.problem.typical_step)
    if native is None or not len(runs):
        return 0.0
    before = native.substeps
    costs_to_go(plant, runs)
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
