"""The Gauss-Newton step of iterative LQR: how to change the controls of some runs, and what that promises."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..plants.stepping import equal_steps
from ..problem.arrays import without_rounding
from ..problem.quadratic import Quadratic
from ..reduction.surrogate import Surrogate
from ..runtime.histories import release
from ..runtime.rows import blocks
from ..simulation.bundle import Bundle
from ..simulation.plant import Plant
from . import kernels

_ENTRIES_A_CHUNK = 300_000  # of the Jacobians, which then stay in cache

_Chunk = tuple[slice, float, Array, Array]  # some steps, their length, and the derivatives of arrival and cost


class Direction(NamedTuple):
    """Indexed by step and run. `gains` turn a deviation from a run into the best further change of control."""

    changes: Array
    gains: Array
    promised: Array


def _linearised(plant: Plant, states: Array, controls: Array) -> Iterator[_Chunk]:
    """From the last step to the first."""
    (count, size), inputs = states.shape[1:], controls.shape[2]
    length = 1 + _ENTRIES_A_CHUNK // (count * size * (size + inputs))
    parts = [(part, step) for *ends, step in equal_steps(plant.problem.times) for part in blocks(*ends, length)]
    for part, step in reversed(parts):
        columns = (array[part].reshape(-1, array.shape[2]).T for array in (states[:-1], controls, states[1:]))
        motions, slopes = plant.stepper.linearise(next(columns), next(columns), next(columns), step)
        motions = motions.reshape(-1, count if len(motions) > 1 else 1, size, size + inputs)
        yield part, step, np.ascontiguousarray(motions), slopes.reshape(-1, count, size + inputs)


def _backward(
    plant: Plant,
    chunks: Iterator[_Chunk],
    controls: Array,
    dampings: Array,
    ends: tuple[Array, Array],
    models: Array | None = None,
) -> Direction:
    """`ends` are the Hessian of the final cost, and its gradient for each run."""
    problem, count = plant.problem, controls.shape[1]
    lows, highs = (np.ascontiguousarray(bound - controls) for bound in (problem.controls.lower, problem.controls.upper))
    found = Direction(np.empty(controls.shape), np.empty((*controls.shape, problem.model.size)), np.zeros(count))
    forms, costates = np.tile(ends[0], (count, 1, 1)), np.array(ends[1], order="C")
    models = np.empty((len(controls), 0, 0, 0)) if models is None else models
    curvatures: dict[float, list[Array]] = {}
    for part, step, motions, slopes in chunks:
        if (key := without_rounding(step)) not in curvatures:
            curvatures = {key: [np.ascontiguousarray(matrix) for matrix in plant.stepper.curvature(step)]}
        kernels.backward(
            motions, np.ascontiguousarray(slopes), *curvatures[key], np.exp(-problem.discount * step), lows[part],
            highs[part], dampings, forms, costates, found.promised, found.changes[part], found.gains[part],
            models[part],
        )  # fmt: skip
    return found


def _final_model(last: Array, terminal: Quadratic | None) -> tuple[Array, Array]:
    if terminal is None:
        return np.zeros((last.shape[1],) * 2), np.zeros(last.shape)
    return 2 * terminal.form, terminal.gradients(last.T).T


def direction(plant: Plant, runs: Bundle, dampings: Array, terminal: Quadratic | None) -> Direction:
    """For a plant that is small enough for dense Jacobians."""
    ends = _final_model(runs.states[-1], terminal)
    return _backward(plant, _linearised(plant, runs.states, runs.controls), runs.controls, dampings, ends)


def control_models(plant: Plant, runs: Bundle, terminal: Quadratic | None) -> Array:
    """For each step and run, the slope of the least cost to go in the control, near the run.

    It is a matrix that acts on the changes of (state, control) and on 1, and is discounted from its own step.
    """
    models = np.empty((*runs.controls.shape, runs.states.shape[2] + runs.controls.shape[2] + 1))
    chunks, ends = _linearised(plant, runs.states, runs.controls), _final_model(runs.states[-1], terminal)
    with np.errstate(all="ignore"):
        _backward(plant, chunks, runs.controls, np.full(len(runs), 1e-9), ends, models)
    return models


def guided_direction(
    plant: Plant, surrogate: Surrogate, runs: Bundle, dampings: Array, terminal: Quadratic | None
) -> Direction:
    """For a plant of any size: the curvature is the surrogate's, but the gradient, and so the optimum, is the plant's.

    `terminal` and the gains are in the surrogate's coordinates.
    """
    problem, basis = plant.problem, surrogate.basis
    points, discounts = surrogate.project(runs.states), np.exp(-problem.discount * np.diff(problem.times)).tolist()
    ends = _final_model(points[-1], terminal)
    chunks = list(_linearised(surrogate.plant, points, runs.controls))
    gains = _backward(surrogate.plant, iter(chunks), runs.controls, dampings, ends).gains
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
    exact = ((part, step, motions, slopes[part]) for part, step, motions, _ in chunks)
    return _backward(surrogate.plant, exact, runs.controls, dampings, (ends[0], np.zeros_like(ends[1])))
