"""Drafts of the default scheme: basis, axes, box and step from where the controlled system goes."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..analysis.error_terms import balanced_spacing
from ..analysis.riccati import LocalLaw
from ..grids.axes import shape_for_spacing, uniform_grid
from ..hjb.schemes import Quadratic
from ..problem.arrays import dense
from ..problem.cost import FunctionCost
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..reduction.basis import Basis, identity_basis
from ..reduction.galerkin import galerkin
from ..reduction.pod import compute_basis
from ..reduction.snapshots import Snapshots, own_rows, trapezoidal_weights
from ..runtime.rows import owned_rows, sum_over_ranks
from ..simulation.plant import Trajectory
from .draft import Draft, Levers, bounding_box, checked_box, default_draft, graded_grid, node_budget
from .job import Job
from .settings import require_low_dimension
from .training import Training

PADDING = 0.2
_VALUE_EMPHASIS = 100.0  # how much more the costliest direction counts in the POD than a free one
_STEPS_A_TIME_SCALE = 8
_WORK = 5_000_000  # node-control pairs of the largest automatic grid
_MOST_NODES_AN_AXIS = 150


def automatic_budget(problem: Problem, dimension: int, modest: bool = True) -> int:
    """Nodes for a solve of some seconds. Functions are slower than matrices, and slower still one state at a time."""
    slowness = 1.0
    for part in (problem.model, problem.cost):
        if isinstance(part, FunctionModel | FunctionCost):
            function = part._function if isinstance(part, FunctionModel) else part._evaluate
            calls = dimension + 4 if isinstance(part, FunctionModel) else 1
            fast = function.takes_columns(problem.initial_state, problem._rest_control)
            slowness += calls * (problem.model.size / 25 + (0 if fast else 30))
    nodes = _WORK / slowness / max(len(problem.controls.values), 10)
    enough = max(_MOST_NODES_AN_AXIS**dimension, 2000) if modest else np.inf
    return int(min(max(nodes, 4**dimension, 1500), enough))


def value_estimate(problem: Problem, local: LocalLaw | None) -> Quadratic:
    """The Riccati value, or failing that the cost of staying put."""
    if local is not None:
        return Quadratic(local.form, local.slope, local.centre if local.stabilising else problem._target)
    form = problem.cost._hessians(problem._target, problem._rest_control)[0] / 2
    return Quadratic(form * min(1 / problem.discount, problem.times[-1]), np.zeros(len(form)), problem._target)


def restricted(estimate: Quadratic, basis: Basis) -> Quadratic:
    centre = basis.project(estimate.centre)
    slope = estimate.slope + 2 * estimate.form @ (basis.lift(centre) - estimate.centre)
    return Quadratic(basis.modes.T @ estimate.form @ basis.modes, slope @ basis.modes, centre)


@dataclass(frozen=True, eq=False)
class Samples:
    """States of the surrogate, one a column. The basis follows the weights; the box holds all the states."""

    states: Array
    weights: Array
    rates: Array
    rate_weights: Array

    def __add__(self, other: "Samples") -> "Samples":
        return Samples(*(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))


def samples_of(runs: list[Trajectory], job: Job) -> Samples:
    """The first run, from the problem's own start, counts for a third."""
    weights = []
    for index, run in enumerate(runs):
        in_time = np.ones(len(run.times)) if job.settings.weights == "unit" else trapezoidal_weights(run.times)
        if job.settings.weights == "auto":
            in_time = in_time * np.exp(-job.problem.discount * run.times)
        weights.append(in_time / in_time.sum() * (max(1, (len(runs) - 1) / 2) if index == 0 else 1))
    rates = [np.diff(run.states, axis=0).T / np.diff(run.times) for run in runs]
    states = np.hstack([run.states.T for run in runs])
    return Samples(states, np.concatenate(weights), np.hstack(rates), np.concatenate([part[1:] for part in weights]))


@dataclass(frozen=True, eq=False)
class Recipe:
    """What the search varies. `step_share` shortens the natural step."""

    samples: Samples
    modes: int
    budget: int
    levers: Levers
    step_share: float = 1.0


class Drafter:
    def __init__(self, job: Job, training: Training, given: Snapshots | None) -> None:
        self._job, self._outer = job, training.surrogate.basis
        self.small = training.surrogate.problem
        self.estimate = value_estimate(self.small, training.local)
        self.samples = samples_of(training.optima, job)
        self.steps_a_move = self._natural_step()
        # A guide far above the value would leave a concave remainder, whose interpolation rewards jitter.
        predicted = self.estimate(np.array([run.states[0] for run in training.optima]).T)
        self._guided = training.local is not None and bool(
            np.all(predicted <= [1.5 * run.cost for run in training.optima])
        )
        if given is not None:
            local_rows = self._outer.projector[:, own_rows(given, job.comm)]
            states = (
                sum_over_ranks(local_rows @ given.rows, job.comm)
                - (self._outer.projector @ self._outer.centre)[:, None]
            )
            weights = np.ones(states.shape[1]) if given.weights is None else given.weights
            unweighted = replace(
                self.samples, weights=0 * self.samples.weights, rate_weights=0 * self.samples.rate_weights
            )
            self.samples = unweighted + Samples(states, weights / weights.sum(), states[:, :0], weights[:0])

    def _natural_step(self) -> int:
        """A whole number of time steps, short against the time in which the optimal states move their own size."""
        samples, step = self.samples, self.small._typical_step
        size = ((samples.states - self.estimate.centre[:, None]) ** 2).sum(axis=0) @ samples.weights
        speed = (samples.rates**2).sum(axis=0) @ samples.rate_weights
        scale = min(np.sqrt(size / speed) if speed else np.inf, 1 / self.small.discount, self.small.times[-1])
        return max(1, round(scale / _STEPS_A_TIME_SCALE / step))

    def _product(self, levers: Levers) -> Array:
        """The inner product of the POD: the plant's, plus the Riccati form, which says what an error costs."""
        settings, mass, form = self._job.settings, self._job.problem.model.mass, self.estimate.form
        modes = self._outer.modes
        product = modes.T @ (modes if mass is None or settings.product == "euclidean" else mass @ modes)
        largest = np.abs(np.linalg.eigvals(np.linalg.solve(product, form))).max()
        if settings.product == "auto" and levers.value_product and largest > 0:
            values, vectors = np.linalg.eigh(form)
            product = product + _VALUE_EMPHASIS / largest * (vectors * values.clip(0)) @ vectors.T
        return dense(product + product.T) / 2

    def pod(self, recipe: Recipe, modes: int | None, at_most: int | None = None) -> Basis:
        """With `modes` None: as many as the settings' energy asks for, or else as the samples hold."""
        job, centre, samples = self._job, self.small._target, recipe.samples
        columns, weights = samples.states - centre[:, None], samples.weights
        if job.settings.derivatives:
            columns, weights = (
                np.hstack([columns, samples.rates]),
                np.concatenate([weights, samples.rate_weights]),
            )
        snapshots = Snapshots(columns[owned_rows(len(centre), job.comm)], len(centre), weights)
        basis = compute_basis(
            snapshots, job.comm, modes, job.settings.energy or 1 - 1e-14, self._product(recipe.levers), at_most
        )
        return replace(basis, centre=centre, coordinates=basis.coordinates[:, : len(samples.weights)])

    def _basis(self, recipe: Recipe) -> Basis:
        modes = recipe.modes
        if not self._job.settings.reduction:
            return replace(identity_basis(modes), coordinates=recipe.samples.states)
        basis = self.pod(recipe, modes)
        require_low_dimension(modes)
        # Unit modes give `spacing` the meaning that it has in the paper's scheme.
        return basis._scaled(1 / np.linalg.norm(self._outer.modes @ basis.modes, axis=0))

    def budget(self, modes: int) -> int:
        given = node_budget(self._job.settings, modes, len(self.small.controls.values), separable=False)
        return given or automatic_budget(self._job.problem, modes)

    def draft(self, recipe: Recipe) -> Draft:
        job, settings = self._job, self._job.settings
        with job.progress.stage("pod"):
            basis = self._basis(recipe)
            reduced = galerkin(self.small, basis, job.comm)
        estimate = restricted(self.estimate, basis)
        box = bounding_box(np.column_stack([basis.coordinates, estimate.centre]), PADDING)
        box = box if settings.box is None else checked_box(settings.box, recipe.modes)
        spacing = settings.spacing
        if spacing == "balanced":
            spacing = balanced_spacing(job.plant, basis._within(self._outer), settings.seed)
        if spacing is None:
            grid = graded_grid(box, basis.coordinates, recipe.samples.weights, estimate, recipe.budget, recipe.levers)
        else:
            grid = uniform_grid(*box, shape_for_spacing(*box, float(spacing)))
        step = settings.hjb_step or self.small._typical_step * max(1, round(recipe.step_share * self.steps_a_move))
        draft = default_draft(basis, reduced, job.comm.bcast(grid), step, estimate, self._guided, recipe.levers)
        return replace(draft, spacing=None if spacing is None else float(spacing))
