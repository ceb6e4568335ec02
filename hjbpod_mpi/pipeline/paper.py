"""The paper's two schemes: a uniform grid round the projected snapshots, or projected vertices."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..analysis.error_terms import balanced_spacing
from ..grids.triangulated import triangulate
from ..hjb.schemes import explicit_euler
from ..problem.problem import as_rows
from ..reduction.basis import Basis, identity_basis
from ..reduction.galerkin import galerkin
from ..reduction.pod import compute_basis
from ..reduction.snapshots import Snapshots, distributed, extreme_controls, own_rows, random_controls, sample_runs
from ..runtime.rows import gather_rows, sum_over_ranks
from ..simulation.plant import open_loop
from .draft import PAPER_SPACING, Draft, bounding_box, checked_box, paper_draft, paper_step
from .job import Job
from .settings import require_low_dimension

_USUAL_MODES = {"paper": 3, "vertices": 2}  # a flat cloud of vertices in more dimensions gives slivers
_VERTICES = 2000


def _vertices(job: Job) -> Snapshots:
    """The user's, or states along random admissible control sequences."""
    problem, settings = job.problem, job.settings
    if settings.vertices is not None:
        return distributed(as_rows(settings.vertices, "vertices", problem.model.size).T, job.comm)
    random = np.random.default_rng(settings.seed)
    runs = [(open_loop(control), problem.initial_state) for control in extreme_controls(problem.controls)]
    # Starts between the target and the initial state, so that the hull reaches where the controller leads.
    for share in np.linspace(-0.25, 1.1, max(3, (settings.nodes or _VERTICES) // len(problem.times) - len(runs))):
        start = problem._target + share * (problem.initial_state - problem._target)
        runs.append((open_loop(random_controls(problem, random)), start))
    return sample_runs(job.plant, runs, "unit", False, job.comm)


def _basis(job: Job, snapshots: Snapshots) -> Basis:
    problem, settings = job.problem, job.settings
    if not settings.reduction:
        return replace(identity_basis(snapshots.size), coordinates=gather_rows(snapshots.rows, job.comm))
    product = problem.model.mass if settings.product == "mass" else None
    if settings.modes is None and settings.energy is None:
        return compute_basis(snapshots, job.comm, energy=1.0, product=product, at_most=_USUAL_MODES[settings.scheme])
    return compute_basis(snapshots, job.comm, settings.modes, settings.energy, product)


def _project(basis: Basis, points: Snapshots, job: Job) -> tuple[Array, Array]:
    """Coordinates of the columns, and the Euclidean lengths of what the projection loses."""
    rows = own_rows(points, job.comm)
    coordinates = sum_over_ranks(basis.projector[:, rows] @ points.rows, job.comm)
    lost = [
        np.sum((column - basis.modes[rows] @ x) ** 2) for column, x in zip(points.rows.T, coordinates.T, strict=True)
    ]
    return coordinates, np.sqrt(sum_over_ranks(lost, job.comm))


def _states_only(job: Job, snapshots: Snapshots) -> Array:
    """Which columns are states; difference quotients shape the basis but not the box."""
    columns, steps = np.arange(snapshots.rows.shape[1]), len(job.problem.times)
    simulated_rates = job.settings.derivatives and job.settings.snapshots is None
    return columns % (2 * steps - 1) < steps if simulated_rates else columns >= 0


def draft_by_paper(job: Job) -> tuple[Draft, Array]:
    """The draft, and the projection errors of the states that mark out its domain."""
    problem, settings, progress = job.problem, job.settings, job.progress
    with progress.stage("snapshots"):
        vertices = _vertices(job) if settings.scheme == "vertices" else None
        if vertices is not None and settings.basis_from == "vertices":
            snapshots = vertices
        else:
            snapshots = job.given_snapshots() or job.constant_control_snapshots()
    with progress.stage("pod"):
        basis = _basis(job, snapshots)
        require_low_dimension(basis.modes.shape[1])
        reduced = galerkin(problem, basis, job.comm)
        points, errors = _project(basis, vertices or snapshots, job)
    progress.say(f"{basis.modes.shape[1]} modes from {snapshots.rows.shape[1]} snapshots")

    if settings.spacing == "balanced":
        spacing = balanced_spacing(job.plant, basis, settings.seed)
    else:
        spacing = float(settings.spacing or PAPER_SPACING)
    if vertices is not None:
        with progress.stage("assembly"):
            grid = triangulate(job.comm.bcast(points.T))
        return Draft(
            basis,
            reduced,
            grid,
            explicit_euler(reduced, problem.controls.values, paper_step(settings, spacing)),
            spacing,
        ), errors
    states = _states_only(job, snapshots)
    box = bounding_box(points[:, states]) if settings.box is None else checked_box(settings.box, problem.model.size)
    return paper_draft(basis, reduced, job.comm.bcast(box), spacing, settings), errors[states]
