"""Accurate steps of any model: halve a step until the estimated errors of state and cost are small.

Each column is halved on its own and from the full step, so a result depends on its state and control alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._types import Array
from ..problem.problem import Problem
from .exact import Exact
from .exponential import Exponential
from .rosenbrock import LinearlyImplicit, Rosenbrock
from .spans import Span
from .stepping import LocalModel, Stepper, times_mass

_QUIET = 1e-3  # of the start's distance from the target: smaller states need no more digits
_REFRESH_EVERY = 3  # halvings between looks at the Jacobian
_BEND = 20.0  # the cost's bend within a substep that is allowed, over the cost's tolerance
_MOST_SPANS = 20_000  # in one step
_RECORDED_ENTRIES = 1_200_000  # states times spans, which take about 150 MB
_PERTURBATION = 1e-7  # the relative increment of a finite difference
UNCONVERGED = 0.03  # share of the move from which a correction counts as large; see `held_back`
DAMPED = 0.25  # share of the defect below which a correction was damped
DEFECT_SHARE = 0.3  # of such a defect, which counts as error
# A state that sticks at a jump of its rate fails substeps of any length. After so many rejections in a step, the
# distance below which no more digits are needed doubles, up to this factor.
CHATTER_DOUBLES = 4  # how slowly that distance doubles
MOST_CHATTER = 4000.0  # the factor


@dataclass(frozen=True)
class Precision:
    """`state` bounds the order-2 estimate of a substep's relative error, and `cost` the relative difference of
    Simpson's rule from the trapezoidal one; the true errors are far smaller. After `halvings`, the step fails, or
    if `lenient` is taken as it is."""

    state: float = 1e-5
    cost: float = 3e-3
    halvings: int = 36
    lenient: bool = False


FINE = Precision()
# The errors of its smallest eddies die out and hardly reach the cost, and following it into a blow-up takes minutes.
OF_A_FLOW = Precision(state=5e-5, halvings=10)
# Costs are then right to about 1e-4, well within what a reduced model misses anyway.
OF_A_SURROGATE = Precision(state=3e-4, cost=2e-2, halvings=7, lenient=True)
ROUGH = Precision(state=2e-3, cost=5e-2, halvings=5, lenient=True)  # for grid nodes, and for snapshots


Method = LinearlyImplicit | Exponential
_Record = list[tuple[Span, Array, Array]]


@dataclass
class _Step:
    """One step in progress. Columns come in groups of `group`, each of which follows its first column's halvings.

    `record`, if it is a list, gets each accepted span, with its states and its weights in the cost.
    """

    length: float
    group: int = 1
    record: _Record | None = None
    spans: int = field(default=0, init=False)


def quiet_sizes(problem: Problem) -> tuple[float, float]:
    """A distance from the target, and a running cost, below which no more digits are needed."""
    start = problem.initial_state
    distance, length = (float(np.linalg.norm(vector / problem.scales)) for vector in (start - problem.target, start))
    with np.errstate(all="ignore"):
        usual = abs(float(problem.cost.evaluate(start, problem.rest_control)))
    return max(_QUIET * distance, 1e-9 * length, 1e-150), _QUIET**2 * usual if math.isfinite(usual) else 0.0


def held_back(
    method: Rosenbrock, problem: Problem, states: Array, ends: Array, controls: Array, length: float
) -> Array:
    """A further error of a substep. A Jacobian that is far stiffer than the model along it, as at a jump, stops the
    state and damps the usual estimate too. Then a further Newton step would still move the state notably, and a
    share of what the rate at the end asks for counts as an error."""
    model = problem.model
    moves = ends - states
    defects = length * model.rate(ends, controls) - times_mass(model, moves)
    corrections = np.abs(method.solved(defects, length))
    defects = np.abs(defects) / (1 if model.mass is None else abs(model.mass) @ np.ones((len(ends), 1)))
    is_held = (corrections > UNCONVERGED * np.abs(moves) + 1e-15 * np.abs(states)) & (corrections < DAMPED * defects)
    return DEFECT_SHARE * is_held * defects


class Substepping(Stepper):
    accuracy = 1e-6

    def __init__(self, problem: Problem, method: Method, precision: Precision) -> None:
        self._problem = problem
        self._method = method
        self._precision = precision
        self._weights = problem.scales**-2.0
        self._target = problem.target[:, None]
        self._quiet_state, self._quiet_cost = quiet_sizes(problem)
        self._records: dict[tuple[bytes, bytes, float], _Record] = {}  # of the last steps of single runs, for `adjoint`
        self._recorded_spans = 0

    def rough(self) -> "Substepping":
        """With the same factors."""
        return Substepping(self._problem, self._method, ROUGH)

    def _norms(self, columns: Array) -> Array:
        with np.errstate(over="ignore"):  # a state that runs away fails the tests as infinite
            return np.sqrt(self._weights @ (columns * columns))

    def _span(
        self, method: Method, states: Array, controls: Array, since: float, length: float, step: _Step
    ) -> tuple[Array, Array, Array]:
        """A span and Simpson's rule over it: next states, costs, and for each group whether they will do."""
        span = method.span(states, controls, length)
        nodes = np.concatenate([states, span.middle, span.end], axis=1)
        running = self._problem.cost.evaluate(nodes, np.concatenate([controls] * 3, axis=1)).reshape(3, -1)
        discounts = length / 6 * np.exp(-self._problem.discount * (since + length * np.array([0, 0.5, 1])))
        costs, difference = (discounts * [[1, 4, 1], [0.5, -1, 0.5]]) @ running

        leaders = slice(None, None, step.group)
        errors = self._norms(span.errors[:, leaders])
        model = self._problem.model
        if isinstance(method, Rosenbrock) and not model.is_linear and not model.is_constrained:
            held = held_back(method, self._problem, span.middle, span.end, controls, length / 2)
            errors = errors + self._norms(held[:, leaders])
        quiet = self._quiet_state * min(2.0 ** min(step.spans // (8 * CHATTER_DOUBLES), 64), MOST_CHATTER)
        sizes = self._norms(nodes[:, leaders] - self._target).reshape(3, -1).max(axis=0)
        # The share of the whole step lets a jump in the cost pass, once it is narrowed down.
        allowed = np.abs(costs) + step.length * (_QUIET * np.abs(running).min(axis=0) + self._quiet_cost)
        allowed += _QUIET**2 * step.length * np.abs(running).max(axis=0)
        good = (errors <= self._precision.state * (sizes + quiet)) & np.isfinite(sizes)
        good &= np.abs(difference[leaders]) <= self._precision.cost * allowed[leaders]
        # Three costs may lie on a line by chance; three states that bend this much show it.
        bends = self._norms((states - 2 * span.middle + span.end)[:, leaders])
        good &= bends <= _BEND * self._precision.cost * (sizes + quiet) * (step.length / length) ** 0.5
        if step.record is not None and good[0]:
            step.record.append((span, nodes, discounts * [1, 4, 1]))
        step.spans += 1
        return span.end, costs, good

    def _integrate(
        self, method: Method, states: Array, controls: Array, since: float, depth: int, step: _Step
    ) -> tuple[Array, Array]:
        length = step.length / 2**depth
        next_states, costs, good = self._span(method, states, controls, since, length, step)
        if good.all():
            return next_states, costs
        leaders = np.ascontiguousarray(states[:, :: step.group])
        failing = np.flatnonzero(~good & np.isfinite(leaders).all(axis=0))

        def columns_of(groups: Array) -> Array:
            return (groups[:, None] * step.group + np.arange(step.group)).ravel()

        if depth >= self._precision.halvings or step.spans > _MOST_SPANS:
            if not self._precision.lenient:  # a finite state that no substep can follow is running away
                lost = columns_of(failing)
                next_states[:, lost] = np.where(
                    np.isnan(self._problem.model.rate(states, controls)[:, lost]), np.nan, np.inf
                )
            return next_states, costs
        if not failing.size:
            return next_states, costs
        method = method.for_groups(failing)
        parts: Sequence[tuple[Array, Method]] = [(np.arange(len(failing)), method)]
        if depth % _REFRESH_EVERY == 1 and depth >= method.first_refresh:
            parts = method.refreshed(leaders[:, failing], controls[:, failing * step.group], length / 4)
        for groups, chosen in parts:
            if groups.size:
                some = columns_of(failing[groups])
                held = controls[:, some]
                middle, early = self._integrate(chosen, states[:, some], held, since, depth + 1, step)
                ends, late = self._integrate(chosen, middle, held, since + length / 2, depth + 1, step)
                next_states[:, some], costs[some] = np.where(np.isinf(middle), middle, ends), early + late
        return next_states, costs

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        columns = states.reshape(len(states), -1), controls.reshape(len(controls), -1)
        record: _Record | None = (
            [] if states.size == len(states) <= _RECORDED_ENTRIES / len(self._problem.times) else None
        )
        given = columns if record is None else (columns[0].copy(), columns[1].copy())
        next_states, costs = self._integrate(self._method, *given, 0.0, 0, _Step(step, record=record))
        if record:
            self._keep((states.tobytes(), controls.tobytes(), step), record)
        return next_states.reshape(states.shape), costs.reshape(states.shape[1:])

    def _keep(self, key: tuple[bytes, bytes, float], record: _Record) -> None:
        self._recorded_spans += len(record) - len(self._records.pop(key, ()))
        self._records[key] = record
        while self._recorded_spans > min(_RECORDED_ENTRIES / len(self._target), 4 * len(self._problem.times)):
            self._recorded_spans -= len(self._records.pop(next(iter(self._records))))

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        record = self._records.get((state.tobytes(), control.tobytes(), step), [])
        by_control = np.zeros(len(control))
        if not record:
            self._integrate(self._method, state[:, None], control[:, None], 0.0, 0, _Step(step, record=record))
        for span, nodes, weights in reversed(record):
            slopes = self._problem.cost.gradients(nodes, np.repeat(control[:, None], 3, axis=1))
            in_states, in_controls = (weight * weights * slope for slope in slopes)
            costate, through_the_states = span.vjp(in_states[:, 1], costate + in_states[:, 2])
            costate = costate + in_states[:, 0]
            by_control = by_control + through_the_states + in_controls.sum(axis=1)
        return costate, by_control

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        """By differences, with every perturbed column taking the substeps of the one that it is compared with."""
        size = len(states)
        points = np.vstack([states, controls])
        width, count = points.shape
        perturbations = np.empty((count, width))
        perturbations[:, :size] = _PERTURBATION * np.outer(
            self._norms(states) + self._quiet_state, self._problem.scales
        )
        perturbations[:, size:] = _PERTURBATION * (np.abs(controls.T) + _QUIET * self._problem.control_scales)
        moves = np.eye(width, width + 1, 1)[:, None] * perturbations.T[:, :, None]  # each group's first is not moved
        perturbed = (points[:, :, None] + moves).reshape(width, -1)
        ends, costs = self._integrate(self._method, perturbed[:size], perturbed[size:], 0.0, 0, _Step(step, width + 1))
        results = np.vstack([ends, costs]).reshape(size + 1, count, width + 1)
        slopes = ((results[:, :, 1:] - results[:, :, :1]) / perturbations).transpose(1, 0, 2)
        return slopes[:, :size], slopes[:, size]

    @cached_property
    def _at_target(self) -> Exact:
        return Exact(self._problem)

    def curvature(self, step: float) -> tuple[Array, Array]:
        return self._at_target.curvature(step)

    def local_model(self, step: float) -> LocalModel:
        return self._at_target.local_model(step)
