"""Runs that diffuse, end in a target set, or pay a terminal cost. One seed gives every law the same noise."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from ..plants.stepping import Stepper
from ..problem.problem import Problem
from ..runtime.histories import by_parts
from .plant import Plant, Trajectory
from .policies import Policy
from .rollouts import Rollouts, roll_out


@dataclass(frozen=True, eq=False)
class _Steps:
    """The plant's own step, then the noise of Euler and Maruyama. A state in the target set stays, and pays nothing."""

    base: Stepper
    problem: Problem
    random: np.random.Generator

    def native(self, step: float) -> None:
        return None

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        (next_states, costs), columns = self.base.advance(states, controls, step), states.reshape(len(states), -1)
        if (diffusion := self.problem.diffusion) is not None:
            forces, draws = diffusion(columns), self.random.standard_normal((diffusion.count, columns.shape[1]))
            kicks = forces[:, :, 0] @ draws if diffusion.is_additive else np.einsum("ijk,jk->ik", forces, draws)
            next_states = next_states + np.sqrt(step) * kicks.reshape(states.shape)
        ended = self.problem.has_arrived(columns).reshape(states.shape[1:])
        return np.where(ended, states, next_states), np.where(ended, 0.0, costs)


def _along_paths(plant: Plant, *seed: int) -> Plant:
    if plant.problem.diffusion is None and plant.problem.target_set is None:
        return plant
    steps: Any = _Steps(plant.stepper, plant.problem, np.random.default_rng([*seed, 50]))
    return plant.stepping_by(steps)


def paths(plant: Plant, law: Policy, starts: Array, *seed: int, random: np.random.Generator | None = None) -> Rollouts:
    """One from each row; with `random`, under the problem's `noise`."""
    return roll_out(_along_paths(plant, *seed), law, starts, plant.problem.last_costs, random)


def path(
    plant: Plant, law: Policy, start: Array | None = None, noise: float = 0.0, seed: int = 0, strict: bool = True
) -> Trajectory:
    """As `Plant.run`. It stops at its first state in the target set."""
    if noise and plant.problem.target_set is not None:
        raise InputError("noise cannot be combined with target_set. State it as a diffusion.")
    problem, run = plant.problem, _along_paths(plant, seed).run(law, start, noise, seed, strict)
    if problem.target_set is not None and (inside := by_parts(lambda y: problem.has_arrived(y.T), run.states)).any():
        last = int(inside.argmax())
        return Trajectory(run.times[: last + 1], run.states[: last + 1], run.controls[:last], run.cost)
    if problem.terminal_cost is None or run.cost == np.inf:
        return run
    last_cost = float(problem.last_costs(run.states[-1:].T)[0])
    return replace(run, cost=run.cost + float(np.exp(-problem.discount * run.times[-1])) * last_cost)
