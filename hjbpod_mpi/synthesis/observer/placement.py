"""Where to put point sensors."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...optimisation.training import Training
from ...runtime.collective import dealt_out
from ...runtime.rows import blocks
from ..task import Task
from .design import prior_from_the_starts


@dataclass(frozen=True)
class PlacementOptions:
    """The Kalman filter by which a place is judged, and how many places are.

    Attributes:
        candidate_work: the number of candidate places, times the states cubed; that is a step's work for all of them.
        fewest_candidates: however large the model is.
        most_candidates: however small it is. Neighbouring places read nearly the same.
        most_steps: of the filter. A longer horizon is taken in strides.
        usual_noise: of the states' usual size, unless the problem has sensors that state theirs.
        process_noise: of the prior covariance, over the time in which the cost counts; so that late readings matter
            too.
        state_share: the weight of errors that the control does not feel at once, but may later.
    """

    candidate_work: float = 1.5e7
    fewest_candidates: int = 24
    most_candidates: int = 300
    most_steps: int = 60
    usual_noise: float = 0.01
    process_noise: float = 1e-2
    state_share: float = 0.01


class Placement(NamedTuple):
    """`entries` of the state in the order chosen, and the cost of the estimation error after each, over the first's."""

    entries: list[int]
    errors: list[float]
    noise: float


def _error_costs(
    dynamics: Array, prior: Array, process_covariance: Array, weights: Array, rows: Array, variance: float
) -> Array:
    """Of the Kalman filter for each stack of sensor rows, summed over steps that have a matrix of `weights` each."""
    covariances = np.tile(prior, (len(rows), 1, 1))
    total = np.zeros(len(rows))
    with np.errstate(all="ignore"):
        for weight in weights:
            for row in rows.transpose(1, 0, 2):
                spread = np.einsum("cij,cj->ci", covariances, row)
                spread /= np.sqrt(np.einsum("ci,ci->c", spread, row).clip(0) + variance)[:, None]
                covariances -= spread[:, :, None] * spread[:, None, :]
            total += np.einsum("cij,ij->c", covariances, weight)
            covariances = dynamics @ covariances @ dynamics.T + process_covariance
    return np.where(total >= 0, total, np.inf)


def place_sensors(task: Task, training: Training, count: int) -> Placement:
    """One after another, each where it most lowers the error of the Riccati control, for the linearised surrogate."""
    options = PlacementOptions()
    problem = task.problem
    model = training.surrogate
    local = training.local
    modes = model.basis.modes
    size = model.problem.model.size
    step = problem.typical_step
    prior = prior_from_the_starts(task, training.initial_conditions, model)[1]
    steps = min(problem.times[-1], 3 * problem.duration) / step
    stride = int(np.ceil(steps / options.most_steps))
    dynamics = np.linalg.matrix_power(model.plant.stepper.local_model(step).dynamics[:, :size], stride)
    parts = [np.eye(size)] if local is None else [local.gain.T @ local.gain, local.value.form]
    weight = sum(
        share * part / (np.sum(part * prior) or 1.0)
        for share, part in zip((1, options.state_share), parts, strict=False)
    )
    weights = np.exp(-problem.discount * step * stride * np.arange(np.ceil(steps / stride)))[:, None, None] * weight
    affordable = int(np.clip(options.candidate_work / size**3, options.fewest_candidates, options.most_candidates))
    candidates = np.sort(np.random.default_rng(0).permutation(len(modes))[: max(affordable, count)])
    usual = np.sqrt(np.mean(np.einsum("ij,jk,ik->i", modes[candidates], prior, modes[candidates], optimize=True)))
    noise = float(problem.sensors.noise.max() if problem.sensors else 0) or options.usual_noise * usual
    process_covariance = options.process_noise * stride * step / problem.duration * prior
    entries: list[int] = []
    errors: list[float] = []

    def costs_of(some: Array) -> Array:
        rows = modes[np.column_stack([np.tile(entries, (len(some), 1)), candidates[some]]).astype(int)]
        pieces = blocks(0, len(some), 16)
        costs_of_rows = partial(_error_costs, dynamics, prior, process_covariance, weights)
        return np.concatenate([[], *(costs_of_rows(rows[piece], noise**2 / stride) for piece in pieces)])

    for _ in range(count):
        found, order = dealt_out(task.comm, costs_of, len(candidates))
        costs = np.concatenate(found)[order]
        entries.append(int(candidates[costs.argmin()]))
        errors.append(float(costs.min()))
        candidates = np.delete(candidates, costs.argmin())
        task.progress.update(f"placed {len(entries)} of {count} sensors", len(entries) / count)
    return Placement(entries, [error / (errors[0] or 1.0) for error in errors], noise)
