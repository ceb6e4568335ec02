"""The step of iterative LQR: how to change the controls of some runs, and what that promises."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._types import Array
from ..plants.stepping import FurtherCurvature, as_columns, chunks_of, equal_steps
from ..problem.quadratic import Quadratic
from ..reduction.surrogate import Surrogate
from ..runtime.histories import release
from ..simulation.plant import Plant
from ..simulation.rollouts import Rollouts
from . import kernels

# Some steps, their length, the derivatives of next state and cost, and any curvature along the runs
Chunk = tuple[slice, float, Array, Array, FurtherCurvature]
Curvature = Callable[[float], tuple[Array, Array]]  # `Stepper.curvature`


class Direction(NamedTuple):
    """Indexed by step and run. `gains` turn a deviation from a run into the best further change of control.

    `models` give the slope of the least cost to go in the control, near the run. Each acts on the changes of (state,
    control) and on 1, and is discounted from its own step. They have no entries unless they were asked for.
    """

    changes: Array
    gains: Array
    models: Array
    promised: Array

    def of(self, runs: Array) -> "Direction":
        return Direction(self.changes[:, runs], self.gains[:, runs], self.models[:, runs], self.promised[runs])

    def put(self, runs: Array | slice, other: "Direction") -> None:
        self.changes[:, runs], self.gains[:, runs], self.models[:, runs], self.promised[runs] = other


def empty_direction(controls: Array, size: int, with_models: bool) -> Direction:
    gains = np.zeros((*controls.shape, size))
    models = np.zeros((*controls.shape, size + controls.shape[2] + 1 if with_models else 0))
    return Direction(np.zeros(controls.shape), gains, models, np.zeros(controls.shape[1]))


def linearised_chunks(plant: Plant, states: Array, controls: Array) -> Iterator[Chunk]:
    """From the last step to the first."""
    count, size = states.shape[1:]
    inputs = controls.shape[2]
    stretches = equal_steps(plant.problem.times)
    parts = [(part, step) for first, stop, step in stretches for part in chunks_of(states, controls, first, stop)]
    for part, step in reversed(parts):
        starts, held, ends = as_columns(states, controls, part)
        jacobians, slopes = plant.stepper.linearise(starts, held, ends, step)
        bends = plant.stepper.curvature_along(starts, held, ends)
        jacobians = jacobians.reshape(-1, count if len(jacobians) > 1 else 1, size, size + inputs)
        yield part, step, np.ascontiguousarray(jacobians), slopes.reshape(-1, count, size + inputs), bends


def barriers(plant: Plant, runs: Rollouts, part: slice, weights: Array) -> FurtherCurvature:
    """The curvature that keeps some steps of each run away from the constraints, by that run's weight."""
    if not weights.any():
        return FurtherCurvature()
    starts, held, ends = as_columns(runs.states, runs.controls, part)
    return plant.stepper.barriers_along(starts, held, ends, np.tile(weights, part.stop - part.start))


def with_curvature(chunk: Chunk, more: FurtherCurvature) -> Chunk:
    """The same steps, with that added."""
    return *chunk[:4], chunk[4].plus(more)


def _for_each_step(usual: Array, further: Array | None, runs: int) -> Array:
    """A curvature by step and run; one for all, if nothing is added to the `usual`."""
    if further is None:
        return np.ascontiguousarray(usual[None, None])
    return (usual + further).reshape(-1, runs, *usual.shape)


def backward_pass(
    plant: Plant,
    curvature: Curvature,
    chunks: Iterable[Chunk],
    controls: Array,
    dampings: Array,
    ends: tuple[Array, Array],
    with_models: bool = False,
) -> Direction:
    """`ends` are the Hessian of the final cost, and its gradient for each run."""
    problem = plant.problem
    count = controls.shape[1]
    lows, highs = (np.ascontiguousarray(bound - controls) for bound in (problem.controls.lower, problem.controls.upper))
    found = empty_direction(controls, problem.model.size, with_models)
    forms = np.tile(ends[0], (count, 1, 1))
    costates = np.array(ends[1], order="C")
    for part, step, jacobians, slopes, bends in chunks:
        curvatures = (_for_each_step(usual, more, count) for usual, more in zip(curvature(step), bends, strict=True))
        kernels.backward(
            jacobians, np.ascontiguousarray(slopes), *curvatures, np.exp(-problem.discount * step), lows[part],
            highs[part], dampings, forms, costates, found.promised, found.changes[part], found.gains[part],
            found.models[part],
        )  # fmt: skip
    return found


def final_model(plant: Plant, last: Array, estimate: Quadratic | None) -> tuple[Array, Array]:
    """The Hessian and each run's gradient of what follows the horizon: by the `estimate`, or the terminal cost."""
    terminal = estimate or plant.problem.terminal_cost
    if terminal is None:
        return np.zeros((last.shape[1],) * 2), np.zeros(last.shape)
    return 2 * terminal.form, terminal.gradients(last.T).T


def fill_costates(plant: Plant, gains: Array, chunk: Chunk, costates: Array) -> None:
    """The slopes of the cost to go at the chunk's steps, from the one after them, where runs follow their `gains`."""
    part, step, jacobians, slopes, _ = chunk
    size = costates.shape[2]
    discount = np.exp(-plant.problem.discount * step)
    for k in reversed(range(part.start, part.stop)):
        jacobian = jacobians[min(k - part.start, len(jacobians) - 1)]
        total = slopes[k - part.start] + discount * (costates[k + 1, :, None] @ jacobian)[:, 0]
        costates[k] = total[:, :size] + (total[:, None, size:] @ gains[k])[:, 0]


def preconditioned_direction(
    plant: Plant, surrogate: Surrogate, runs: Rollouts, dampings: Array, terminal: Quadratic | None
) -> Direction:
    """For a plant of any size: the curvature is the surrogate's, but the gradient, and so the optimum, is the plant's.

    `terminal` and the gains are in the surrogate's coordinates.
    """
    problem, basis = plant.problem, surrogate.basis
    points = surrogate.project(runs.states)
    discounts = np.exp(-problem.discount * np.diff(problem.times)).tolist()
    ends = final_model(surrogate.plant, points[-1], terminal)
    chunks = list(linearised_chunks(surrogate.plant, points, runs.controls))
    curvature = lru_cache(2)(surrogate.plant.stepper.curvature)
    gains = backward_pass(surrogate.plant, curvature, chunks, runs.controls, dampings, ends).gains
    totals = np.empty_like(runs.controls)
    adjoint = plant.stepper.adjoint
    steps = np.diff(problem.times).tolist()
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
    return backward_pass(surrogate.plant, curvature, exact, runs.controls, dampings, (ends[0], np.zeros_like(ends[1])))


def value_expansions(plant: Plant, runs: Rollouts, gains: Array) -> tuple[Array, Array]:
    """Along finite runs that are followed by their `gains`: the slope of the cost to go in the state at each time
    and run; and half its Gauss-Newton Hessian at each time, as a mean over the runs."""
    count, size = runs.states.shape[1:]
    hessian, last_slopes = final_model(plant, runs.states[-1], None)
    slopes = np.empty(runs.states.shape)
    forms = np.empty((len(runs.states), size, size))
    slopes[-1], forms[-1] = last_slopes, hessian / 2
    identities = np.broadcast_to(np.eye(size), (count, size, size))
    for chunk in linearised_chunks(plant, runs.states, runs.controls):
        fill_costates(plant, gains, chunk, slopes)
        part, step, jacobians, _, _ = chunk
        at_start, at_end = plant.stepper.curvature(step)
        discount = np.exp(-plant.problem.discount * step)
        for k in reversed(range(part.start, part.stop)):
            feedback = np.concatenate([identities, gains[k]], axis=1)  # a deviation -> those of state and control
            closed = jacobians[min(k - part.start, len(jacobians) - 1)] @ feedback
            later = closed.swapaxes(1, 2) @ (discount * hessian + at_end) @ closed
            hessian = feedback.swapaxes(1, 2) @ at_start @ feedback + later
            # A run that presses against a constraint has a Hessian so large that it would rule a plain mean.
            weights = 1 / (np.trace(hessian, axis1=1, axis2=2).clip(0) + 1e-300)
            forms[k] = np.tensordot(weights / weights.sum(), hessian, 1) / 2
    return slopes, forms
