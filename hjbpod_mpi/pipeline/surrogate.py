"""A stand-in of a few dozen unknowns, on which many simulations and optimisations are cheap."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Comm
from ..errors import SimulationError
from ..problem.problem import Problem
from ..reduction.basis import Basis, identity_basis
from ..reduction.galerkin import galerkin
from ..reduction.pod import compute_basis
from ..reduction.snapshots import Snapshots, random_controls, record_rows
from ..runtime.progress import Progress
from ..runtime.rows import owned_rows, sum_over_ranks
from ..simulation.plant import Law, Plant, open_loop
from .job import Job

LARGEST_SURROGATE = 32
_STATES_A_RUN = 30
_VARIATION = 0.35  # of the start's distance from the target
_SCALES = (1.3, -1.3, 0.7, -0.7, 1.0, -1.0, 1.15, -0.85)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """`problem` is the full problem reduced on `basis`; its `other_starts` are always given."""

    problem: Problem
    basis: Basis


def varied_starts(plant: Plant, random: np.random.Generator) -> Array:
    """The start mirrored about the target, scaled, and disturbed by noise that the model has smoothed."""
    problem = plant.problem
    target, size = problem._target, problem.model.size
    offset = problem.initial_state - target
    amplitude = np.linalg.norm(offset) or np.sqrt(size)
    smoothing_steps = max(3, len(problem.times) // 50)

    def drifted(start: Array) -> Array:
        latest = start

        def visit(index: int, _: Array, arrival: Array) -> bool:
            nonlocal latest
            latest = arrival
            return index + 1 >= smoothing_steps

        plant.march(open_loop(problem._rest_control), start, visit)
        return latest

    starts = [target - offset]
    for scale in _SCALES:
        noise = random.standard_normal(size)
        try:
            shape = drifted(target + 1e-3 * amplitude * noise / np.sqrt(size)) - drifted(target)
        except SimulationError:
            shape = noise
        starts.append(target + scale * offset + _VARIATION * amplitude * shape / (np.linalg.norm(shape) or 1.0))
    return np.array(starts)


def _explore(plant: Plant, runs: list[tuple[Law, Array]], comm: Comm, progress: Progress) -> Snapshots:
    """States of the runs less the target, early ones densely. Each has the same weight, whatever its size."""
    problem = plant.problem
    target, rows = problem._target, owned_rows(problem.model.size, comm)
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


def build_surrogate(job: Job, extra_runs: list[Law], several_starts: bool, given: Snapshots | None) -> Surrogate:
    """Explore with constant and random admissible controls, and with `extra_runs` from the initial state."""
    problem, comm, random = job.problem, job.comm, np.random.default_rng(job.settings.seed)
    with job.progress.stage("snapshots"):
        others = problem.other_starts if several_starts else np.empty((0, problem.model.size))
        if others is None:
            others = varied_starts(job.plant, random)
        problem = problem._replace(other_starts=others)
        if problem.model.size <= LARGEST_SURROGATE:
            basis = identity_basis(problem.model.size)
            return Surrogate(galerkin(problem, basis, comm, final=False), basis)
        constants = np.unique([problem.controls.lower, problem._rest_control, problem.controls.upper], axis=0)
        runs = [(law, problem.initial_state) for law in (*map(open_loop, constants), *extra_runs)]
        runs += [(open_loop(random_controls(problem, random)), start) for start in (problem.initial_state, *others)]
        snapshots = _explore(job.plant, runs, comm, job.progress)
    with job.progress.stage("pod"):
        if given is not None:
            snapshots = _joined(snapshots, given, problem._target, comm)
        product = None if job.settings.product == "euclidean" else problem.model.mass
        basis = compute_basis(snapshots, comm, energy=1 - 1e-12, product=product, at_most=LARGEST_SURROGATE)
        basis = replace(basis, centre=problem._target)
        return Surrogate(galerkin(problem, basis, comm, final=False), basis)
