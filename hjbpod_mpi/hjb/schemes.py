"""Time discretisations: where a point goes in one step under a control, and what that costs."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from .._types import Array
from ..errors import InputError, SurrogateError
from ..grids import TensorGrid
from ..plants.steppers import make_stepper
from ..problem.cost import QuadraticCost
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic

_MOST_SUBSTEPS = 8  # Euler steps of the plant in one step of the scheme
_IMPLAUSIBLE = 1e4  # times what a step costs at the fence's corners


class Transitions(NamedTuple):
    """Under control `u`, node `i` goes to `points[u, :, i] + shifts[u]` at the cost `costs[u, i] + control_costs[u]`.

    `points` and `costs` have a single layer, shared by all controls, where the scheme is separable.
    """

    points: Array
    costs: Array
    shifts: Array
    control_costs: Array


class Compiled(Protocol):
    """A faster way to take a scheme's steps. Its functions take the arguments of `Scheme.move_layers`."""

    is_cheap: bool  # whether a step takes less time than to store its row of a matrix

    def layers(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """Next states and costs."""

    def minimiser(self, grid: TensorGrid, values: Array) -> Callable[[Array, Array], list[Array]] | None:
        """A function that gives the Bellman minimum for what `values` holds at the time, and its layers."""


@dataclass(frozen=True, eq=False)
class Scheme:
    """The equation `v(x) = min over u of cost(x, u) + discount_factor * v(next_state(x, u))`.

    `advance` maps columns of points and controls to next states and costs. `separable` gives each control's
    shift and cost where a control does no more than add those to the step with control zero. Where steps diffuse or
    end, `branch` stands for it: it gives layers of equally likely next states, whether the run goes on, and the costs.
    `kinks` are the cheapest control, and the factors of the distances from it in a step's cost.
    """

    advance: Callable[[Array, Array], tuple[Array, Array]]
    controls: Array
    step: float
    discount_factor: float
    separable: tuple[Array, Array] | None = None
    compiled: Compiled | None = None
    branch: Callable[[Array, Array], tuple[Array, Array, Array]] | None = None
    kinks: tuple[Array, Array] | None = None

    def move(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """`advance`, for one control or a column each, refusing a result that is not finite."""
        if controls.ndim == 1:
            controls = np.repeat(controls[:, None], points.shape[1], axis=1)
        with np.errstate(all="ignore"):
            next_states, costs = self.advance(points, controls)
            finite = np.isfinite(next_states.sum() + costs.sum())
        if not finite:
            raise SurrogateError(
                "the reduced model or the cost is NaN or infinite at some grid nodes. "
                "Use a smaller box or time step, or make the functions finite on the whole box."
            )
        return np.ascontiguousarray(next_states), costs

    def next_states(self, points: Array) -> Transitions:
        if self.separable is not None:
            drifted, costs = self.move(points, np.zeros(self.controls.shape[1]))
            return Transitions(drifted[None], costs[None], *self.separable)
        return self.move_layers(points, self.controls[:, :, None])

    def move_layers(self, points: Array, controls: Array) -> Transitions:
        """`move` for each layer of `controls`, which has one column or one for each point."""
        if self.compiled is None:
            moves = [self.move(points, layer if layer.shape[1] > 1 else layer[:, 0]) for layer in controls]
            reached, costs = (np.array(part) for part in zip(*moves, strict=True))
        else:
            reached, costs = self.compiled.layers(points, controls)
        return Transitions(reached, costs, np.zeros((len(controls), len(points))), np.zeros(len(controls)))


def require_contraction(discount: float, step: float) -> None:
    if discount * step >= 1:
        raise InputError(
            f"discount x step (lambda h) is {discount * step:g}, but must be below 1. Make the step shorter than "
            f"{1 / discount:g}: it is hjb_step, by default spacing / 10 in the paper's schemes, else the time step."
        )


def explicit_euler(problem: Problem, controls: Array, step: float) -> Scheme:
    """The paper's: one explicit Euler step, the cost taken at its start, discount `1 - discount * step`."""
    require_contraction(problem.discount, step)
    model, cost = problem.model, problem.cost

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        return problem.wrapped((points + step * model.rate(points, applied)).T).T, step * cost.evaluate(points, applied)

    separable = None
    is_affine = isinstance(model, Model) and not model.couplings and not problem.turns
    if is_affine and isinstance(model, Model) and isinstance(cost, QuadraticCost) and cost.cross_weight is None:
        control_costs = cost.of_control(controls.T) - cost.of_control(np.zeros(model.inputs))
        separable = step * controls @ model.input.T, step * control_costs
    return Scheme(advance, controls, step, 1 - problem.discount * step, separable)


def substeps_of(problem: Problem, step: float) -> tuple[Problem, int]:
    """The problem on the time steps that make up one of the scheme's, and their number."""
    repeats = 1 if problem.stepping == "accurate" else min(max(1, round(step / problem.typical_step)), _MOST_SUBSTEPS)
    return problem.replaced(times=np.array([0, step / repeats])), repeats


def fence_of(lower: Array, upper: Array) -> tuple[Array, Array]:
    """From corners of the box a step may blow up or fail. It then ends on this fence, far outside."""
    return 1.5 * lower - 0.5 * upper, 1.5 * upper - 0.5 * lower


def cost_to_the_fence(problem: Problem, points: Array, controls: Array, ends: Array) -> Array:
    """By the trapezoidal rule, since the step's own cost may be infinite."""
    step = problem.typical_step
    running = problem.cost.evaluate
    return step / 2 * (running(points, controls) + np.exp(-problem.discount * step) * running(ends, controls))


def _implausible_cost(problem: Problem, fence: tuple[Array, Array], controls: Array) -> float:
    """Rough substeps can blow up and fall back within the fence. Only the cost of their step then shows it."""
    if problem.stepping != "accurate":
        return np.inf
    corners = np.array(list(itertools.product(*np.hstack(fence)))).T
    with np.errstate(all="ignore"):
        running = [problem.cost.evaluate(corners, np.tile(u[:, None], corners.shape[1])) for u in controls[[0, -1]]]
    largest = np.nan_to_num(np.abs(running), nan=np.inf).max()
    return float(_IMPLAUSIBLE * problem.typical_step * largest) or np.inf


def plant_steps(problem: Problem, controls: Array, step: float, lower: Array, upper: Array) -> Scheme:
    """The simulator's own steps and cost, for the time `step`; exact discount."""
    short, repeats = substeps_of(problem, step)
    fence = fence_of(lower[:, None], upper[:, None])
    stepper = make_stepper(short).rough()
    length = short.typical_step
    implausible = _implausible_cost(short, fence, controls)

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        total = np.zeros(points.shape[1])
        for repeat in range(repeats):
            next_states, costs = stepper.advance(points, applied, length)
            next_states = problem.wrapped(next_states.T).T
            ends = np.fmax(np.fmin(next_states, fence[1]), fence[0])
            fenced = np.flatnonzero((ends != next_states).any(axis=0) | (np.abs(costs) > implausible))
            if fenced.size:
                costs[fenced] = cost_to_the_fence(short, points[:, fenced], applied[:, fenced], ends[:, fenced])
            points = ends
            total = total + np.exp(-problem.discount * length * repeat) * costs
        return points, total

    return Scheme(advance, controls, step, float(np.exp(-problem.discount * step)))


def with_exit_charge(scheme: Scheme, estimate: Quadratic, lower: Array, upper: Array) -> Scheme:
    """Moving a next state back into the box would be a free jump; charge what it gains by `estimate` of `v`."""

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        next_states, costs = scheme.advance(points, applied)
        inside = np.clip(next_states, lower[:, None], upper[:, None])
        return inside, costs + scheme.discount_factor * np.maximum(estimate(next_states) - estimate(inside), 0)

    return replace(scheme, advance=advance, separable=None)


def relative_to(scheme: Scheme, potential: Quadratic) -> Scheme:
    """The scheme for `v - potential`. Only that difference is interpolated, so a good potential leaves little error."""

    def advance(points: Array, applied: Array) -> tuple[Array, Array]:
        next_states, costs = scheme.advance(points, applied)
        return next_states, costs + scheme.discount_factor * potential(next_states) - potential(points)

    return replace(scheme, advance=advance, separable=None)


def branching(problem: Problem, controls: Array, step: float, box: tuple[Array, Array], charge: Quadratic) -> Scheme:
    """The plant's steps up to the target set, then the `2 m` points of Camilli and Falcone; with the exit charge."""
    repeats = 1 if problem.target_set is None else max(1, round(step / problem.typical_step))
    short, whole = (plant_steps(problem, controls, length, *box) for length in (step / repeats, step))
    ends_within_a_step = problem.stepping != "discrete" and problem.diffusion is None

    def branch(points: Array, applied: Array) -> tuple[Array, Array, Array]:
        level = np.ones(points.shape[1]) if problem.target_set is None else problem.target_set(points)
        ends = points
        costs = np.zeros(points.shape[1])
        goes_on = ~(level <= 0)
        for repeat in range(repeats):
            ends, paid = short.move(ends, applied)
            before = level
            level = level if problem.target_set is None else problem.target_set(ends)
            if ends_within_a_step and (arrives := np.flatnonzero(goes_on & (level <= 0))).size:
                paid[arrives] *= np.nan_to_num(before[arrives] / (before[arrives] - level[arrives]), nan=1.0)
            costs = costs + goes_on * short.discount_factor**repeat * paid
            goes_on = goes_on & ~(level <= 0)
        layers = ends[None]
        if problem.diffusion is not None:
            impulses = np.sqrt(problem.diffusion.count * step) * problem.diffusion(points).swapaxes(0, 1)
            if not np.isfinite(impulses).all():
                raise SurrogateError(
                    "diffusion is NaN or infinite at some grid nodes. Make it finite on the whole box."
                )
            costs = costs + goes_on * step / problem.typical_step * problem.diffusion.costs(points)
            layers = np.array([problem.wrapped(layer.T).T for layer in (*(ends + impulses), *(ends - impulses))])
        inside = layers.clip(box[0][:, None], box[1][:, None])
        charges = [np.maximum(charge(out) - charge(back), 0) for out, back in zip(layers, inside, strict=True)]
        gains = np.mean(charges, axis=0)
        return inside, goes_on, costs + goes_on * whole.discount_factor * gains

    return replace(whole, branch=branch)
