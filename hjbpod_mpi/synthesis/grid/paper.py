"""The paper's two schemes: a uniform grid round the projected snapshots, or projected vertices."""

from dataclasses import replace

import numpy as np

from ..._types import Array
from ...grids.triangulated import triangulate
from ...problem.arrays import as_rows
from ...problem.problem import Problem
from ...reduction.basis import Basis, identity_basis
from ...reduction.galerkin import galerkin
from ...reduction.pod import compute_basis
from ...reduction.snapshots import Snapshots, distributed, extreme_controls, random_controls, sample_runs
from ...runtime.rows import gather_rows, held_rows, sum_over_ranks
from ...settings import Settings, require_low_dimension
from ...simulation.policies import open_loop
from ..design import Advice, Design
from ..snapshots import constant_control_snapshots, given_snapshots
from ..task import Task
from .equation import (
    PAPER_SPACING,
    Equation,
    bounding_box,
    checked_box,
    euler_equation,
    paper_equation,
    paper_step,
    require_valid_grid,
    widest_spacing,
)
from .error_terms import balanced_spacing
from .table import table_design, table_law, tabulate

_ADVICE = Advice(
    poor="Try the default scheme.",
    basis="Use the default scheme, whose snapshots follow the controlled system.",
    outside="Widen the snapshots, or use the default scheme, whose box grows.",
    value="Try the default scheme, which takes the plant's own steps.",
)
_USUAL_MODES = 3  # unless the settings state a number
_USUAL_MODES_FOR_VERTICES = 2  # a flat cloud of vertices in more dimensions gives slivers
_VERTICES = 2000  # of a triangulation, unless the settings state a number


def _vertices(task: Task) -> Snapshots:
    """The user's, or states along random admissible control sequences."""
    problem, settings = task.problem, task.settings
    if settings.vertices is not None:
        return distributed(as_rows(settings.vertices, "vertices", problem.model.size).T, task.comm)
    random = np.random.default_rng(settings.seed)
    runs = [(open_loop(control), problem.initial_state) for control in extreme_controls(problem)]
    # Starts between the target and the initial state, so that the hull reaches where the controller leads.
    for share in np.linspace(-0.25, 1.1, max(3, (settings.nodes or _VERTICES) // len(problem.times) - len(runs))):
        start = problem.target + share * (problem.initial_state - problem.target)
        runs.append((open_loop(random_controls(problem, random)), start))
    return sample_runs(task.plant, runs, "unit", False, task.comm)


def _basis(task: Task, snapshots: Snapshots, usual_modes: int) -> Basis:
    problem, settings = task.problem, task.settings
    if not settings.reduction:
        return replace(identity_basis(snapshots.size), coordinates=gather_rows(snapshots.rows, task.comm))
    product = problem.model.energy if settings.product == "mass" else None
    if settings.modes is None and settings.energy is None:
        return compute_basis(snapshots, task.comm, energy=1.0, product=product, at_most=usual_modes)
    return compute_basis(snapshots, task.comm, settings.modes, settings.energy, product)


def _project(basis: Basis, points: Snapshots, task: Task) -> tuple[Array, Array]:
    """Coordinates of the columns, and the Euclidean lengths of what the projection loses."""
    rows = held_rows(len(points.rows), task.comm)
    coordinates = sum_over_ranks(basis.projector[:, rows] @ points.rows, task.comm)
    lost = [
        np.sum((column - basis.modes[rows] @ x) ** 2) for column, x in zip(points.rows.T, coordinates.T, strict=True)
    ]
    return coordinates, np.sqrt(sum_over_ranks(lost, task.comm))


def _states_only(task: Task, snapshots: Snapshots) -> Array:
    """Which columns are states; difference quotients shape the basis but not the box."""
    columns = np.arange(snapshots.rows.shape[1])
    steps = len(task.problem.times)
    simulated_rates = task.settings.derivatives and task.settings.snapshots is None
    return columns % (2 * steps - 1) < steps if simulated_rates else columns >= 0


def _snapshots(task: Task) -> Snapshots:
    arguments = task.problem, task.settings, task.comm
    with task.progress.stage("snapshots"):
        return given_snapshots(*arguments) or constant_control_snapshots(*arguments)


def _reduction(task: Task, snapshots: Snapshots, usual_modes: int) -> tuple[Basis, Problem, float]:
    """The basis, the reduced problem and the spacing."""
    settings = task.settings
    with task.progress.stage("pod"):
        basis = _basis(task, snapshots, usual_modes)
        require_low_dimension(basis.modes.shape[1])
        reduced = galerkin(task.problem, basis, task.comm)
    task.progress.say(f"{basis.modes.shape[1]} modes from {snapshots.rows.shape[1]} snapshots")
    if settings.spacing == "balanced":
        return basis, reduced, balanced_spacing(task.plant, basis, settings.seed)
    return basis, reduced, widest_spacing(settings) or PAPER_SPACING


def on_uniform_grid(task: Task) -> tuple[Equation, Array]:
    settings = task.settings
    snapshots = _snapshots(task)
    basis, reduced, spacing = _reduction(task, snapshots, _USUAL_MODES)
    with task.progress.stage("pod"):
        points, errors = _project(basis, snapshots, task)
    states = _states_only(task, snapshots)
    box = bounding_box(points[:, states]) if settings.box is None else checked_box(settings.box, len(points))
    return paper_equation(basis, reduced, task.comm.bcast(box), spacing, settings), errors[states]


def on_vertices(task: Task) -> tuple[Equation, Array]:
    with task.progress.stage("snapshots"):
        vertices = _vertices(task)
    snapshots = vertices if task.settings.basis_from == "vertices" else _snapshots(task)
    basis, reduced, spacing = _reduction(task, snapshots, _USUAL_MODES_FOR_VERTICES)
    with task.progress.stage("pod"):
        points, errors = _project(basis, vertices, task)
    with task.progress.stage("assembly"):
        grid = triangulate(task.comm.bcast(points.T))
    return euler_equation(basis, reduced, grid, spacing, task.settings), errors


def require_valid(problem: Problem, settings: Settings) -> None:
    spacing_is_open = settings.spacing == "balanced" or settings.nodes or settings.memory_gb
    step = 0.0 if spacing_is_open else paper_step(settings, widest_spacing(settings) or PAPER_SPACING)
    require_valid_grid(problem, settings, step)


def equation(task: Task) -> tuple[Equation, Array]:
    """The equation of the settings' scheme, and the projection errors of the states that mark out its domain."""
    return on_vertices(task) if task.settings.scheme == "vertices" else on_uniform_grid(task)


def design(task: Task) -> Design:
    """The law of one solve on that equation."""
    made, domain_errors = equation(task)
    table = tabulate(made, task)
    law = table_law(table, task.problem.given_starts, task.problem.scales)
    return replace(table_design(task, table, law, _ADVICE, domain_errors))
