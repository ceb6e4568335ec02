"""Runs from many starts at once, which shares NumPy's overhead among them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._types import Array
from ..runtime.rows import blocks
from .plant import Plant, Trajectory, blow_up_limit, trapezoidal_costs

BundleSteering: TypeAlias = Callable[[int, Array], Array]  # (step number, states as rows) -> controls as rows

_ENTRIES_AT_ONCE = 20_000_000


@dataclass(frozen=True, eq=False)
class Bundle:
    """`states[k, i]` is run `i` at step `k`. A run that failed has infinite cost, and states without meaning."""

    states: Array
    controls: Array
    costs: Array

    def __len__(self) -> int:
        return len(self.costs)

    def __getitem__(self, chosen: Any) -> "Bundle":
        return Bundle(self.states[:, chosen], self.controls[:, chosen], self.costs[chosen])

    def __setitem__(self, chosen: Any, other: "Bundle") -> None:
        self.states[:, chosen], self.controls[:, chosen], self.costs[chosen] = other.states, other.controls, other.costs

    def copy(self) -> "Bundle":
        return self[np.arange(len(self))]

    def keep_cheaper(self, other: "Bundle") -> None:
        cheaper = other.costs < self.costs
        self[cheaper] = other[cheaper]

    def trajectory(self, index: int, times: Array) -> Trajectory:
        return Trajectory(times, self.states[:, index], self.controls[:, index], float(self.costs[index]))


def bundle_of(run: Trajectory) -> Bundle:
    return Bundle(run.states[:, None], run.controls[:, None], np.array([run.cost]))


def joined(bundles: Sequence[Bundle]) -> Bundle:
    states, controls, costs = zip(*(vars(bundle).values() for bundle in bundles), strict=True)
    return Bundle(np.concatenate(states, axis=1), np.concatenate(controls, axis=1), np.concatenate(costs))


def run_bundle(
    plant: Plant,
    steering: BundleSteering,
    starts: Array,
    terminal: Callable[[Array], Array] | None = None,
    random: np.random.Generator | None = None,
) -> Bundle:
    """One run from each row of `starts`; with `random`, under the problem's noise.

    `terminal` prices the last states, which it gets as columns.
    """
    problem, count = plant.problem, len(starts)
    steps, discounts = np.diff(problem.times).tolist(), np.exp(-problem.discount * problem.times)
    states = np.empty((len(steps) + 1, count, problem.model.size))
    controls, costs = np.zeros((len(steps), count, problem.model.inputs)), np.zeros(count)
    states[0], paid = problem.wrapped(starts), None
    if not count:
        return Bundle(states, controls, costs)
    limit = blow_up_limit(starts, problem.target)
    compiled, index = None if random else plant.compiled, -1
    with np.errstate(all="ignore"):
        while (index := index + 1) < len(steps):
            if compiled and (index := compiled.roll(steering, index, limit, states, controls)) == len(steps):
                break
            current, step = states[index], steps[index]
            if random is not None:
                current = current * (1 + random.uniform(-problem.noise, problem.noise, current.shape))
            if not compiled:
                controls[index] = steering(index, current)
            arrivals, paid = plant.stepper.advance(current.T, controls[index].T, step)
            states[index + 1] = problem.wrapped(arrivals.T)
            if paid is not None:
                costs += discounts[index] * paid
            if not np.abs(arrivals).max() < limit:  # such runs go on from the target, where they do no harm
                failed = ~(np.abs(arrivals).max(axis=0) < limit)
                states[index + 1, failed], costs[failed] = problem.target, np.inf
                if not np.any(costs < np.inf):
                    states[index + 1 :] = problem.target
                    break
        if paid is None:
            costs += trapezoidal_costs(problem, states, controls).sum(axis=0)
        if terminal is not None:
            costs += discounts[-1] * terminal(states[-1].T)
    return Bundle(states, controls, np.where(np.isfinite(costs), costs, np.inf))


def costs_only(
    plant: Plant,
    steering_for: Callable[[slice], BundleSteering],
    starts: Array,
    terminal: Callable[[Array], Array] | None = None,
) -> Array:
    """The costs of `run_bundle`, a few starts at a time so that the states of a large model fit."""
    parts = blocks(0, len(starts), 1 + _ENTRIES_AT_ONCE // (starts.shape[1] * len(plant.problem.times)))
    return np.concatenate(
        [[], *(run_bundle(plant, steering_for(part), starts[part], terminal).costs for part in parts)]
    )


def costs_to_go(plant: Plant, runs: Bundle) -> Array:
    """What each finite run has still to pay at each step, discounted to the start."""
    problem, paid = plant.problem, np.empty(runs.controls.shape[:2])
    discounts = np.exp(-problem.discount * problem.times)
    if not len(runs):
        return paid
    if problem.stepping == "accurate":
        for k, step in enumerate(np.diff(problem.times).tolist()):
            paid[k] = discounts[k] * plant.stepper.advance(runs.states[k].T, runs.controls[k].T, step)[1]
    else:
        paid = trapezoidal_costs(problem, runs.states, runs.controls)
    return runs.costs - np.cumsum(paid, axis=0) + paid
