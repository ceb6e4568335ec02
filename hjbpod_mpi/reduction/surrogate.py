"""A small stand-in for the model, on which many simulations and optimisations are cheap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._types import Array, Comm
from ..plants.compiled import CompiledStepper
from ..plants.fixed_substeps import FixedSubsteps
from ..plants.substeps import OF_A_SURROGATE
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic
from ..runtime.collective import on_each
from ..runtime.histories import by_parts, release
from ..runtime.progress import Progress
from ..runtime.rows import owned_rows, scatter_columns, sum_over_ranks
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Affine, Policy, open_loop
from ..simulation.rollouts import roll_out
from ..simulation.work import FIRST_MODES
from .basis import Basis, diagonal_basis
from .galerkin import galerkin
from .pod import compute_basis
from .snapshots import Snapshots, record_rows
from .stable import own_product, stable_projection

STATES_A_RUN = 30  # snapshots
_STRAYED = 1e3  # times the farthest start's distance from the target
_TINY_STATE = 1e-2  # differences take steps that suit larger ones


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`problem` is the full problem in the coordinates of `basis`."""

    problem: Problem
    basis: Basis

    @cached_property
    def plant(self) -> Plant:
        problem = self.problem
        plant = Plant(self.problem)
        if self.is_whole and problem.is_large_and_dense:  # it has no snapshots, so a free run stands in
            first = plant.stepping_by(FixedSubsteps(problem, problem.given_starts.T).rough())
            free = roll_out(first, open_loop(problem.rest_control), problem.initial_state[None])
            met = free.states[:, 0] if free.costs[0] < np.inf else problem.given_starts
            return plant.stepping_by(FixedSubsteps(problem, met.T, is_whole=True))
        if self.is_whole or problem.stepping != "accurate" or problem.model.is_linear:
            return plant
        stepper = plant.stepper
        # Beyond the usual size the products take most of the time, and under fixed substeps many runs share each.
        wants_adaptive_steps = not isinstance(problem.model, Model) or problem.model.size <= FIRST_MODES
        is_compiled = wants_adaptive_steps and stepper.native(problem.typical_step) is not None
        if isinstance(problem.model, Model) and not is_compiled:
            return plant.stepping_by(FixedSubsteps(problem, self.basis.coordinates))
        if isinstance(stepper, CompiledStepper) and is_compiled:
            return plant.stepping_by(stepper.at_precision(OF_A_SURROGATE, FixedSubsteps.accuracy))
        return plant

    @property
    def plant_for_many_runs(self) -> Plant:
        """In single precision, if its steps are costly."""
        return self.plant.rough() if self.plant.stepper.work else self.plant

    @property
    def is_whole(self) -> bool:
        return self.basis.modes.shape[0] == self.basis.modes.shape[1]

    def project(self, states: Array) -> Array:
        """The last axis is the state's."""
        if states.ndim == 1:
            return self.basis.projector @ states - self._origin
        projector = self.basis.projector

        def projected(some: Array) -> Array:
            return (some.reshape(-1, some.shape[-1]) @ projector.T).reshape(*some.shape[:-1], len(projector))

        return by_parts(projected, states) - self._origin

    @cached_property
    def _origin(self) -> Array:
        return self.basis.projector @ self.basis.centre

    def lift(self, coordinates: Array) -> Array:
        return coordinates @ self.basis.modes.T + self.basis.centre

    def policy(self, law: Policy) -> Policy:
        """A law for the full states, as one for the coordinates."""
        if (
            isinstance(law, Affine)
            and not law.projector.size
            and not law.turns.shifts.size
            and law.references.size == len(self.basis.centre)
            and not law.references.any()
        ):
            held = law.controls + law.gains @ self.basis.centre
            gains = law.gains @ self.basis.modes
            return replace(law, controls=held, gains=gains, references=np.zeros((1, 1, gains.shape[-1])))
        return lambda index, coordinates: law(index, self.lift(coordinates))

    def for_full_states(self, price: Quadratic | None) -> Callable[[Array], Array] | None:
        """A function of columns of coordinates, as one of columns of full states."""
        return None if price is None else lambda states: price(self.basis.project(states))


def whole_model(problem: Problem, comm: Comm) -> Surrogate:
    """No reduction, but dense, without a mass matrix, and in units that make the states comparable."""
    scales = problem.scales
    size = np.abs(np.array([problem.initial_state, problem.target]) / scales).max() or 1.0
    basis = diagonal_basis(scales * size if size < _TINY_STATE or np.any(scales != 1) else scales)
    return Surrogate(galerkin(problem, basis, comm, final=False), basis)


def _sampled_steps(problem: Problem, count: int) -> Array:
    """Early ones densely."""
    return np.unique(np.geomspace(1, len(problem.times) - 1, count).round().astype(int))


def explore(plant: Plant, runs: list[tuple[Policy, Array]], others: Array, comm: Comm, progress: Progress) -> Array:
    """This rank's rows of the states `others` and of some along the runs, one a column, less the target."""
    problem = plant.problem
    size = problem.model.size
    target = problem.target
    kept = _sampled_steps(problem, STATES_A_RUN)
    reach = _STRAYED * (max(np.abs((start - target) / problem.scales).max() for _, start in runs) or 1.0)
    rows = owned_rows(size, comm)
    turn = comm.size if plant.runs_alone else 1
    matrix = np.empty((rows.stop - rows.start, len(others) + len(runs) * (len(kept) + 1)), order="F")
    count = len(others)
    matrix[:, :count] = (others[:, rows] - target[rows]).T
    for first in range(0, len(runs), turn):
        if plant.runs_alone:
            mine = runs[first + comm.rank : first + comm.rank + 1]
            whole = on_each(comm, partial(_recorded, plant, mine, kept, reach))
            pieces = [scatter_columns(whole, owner, size, comm) for owner in range(comm.size)]
        else:
            pieces = [record_rows(plant, *runs[first], kept, rows, reach * problem.scales)]
        for states in pieces:
            matrix[:, count : count + states.shape[1]] = states - target[rows, None]
            count += states.shape[1]
        progress.update(
            f"snapshots: run {min(first + turn, len(runs))} of {len(runs)}", min((first + turn) / len(runs), 1)
        )
    return matrix[:, :count]


def _recorded(plant: Plant, runs: list[tuple[Policy, Array]], kept: Array, reach: float) -> Array:
    """Of the one run, if there is one."""
    if not runs:
        return np.empty((plant.problem.model.size, 0))
    return record_rows(plant, *runs[0], kept, slice(None), reach * plant.problem.scales)


def deviations_along(problem: Problem, run: Trajectory, count: int, comm: Comm) -> Array:
    """Like `explore`, for about `count` states of a run that is at hand."""
    rows = owned_rows(problem.model.size, comm)
    kept = np.append(0, _sampled_steps(problem, count))
    deviations = (run.states[kept[kept < len(run.states)], rows] - problem.target[rows]).T
    release(run.states)
    return deviations


def evenly_weighted(problem: Problem, deviations: Array, comm: Comm) -> Snapshots:
    """Each column counts the same, whatever its size, unless it is tiny beside the others."""
    weights = problem.scales[owned_rows(problem.model.size, comm)] ** -2.0
    squares = sum_over_ranks(np.einsum("ij,ij,i->j", deviations, deviations, weights), comm)
    return Snapshots(deviations, problem.model.size, 1 / (squares + 1e-4 * squares.max() + 1e-300))


def with_given(explored: Snapshots, given: Snapshots, size: int, comm: Comm) -> Snapshots:
    """Both sets with equal total weight. The given ones are compressed to `size` first, since they may be many."""
    basis = compute_basis(given, comm, energy=1 - 1e-12, at_most=size)
    rows = owned_rows(given.size, comm)
    strengths = basis.singular_values[: basis.modes.shape[1]]
    of_the_given = explored.rows.shape[1] * strengths**2 / np.sum(strengths**2)
    weights = np.concatenate([np.asarray(explored.weights), of_the_given])
    return Snapshots(np.hstack([explored.rows, basis.modes[rows]]), given.size, weights)


def galerkin_model(problem: Problem, snapshots: Snapshots, size: int, with_mass: bool, comm: Comm) -> Surrogate:
    """The plain projection, in which convection makes no energy. The snapshots must hold the growing modes."""
    product = own_product(problem, with_mass)
    basis = compute_basis(snapshots, comm, energy=1 - 1e-12, product=product, at_most=size, shared=True)
    basis = replace(basis, centre=problem.target)
    return Surrogate(galerkin(problem, basis, comm, final=False), basis)


def reduced_model(
    plant: Plant, snapshots: Snapshots, size: int, with_mass: bool, by_cost: bool, comm: Comm
) -> Surrogate:
    """The arguments are those of `stable_projection`."""
    basis, test, damping = stable_projection(plant, snapshots, size, with_mass, by_cost, comm)
    return Surrogate(galerkin(plant.problem, basis, comm, final=False, test=test, damping=damping), basis)
