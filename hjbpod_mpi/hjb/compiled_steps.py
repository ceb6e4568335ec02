"""The default scheme as machine code, for semi-implicit steps of a polynomial or interpolated model."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._types import Array
from ..grids import TensorGrid
from ..problem.arrays import dense
from ..problem.cost import QuadraticCost
from ..problem.model import Model
from ..problem.nonlinearity import Pointwise
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic
from ..problem.series import series_of
from ..runtime.lanes import WIDTH, machine_code
from . import step_code
from .schemes import Scheme, fence_of, substeps_of
from .step_code import Monomial, StepFormula

_FEWEST_PAIRS = 100_000  # of node and control; NumPy steps fewer in less time than it takes to compile
_OPTIMISED_FROM = 2_000_000
_MOST_OPERATIONS = 6000  # of a substep
_CHEAP = 800  # operations of a step
_MOST_BINS = 2**17
_TRIED_POINTS, _AGREEMENT = 64, 1e-8


class CompiledSteps:
    """`controls` have layers, each with one column or one for each of the points."""

    def __init__(self, formula: StepFormula, optimised: bool) -> None:
        self._optimised = optimised
        self._formula, self._advancing = formula, step_code.advancing(formula).text()
        self.is_cheap = formula.operations * (len(formula.weights) - 1) <= _CHEAP

    @cached_property
    def _minimising(self) -> str:
        return step_code.minimising(self._formula).text()

    def _run(
        self, text: str, points: Array, controls: Array, shapes: list[tuple[int, ...]], *more: Array
    ) -> list[Array]:
        """The program's two results, which have these shapes for each point."""
        count, each = points.shape[1], controls.shape[2] > 1
        results = [np.empty((*shape, count + -count % WIDTH)) for shape in shapes]
        if count % WIDTH:
            filled = np.minimum(np.arange(results[0].shape[-1]), count - 1)
            points, controls = points[:, filled], controls[:, :, filled] if each else controls
        given = points, controls if each else np.repeat(controls, WIDTH, axis=2)
        arrays = [*(np.ascontiguousarray(array, float) for array in given), *results, *more]
        numbers = points.shape[1], len(controls), arrays[1].shape[2], each, *(array.ctypes.data for array in arrays)
        if count:
            machine_code(text, len(numbers), self._optimised)(*numbers)
        return [np.ascontiguousarray(result[..., :count]) for result in results]

    def layers(self, points: Array, controls: Array) -> tuple[Array, Array]:
        arrivals, costs = self._run(self._advancing, points, controls, [(len(controls), len(points)), (len(controls),)])
        return arrivals, costs

    def advance(self, points: Array, controls: Array) -> tuple[Array, Array]:
        arrivals, costs = self.layers(points, controls[None])
        return arrivals[0], costs[0]

    def minimiser(self, grid: TensorGrid, values: Array) -> Callable[[Array, Array], list[Array]] | None:
        if grid.size >= 2**31 or (tables := step_code.lookup_tables(grid.axes, _MOST_BINS)) is None:
            return None
        return lambda points, controls: self._run(self._minimising, points, controls, [(), ()], *tables, values)


def _series(model: Model, fence: Array) -> list[tuple[Array, Array, Array]] | None:
    """One for each entry of each pointwise term, with what it adds to the rate."""
    listed = []
    for term in (term for term in model.terms if isinstance(term, Pointwise)):
        inner, outer = (np.eye(model.size) if part is None else dense(part) for part in (term.inner, term.outer))
        farthest = np.abs(term.arguments(fence.mean(axis=0))) + np.abs(inner) @ (fence[1] - fence[0]) / 2
        if (found := series_of(term, float(farthest.max()) or 1.0)) is None:
            return None
        arguments = np.column_stack([term.arguments(np.zeros(model.size)), inner]) / found.unit
        listed += [(row, found.coefficients, rate) for row, rate in zip(arguments, outer.T, strict=True)]
    return listed


def _formula(problem: Problem, scheme: Scheme, box: Array, charge: Quadratic, guide: Quadratic) -> StepFormula | None:
    model, cost, fence = problem.model, problem.cost, np.array(fence_of(*box))
    if not (isinstance(model, Model) and isinstance(cost, QuadraticCost) and problem.stepping == "semi-implicit"):
        return None
    if model.mass is not None or problem.turns is not None or (series := _series(model, fence)) is None:
        return None
    size, (short, weights) = model.size, substeps_of(problem, scheme.step)
    implicit = np.linalg.inv(np.eye(size) - short * dense(model.operator))
    monomials: dict[Monomial, Array] = defaultdict(lambda: np.zeros(size), {(a,): implicit[:, a] for a in range(size)})
    rates = [pair for term in model.terms if not isinstance(term, Pointwise) for pair in term.monomials()]
    for monomial, rate in [((), np.zeros(size) if model.source is None else model.source), *rates]:
        monomials[monomial] = monomials[monomial] + short * implicit @ rate
    couplings = (dense(model.couplings.get(j, np.zeros((size, size)))) for j in range(model.inputs))
    pushes = [np.column_stack(pair) for pair in zip(model.input.T, couplings, strict=True)]
    return StepFormula(
        dict(monomials),
        [(argument, coefficients, short * implicit @ rate) for argument, coefficients, rate in series],
        short * implicit @ pushes,
        weights,
        Quadratic(cost.weigh(np.eye(size)), np.zeros(size), cost.target),
        Quadratic(cost.control_weight, np.zeros(model.inputs), cost.control_target),
        cost.constant,
        charge,
        guide,
        scheme.discount_factor,
        fence,
        box,
    )


def compiled(scheme: Scheme, problem: Problem, grid: TensorGrid, charge: Quadratic, guide: Quadratic | None) -> Scheme:
    """`scheme` is `plant_steps` with that exit charge and guide. It stays unless the code is seen to agree."""
    box, guide = np.array([grid.lower, grid.upper]), guide or charge.zeroed()
    pairs = grid.size * len(scheme.controls)
    formula = _formula(problem, scheme, box, charge, guide) if pairs >= _FEWEST_PAIRS else None
    if formula is None or formula.operations > _MOST_OPERATIONS:
        return scheme
    steps, random = CompiledSteps(formula, pairs >= _OPTIMISED_FROM), np.random.default_rng(0)
    points = random.uniform(grid.lower, grid.upper, (_TRIED_POINTS, grid.dimension)).T
    controls = random.choice(scheme.controls, _TRIED_POINTS).T
    with np.errstate(all="ignore"):
        for fast, plain in zip(steps.advance(points, controls), scheme.advance(points, controls), strict=True):
            if not np.abs(fast - plain).max() <= _AGREEMENT * np.abs(plain).max():
                return scheme
    return replace(scheme, advance=steps.advance, compiled=steps)
