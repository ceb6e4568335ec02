"""The one loop over time. Every closed or open loop, of one run or of many, is taken here."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..plants.native import NativeStep
from ..plants.stepping import Stepper, equal_steps
from ..problem.periods import NO_TURNS
from ..problem.problem import Problem
from ..runtime.stopping import stop_if_due
from . import kernels
from .policies import Affine, OpenLoop, Policy

_BLOW_UP = 1e12  # times the problem's own sizes, from which a run is lost


class Stretch(NamedTuple):
    """Some steps from number `first` on. `costs` are discounted from each step's own start.

    In the last of them the runs that `failed`, if any did, blew up or gave NaN. They go on from the target.
    """

    first: int
    controls: Array
    next_states: Array
    costs: Array
    failed: Array | None = None


def _blow_up_limit(*sizes: Array | float) -> float:
    """A run has blown up once an entry is so large beside these: its start, and where it is pushed or meant to go."""
    return _BLOW_UP * max(1.0, *(float(np.abs(size).max()) for size in sizes))


class _NativeLoop:
    """Takes steps in compiled code, for as long as all runs stay within the limit."""

    def __init__(self, problem: Problem, law: Policy, starts: Array) -> None:
        steps = len(problem.times) - 1
        runs = len(np.atleast_2d(starts))
        turns = problem.turns or NO_TURNS
        self._law = law.as_affine(problem.model.size) if isinstance(law, OpenLoop) else law
        self._wrapping = [np.ascontiguousarray(array) for array in (turns.counters, turns.shifts, problem.target)]
        self._runs = slice(None) if starts.ndim > 1 else 0
        self._states = np.empty((steps + 1, runs, problem.model.size))
        self._controls = np.empty((steps, runs, problem.model.inputs))
        self._costs = np.empty((steps, runs))

    def take(self, native: NativeStep, first: int, stop: int, states: Array, limit: float) -> tuple[Stretch, Array]:
        """And the controls of the step that was beyond it, if it ended before `stop`."""
        law = self._law
        runs = self._runs
        index = first
        arguments = *native.addresses, *self._wrapping, limit, self._states, self._controls, self._costs
        self._states[first] = states
        if isinstance(law, Affine):
            index = kernels.steps_under_affine_law(first, stop, *law.arrays(), *arguments)
        else:
            while index < stop:
                self._controls[index] = law(index, self._states[index, runs])
                if not kernels.step(index, *arguments):
                    break
                index += 1
        native.raise_if_failed()
        parts = (array[first:index, runs] for array in (self._controls, self._states[1:], self._costs))
        return Stretch(first, *parts), self._controls[min(index, stop - 1), runs]


def march(
    problem: Problem, stepper: Stepper, law: Policy, starts: Array, random: np.random.Generator | None = None
) -> Iterator[Stretch]:
    """From one start, or from each row; with `random`, under the problem's noise. It ends once all runs have failed.

    Only a plant with native steps is ever held for more than one step.
    """
    states = problem.wrapped(starts)
    lost = np.zeros(starts.shape[:-1], bool)
    loop = None
    limit = _blow_up_limit(starts, problem.target) if starts.ndim > 1 else np.inf  # a lone run's first move counts too
    for index, stop, step in equal_steps(problem.times):
        while index < stop:
            stop_if_due()
            if limit < np.inf and random is None and (native := stepper.native(step)):
                loop = loop or _NativeLoop(problem, law, starts)
                stretch, controls = loop.take(native, index, stop, states, limit)
                if len(stretch.costs):
                    yield stretch
                    index = index + len(stretch.costs)
                    states = stretch.next_states[-1]
                if index == stop:
                    break
            else:
                if random is not None:
                    states = states * (1 + random.uniform(-problem.noise, problem.noise, states.shape))
                controls = law(index, states)
            held = controls if controls.ndim == states.ndim else np.tile(controls, (len(states), 1))
            next_states, costs = stepper.advance(states if states.ndim == 1 else states.T, held.T, step)
            states = problem.wrapped(next_states if states.ndim == 1 else next_states.T)
            size = float(np.abs(next_states).max())
            failed = None if size < limit else ~(np.abs(next_states).max(axis=0) < limit)
            reached = states if failed is None else next_states.T
            yield Stretch(index, held[None], reached[None], np.array([costs]), failed)
            if failed is not None:
                states = np.where(failed[..., None], problem.target, states)
                lost = lost | failed
                if lost.all():
                    return
            elif limit == np.inf and size:
                limit = _blow_up_limit(starts, size)
            index += 1
