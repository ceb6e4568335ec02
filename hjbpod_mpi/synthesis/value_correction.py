"""Make a law's value say what its closed loops pay, where it does not."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.stages.value_correction import ValueCorrection, matern_kernel
from ..optimisation.gap import gap
from ..optimisation.training import Training
from ..runtime.collective import dealt_out
from ..simulation.rollouts import roll_out
from .closed_loops import on_surrogate
from .design import Design
from .fitted.examples import fitting_basis
from .spreading import farthest_first
from .task import Task

_NOTE = "`value` is corrected by the closed loops' costs, since the law's own was up to {:.0%} off."


@dataclass(frozen=True)
class ValueCorrectionOptions:
    """When a law's value is corrected, and from which closed loops.

    Attributes:
        own_error: from the initial state, up to which the law's own value stays. The correction slows each call of it.
        worst_error: the same from any training start.
        new_starts: of the closed loops that the correction is fitted to.
        entries: the most numbers in those starts, which bounds their memory.
        at_rest: the share of the cost that is still to come, above which a run goes on beyond the horizon.
        landmarks: states at which the correction is interpolated. Its fit takes time as their cube.
        candidates: from which they are chosen.
        most_modes: in which distances between states are measured. In more, all landmarks would be equally far.
        floor: of the median cost. Smaller values are corrected less, since their ratios are mostly noise.
        largest_factor: by which the value is corrected, either way.
        smoothing: keeps the interpolation well conditioned.
    """

    own_error: float = 0.02
    worst_error: float = 0.07
    new_starts: int = 150
    entries: float = 5e6
    at_rest: float = 1e-4
    landmarks: int = 700
    candidates: int = 10_000
    most_modes: int = 12
    floor: float = 0.01
    largest_factor: float = 1e3
    smoothing: float = 1e-4


def _errors(controller: Controller, starts: Array, realised: Array) -> Array:
    """Relative to the larger of the two, so that a value twice too high is as wrong as one twice too low."""
    gaps = gap(controller.value(starts), realised)
    with np.errstate(invalid="ignore"):
        return np.abs(gaps) / (1 + gaps.clip(0))


def _observed(task: Task, training: Training, controller: Controller, points: Array) -> tuple[Array, Array, int]:
    """States of the surrogate, what the law pays from each for all time, and how many of them are the starts."""
    options = ValueCorrectionOptions()
    surrogate = training.surrogate
    times = task.problem.times
    discount = task.problem.discount
    policy, value = on_surrogate(training, controller)

    def final(columns: Array) -> Array:
        return value(0, columns.T)

    plant = surrogate.plant
    counted = int(np.sum(discount * times[:-1] < 5))
    stride = 1 + counted * len(points) // options.candidates

    def work(some: Array) -> tuple[Array, Array, Array]:
        runs = roll_out(plant, policy, points[some], final)
        # The end is priced by the law's own value, which is in doubt; so where that counts, the run goes on.
        ends = value(0, runs.states[-1])
        moving = np.flatnonzero(np.abs(ends) > options.at_rest * runs.costs)
        onward = roll_out(plant, policy, runs.states[-1, moving], final).costs
        runs.costs[moving] += np.exp(-discount * times[-1]) * (onward - ends[moving])
        numbers, runs = some[runs.costs < np.inf], runs[runs.costs < np.inf]
        later = np.arange(counted)[:, None] % stride == numbers % stride  # each run gives other steps
        steps, chosen = np.nonzero(later | (np.arange(counted) == 0)[:, None])
        realised = runs.costs_to_go[steps, chosen] * np.exp(discount * times[steps])
        return steps * len(points) + numbers[chosen], runs.states[steps, chosen], realised

    places, states, realised = map(np.concatenate, zip(*dealt_out(task.comm, work, len(points))[0], strict=True))
    order = np.argsort(places)
    return states[order], realised[order], int(np.sum(places < len(points)))


def _value_correction(task: Task, training: Training, controller: Controller, starts: Array) -> ValueCorrection | None:
    """A Gaussian process through the logarithm of paid over predicted; `starts` are the surrogate's."""
    options = ValueCorrectionOptions()
    surrogate, local = training.surrogate, training.local
    states, realised, count = _observed(task, training, controller, starts)
    if not count or not np.any(states != surrogate.problem.target):
        return None
    form = np.eye(states.shape[1]) if local is None else local.value.form
    basis = fitting_basis(states, form, surrogate.problem, task.comm, options.most_modes)
    points = basis.coordinates.T
    radius = np.median(np.linalg.norm(points[:count], axis=1)) or 1.0
    chosen = np.unique([*range(count), *farthest_first(points, options.landmarks - count)])
    predicted = on_surrogate(training, controller).value(0, states[chosen])
    floor = options.floor * np.median(np.abs(realised[:count]))
    with np.errstate(invalid="ignore"):
        factors = 1 + (realised[chosen] - predicted) / np.maximum(np.abs(predicted), floor + 1e-300)
    factors = np.nan_to_num(factors, nan=1.0)  # no factor mends an infinite value
    landmarks = np.vstack([np.zeros(points.shape[1]), points[chosen] / radius])
    exponents = np.append(0, np.log(np.clip(factors, 1 / options.largest_factor, options.largest_factor)))
    smoothing = np.full(len(landmarks), options.smoothing)
    smoothing[:2] *= options.smoothing  # the centre and the problem's own start are met exactly
    weights = np.linalg.solve(matern_kernel(landmarks, landmarks) + np.diag(smoothing), exponents)
    projector, *fitted = task.comm.bcast((basis.projector / radius, landmarks, weights))
    return ValueCorrection(projector @ surrogate.basis.projector, surrogate.basis.lift(basis.centre), *fitted)


def with_corrected_value(task: Task, training: Training, design: Design) -> Design:
    """The Riccati value ignores bounds and nonlinear terms, and interpolation makes a table's too high."""
    options = ValueCorrectionOptions()
    problem = task.problem
    controller = design.controller
    local = training.local
    finite = design.training_costs < np.inf
    constant = local.constant if local and local.constant < np.inf else 0.0
    starts = training.initial_conditions.starts[finite]
    realised = design.training_costs[finite] + np.exp(-problem.discount * problem.times[-1]) * constant
    if not finite[0] or not np.isfinite(errors := task.comm.bcast(_errors(controller, starts, realised))).all():
        return design
    if errors[0] <= options.own_error and errors.max() <= options.worst_error:
        return design
    project = training.surrogate.project
    random = np.random.default_rng([task.settings.seed, 14])
    drawn = training.initial_conditions.drawn_as(
        project, random, int(min(options.new_starts, options.entries / problem.model.size))
    )
    value_correction = _value_correction(
        task, training, controller, np.vstack([project(starts[: options.new_starts]), drawn])
    )
    corrected = controller if value_correction is None else controller.with_stages(value_correction)
    if not task.comm.bcast(_errors(corrected, starts, realised).mean() < errors.mean()):
        return design
    return replace(design, controller=corrected, notes=(*design.notes, _NOTE.format(errors.max())))
