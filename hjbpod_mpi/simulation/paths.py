"""Runs as the plant makes them: with its diffusion, and stopped in its target set.

`roll_out` and `Plant.run` leave both out, since the optimiser needs smooth and repeatable runs. For a problem with
neither, these functions are those. One seed gives every law the same noise.
"""

from collections.abc import Callable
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
class _PathSteps:
    """The plant's own step, then the noise of Euler and Maruyama. A state in the target set stays, at no cost."""

    base: Stepper
    problem: Problem
    random: np.random.Generator

    def native(self, step: float) -> None:
        return None

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        next_states, costs = self.base.advance(states, controls, step)
        columns = states.reshape(len(states), -1)
        diffusion = self.problem.diffusion
        if diffusion is not None:
            forces = diffusion(columns)
            draws = self.random.standard_normal((diffusion.count, columns.shape[1]))
            increments = forces[:, :, 0] @ draws if diffusion.is_additive else np.einsum("ijk,jk->ik", forces, draws)
            next_states = next_states + np.sqrt(step) * increments.reshape(states.shape)
            costs = costs + diffusion.costs(columns).reshape(states.shape[1:])
        has_ended = self.problem.has_arrived(columns).reshape(states.shape[1:])
        return np.where(has_ended, states, next_states), np.where(has_ended, 0.0, costs)


def along_paths(plant: Plant, *seed: int) -> Plant:
    """The plant whose steps diffuse and stop."""
    if plant.problem.diffusion is None and plant.problem.target_set is None:
        return plant
    steps: Any = _PathSteps(plant.stepper, plant.problem, np.random.default_rng([*seed, 50]))
    return plant.stepping_by(steps)


def _held_after_arrival(problem: Problem, law: Policy) -> Policy:
    """Runs that have ended keep their last control, so that they add no slew cost."""
    if problem.target_set is None or problem.cost.slew_weight is None:
        return law
    previous = problem.rest_control

    def policy(index: int, states: Array) -> Array:
        nonlocal previous
        has_ended = problem.has_arrived(np.atleast_2d(states).T).reshape(*states.shape[:-1], 1)
        previous = np.where(has_ended, previous, law(index, states))
        return previous

    return policy


def paths(
    plant: Plant,
    law: Policy,
    starts: Array,
    *seed: int,
    terminal: Callable[[Array], Array] | None = None,
    random: np.random.Generator | None = None,
) -> Rollouts:
    """One path from each row of `starts`. `terminal` and `random` are as for `roll_out`."""
    return roll_out(along_paths(plant, *seed), _held_after_arrival(plant.problem, law), starts, terminal, random)


def until_arrival(problem: Problem, run: Trajectory) -> Trajectory:
    """The run up to its first state in the target set."""
    if problem.target_set is None:
        return run
    inside = by_parts(lambda states: problem.has_arrived(states.T), run.states)
    if not inside.any():
        return run
    last = int(inside.argmax())
    return replace(run, times=run.times[: last + 1], states=run.states[: last + 1], controls=run.controls[:last])


def path(
    plant: Plant, law: Policy, start: Array | None = None, noise: float = 0.0, seed: int = 0, strict: bool = True
) -> Trajectory:
    """One path, with the arguments of `Plant.run`."""
    problem = plant.problem
    if noise and problem.target_set is not None:
        raise InputError("noise cannot be combined with target_set. State it as a diffusion.")
    run = along_paths(plant, seed).run(_held_after_arrival(problem, law), start, noise, seed, strict)
    return until_arrival(problem, run)
