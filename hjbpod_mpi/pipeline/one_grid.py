"""The HJB step on its own, for a problem that is small or reduced already."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._types import Comm
from ..controller.feedback import Controller
from ..errors import InputError
from ..optimisation.riccati import sampled_law
from ..problem.problem import Problem
from ..reduction.basis import Basis, identity_basis
from ..runtime.collective import collective, on_root
from ..runtime.progress import Progress
from ..settings import Settings, require_low_dimension
from ..synthesis.design import as_if_loaded
from ..synthesis.grid.default import PADDING, automatic_budget, value_estimate
from ..synthesis.grid.equation import (
    PAPER_SPACING,
    Equation,
    Levers,
    bounding_box,
    checked_box,
    default_equation,
    graded_grid,
    node_budget,
    paper_equation,
    stated_grid,
    widest_spacing,
)
from ..synthesis.grid.levels import control_count
from ..synthesis.grid.table import Table, table_controller, tabulate
from ..synthesis.task import Task
from ..tasks.setup import make_task
from ..transforms.reading import for_users_states

_OF_THE_EQUATION = (
    "scheme", "law", "reduction", "box", "spacing", "nodes", "memory_gb", "hjb_step", "solver", "operators",
    "tolerance", "max_iterations", "baselines",  # the last can only turn off what is not done anyway
)  # fmt: skip


def _require_settings_of_one_grid(settings: Settings, size: int) -> None:
    if settings.scheme == "vertices" or isinstance(settings.spacing, str):
        raise InputError("scheme = 'vertices' and spacing = 'balanced' need the full model. Use solve.")
    if settings.law not in ("auto", "grid"):
        raise InputError(f"law = {settings.law!r} has no meaning for one solve on one grid. Use solve.")
    usual = Settings().record()
    for name, value in settings.record().items():
        if name not in _OF_THE_EQUATION and value != usual[name] and (name, value) != ("modes", size):
            raise InputError(
                f"the setting {name} has no meaning for one solve on one grid. Leave it out, or use solve."
            )


def one_equation(
    problem: Problem, settings: Settings | None, comm: Comm, basis: Basis | None, box: Any
) -> tuple[Task, Equation]:
    """From the arguments of `solve_hjb`."""
    task = make_task(problem, settings or Settings(), comm, Progress())
    problem, settings, size = task.problem, task.settings, problem.model.size
    require_low_dimension(size)
    basis = basis if basis is None or isinstance(basis, Basis) else Basis.from_modes(basis)
    _require_settings_of_one_grid(settings, size)
    if basis is not None and basis.modes.shape[1] != size:
        raise InputError(
            f"the basis has {basis.modes.shape[1]} modes, but the problem has {size} states. Reduce it first."
        )
    box = settings.box if box is None else box
    if box is not None:
        box = checked_box(box, size)
    elif basis is not None and basis.coordinates.size:
        box = bounding_box(basis.coordinates, 0.0 if settings.scheme == "paper" else PADDING)
    else:
        raise InputError("one grid needs a box, or a basis whose snapshots mark one out.")
    basis = basis or identity_basis(size)
    basis = basis if basis.coordinates.size else replace(basis, coordinates=np.column_stack(box))

    if settings.scheme == "paper":
        return task, paper_equation(basis, problem, box, widest_spacing(settings) or PAPER_SPACING, settings)
    estimate = value_estimate(problem, on_root(comm, lambda: sampled_law(task.plant)))
    grid = stated_grid(settings, box, widest_spacing(settings))
    if grid is None:
        budget = node_budget(settings, size, control_count(problem.controls), False) or automatic_budget(problem, size)
        grid = graded_grid(
            problem, box, basis.coordinates, np.ones(basis.coordinates.shape[1]), estimate, budget, Levers()
        )
    step = settings.hjb_step or problem.typical_step
    return task, default_equation(basis, problem, grid, step, estimate, False, Levers())


def converged_table(equation: Equation, task: Task) -> Table:
    table = tabulate(equation, task)
    if not table.converged:
        raise RuntimeError(
            f"the solve stopped at an error bound of {table.bounds[-1]:.2e}, above the tolerance "
            f"{table.tolerance:.2e}. Raise max_iterations or tolerance."
        )
    return table


def controller_of(table: Table, task: Task) -> Controller:
    problem = task.problem
    basis = table.equation.basis
    plain = problem.replaced(scales=np.ones(problem.model.size))
    controller = as_if_loaded(table_controller(table, plain, basis.lift(problem.initial_state)[None]))
    return for_users_states(controller, problem) if controller.size == problem.model.size else controller


@collective
def solve_hjb(
    problem: Problem, settings: Settings | None = None, *, comm: Comm, basis: Basis | None = None, box: Any = None
) -> Controller:
    """One solve on one grid, with no search and no verdict. It raises `RuntimeError` if it does not converge.

    Args:
        problem: a low-dimensional one, such as the result of `reduce`.
        settings: those of the grid, the step and the solver apply. Any other is refused.
        comm: the ranks that share the grid.
        basis: that of the reduction. The `Controller` then takes full states.
        box: the lower and the upper corner; by default round the basis's snapshots.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model(0, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1, levels=21)  # y' = u
        >>> problem = hjb.Problem(*parts, [1], discount=1, step=0.05, horizon=5)
        >>> controller = hjb.solve_hjb(problem, comm=MPI.COMM_WORLD, box=(-2, 2))
        >>> controller([1]).round(1).tolist()  # in continuous time it is -0.618
        [-0.6]
    """
    task, equation = one_equation(problem, settings, comm, basis, box)
    return controller_of(converged_table(equation, task), task)
