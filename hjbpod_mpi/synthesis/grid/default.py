"""Equations of the default scheme: basis, axes, box and step from where the controlled system goes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._types import Array
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...plants.steppers import make_stepper
from ...problem.arrays import dense
from ...problem.cost import FunctionCost
from ...problem.model import FunctionModel, Model, StepModel
from ...problem.problem import Problem
from ...problem.quadratic import Quadratic
from ...problem.stepped import SteppedModel
from ...problem.traced import MOST_TRACED
from ...reduction.basis import Basis, diagonal_basis
from ...reduction.galerkin import galerkin, interpolated_work
from ...reduction.pod import compute_basis
from ...reduction.snapshots import Snapshots
from ...reduction.stable import own_product
from ...runtime.rows import owned_rows, sandwich
from ...settings import require_low_dimension
from ...simulation.rollouts import Rollouts
from ..task import Task
from .equation import (
    Equation,
    Levers,
    bounding_box,
    checked_box,
    default_equation,
    graded_grid,
    node_budget,
    stated_grid,
    widest_spacing,
)
from .error_terms import balanced_spacing
from .levels import control_count
from .samples import Samples, samples_of

PADDING = 0.2  # of the box round the snapshots, as a share of their extent
_STATES_A_SLOWNESS = 25  # of a function in NumPy, with which a call takes as long again as the rest of the assembly
_ONE_BY_ONE_SLOWNESS = 30  # that a function adds which takes no columns
_COMPILED_SPEED = 4  # of compiled steps, over that of NumPy's
_OPERATIONS_A_SLOWNESS = 200  # of a rate, with which an accurate step takes as long again as the rest of the assembly
_FORMULA_SPEED = 3  # a further factor, where the sweep computes its steps by a formula


@dataclass(frozen=True)
class EquationOptions:
    """The basis, the step and the size of the default scheme's grids.

    Attributes:
        value_emphasis: how much more the costliest direction counts in the POD than a free one.
        least_value_share: and how much more the value counts, at least, over the samples.
        most_emphasis: beyond, modes cannot be made orthonormal in double precision.
        potential_excess: times the optimal cost, up to which the Riccati value serves as a potential.
        steps_a_time_scale: of the scheme, in the closed loop's own time scale. Each step's interpolation blurs the
            value.
        work: node-control pairs of the largest automatic grid, which takes some seconds.
        most_nodes_an_axis: of a modest grid. Only a law that switches gains from more.
        finest_axis: nodes along an axis of any other.
    """

    value_emphasis: float = 100.0
    least_value_share: float = 3.0
    most_emphasis: float = 1e7
    potential_excess: float = 1.5
    steps_a_time_scale: int = 8
    work: int = 5_000_000
    most_nodes_an_axis: int = 150
    finest_axis: int = 20_000


def _is_integrated(part: FunctionModel | FunctionCost) -> bool:
    """Whether a step takes many rates, and not one call."""
    if isinstance(part, SteppedModel):
        return bool(part.stepper.accuracy)
    return not isinstance(part, StepModel | FunctionCost)


def automatic_budget(problem: Problem, dimension: int, modest: bool = True) -> int:
    """Nodes for a solve of some seconds. Interpolated terms are slow, and functions without a tape slower still.

    Unless `modest`, a step that is a short formula gets more, since it is taken inside the sweep.
    """
    options = EquationOptions()
    slowness = 1.0
    for part in (problem.model, problem.cost):
        if isinstance(part, FunctionModel | FunctionCost):
            function = part.function if isinstance(part, FunctionModel) else part.evaluate
            calls = dimension + 4 if _is_integrated(part) else 1
            fast = function.takes_columns(problem.initial_state, problem.rest_control)
            is_compiled = function.is_traced and problem.model.size <= MOST_TRACED
            of_a_call = problem.model.size / _STATES_A_SLOWNESS / (_COMPILED_SPEED if is_compiled else 1)
            slowness += calls * (of_a_call + (0 if fast else _ONE_BY_ONE_SLOWNESS))
    if isinstance(problem.model, Model) and problem.stepping == "accurate":
        slowness += interpolated_work(problem.model, dimension) / _OPERATIONS_A_SLOWNESS
    if not modest and problem.model.size == dimension and make_stepper(problem).tape(problem.typical_step):
        slowness /= _FORMULA_SPEED
    nodes = options.work / slowness / max(control_count(problem.controls), 10)
    enough = max(options.most_nodes_an_axis**dimension, 2000) if modest else options.finest_axis**dimension
    return int(min(max(nodes, 4**dimension, 1500), enough))


def value_estimate(problem: Problem, local: LocalLaw | None) -> Quadratic:
    """The Riccati value, or failing that the cost of staying put."""
    if local is not None:
        return local.value
    form = problem.cost.hessians(problem.target, problem.rest_control)[0] / 2
    return Quadratic(form * problem.duration, np.zeros(len(form)), problem.target)


def restricted(estimate: Quadratic, basis: Basis) -> Quadratic:
    centre = basis.project(estimate.centre)
    slope = estimate.slope + 2 * estimate.form @ (basis.lift(centre) - estimate.centre)
    return Quadratic(basis.modes.T @ estimate.form @ basis.modes, slope @ basis.modes, centre)


def _one_period(box: tuple[Array, Array], problem: Problem) -> tuple[Array, Array]:
    """An axis that is periodic spans no more than its period, so that its two ends are the same states."""
    lower, upper = box
    for shift in () if problem.turns is None else problem.turns.shifts:
        if np.count_nonzero(shift) == 1:
            half = np.where(shift, np.abs(shift) / 2, np.inf)
            goes_round = (lower < problem.target - half) | (upper > problem.target + half)
            lower = np.where(goes_round, problem.target - half, lower)
            upper = np.where(goes_round, problem.target + half, upper)
    return lower, upper


@dataclass(frozen=True, eq=False)
class GridChoice:
    """What the tuner varies. `step_share` shortens the natural step."""

    samples: Samples
    modes: int
    budget: int
    levers: Levers
    step_share: float = 1.0


class EquationBuilder:
    def __init__(self, task: Task, training: Training, optima: Rollouts) -> None:
        """`optima` are the finite ones."""
        self._task = task
        self._outer = training.surrogate.basis
        self._surrogate = training.surrogate.problem
        self.estimate = value_estimate(self._surrogate, training.local)
        self.samples = self.samples_of(optima)
        self._used_controls = optima.controls.reshape(-1, optima.controls.shape[2])
        self.steps_a_move = self._natural_step()
        # A potential far above the value would leave a concave remainder, whose interpolation rewards jitter.
        predicted = self.estimate(optima.states[0].T)
        is_low_enough = bool(np.all(predicted <= EquationOptions().potential_excess * optima.costs))
        self._shaped = training.local is not None and is_low_enough
        if training.given is not None:
            self.samples = self.samples.weighted_as(training.given, self._outer, task.comm)

    def samples_of(self, runs: Rollouts) -> Samples:
        return samples_of(runs, self._surrogate.times, self._task.settings.weights, self._task.problem.discount)

    def _natural_step(self) -> int:
        """A whole number of time steps, short against the time in which the optimal states move their own size."""
        samples = self.samples
        step = self._surrogate.typical_step
        if self._surrogate.stepping == "discrete":
            return 1
        size = ((samples.states - self.estimate.centre[:, None]) ** 2).sum(axis=0) @ samples.weights
        speed = (samples.rates**2).sum(axis=0) @ samples.rate_weights
        scale = min(np.sqrt(size / speed) if speed else np.inf, self._surrogate.duration)
        return max(1, round(scale / EquationOptions().steps_a_time_scale / step))

    @cached_property
    def _plants_product(self) -> Array:
        task = self._task
        modes = self._outer.modes
        plain = own_product(task.problem, task.settings.product != "euclidean")
        return modes.T @ modes if plain is None else sandwich(modes.T, plain, modes, task.comm)

    def _product(self, levers: Levers) -> Array:
        """The inner product of the POD: the plant's, plus the Riccati form, which says what an error costs."""
        options = EquationOptions()
        settings, form = self._task.settings, self.estimate.form
        product = self._plants_product
        largest = np.abs(np.linalg.eigvals(np.linalg.solve(product, form))).max()
        if settings.product == "auto" and levers.costly_directions and largest > 0:
            values, vectors = np.linalg.eigh(form)
            offsets = self.samples.states - self.estimate.centre[:, None]
            positive = (vectors * values.clip(0)) @ vectors.T
            usual, costly = (
                np.einsum("ij,ij,j", offsets, m @ offsets, self.samples.weights) for m in (product, positive)
            )
            emphasis = options.least_value_share * largest * usual / (costly or np.inf)
            product = product + np.clip(emphasis, options.value_emphasis, options.most_emphasis) / largest * positive
        return dense(product + product.T) / 2

    def pod(self, choice: GridChoice, modes: int | None, at_most: int | None = None) -> Basis:
        """With `modes` None: as many as the settings' energy asks for, or else as the samples hold."""
        task = self._task
        centre = self._surrogate.target
        samples = choice.samples
        columns = samples.states - centre[:, None]
        weights = samples.weights
        if task.settings.derivatives:
            columns = np.hstack([columns, samples.rates])
            weights = np.concatenate([weights, samples.rate_weights])
        snapshots = Snapshots(columns[owned_rows(len(centre), task.comm)], len(centre), weights)
        basis = compute_basis(
            snapshots, task.comm, modes, task.settings.energy or 1 - 1e-14, self._product(choice.levers), at_most
        )
        return replace(basis, centre=centre, coordinates=basis.coordinates[:, : len(samples.weights)])

    def _basis(self, choice: GridChoice) -> Basis:
        modes = choice.modes
        if not self._task.settings.reduction or self._surrogate.turns is not None and modes == len(self._outer.centre):
            own_units = diagonal_basis(1 / self._outer.modes.diagonal())
            return replace(own_units, coordinates=own_units.project(choice.samples.states))
        basis = self.pod(choice, modes)
        require_low_dimension(modes)
        # Unit modes give `spacing` the meaning that it has in the paper's scheme.
        return basis.scaled(1 / np.linalg.norm(self._outer.modes @ basis.modes, axis=0))

    def _along_the_valley(self, basis: Basis) -> Basis:
        """In a plane, the cells' diagonals should run where the value changes least, or interpolation blurs it more."""
        if basis.modes.shape != (2, 2) or not self._task.settings.reduction:
            return basis
        return basis.scaled(np.array([1, -1 if restricted(self.estimate, basis).form[0, 1] > 0 else 1]))

    def budget(self, modes: int) -> int:
        given = node_budget(self._task.settings, modes, control_count(self._surrogate.controls), separable=False)
        return given or automatic_budget(self._task.problem, modes)

    def equation(self, choice: GridChoice) -> Equation:
        task = self._task
        settings = self._task.settings
        with task.progress.stage("pod"):
            basis = self._along_the_valley(self._basis(choice))
            reduced = galerkin(self._surrogate, basis, task.comm)
        estimate = restricted(self.estimate, basis)
        box = bounding_box(np.column_stack([basis.coordinates, estimate.centre]), PADDING)
        box = _one_period(box, reduced) if settings.box is None else checked_box(settings.box, choice.modes)
        spacing = widest_spacing(settings)
        if settings.spacing == "balanced":
            spacing = balanced_spacing(task.plant, basis.within(self._outer), settings.seed)
        grid = stated_grid(settings, box, spacing)
        if grid is None:
            grid = graded_grid(
                reduced, box, basis.coordinates, choice.samples.weights, estimate, choice.budget, choice.levers
            )
        step = settings.hjb_step or self._surrogate.typical_step * max(1, round(choice.step_share * self.steps_a_move))
        equation = default_equation(
            basis, reduced, task.comm.bcast(grid), step, estimate, self._shaped, choice.levers, self._used_controls
        )
        return replace(equation, spacing=None if spacing is None else float(spacing))
