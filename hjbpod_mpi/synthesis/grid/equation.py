"""A discretised HJB equation, ready to solve, and the two ways to set one up."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..._types import Array
from ...errors import InputError
from ...grids import Grid, TensorGrid
from ...grids.axes import graded_axis, shape_for_spacing, share_nodes, uniform_grid
from ...hjb.fast.compiled_steps import compiled
from ...hjb.fast.window import share_estimate
from ...hjb.plan import Workload
from ...hjb.schemes import (
    Scheme,
    branching,
    explicit_euler,
    plant_steps,
    relative_to,
    require_contraction,
    with_exit_charge,
)
from ...problem.arrays import as_vector
from ...problem.kinks import kinks_of
from ...problem.problem import Problem
from ...problem.quadratic import Quadratic
from ...reduction.basis import Basis
from ...settings import Settings, require_low_dimension
from .horizon import kept_steps
from .levels import control_count, grid_controls, with_discount

PAPER_SPACING = 0.1  # the coarser of the paper's two
_SOUGHT_AMONG = 10_000  # points, for the target set
_MARGIN = 0.03  # of the box's width
_CORE = 0.05  # of the farthest sample: within it the nodes are evenly spaced


@dataclass(frozen=True)
class Levers:
    """The parts of the default scheme; `scripts/levers.py` turns each off to measure its worth."""

    optimal_snapshots: bool = True
    several_starts: bool = True
    costly_directions: bool = True
    graded_axes: bool = True
    nodes_by_need: bool = True
    exit_charge: bool = True
    riccati_value_subtracted: bool = True
    refined_controls: bool = True
    retuning: bool = True
    enrichment: bool = True
    handover: bool = True


@dataclass(frozen=True, eq=False)
class Equation:
    """`reduced` is a problem in the coordinates of `basis`; `scheme` is for its value less `potential`."""

    basis: Basis
    reduced: Problem
    grid: Grid
    scheme: Scheme
    spacing: float | None = None
    levels: list[Array] | None = None
    potential: Quadratic | None = None
    notes: tuple[str, ...] = ()

    def workload(self, solver: str) -> Workload:
        grid = self.grid
        scheme = self.scheme
        diffusion = self.reduced.diffusion
        points_a_step = 1 if diffusion is None else 2 * diffusion.count
        return Workload(
            grid.shape,
            grid.dimension,
            len(scheme.controls),
            separable=scheme.separable is not None,
            solver=solver,
            tensor=isinstance(grid, TensorGrid),
            cheap_steps=bool(scheme.compiled and scheme.compiled.is_cheap),
            estimate=cache(partial(share_estimate, scheme, grid)),
            branches=0 if scheme.branch is None else points_a_step,
            kept_numbers=0 if self.kept_steps is None else len(self.kept_steps) * (1 + scheme.controls.shape[1]),
        )

    def holds_well(self, states: Array) -> bool:
        """Whether all of them keep a margin from the box's boundary. The last axis is the state's."""
        grid = self.grid
        turns = self.reduced.turns
        margin = _MARGIN * (grid.upper - grid.lower)
        for shift in () if turns is None else turns.shifts:  # an axis that goes round has no boundary
            margin[np.isclose(np.abs(shift), grid.upper - grid.lower)] = -np.inf
        points = self.basis.project(states.reshape(-1, states.shape[-1]).T).T
        return bool(np.all((points > grid.lower + margin) & (points < grid.upper - margin)))

    @property
    def kept_steps(self) -> Array | None:
        """Of a finite horizon."""
        numbers = self.grid.size * (1 + self.scheme.controls.shape[1])
        return None if self.reduced.terminal_cost is None else kept_steps(self.reduced, numbers)


def checked_box(box: object, size: int) -> tuple[Array, Array]:
    if not isinstance(box, tuple | list | np.ndarray) or len(box) != 2:
        raise InputError("box must be a pair: the lower corner and the upper corner.")
    lower, upper = (as_vector(corner, "each corner of box", size) for corner in box)
    if np.any(lower >= upper):
        raise InputError("box is empty. Make each entry of its first corner less than that of the second.")
    return lower, upper


def require_valid_grid(problem: Problem, settings: Settings, step: float | None) -> None:
    """`step` is the scheme's own choice of `hjb_step`: None for the plant's, 0 if it is not known yet."""
    if problem.stepping == "discrete" and settings.scheme != "default":
        raise InputError(
            f"scheme = {settings.scheme!r} has no meaning for a StepModel, which has no rate. Leave it out."
        )
    steps_a_move = (settings.hjb_step or problem.typical_step) / problem.typical_step
    if problem.stepping == "discrete" and abs(steps_a_move - 1) > 1e-9:
        raise InputError("another hjb_step has no meaning for a StepModel, whose step is fixed. Leave it out.")
    if not settings.reduction:
        require_low_dimension(problem.model.size)
    if settings.box is not None:
        checked_box(settings.box, problem.model.size)
    require_contraction(problem.discount, settings.hjb_step or (problem.typical_step if step is None else step))


def bounding_box(samples: Array, padding: float = 0.0) -> tuple[Array, Array]:
    """Of the columns. An axis on which they all agree gets a little width."""
    lower, upper = samples.min(axis=1), samples.max(axis=1)
    widths = upper - lower
    scale = np.abs(samples).max() or 1.0
    margin = np.where(widths > 1e-13 * scale, padding * widths, 1e-3 * scale)
    return lower - margin, upper + margin


def node_budget(settings: Settings, dimension: int, controls: int, separable: bool) -> int | None:
    """The most nodes that the settings allow, if they set a budget."""
    budget = math.prod(settings.shape) if settings.shape else settings.nodes
    if settings.memory_gb is not None:
        lean = settings.operators == "matrix-free" or (settings.operators == "auto" and separable)
        one_node = Workload((1,), dimension, controls, separable, settings.solver)
        budget = int(1e9 * settings.memory_gb / one_node.bytes_per_rank("matrix-free" if lean else "assembled", 2, 4))
    if budget is not None and budget < 2**dimension:
        raise InputError(f"{dimension} modes need at least {2**dimension} nodes. Raise nodes or memory_gb.")
    return budget


def stated_grid(settings: Settings, box: tuple[Array, Array], spacing: float | None) -> TensorGrid | None:
    """The uniform one with the settings' nodes or spacing for each axis, or else with this `spacing`."""
    listed = settings.shape or isinstance(settings.spacing, tuple) and settings.spacing
    if listed and len(listed) != len(box[0]):
        raise InputError(
            f"nodes or spacing has {len(listed)} entries, but the grid has {len(box[0])} axes. Give one each."
        )
    if listed and not settings.shape:  # so that rounding adds no node to a spacing that divides the box
        return uniform_grid(*box, shape_for_spacing(*box, (1 + 1e-12) * np.array(listed)))
    shape = settings.shape or spacing and shape_for_spacing(*box, spacing)
    return uniform_grid(*box, shape) if shape else None


def widest_spacing(settings: Settings) -> float | None:
    return None if settings.spacing in (None, "balanced") else float(np.max(settings.spacing))


def paper_step(settings: Settings, spacing: float) -> float:
    return settings.hjb_step or spacing / 10


def euler_equation(basis: Basis, reduced: Problem, grid: Grid, spacing: float, settings: Settings) -> Equation:
    """Explicit Euler steps, evenly spaced controls, and clamping at the boundary."""
    discounted, notes = with_discount(reduced)
    controls = grid_controls(reduced, graded=False)
    scheme = explicit_euler(discounted, controls.values, paper_step(settings, spacing))
    return Equation(basis, reduced, grid, scheme, spacing, notes=notes + controls.notes)


def paper_equation(
    basis: Basis, reduced: Problem, box: tuple[Array, Array], spacing: float, settings: Settings
) -> Equation:
    """`euler_equation` on a uniform grid."""
    widths = box[1] - box[0]
    budget = node_budget(settings, len(widths), control_count(reduced.controls), separable=True)
    grid = stated_grid(settings, box, spacing if budget is None else None)
    grid = grid or uniform_grid(*box, share_nodes(widths, budget or 0, least=2))
    if budget is not None:
        spacing = float(np.max(widths / (np.array(grid.shape) - 1)))
    return euler_equation(basis, reduced, grid, spacing, settings)


def graded_grid(
    problem: Problem, box: tuple[Array, Array], samples: Array, weights: Array, estimate: Quadratic, budget: int,
    levers: Levers,
) -> TensorGrid:  # fmt: skip
    """Dense near the estimate's centre; an axis gets more nodes the more the value varies along it."""
    if problem.target_set is not None:
        return _graded_to_the_set(problem, box, budget)
    lower, upper = box
    centre = np.clip(estimate.centre, lower, upper)
    offsets = samples - centre[:, None]
    cores = (_CORE if levers.graded_axes else 100) * np.maximum(np.abs(offsets).max(axis=1), 0.25 * (upper - lower))
    variation = (offsets**2 @ weights) * np.diag(estimate.form)
    needs = np.ones(len(lower))
    if levers.nodes_by_need:
        needs = np.maximum(variation, 1e-8 * variation.max() or 1.0) ** 0.25
    spans = np.arcsinh((upper - centre) / cores) - np.arcsinh((lower - centre) / cores)
    shape = share_nodes(needs * spans, budget)
    return TensorGrid([graded_axis(*axis) for axis in zip(lower, upper, shape, centre, cores, strict=True)])


def _graded_to_the_set(problem: Problem, box: tuple[Array, Array], budget: int) -> TensorGrid:
    """Evenly spaced across the target set, where all runs end, and ever wider beyond. Uniform if none is found."""
    lower, upper = box
    drawn = np.random.default_rng(0).uniform(lower, upper, (_SOUGHT_AMONG, len(lower)))
    points = np.vstack([drawn, problem.target.clip(lower, upper)])
    inside = points[problem.has_arrived(points.T)]
    inside = inside if len(inside) else np.array(box)
    centre = (inside.max(axis=0) + inside.min(axis=0)) / 2
    cores = np.maximum(np.ptp(inside, axis=0), _CORE * (upper - lower))
    shape = share_nodes(np.arcsinh((upper - centre) / cores) - np.arcsinh((lower - centre) / cores), budget)
    return TensorGrid([graded_axis(*axis) for axis in zip(lower, upper, shape, centre, cores, strict=True)])


def default_equation(
    basis: Basis,
    reduced: Problem,
    grid: TensorGrid,
    step: float,
    estimate: Quadratic,
    shaped: bool,
    levers: Levers,
    used_controls: Array | None = None,
) -> Equation:
    """The plant's own steps, a charge for leaving the box, and `estimate` as the potential if `shaped`."""
    discounted, notes = with_discount(reduced)
    controls = grid_controls(reduced, True, used_controls)
    charge = estimate if levers.exit_charge else estimate.zeroed()
    potential = None
    if reduced.ends_or_diffuses:
        scheme = branching(discounted, controls.values, step, (grid.lower, grid.upper), charge)
    else:
        scheme = plant_steps(discounted, controls.values, step, grid.lower, grid.upper)
        scheme = with_exit_charge(scheme, charge, grid.lower, grid.upper)
        potential = estimate if shaped and levers.riccati_value_subtracted else None
        scheme = scheme if potential is None else relative_to(scheme, potential)
        scheme = compiled(scheme, discounted, grid, charge, potential)
    kinks = kinks_of(reduced)
    if kinks is not None:
        scheme = replace(scheme, kinks=(reduced.rest_control, kinks * step * (1 + scheme.discount_factor) / 2))
    levels = controls.levels if levers.refined_controls else None
    return Equation(basis, reduced, grid, scheme, None, levels, potential, notes + controls.notes)
