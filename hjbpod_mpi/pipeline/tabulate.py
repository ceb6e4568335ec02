"""Solve a draft, and make a controller of the solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..analysis.riccati import LocalLaw
from ..controller import Controller, _Parts
from ..grids import describe_shape
from ..hjb.plan import Plan, make_plan
from ..hjb.schemes import Quadratic
from ..hjb.solver import Method, solve_bellman
from ..problem.controls import ControlList
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..runtime.memory import readable_bytes
from ..runtime.rows import owned_rows
from ..runtime.tables import share_rows
from .draft import Draft
from .job import Job

_RELATIVE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Table:
    """A solved draft. `value` and `policy` cover the whole grid; on several ranks they are memory-mapped."""

    draft: Draft
    value: Array
    policy: Array
    plan: Plan
    tolerance: float
    bounds: list[float]
    converged: bool
    resumed: bool


def _default_tolerance(draft: Draft) -> float:
    """A millionth of what it would cost to stay at the start (or, failing that, at the grid's edge)."""
    reduced = draft.reduced
    duration = min(1 / reduced.discount, reduced.times[-1])
    at_target = float(reduced.cost._evaluate(reduced._target, reduced._rest_control))
    start, edge = (
        abs(float(reduced.cost._evaluate(x, reduced._rest_control)) - at_target)
        for x in (reduced.initial_state, draft.grid.upper)
    )
    return _RELATIVE_TOLERANCE * duration * (max(start, 1e-3 * edge, 1e-3 * abs(at_target)) or 1.0)


def tabulate(draft: Draft, job: Job) -> Table:
    settings, comm, grid = job.settings, job.comm, draft.grid
    plan = make_plan(draft.workload(settings.solver), settings.operators, comm)
    job.progress.say(
        f"solving on {describe_shape(grid.shape)}, {len(draft.scheme.controls)} controls: "
        f"{plan.operators}, {readable_bytes(plan.bytes_per_rank)} a rank"
    )
    tolerance = settings.tolerance or comm.bcast(float(_default_tolerance(draft)))
    method = Method(settings.solver, plan.operators, tolerance, settings.max_iterations)
    solution = solve_bellman(draft.scheme, grid, method, comm, job.progress, draft.levels, job.checkpoints)
    first = owned_rows(grid.size, comm).start
    value, policy = (share_rows(rows, first, grid.size, comm) for rows in (solution.values, solution.controls))
    return Table(draft, value, policy, plan, tolerance, solution.bounds, solution.converged, solution.resumed)


def _residual_limit(basis: Basis, starts: Array) -> float:
    """How far from the modes a state may lie and still count as known."""
    lengths = np.einsum("ij,ij->j", basis.coordinates, (basis.modes.T @ basis.modes) @ basis.coordinates)
    farthest = max(np.sqrt(lengths.max(initial=0)), np.linalg.norm(starts - basis.centre, axis=1).max())
    return max(0.2 * farthest, 1.5 * np.linalg.norm(starts.T - basis.lift(basis.project(starts.T)), axis=0).max())


def make_controller(
    table: Table, basis: Basis, problem: Problem, local: LocalLaw | None = None, handover: float = 0.0
) -> Controller:
    """A controller for the states of `problem`, which `basis` maps to the grid.

    `local` acts on those states, and has its form and centre in the grid's coordinates.
    """
    controls, size, dimension = problem.controls, *basis.modes.shape
    nothing = Quadratic(np.zeros((dimension, dimension)), np.zeros(dimension), np.zeros(dimension))
    guide = table.draft.guide or (nothing if local is None else replace(nothing, centre=local.centre))
    starts = np.vstack([problem.initial_state, *([] if problem.other_starts is None else problem.other_starts)])
    parts = _Parts(
        modes=basis.modes,
        projector=np.ascontiguousarray(basis.projector),
        centre=basis.centre,
        residual_limit=np.array(_residual_limit(basis, starts)),
        lower=controls.lower,
        upper=controls.upper,
        choices=controls.values if isinstance(controls, ControlList) else controls.values[:0],
        guide=guide.form,
        guide_centre=guide.centre,
        guide_slope=guide.slope,
        gain=np.zeros((0, size)) if local is None else local.gain,
        offset=np.zeros(0) if local is None else local.offset,
        local_form=nothing.form if local is None else local.form,
        handover=np.array(handover),
        error_bound=np.array(table.bounds[-1]),
    )
    return Controller(table.draft.grid, table.value, table.policy, parts)


def minimising_law(table: Table, controller: Controller) -> Callable[[Array], Array]:
    """The other feedback law: minimise the Bellman expression afresh at the projected state."""
    scheme = table.draft.scheme

    def law(state: Array) -> Array:
        state = controller._checked(state).reshape(controller.size)
        point = controller._project(state)
        inside = np.clip(point, table.draft.grid.lower, table.draft.grid.upper)
        arrivals, costs = scheme.move(np.repeat(inside[:, None], len(scheme.controls), axis=1), scheme.controls.T)
        totals = costs + scheme.discount_factor * controller._interpolate(table.value, arrivals.T)
        return controller._finish(scheme.controls[totals.argmin()], state, point)

    return law
