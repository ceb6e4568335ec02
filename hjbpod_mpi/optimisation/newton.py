"""Newton's step for a small problem with an end, whose costate does not vanish as it does near an equilibrium."""

import numpy as np

from .._types import Array
from ..plants.stepping import FurtherCurvature
from ..problem.functions import symmetric_estimate
from ..problem.problem import Problem
from ..simulation.plant import Plant
from ..simulation.rollouts import Rollouts
from .directions import (
    Chunk,
    Curvature,
    Direction,
    backward_pass,
    barriers,
    fill_costates,
    linearised_chunks,
    with_curvature,
)

_NEWTON_UP_TO = 12  # states and controls; second derivatives take a linearisation for each
_INCREMENT = 1e-5  # of a state's range along its run, for those derivatives
_EXACT_SHARES = (1.0, 0.9, 0.6)  # of those derivatives in a step's model, in the order in which they are tried
_TRUSTED_DAMPING = 1e-3  # with more, a step has just failed, and the convex model is taken


def takes_newton_steps(problem: Problem) -> bool:
    """A regulation's runs near an equilibrium, where the Gauss-Newton step is Newton's already."""
    model = problem.model
    return problem.terminal_cost is not None and not model.is_linear and model.size + model.inputs <= _NEWTON_UP_TO


def _second_derivatives(plant: Plant, runs: Rollouts, chunk: Chunk, costates: Array) -> tuple[Array, Array]:
    """In (state, control), by step and run: those of the next state along its costate, and those of the step's cost."""
    part, step, jacobians, slopes, _ = chunk
    size = runs.states.shape[2]
    points = np.concatenate([runs.states[:-1], runs.controls], axis=2)
    width = points.shape[2]
    increments = _INCREMENT * (np.ptp(points, axis=0) + _INCREMENT)
    increments[:, size:] = _INCREMENT * plant.problem.control_scales
    later = np.exp(-plant.problem.discount * step) * costates[1:][part, :, None]
    of_the_state = np.empty((*slopes.shape, width))
    of_the_cost = np.empty_like(of_the_state)
    for entry in range(width):
        increment = increments[:, entry, None]
        moved = (points[part] + increment * np.eye(width)[entry]).reshape(-1, width).T
        ends = (runs.states[1:][part] + increment * jacobians[..., entry]).reshape(-1, size).T
        moved_jacobians, moved_slopes = plant.stepper.linearise(moved[:size], moved[size:], ends, step)
        change = moved_jacobians.reshape(jacobians.shape) - jacobians
        of_the_state[:, :, entry] = (later @ change)[:, :, 0] / increment
        of_the_cost[:, :, entry] = (moved_slopes.reshape(slopes.shape) - slopes) / increment
    return symmetric_estimate(of_the_state), symmetric_estimate(of_the_cost)


def _has_minima(found: Direction, size: int) -> Array:
    """For each run: whether the model of each step is convex in the inputs that it moves."""
    moves = (found.changes != 0) | found.gains.any(axis=3)
    inputs = moves.shape[2]
    curvatures = np.where(moves[..., None] & moves[..., None, :], found.models[..., size:-1], np.eye(inputs))
    curvatures = np.nan_to_num(curvatures, nan=-1, posinf=-1, neginf=-1)
    return np.all(np.linalg.eigvalsh(curvatures)[..., 0] > 0, axis=0) & np.isfinite(found.promised)


def newton_direction(
    plant: Plant,
    curvature: Curvature,
    runs: Rollouts,
    gains: Array,
    dampings: Array,
    barrier_weights: Array,
    ends: tuple[Array, Array],
) -> Direction:
    """With as much of the exact second derivatives as leaves each step a minimum. The rest is a convex model.

    That is Gauss and Newton's, with the convex part of the costate times the step's Hessian in the state: all the
    curvature that there is under a linear cost, such as the yield of a batch.
    """
    steps, count, inputs = runs.controls.shape
    size = runs.states.shape[2]
    chunks = list(linearised_chunks(plant, runs.states, runs.controls))
    costates = np.empty(runs.states.shape)
    costates[-1] = ends[1]
    of_the_state = np.zeros((steps + 1, count, size + inputs, size + inputs))
    exact = np.zeros_like(of_the_state)
    for chunk in chunks:
        fill_costates(plant, gains, chunk, costates)
        of_the_state[chunk[0]], of_the_cost = _second_derivatives(plant, runs, chunk, costates)
        exact[chunk[0]] = of_the_state[chunk[0]] + of_the_cost
    weights, axes = np.linalg.eigh(of_the_state[1:, :, :size, :size])  # one step's start is the end of the step before
    convex = (axes * weights.clip(0)[..., None, :]) @ axes.swapaxes(2, 3)
    of_barriers = [barriers(plant, runs, chunk[0], barrier_weights) for chunk in chunks]

    def blended(chunk: Chunk, share: float) -> Chunk:
        part, step, jacobians, slopes, bends = chunk
        usual_start, usual_end = curvature(step)
        at_start = share * (exact[part].reshape(-1, *usual_start.shape) - usual_start)
        at_start += (1 - share) * (0 if bends.at_start is None else bends.at_start)
        at_end = convex[part].reshape(-1, size, size) + (0 if bends.at_end is None else bends.at_end)
        return part, step, jacobians, slopes, FurtherCurvature(at_start, (1 - share) * at_end - share * usual_end)

    def direction(share: float) -> Direction:
        models = (with_curvature(blended(chunk, share), more) for chunk, more in zip(chunks, of_barriers, strict=True))
        return backward_pass(plant, curvature, models, runs.controls, dampings, ends, with_models=True)

    found = direction(0.0)
    is_open = dampings < _TRUSTED_DAMPING
    for share in _EXACT_SHARES:
        if is_open.any():
            tried = direction(share)
            taken = is_open & _has_minima(tried, size)
            found.put(taken, tried.of(taken))
            is_open &= ~taken
    return found
