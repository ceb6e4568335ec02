"""A stand-in of a few dozen unknowns, on which many simulations and optimisations are cheap."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Comm, Matrix
from ..problem.problem import Problem
from ..runtime.progress import Progress
from ..runtime.rows import owned_rows, sum_over_ranks
from ..simulation.plant import Plant, Steering, open_loop
from .basis import Basis, identity_basis
from .galerkin import galerkin
from .pod import compute_basis
from .snapshots import Snapshots, random_controls, record_rows

LARGEST_SURROGATE = 32
_STATES_A_RUN = 30


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`problem` is the full problem reduced on `basis`; its `other_starts` are always given."""

    problem: Problem
    basis: Basis


def _explore(plant: Plant, runs: list[tuple[Steering, Array]], comm: Comm, progress: Progress) -> Snapshots:
    """States of the runs less the target, early ones densely. Each has the same weight, whatever its size."""
    problem = plant.problem
    target, rows = problem.target, owned_rows(problem.model.size, comm)
    kept = np.unique(np.geomspace(1, len(problem.times) - 1, _STATES_A_RUN).round().astype(int))
    reach = 1e3 * (max(np.abs(start - target).max() for _, start in runs) or 1.0)
    matrix, count = np.empty((rows.stop - rows.start, len(runs) * (len(kept) + 1)), order="F"), 0
    for number, (law, start) in enumerate(runs, 1):
        states = record_rows(plant, law, start, kept, rows, reach)
        matrix[:, count : count + states.shape[1]] = states - target[rows, None]
        count += states.shape[1]
        progress.update(f"snapshots: run {number} of {len(runs)}")
    squares = sum_over_ranks(np.einsum("ij,ij->j", matrix[:, :count], matrix[:, :count]), comm)
    return Snapshots(matrix[:, :count], len(target), 1 / (squares + 1e-4 * squares.max() + 1e-300))


def _joined(explored: Snapshots, given: Snapshots, target: Array, comm: Comm) -> Snapshots:
    """Both sets with equal total weight. The given ones are compressed first, since they may be many."""
    basis = compute_basis(given, comm, energy=1 - 1e-12, at_most=LARGEST_SURROGATE)
    rows = owned_rows(len(target), comm)
    strengths = basis.singular_values[: basis.modes.shape[1]]
    weights = np.concatenate(
        [np.asarray(explored.weights), explored.rows.shape[1] * strengths**2 / np.sum(strengths**2)]
    )
    return Snapshots(np.hstack([explored.rows, basis.modes[rows]]), len(target), weights)


def build_surrogate(
    plant: Plant,
    other_starts: Array,
    extra_runs: list[Steering],
    given: Snapshots | None,
    product: Matrix,
    random: np.random.Generator,
    comm: Comm,
    progress: Progress,
) -> Surrogate:
    """Explore with constant and random admissible controls, and with `extra_runs` from the initial state."""
    problem = plant.problem.replaced(other_starts=other_starts)
    with progress.stage("snapshots"):
        if problem.model.size <= LARGEST_SURROGATE:
            basis = identity_basis(problem.model.size)
            return Surrogate(galerkin(problem, basis, comm, final=False), basis)
        constants = np.unique([problem.controls.lower, problem.rest_control, problem.controls.upper], axis=0)
        runs = [(law, problem.initial_state) for law in (*map(open_loop, constants), *extra_runs)]
        runs += [
            (open_loop(random_controls(problem, random)), start) for start in (problem.initial_state, *other_starts)
        ]
        snapshots = _explore(plant, runs, comm, progress)
    with progress.stage("pod"):
        if given is not None:
            snapshots = _joined(snapshots, given, problem.target, comm)
        basis = compute_basis(snapshots, comm, energy=1 - 1e-12, product=product, at_most=LARGEST_SURROGATE)
        basis = replace(basis, centre=problem.target)
        return Surrogate(galerkin(problem, basis, comm, final=False), basis)
