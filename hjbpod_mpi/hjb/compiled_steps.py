"""The default scheme in one kernel, for semi-implicit steps of a polynomial or interpolated model."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from .._types import Array
from ..problem.arrays import dense
from ..problem.cost import QuadraticCost
from ..problem.model import Model
from ..problem.nonlinearity import Pointwise
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic
from ..problem.series import series_of
from . import step_kernels
from .schemes import Scheme, fence_of, substeps_of

_Monomial = tuple[int, ...]  # its variables in rising order: the state's, then the control's
_MOST_FEATURES = 600
_TRIED_POINTS, _AGREEMENT = 64, 1e-8


@dataclass(frozen=True, eq=False)
class _Steps:
    """The control's own cost is added here, since it would take a product for each pair of inputs."""

    tables: tuple[Array | int, ...]
    cost: QuadraticCost
    duration: float

    def __call__(self, points: Array, controls: Array) -> tuple[Array, Array]:
        arrivals, costs = np.empty((len(controls), *points.shape)), np.empty((len(controls), points.shape[1]))
        given = np.ascontiguousarray(points), np.ascontiguousarray(controls)
        step_kernels.advance(*given, *self.tables, arrivals, costs)
        costs += self.duration * self.cost.of_control(
            controls.transpose(1, 0, 2).reshape(controls.shape[1], -1)
        ).reshape(len(controls), -1)
        return arrivals, costs

    def advance(self, points: Array, controls: Array) -> tuple[Array, Array]:
        arrivals, costs = self(points, controls[None])
        return arrivals[0], costs[0]


def _expanded(quadratic: Quadratic, first_variable: int = 0) -> dict[_Monomial, float]:
    form, slope, centre = vars(quadratic).values()
    both = form + form.T
    terms: dict[_Monomial, float] = {(): centre @ form @ centre - slope @ centre}
    terms |= {(first_variable + a,): entry for a, entry in enumerate(slope - both @ centre)}
    for a, b in combinations_with_replacement(range(len(centre)), 2):
        terms[first_variable + a, first_variable + b] = both[a, b] / (1 + (a == b))
    return terms


def _rates(model: Model) -> list[tuple[_Monomial, Array]]:
    """The polynomial part of the explicit rate."""
    rates: list[tuple[_Monomial, Array]] = [((model.size + j,), column) for j, column in enumerate(model.input.T)]
    rates += [] if model.source is None else [((), model.source)]
    for j, matrix in model.couplings.items():
        rates += [((a, model.size + j), column) for a, column in enumerate(dense(matrix).T)]
    return rates + [pair for term in model.terms if not isinstance(term, Pointwise) for pair in term.monomials()]


def _pointwise(model: Model, fence: Array) -> tuple[Array, Array, Array] | None:
    """For each entry of such a term, a row: its scaled argument in (1, state), its series, and what it adds."""
    arguments, rates = [np.empty((0, 1 + model.size))], [np.empty((0, model.size))]
    series: list[Array] = []
    for term in (term for term in model.terms if isinstance(term, Pointwise)):
        inner, outer = (np.eye(model.size) if part is None else dense(part) for part in (term.inner, term.outer))
        farthest = np.abs(term.arguments(fence.mean(axis=0))) + np.abs(inner) @ (fence[1] - fence[0]) / 2
        if (found := series_of(term, float(farthest.max()) or 1.0)) is None:
            return None
        arguments.append(np.column_stack([term.arguments(np.zeros(model.size)), inner]) / found.unit)
        series, rates = series + [found.coefficients] * len(inner), [*rates, outer.T]
    length = -(-max(map(len, series), default=0) // 4) * 4
    padded = np.array([np.pad(row, (0, length - len(row)))[::-1] for row in series]).reshape(len(series), length)
    return np.vstack(arguments), padded, np.vstack(rates)


def _tables(
    problem: Problem, scheme: Scheme, box: Array, charge: Quadratic, guide: Quadratic | None
) -> tuple[Array | int, ...] | None:
    model, cost, fence = problem.model, problem.cost, np.array(fence_of(*box))
    if not (isinstance(model, Model) and isinstance(cost, QuadraticCost) and problem.stepping == "semi-implicit"):
        return None
    if model.mass is not None or problem.turns is not None or (pointwise := _pointwise(model, fence)) is None:
        return None
    size, rates, (short, weights) = model.size, _rates(model), substeps_of(problem, scheme.step)
    of_state = _expanded(Quadratic(cost.weigh(np.eye(size)), np.zeros(size), cost.target))
    of_state[()] += cost.constant
    monomials = [(), *((k,) for k in range(size + model.inputs)), *(m for m in of_state if len(m) == 2)]
    priced = len(monomials)
    monomials += sorted(
        {m[:k] for m, _ in rates for k in range(len(m) + 1)} - set(monomials), key=lambda m: (len(m), m)
    )
    row, used = {monomial: k for k, monomial in enumerate(monomials)}, len(monomials) + len(pointwise[0])
    if (width := -(-used // step_kernels.GROUP) * step_kernels.GROUP) > _MOST_FEATURES:
        return None

    def as_row(terms: dict[_Monomial, float]) -> Array:
        return np.bincount([row[monomial] for monomial in terms], list(terms.values()), width)

    explicit = np.zeros((width, size))
    explicit[1 : 1 + size], explicit[len(monomials) : used] = np.eye(size), short * pointwise[2]
    np.add.at(explicit, [row[monomial] for monomial, _ in rates], short * np.array([rate for _, rate in rates]))
    guided = as_row(_expanded(guide)) if guide else np.zeros(width)
    prices = np.vstack([np.outer(weights, as_row(of_state)), as_row(_expanded(charge)), guided])
    prices[0] -= guided
    prices[-2:] *= scheme.discount_factor
    products = np.array([(row[m[:-1]], row[m[-1:]]) for m in monomials if len(m) > 1], dtype=np.int64)
    arguments = np.pad(pointwise[0], ((0, 0), (0, width - 1 - size)))
    motion = np.linalg.solve(np.eye(size) - short * dense(model.operator), explicit.T)
    arrays = (
        np.ascontiguousarray(array) for array in (arguments, pointwise[1], motion, prices, np.vstack([fence, box]))
    )
    return products, priced - 1 - size - model.inputs, *arrays


def compiled(scheme: Scheme, problem: Problem, box: Array, charge: Quadratic, guide: Quadratic | None) -> Scheme:
    """`scheme` is `plant_steps` with that exit charge and guide. It stays unless the kernel is seen to agree."""
    if (tables := _tables(problem, scheme, box, charge, guide)) is None:
        return scheme
    assert isinstance(problem.cost, QuadraticCost)
    steps = _Steps(tables, problem.cost, float(substeps_of(problem, scheme.step)[1].sum()))
    random = np.random.default_rng(0)
    points = box.mean(axis=0)[:, None] + (box[1] - box[0])[:, None] * random.uniform(
        -0.5, 0.5, (box.shape[1], _TRIED_POINTS)
    )
    controls = random.choice(scheme.controls, _TRIED_POINTS).T
    with np.errstate(all="ignore"):
        for fast, plain in zip(steps.advance(points, controls), scheme.advance(points, controls), strict=True):
            if not np.abs(fast - plain).max() <= _AGREEMENT * np.abs(plain).max():
                return scheme
    return replace(scheme, advance=steps.advance, advance_layers=steps)
