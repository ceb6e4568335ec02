"""One basis and one reduced model for a whole family of large plants. The further states stay as they are."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..controller.feedback import Controller
from ..controller.stages import DataRange, Projection
from ..optimisation.attempts import COST_AGREEMENT, following
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.guesses import optima_from
from ..problem.parameters import Family
from ..problem.problem import Problem
from ..problem.samplers import MappedSampler
from ..reduction.basis import Basis, residual_limit
from ..reduction.galerkin import galerkin
from ..reduction.pod import compute_basis
from ..reduction.snapshots import Snapshots, random_controls
from ..reduction.stable import own_product
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from ..runtime.rows import owned_rows, sum_over_ranks
from ..simulation.plant import Trajectory, shared_out
from ..simulation.policies import Policy, feedback, open_loop
from ..synthesis.task import Task
from ..tasks.setup import inner_task
from ..tasks.tapes import traced_plants
from .transform import Level, Transform


@dataclass(frozen=True)
class FamilyReductionOptions:
    """The search for the smallest model that pays what the plants pay.

    Attributes:
        sizes: that are tried. A plant that is no larger than the last is kept whole if no smaller model serves.
        least_size: of a plant that is reduced at all.
        explored: starts, each with its own parameters, from which random controls give the first snapshots.
        checked: starts from which the plant follows the model's optima. Those runs are snapshots for the next size.
        states_a_run: that are snapshots, early ones densely.
    """

    sizes: tuple[int, ...] = (6, 9, 13, 18, 26, 40)
    least_size: int = 13
    explored: int = 12
    checked: int = 6
    states_a_run: int = 40


def _deviations(task: Task, family: Family, runs: list[Trajectory], options: FamilyReductionOptions) -> Array:
    """This rank's rows of the plant's own states, less the target. A run that blew up gives only its start."""
    rows = owned_rows(family.first, task.comm)
    columns = []
    for run in runs:
        last = len(run.states) if run.cost < np.inf else 1
        kept = np.unique(np.geomspace(1, last, options.states_a_run).astype(int)) - 1
        columns.append((run.states[kept, rows] - task.problem.target[rows]).T)
    return np.hstack(columns)


def _basis(task: Task, family: Family, deviations: Array, size: int) -> Basis:
    """Small snapshots count as much as large ones."""
    problem = task.problem
    squares = sum_over_ranks(np.einsum("ij,ij->j", deviations, deviations), task.comm)
    snapshots = Snapshots(deviations, family.first, 1 / (squares + 1e-2 * np.median(squares) + 1e-300))
    product = own_product(problem, task.settings.product != "euclidean")
    product = None if product is None else product.tocsr()[: family.first, : family.first]
    own = compute_basis(snapshots, task.comm, energy=1 - 1e-12, product=product, at_most=size)
    # A coordinate is about as large as an entry, and so as the further states.
    own = own.scaled(np.full(own.modes.shape[1], 1 / np.abs(own.modes[:, 0] / problem.scales[: family.first]).max()))
    further = np.eye(len(family.units))
    coordinates = np.pad(own.coordinates, ((0, len(further)), (0, 0)))
    maps = block_diag(own.modes, further), block_diag(own.projector, further)
    return Basis(*maps, problem.target, own.singular_values, coordinates)


def _reduced(task: Task, family: Family, basis: Basis) -> Problem:
    problem = task.as_written.problem
    small = replace(family, first=basis.modes.shape[1] - len(family.units))
    drawn = MappedSampler(problem, lambda starts: basis.project(starts.T).T)
    reduced = galerkin(problem.replaced(family=small), basis, task.comm, final=False)
    scales = np.ones(reduced.model.size)
    return reduced.replaced(sampler=problem.sampler and drawn, admit=small.admitted, scales=scales)


def _checked(task: Task, model: Surrogate, starts: Array) -> tuple[float, list[Trajectory]]:
    """The largest relative difference in cost as the plant follows the model's optima; and those runs."""
    local = on_root(task.comm, lambda: holding_or_discounted_law(model.plant))
    optima = optima_from(model.plant, local, model.project(starts), task.comm, task.progress)
    runs = shared_out(task.plant, [following(model, optima, k) for k in range(len(starts))], task.comm, starts)
    promised = optima.runs.costs
    with np.errstate(invalid="ignore"):
        differences = np.abs([run.cost for run in runs] - promised) / (np.abs(promised) + 0.1 * np.abs(promised).mean())
    return task.comm.bcast(float(np.nan_to_num(differences, nan=np.inf).max())), runs


class FamilyReduction(Transform):
    """Its inner plant is the `reduced` problem, in the coordinates of `basis`."""

    def __init__(self, task: Task, reduced: Problem, basis: Basis, mismatch: float) -> None:
        self._basis = basis
        self._mismatch = mismatch
        super().__init__(task, replace(inner_task(task, reduced, task.settings), plant_name="surrogate"))

    def inner_states(self, states: Array) -> Array:
        return self._basis.project(states.T).T

    def policy(self, inner: Policy) -> Policy:
        return lambda index, states: inner(index, self.inner_states(states))

    def controller(self, inner: Controller) -> Controller:
        basis = self._basis
        scales = self.task.problem.scales
        limit = np.array(residual_limit(basis, self.task.initial_conditions.starts, scales))
        anywhere = np.zeros((1, len(basis.projector))), np.array(np.inf)
        span = DataRange(basis.projector, basis.centre, basis.modes, scales, limit, *anywhere)
        return inner.with_stages(span, Projection(basis.projector, basis.centre))

    def level(self, inner: Level) -> Level:
        level = super().level(inner)
        small_loop = inner.small_loop()
        assert small_loop is not None
        model = Surrogate(small_loop[0].problem, small_loop[0].basis.within(self._basis))
        design = level.design
        notes = design.notes
        if self._mismatch > COST_AGREEMENT:
            notes += (f"The reduced model differs from the plants by up to {self._mismatch:.1%} in cost.",)
        basis = replace(design.basis.within(self._basis), singular_values=self._basis.singular_values)
        design = replace(design, basis=basis, notes=notes, minimising_law=None, reduced=None, section=None)
        return replace(level, design=design, small_loop=lambda: (model, model.policy(feedback(design.controller))))


def reduce_family(task: Task) -> FamilyReduction | None:
    """The transform for a family of large plants; None for any other. Collective."""
    options = FamilyReductionOptions()
    problem = task.problem
    family = problem.family
    if family is None or family.first < options.least_size or problem.turns is not None or not task.settings.reduction:
        return None
    random = np.random.default_rng([task.settings.seed, 67])
    starts = task.initial_conditions.starts
    starts = starts[np.arange(options.explored) % len(starts)]
    with task.progress.stage("snapshots"):
        laws = [open_loop(random_controls(problem, random)) for _ in starts]
        deviations = _deviations(task, family, shared_out(task.plant.rough(), laws, task.comm, starts), options)
        attempts = []
        for size in (size for size in options.sizes if size < family.first):
            basis = _basis(task, family, deviations, size)
            reduced = _reduced(task, family, basis)
            model = Surrogate(traced_plants(reduced.without_slew_weight(), {}, task.comm)[0].problem, basis)
            mismatch, runs = _checked(task, model, starts[: options.checked])
            task.progress.say(f"a model of {size} modes for the family is up to {mismatch:.3%} off in cost")
            attempts.append((mismatch, reduced, basis))
            if mismatch <= COST_AGREEMENT:
                break
            deviations = np.hstack([deviations, _deviations(task, family, runs, options)])
    mismatch, reduced, basis = min(attempts, key=lambda attempt: attempt[0])
    if mismatch > COST_AGREEMENT and family.first <= options.sizes[-1]:
        return None
    return FamilyReduction(task, reduced, basis, mismatch)
