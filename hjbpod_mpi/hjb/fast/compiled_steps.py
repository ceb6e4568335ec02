"""The default scheme as machine code, for a plant whose step has a tape."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._types import Array
from ...codegen.graph import Untraceable
from ...codegen.simd import WIDTH, machine_code
from ...codegen.symbols import inlined
from ...codegen.tracing import trace
from ...grids import TensorGrid
from ...plants.steppers import make_stepper
from ...problem.arrays import dense
from ...problem.model import Model
from ...problem.nonlinearity import Pointwise
from ...problem.problem import Problem
from ...problem.quadratic import Quadratic
from ...problem.series import with_series
from ..schemes import Scheme, cost_to_the_fence, fence_of, substeps_of
from . import step_code
from .step_code import StepFormula

_FEWEST_PAIRS = 100_000  # of node and control; NumPy steps fewer in less time than it takes to compile
_OPTIMISED_FROM = 2_000_000  # pairs of node and control, from which optimising the machine code repays its time
_MOST_OPERATIONS = 12_000  # of a substep
_CHEAP = 1800  # operations of a step
_MOST_BINS = 2**17  # of the table in which a coordinate's cell is looked up
_TRIED_POINTS = 64  # at which the machine code is compared with NumPy
_AGREEMENT = 1e-8  # the relative difference that is allowed there


class CompiledSteps:
    """`controls` have layers, each with one column or one for each of the points."""

    def __init__(self, formula: StepFormula, optimised: bool) -> None:
        self._optimised = optimised
        self._formula = formula
        self._advancing = step_code.advancing(formula).text()
        self.is_cheap = formula.operations <= _CHEAP

    @cached_property
    def _minimising(self) -> str:
        return step_code.minimising(self._formula).text()

    def _run(
        self, text: str, points: Array, controls: Array, shapes: list[tuple[int, ...]], *more: Array
    ) -> list[Array]:
        """The program's two results, which have these shapes for each point."""
        count = points.shape[1]
        each = controls.shape[2] > 1
        results = [np.empty((*shape, count + -count % WIDTH)) for shape in shapes]
        if count % WIDTH:
            filled = np.minimum(np.arange(results[0].shape[-1]), count - 1)
            points = points[:, filled]
            controls = controls[:, :, filled] if each else controls
        given = points, controls if each else np.repeat(controls, WIDTH, axis=2)
        arrays = [*(np.ascontiguousarray(array, float) for array in given), *results, *more]
        numbers = points.shape[1], len(controls), arrays[1].shape[2], each, *(array.ctypes.data for array in arrays)
        if count:
            machine_code(text, len(numbers), self._optimised)(*numbers)
        return [np.ascontiguousarray(result[..., :count]) for result in results]

    def layers(self, points: Array, controls: Array) -> tuple[Array, Array]:
        next_states, costs = self._run(
            self._advancing, points, controls, [(len(controls), len(points)), (len(controls),)]
        )
        return next_states, costs

    def advance(self, points: Array, controls: Array) -> tuple[Array, Array]:
        next_states, costs = self.layers(points, controls[None])
        return next_states[0], costs[0]

    def minimiser(self, grid: TensorGrid, values: Array) -> Callable[[Array, Array], list[Array]] | None:
        if grid.size >= 2**31 or (tables := step_code.lookup_tables(grid.axes, _MOST_BINS)) is None:
            return None
        return lambda points, controls: self._run(self._minimising, points, controls, [(), ()], *tables, values)


def _with_series(problem: Problem, fence: Array) -> Problem:
    """With a series that holds within the fence, for each pointwise function that has no tape."""
    if not isinstance(problem.model, Model):
        return problem

    def taped(term: Pointwise) -> Pointwise:
        inner = np.eye(fence.shape[1]) if term.inner is None else dense(term.inner)
        farthest = np.abs(term.arguments(fence.mean(axis=0))) + np.abs(inner) @ (fence[1] - fence[0]) / 2
        return with_series(term, 1.001 * float(farthest.max()) or 1.0)

    model = copy.copy(problem.model)
    model.terms = [taped(term) if isinstance(term, Pointwise) else term for term in model.terms]
    return problem.replaced(model=model)


def _formula(
    problem: Problem, scheme: Scheme, box: Array, charge: Quadratic, potential: Quadratic
) -> StepFormula | None:
    fence = np.array(fence_of(*box))
    size = problem.model.size
    discount = scheme.discount_factor
    short, repeats = substeps_of(_with_series(problem, fence), scheme.step)
    plant = make_stepper(short).tape(short.typical_step)
    if plant is None:
        return None

    def substep(state: Array, control: Array) -> Array:
        results = inlined(plant, state, control)
        next_state = problem.wrapped(results[:-1])
        below = np.where(next_state < fence[1], next_state, fence[1])
        end = np.where(below > fence[0], below, fence[0])
        within = np.prod(end == next_state)
        return np.append(end, np.where(within, results[-1], cost_to_the_fence(short, state, control, end)))

    def ending(start: Array, end: Array) -> Array:
        inside = np.clip(end, *box)
        exit_charge = np.maximum(charge.at(end) - charge.at(inside), 0)
        return np.append(inside, discount * (exit_charge + potential.at(inside)) - potential.at(start))

    try:
        tapes = trace(substep, size, problem.model.inputs), trace(ending, size, size)
    except Untraceable:
        return None
    return StepFormula(tapes[0], repeats, float(np.exp(-problem.discount * short.typical_step)), tapes[1], discount)


def compiled(
    scheme: Scheme, problem: Problem, grid: TensorGrid, charge: Quadratic, potential: Quadratic | None
) -> Scheme:
    """`scheme` is `plant_steps` with that exit charge and potential. It stays unless the code is seen to agree."""
    box = np.array([grid.lower, grid.upper])
    potential = potential or charge.zeroed()
    pairs = grid.size * len(scheme.controls)
    formula = _formula(problem, scheme, box, charge, potential) if pairs >= _FEWEST_PAIRS else None
    if formula is None or len(formula.substep) > _MOST_OPERATIONS:
        return scheme
    steps = CompiledSteps(formula, pairs >= _OPTIMISED_FROM)
    random = np.random.default_rng(0)
    points = random.uniform(grid.lower, grid.upper, (_TRIED_POINTS, grid.dimension)).T
    controls = random.choice(scheme.controls, _TRIED_POINTS).T
    with np.errstate(all="ignore"):
        for fast, plain in zip(steps.advance(points, controls), scheme.advance(points, controls), strict=True):
            if not np.abs(fast - plain).max() <= _AGREEMENT * np.abs(plain).max():
                return scheme
    return replace(scheme, advance=steps.advance, compiled=steps)
