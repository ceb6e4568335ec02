"""The Gauss-Newton step of iterative LQR: how to change the controls of some runs, and what that promises."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..plants.stepping import equal_steps
from ..problem.quadratic import Quadratic
from ..reduction.surrogate import Surrogate
from ..runtime.histories import release
from ..runtime.rows import blocks
from ..simulation.plant import Plant
from ..simulation.rollouts import Rollouts
from . import kernels

_ENTRIES_A_CHUNK = 200_000  # of the Jacobians, which then stay in cache

# Some steps, their length, the derivatives of next state and cost, and any curvature along the runs
_Chunk = tuple[slice, float, Array, Array, Array | None]


class Direction(NamedTuple):
    """Indexed by step and run. `gains` turn a deviation from a run into the best further change of control.

    `models` give the slope of the least cost to go in the control, near the run. Each acts on the changes of (state,
    control) and on 1, and is discounted from its own step. They have no entries unless they were asked for.
    """

    changes: Array
    gains: Array
    models: Array
    promised: Array

    def put(self, runs: Array | slice, other: "Direction") -> None:
        self.changes[:, runs], self.gains[:, runs], self.models[:, runs], self.promised[runs] = other


def empty_direction(controls: Array, size: int, with_models: bool) -> Direction:
    gains, models = (
        np.zeros((*controls.shape, width)) for width in (size, (size + controls.shape[2] + 1) * with_models)
    )
    return Direction(np.zeros(controls.shape), gains, models, np.zeros(controls.shape[1]))


def _linearised(plant: Plant, states: Array, controls: Array) -> Iterator[_Chunk]:
    """From the last step to the first."""
    (count, size), inputs = states.shape[1:], controls.shape[2]
    length = 1 + _ENTRIES_A_CHUNK // (count * size * (size + inputs))
    parts = [
        (part, step) for first, stop, step in equal_steps(plant.problem.times) for part in blocks(first, stop, length)
    ]
    for part, step in reversed(parts):
        starts, held, ends = (
            array[part].reshape(-1, array.shape[2]).T for array in (states[:-1], controls, states[1:])
        )
        (jacobians, slopes), bends = (
            plant.stepper.linearise(starts, held, ends, step),
            plant.stepper.curvature_along(ends),
        )
        jacobians = jacobians.reshape(-1, count if len(jacobians) > 1 else 1, size, size + inputs)
        yield part, step, np.ascontiguousarray(jacobians), slopes.reshape(-1, count, size + inputs), bends


def _backward(
    plant: Plant,
    curvature: Callable[[float], tuple[Array, Array]],
    chunks: Iterator[_Chunk],
    controls: Array,
    dampings: Array,
    ends: tuple[Array, Array],
    with_models: bool = False,
) -> Direction:
    """`ends` are the Hessian of the final cost, and its gradient for each run."""
    problem, count = plant.problem, controls.shape[1]
    lows, highs = (np.ascontiguousarray(bound - controls) for bound in (problem.controls.lower, problem.controls.upper))
    found = empty_direction(controls, problem.model.size, with_models)
    forms, costates = np.tile(ends[0], (count, 1, 1)), np.array(ends[1], order="C")
    for part, step, jacobians, slopes, bends in chunks:
        at_start, at_end = curvature(step)
        at_end = at_end[None, None] if bends is None else (at_end + bends).reshape(-1, count, *at_end.shape)
        curvatures = map(np.ascontiguousarray, (at_start, at_end))
        kernels.backward(
            jacobians, np.ascontiguousarray(slopes), *curvatures, np.exp(-problem.discount * step), lows[part],
            highs[part], dampings, forms, costates, found.promised, found.changes[part], found.gains[part],
            found.models[part],
        )  # fmt: skip
    return found


def _final_model(last: Array, terminal: Quadratic | None) -> tuple[Array, Array]:
    if terminal is None:
        return np.zeros((last.shape[1],) * 2), np.zeros(last.shape)
    return 2 * terminal.form, terminal.gradients(last.T).T


def update_directions(
    plant: Plant, runs: Rollouts, chosen: Array, dampings: Array, terminal: Quadratic | None, found: Direction
) -> None:
    """Those of the `chosen` runs, in place. For a plant that is small enough for dense Jacobians."""
    curvature, width = lru_cache(2)(plant.stepper.curvature), runs.states.shape[2] + runs.controls.shape[2]
    for part in blocks(0, len(chosen), 1 + _ENTRIES_A_CHUNK // (runs.states[:, 0].size * width)):
        some = runs[numbers := chosen[part]]
        chunks, ends = _linearised(plant, some.states, some.controls), _final_model(some.states[-1], terminal)
        aimed = _backward(plant, curvature, chunks, some.controls, dampings[numbers], ends, bool(found.models.size))
        found.put(numbers, aimed)


def preconditioned_direction(
    plant: Plant, surrogate: Surrogate, runs: Rollouts, dampings: Array, terminal: Quadratic | None
) -> Direction:
    """For a plant of any size: the curvature is the surrogate's, but the gradient, and so the optimum, is the plant's.

    `terminal` and the gains are in the surrogate's coordinates.
    """
    problem, basis = plant.problem, surrogate.basis
    points, discounts = surrogate.project(runs.states), np.exp(-problem.discount * np.diff(problem.times)).tolist()
    ends = _final_model(points[-1], terminal)
    chunks, curvature = (
        list(_linearised(surrogate.plant, points, runs.controls)),
        lru_cache(2)(surrogate.plant.stepper.curvature),
    )
    gains = _backward(surrogate.plant, curvature, iter(chunks), runs.controls, dampings, ends).gains
    totals, adjoint, steps = np.empty_like(runs.controls), plant.stepper.adjoint, np.diff(problem.times).tolist()
    for run, costate in enumerate(ends[1] @ basis.projector):
        states, controls = runs.states[:, run], runs.controls[:, run]
        for k in reversed(range(len(discounts))):
            costate, totals[k, run] = adjoint(
                discounts[k] * costate, 1.0, states[k], controls[k], states[k + 1], steps[k]
            )
            release(runs.states)
            costate = costate + (totals[k, run] @ gains[k, run]) @ basis.projector  # feedback keeps the adjoint stable
    slopes = np.concatenate([-np.einsum("kru,krux->krx", totals, gains), totals], axis=2)
    exact = ((part, step, jacobians, slopes[part], bends) for part, step, jacobians, _, bends in chunks)
    return _backward(surrogate.plant, curvature, exact, runs.controls, dampings, (ends[0], np.zeros_like(ends[1])))
