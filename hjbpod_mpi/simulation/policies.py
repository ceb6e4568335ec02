"""Laws as a rollout takes them. Compiled code follows those that are affine at each step without calling back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from .._types import Array
from ..problem.periods import NO_TURNS, Turns

Policy: TypeAlias = Callable[[int, Array], Array]  # (step number, a state or rows of states) -> their controls


@dataclass(frozen=True, eq=False)
class Affine:
    """For run `i` at step `k`: `controls[k, i] + gains[k, j] @ (projector @ y - references[k, j])`, clipped.

    `j` is `chosen[i]`. An axis of length 1 serves all steps or runs, and an empty projector is the identity.
    The difference is taken the short way round the `turns`.
    """

    controls: Array
    gains: Array
    references: Array
    chosen: Array
    projector: Array
    lower: Array
    upper: Array
    turns: Turns = NO_TURNS

    def arrays(self) -> list[Array]:
        *arrays, turns = vars(self).values()
        return [np.ascontiguousarray(array) for array in (*arrays, turns.counters, turns.shifts)]

    def __call__(self, index: int, states: Array) -> Array:
        """For one state, or for each row."""
        step = min(index, len(self.gains) - 1)
        which = self.chosen if states.ndim > 1 else self.chosen[0]
        deviations = (states @ self.projector.T if self.projector.size else states) - self.references[step, which]
        deviations = self.turns.shortest(deviations) if self.turns.shifts.size else deviations
        held = self.controls[min(index, len(self.controls) - 1), slice(None) if states.ndim > 1 else 0]
        steered = held + (self.gains[step, which] @ deviations[..., None])[..., 0]
        return np.minimum(np.maximum(steered, self.lower), self.upper)


def clipped_gain(gain: Array, offset: Array, lower: Array, upper: Array) -> Affine:
    """`offset - gain @ y`."""
    origin = np.zeros((1, 1, gain.shape[1]))
    return Affine(offset[None, None], -gain[None, None], origin, np.zeros(1, np.int64), np.empty((0, 0)), lower, upper)


@dataclass(frozen=True, eq=False)
class OpenLoop:
    """One control throughout, or one row a step, or for each step one row a run."""

    controls: Array

    def __call__(self, index: int, _: Array) -> Array:
        return self.controls if self.controls.ndim == 1 else self.controls[index]

    def as_affine(self, size: int) -> Affine:
        rows = np.atleast_2d(self.controls)
        free = np.full(self.controls.shape[-1], np.inf)
        nothing = clipped_gain(np.zeros((len(free), size)), np.zeros(len(free)), -free, free)
        return replace(nothing, controls=np.asarray(rows if rows.ndim == 3 else rows[:, None], float))


def open_loop(controls: Array) -> Policy:
    return OpenLoop(controls)


def with_memory(law: Callable[[int, Array, Array], Array], first: Array) -> Policy:
    """`law` also gets the controls before, and `first` in step 0."""
    previous = first

    def policy(index: int, states: Array) -> Array:
        nonlocal previous
        previous = law(index, states, previous if index else first)
        return previous

    return policy


def feedback(controller: Any, times: Array | None = None) -> Policy:
    """A `Controller`, or any function of the state, as a policy.

    One that depends on the time gets the `times` of the steps, by default those of its own problem. One that
    depends on the previous control serves one batch of runs at a time.
    """
    is_timed = getattr(controller, "is_timed", False)

    def time_at(index: int) -> float | None:
        if not is_timed:
            return None
        return index * controller.ending.step if times is None else times[index]

    if getattr(controller, "remembers", False):
        return with_memory(
            lambda index, states, previous: controller(states, previous=previous, time=time_at(index)),
            controller.first_control,
        )
    if is_timed:
        return lambda index, states: controller(states, time=time_at(index))
    return lambda _, states: controller(states)
