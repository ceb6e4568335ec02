"""Solve an equation, and make a law of the solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array, Comm
from ...controller.feedback import Controller
from ...controller.riccati import RiccatiLaw
from ...controller.stages.ending import NEVER
from ...controller.table import TableLaw, TableParts
from ...grids import TensorGrid, describe_shape
from ...hjb.backwards import from_the_horizon, until_arrival
from ...hjb.plan import Plan, make_plan
from ...hjb.schemes import Scheme
from ...hjb.solver import Method, Solution, solve_bellman
from ...problem.controls import ControlList
from ...problem.problem import Problem
from ...problem.quadratic import Quadratic
from ...reduction.basis import residual_limit
from ...runtime.memory import readable_bytes
from ...runtime.rows import owned_rows
from ...runtime.tables import share_rows
from ..design import Advice, Design, Section, controller_for, ending_for, section_through
from ..task import Task
from .compiled_law import CompiledTableLaw
from .equation import Equation
from .error_terms import error_terms
from .inward import lead_inwards

_RELATIVE_TOLERANCE = 1e-6  # of the value, over what it would cost to stay at the start
_HORIZONS_TO_ARRIVE = 4  # after so many, a target set counts as out of reach


@dataclass(frozen=True, eq=False)
class Table:
    """A solved equation. `value` and `policy` cover the whole grid; on several ranks they are memory-mapped."""

    equation: Equation
    value: Array
    policy: Array
    plan: Plan
    tolerance: float
    bounds: list[float]
    converged: bool
    resumed: bool
    times: Array | None = None  # of a finite horizon: each node then has a row for each

    def at_the_start(self) -> "Table":
        every = 1 if self.times is None else len(self.times)
        return replace(self, value=self.value[::every], policy=self.policy[::every], times=None)


def _default_tolerance(equation: Equation) -> float:
    """A millionth of what it would cost to stay at the start (or, failing that, at the grid's edge)."""
    reduced = equation.reduced
    at_target = float(reduced.cost.evaluate(reduced.target, reduced.rest_control))
    start = abs(float(reduced.cost.evaluate(reduced.initial_state, reduced.rest_control)) - at_target)
    edge = abs(float(reduced.cost.evaluate(equation.grid.upper, reduced.rest_control)) - at_target)
    return _RELATIVE_TOLERANCE * reduced.duration * (max(start, 1e-3 * edge, 1e-3 * abs(at_target)) or 1.0)


def _solved(equation: Equation, method: Method, task: Task) -> Solution:
    problem = equation.reduced
    scheme = equation.scheme
    grid = equation.grid
    levels = equation.levels
    kept = equation.kept_steps
    if kept is not None:
        return from_the_horizon(
            scheme, grid, problem.last_costs, kept, task.comm, task.progress, levels, task.checkpoints
        )
    enough = int(np.ceil(_HORIZONS_TO_ARRIVE * problem.times[-1] / scheme.step))
    sweeps = method.max_iterations or enough
    if scheme.discount_factor < 1:
        # Word of a target set spreads by one step an iteration, and a sweep is the cheapest iteration.
        method = method if problem.target_set is None else replace(method, first_sweeps=sweeps)
        return solve_bellman(scheme, grid, method, task.comm, task.progress, levels, task.checkpoints)
    solution = until_arrival(scheme, grid, method.tolerance, sweeps, task.comm, task.progress, levels, task.checkpoints)
    is_whole = solution.converged or sweeps >= enough  # what still grows by then counts as out of reach
    return replace(solution, values=solution.values.clip(max=NEVER), converged=is_whole)


def whole_tables(equation: Equation, values: Array, controls: Array, comm: Comm) -> tuple[Array, Array]:
    """A `Table`'s value and policy, from this rank's rows in the grid's order."""
    lead_inwards(equation, controls, comm)
    return share_rows(values, comm), share_rows(controls, comm)


def tabulate(equation: Equation, task: Task) -> Table:
    settings = task.settings
    comm = task.comm
    grid = equation.grid
    plan = make_plan(equation.workload(settings.solver), settings.operators, comm)
    task.progress.say(
        f"solving on {describe_shape(grid.shape)}, {len(equation.scheme.controls)} controls: "
        f"{plan.operators}, {readable_bytes(plan.bytes_per_rank)} a rank"
    )
    tolerance = settings.tolerance or comm.bcast(float(_default_tolerance(equation)))
    method = Method(settings.solver, plan.operators, tolerance, settings.max_iterations)
    solution = _solved(equation, method, task)
    kept = equation.kept_steps
    times = None if kept is None else equation.reduced.times[kept]
    value, policy = whole_tables(equation, solution.values, solution.controls, comm)
    equation = replace(equation, notes=equation.notes + solution.notes)
    return Table(equation, value, policy, plan, tolerance, solution.bounds, solution.converged, solution.resumed, times)


def with_policy_on_levels(table: Table, comm: Comm) -> Table | None:
    """Without the refinement between levels, if there was any. Its parabolas mislead where the value has a cliff."""
    levels = table.equation.levels
    if levels is None:
        return None
    rows = owned_rows(len(table.policy), comm)
    pairs = zip(levels, table.policy[rows].T, strict=True)
    nearest = [values[np.searchsorted((values[1:] + values[:-1]) / 2, column)] for values, column in pairs]
    return replace(table, policy=share_rows(np.column_stack(nearest), comm))


@dataclass(frozen=True, eq=False)
class Handover:
    """Where a table gives way to `law`: within `radius` in the norm of `value`, which is in the grid's coordinates,
    and if it `falls_back` wherever it does not cover the state."""

    law: RiccatiLaw
    value: Quadratic
    radius: float = 0.0
    falls_back: bool = False


def table_law(table: Table, starts: Array, units: Array, handover: Handover | None = None) -> TableLaw:
    """A law for the states that the basis maps to the grid. It covers `starts`; `units` scale the entries."""
    basis = table.equation.basis
    dimension = table.equation.grid.dimension
    nothing = Quadratic(np.zeros((dimension, dimension)), np.zeros(dimension), np.zeros(dimension))
    near = nothing if handover is None else handover.value
    potential = table.equation.potential or replace(nothing, centre=near.centre)
    parts = TableParts(
        modes=basis.modes,
        projector=np.ascontiguousarray(basis.projector),
        centre=basis.centre,
        residual_limit=np.array(residual_limit(basis, starts, units)),
        units=units,
        guide=potential.form,
        guide_centre=potential.centre,
        guide_slope=potential.slope,
        local_form=near.form,
        handover=np.array(0.0 if handover is None else handover.radius),
        falls_back=np.array(handover is not None and handover.falls_back),
        prices_residual=np.array(True),
        error_bound=np.array(table.bounds[-1]),
        keeps_to_nodes=np.array(isinstance(table.equation.reduced.controls, ControlList)),
    )
    return CompiledTableLaw(
        table.equation.grid, table.value, table.policy, parts, None if handover is None else handover.law
    )


def table_controller(table: Table, problem: Problem, starts: Array) -> Controller:
    """With no hand-over, for the states of `problem` if the basis is for those. The time may be a further axis."""
    basis, grid = table.equation.basis, table.equation.grid
    units = problem.scales if problem.model.size == len(basis.centre) else np.ones(len(basis.centre))
    if table.times is None:
        controller = controller_for(table_law(table, starts, units), problem.controls)
        return ending_for(controller, problem.replaced(terminal_cost=None))
    assert isinstance(grid, TensorGrid)
    timed = replace(table.equation, basis=basis.with_time(), grid=TensorGrid([*grid.axes, table.times]))
    table = replace(table, equation=timed)
    law = table_law(table, np.pad(starts, ((0, 0), (0, 1))), np.append(units, 1))
    return ending_for(controller_for(law, problem.controls), problem)


def _minimising_law(scheme: Scheme, law: TableLaw, controller: Controller) -> Callable[[Array], Array]:
    """The other feedback law: minimise the Bellman expression afresh at the projected state."""

    def control(state: Array) -> Array:
        state = controller.checked(state).reshape(controller.size)
        point = law.project(state)
        inside = np.clip(point, law.grid.lower, law.grid.upper)
        next_states, costs = scheme.move(np.repeat(inside[:, None], len(scheme.controls), axis=1), scheme.controls.T)
        totals = costs + scheme.discount_factor * law.interpolate(law.values, next_states.T)
        return controller.limits.nearest(law.handed_over(scheme.controls[totals.argmin()], state, point))

    return control


def _section(law: TableLaw, target: Array) -> Section:
    def fields(points: Array) -> tuple[Array, Array]:
        values = law.value_on_grid(points)
        return np.where(values < NEVER**0.5, values, np.nan), law.interpolate(law.policy, points)

    return section_through(law.project(target), law.grid.lower, law.grid.upper, fields)


def table_design(task: Task, table: Table, law: TableLaw, advice: Advice, domain_errors: Array | None) -> Design:
    """`table` and `law` are for the full model. `domain_errors` are as for `error_terms`."""
    equation = table.equation
    grid = equation.grid
    scheme = equation.scheme
    terms = None
    work = task.plant.work
    # The theorems do not cover the default scheme, so there its terms are not worth a dozen runs of a large model.
    is_too_much = work.too_much_to_repeat or work.is_expensive or (task.plant.is_large and domain_errors is None)
    with task.progress.stage("baselines"):
        if not (is_too_much or scheme.branch):
            terms = error_terms(task.plant, equation.basis, grid, scheme, task.settings.seed, domain_errors)
    facts = {
        "converged": table.converged,
        "error_bound": table.bounds[-1],
        "error_bounds": table.bounds,
        "sweeps": len(table.bounds),
        "resumed": table.resumed,
        "nodes": grid.size,
        "grid_shape": list(grid.shape),
        "controls": len(scheme.controls),
        "operators_reason": table.plan.reason,
        "error_terms": terms,
    }
    used = {
        "modes": grid.dimension,
        "spacing": equation.spacing,
        "hjb_step": scheme.step,
        "operators": table.plan.operators,
        "tolerance": table.tolerance,
    }
    unconverged = (
        f"The solve did not converge: after {len(table.bounds)} sweeps the error bound is {table.bounds[-1]:.2e}, "
        f"above the tolerance {table.tolerance:.2e}. Raise max_iterations or tolerance."
    )
    design = Design(
        controller_for(law, task.problem.controls),
        equation.basis,
        advice,
        facts,
        used,
        warnings=() if table.converged else (unconverged,),
        notes=equation.notes,
        reduced=equation.reduced,
        section=_section(law, task.problem.target),
    )
    return with_law(design, table, law)


def with_law(design: Design, table: Table, law: TableLaw) -> Design:
    """The same table under another hand-over."""
    controller = Controller(law, design.controller.limits)
    return replace(
        design, controller=controller, minimising_law=_minimising_law(table.equation.scheme, law, controller)
    )
