"""A surrogate's time step in a form that can be stored and run without its functions."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._types import Array
from ..codegen.derivatives import differentiated
from ..codegen.graph import Untraceable
from ..codegen.symbols import as_symbols, inlined, objects
from ..codegen.tape import Tape
from ..codegen.tracing import trace
from ..controller.prediction import Prediction, RidgeStep, TracedStep
from ..plants.small import tape_of
from ..problem.arrays import dense
from ..problem.model import AnyModel, Model
from ..problem.nonlinearity import Pointwise
from ..problem.quadratic_terms import QuadraticTensor
from ..problem.ridges import ridges_of
from ..problem.series import series_of
from ..simulation.plant import Plant


@dataclass(frozen=True)
class StepModelOptions:
    """The forms of a stored step that are tried, until one is close enough.

    Attributes:
        close_step: its error, over the step's move. That is well below what a surrogate misses.
        repeats: numbers of substeps. Each one more lengthens every call.
        reach: times the largest argument among the samples, up to which a polynomial stands for a function.
        close_series: the error of that polynomial, over the function's size.
        most_operations: of a traced step with its derivative. A stored tape is interpreted, so a longer one is too
            slow.
        ridges_a_variable: random directions for each power, in a step that has to be fitted.
        most_ridges: for each power, so that the samples outnumber the coefficients.
        powers: of those directions.
    """

    close_step: float = 1e-3
    repeats: tuple[int, ...] = (1, 2, 4, 8)
    reach: float = 1.5
    close_series: float = 1e-5
    most_operations: int = 20_000
    ridges_a_variable: int = 12
    most_ridges: int = 160
    powers: tuple[int, ...] = (2, 3, 4, 5)


class _Ridges(NamedTuple):
    """Terms `outer @ series(inner @ (x, u, 1))`; each series has its constant first."""

    inner: Array
    outer: Array
    series: list[Array]
    reach: Array


def _ridges_of(model: Model, samples: Array) -> list[_Ridges] | None:
    """None if a term is no polynomial, and none is close to it."""
    options = StepModelOptions()
    size = model.size
    found = []
    for given in model.terms:
        term = given.as_squares() if isinstance(given, QuadraticTensor) else given
        if not isinstance(term, Pointwise):
            return None
        largest = float(np.abs(term.arguments(samples[:, :size].T)).max()) or 1.0
        series = series_of(term, options.reach * largest, options.close_series)
        if series is None:
            return None
        inner, outer = term.dense_matrices(size)
        inner = np.column_stack([inner, np.zeros((len(inner), model.inputs)), term.arguments(np.zeros(size))])
        reach = np.full(len(inner), series.radius / series.unit)
        found.append(_Ridges(inner / series.unit, outer, [series.coefficients] * len(inner), reach))
    sizes = np.abs(samples).max(axis=0)
    units = np.diag(1 / np.where(sizes > 0, sizes, 1))
    for index, matrix in model.couplings.items():  # a b = ((a + b)^2 - (a - b)^2) / 4
        inner = np.vstack([units[:size] + sign * units[size + index] for sign in (1, -1)])
        outer = dense(matrix) / (4 * units.diagonal()[:size] * units[size + index, size + index])
        squares = [np.eye(3)[2]] * len(inner)
        found.append(_Ridges(inner, np.hstack([outer, -outer]), squares, np.full(len(inner), np.inf)))
    return found


def _packed(dynamics: Array, spread: Array, ridges: list[_Ridges], repeats: int) -> RidgeStep:
    """`spread` turns the ridges' rates into moves."""
    listed = [series for part in ridges for series in part.series]
    length = max([2, *map(len, listed)])
    return RidgeStep(
        dynamics,
        np.vstack([dynamics[:0], *(part.inner for part in ridges)]),
        spread @ np.hstack([dynamics[:, :0], *(part.outer for part in ridges)]),
        np.reshape([np.pad(series, (0, length - len(series)))[::-1] for series in listed], (-1, length)).T.copy(),
        np.concatenate([np.empty(0), *(part.reach for part in ridges)]),
        np.array(repeats),
    )


def _from_the_equation(model: Model, ridges: list[_Ridges], step: float) -> Iterator[RidgeStep]:
    """A semi-implicit step, and exponential Euler steps that get ever shorter."""
    operator = dense(model.operator)
    identity = np.eye(model.size)
    forces = np.column_stack([model.input, np.zeros(model.size) if model.source is None else model.source])
    inverse = np.linalg.pinv(identity - step * operator)
    yield _packed(np.hstack([inverse, step * inverse @ forces]), step * inverse, ridges, 1)
    for repeats in StepModelOptions().repeats:
        generator = np.block([[operator, identity], [0 * operator, 0 * identity]])
        flow, spread = np.hsplit(scipy.linalg.expm(step / repeats * generator)[: model.size], 2)
        yield _packed(np.hstack([flow, spread @ forces]), spread, ridges, repeats)


def _regressed(plant: Plant, samples: Array, next_states: Array) -> RidgeStep:
    """The step at the target, plus powers of random combinations of state and control, by least squares."""
    options = StepModelOptions()
    problem = plant.problem
    random = np.random.default_rng(0)
    size = problem.model.size
    rest = np.append(problem.target, problem.rest_control)
    dynamics = plant.stepper.local_model(problem.typical_step).dynamics.copy()
    dynamics[:, -1] += problem.target - dynamics[:, :size] @ problem.target
    count = min(options.ridges_a_variable * len(rest), options.most_ridges)
    spreads = (samples[:, :-1] - rest).std(axis=0) + 1e-300
    inner = random.standard_normal((count * len(options.powers), len(rest))) / spreads
    inner = np.column_stack([inner, -inner @ rest])
    inner /= np.abs(samples @ inner.T).max(axis=0)[:, None]
    powers = np.repeat(options.powers, count)
    outer = np.linalg.lstsq((samples @ inner.T) ** powers, next_states - samples @ dynamics.T, rcond=1e-7)[0].T
    ridges = _Ridges(inner, outer, [np.eye(power + 1)[power] for power in powers], np.ones(len(inner)))
    return _packed(dynamics, np.eye(size), [ridges], 1)


def _with_its_derivative(substep: Tape, size: int, repeats: int) -> TracedStep:
    """Of the first `size` outputs. An entry that is not finite is taken as that of the identity."""
    derivatives = differentiated(substep, size)

    def formula(point: Array) -> Array:
        outputs = inlined(derivatives.tape, point)
        jacobian = objects(np.zeros((len(substep.outputs), size)))
        jacobian[derivatives.rows, derivatives.columns] = outputs[len(substep.outputs) :]
        slopes = as_symbols(jacobian[:size].ravel())
        return np.append(outputs[:size], np.where(np.isfinite(slopes), slopes, np.eye(size).ravel()))

    return TracedStep(trace(formula, substep.inputs), np.array(repeats))


def _runge_kutta(model: AnyModel, step: float, state: Array, control: Array) -> Array:
    slopes = [model.rate(state, control)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(model.rate(state + share * step * slopes[-1], control))
    return state + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])


def _traced(plant: Plant, with_derivative: bool) -> Iterator[TracedStep]:
    """The plant's own step where that is a formula, and else classical Runge-Kutta steps that get ever shorter."""
    options = StepModelOptions()
    problem = plant.problem
    model = plant.problem.model
    step = plant.problem.typical_step
    own = plant.stepper.tape(step)
    for repeats in (1,) if own else options.repeats if model.mass is None else ():
        substep = own or tape_of(partial(_runge_kutta, model, step / repeats), problem)
        if substep is None or len(substep) * repeats * (model.size if with_derivative else 1) > options.most_operations:
            return
        with suppress(Untraceable):
            if with_derivative:
                yield _with_its_derivative(substep, model.size, repeats)
            else:
                next_state = trace(lambda point, tape=substep: inlined(tape, point)[: model.size], substep.inputs)
                yield TracedStep(next_state, np.array(repeats))


def step_model(plant: Plant, states: Array, controls: Array, with_derivative: bool = True) -> tuple[Prediction, Array]:
    """For the surrogate's `plant`; and its errors from the rows of `states` under those of `controls`."""
    problem = plant.problem
    step = plant.problem.typical_step
    with np.errstate(all="ignore"):
        next_states = plant.stepper.advance(states.T, controls.T, step)[0].T
    finite = np.isfinite(next_states).all(axis=1)
    states = states[finite]
    controls = controls[finite]
    next_states = next_states[finite]

    def shortest(moves: Array) -> Array:
        return moves if problem.turns is None else problem.turns.shortest(moves)

    if problem.turns is not None:  # a step may wrap an angle
        next_states = states + shortest(next_states - states)
    samples = np.column_stack([states, controls, np.ones(len(states))])
    model = problem.model
    ridges = _ridges_of(model, samples) if isinstance(model, Model) else None

    def candidates() -> Iterator[Prediction]:
        if isinstance(model, Model) and ridges is not None:
            yield from _from_the_equation(model, ridges, step)
        elif (learnt := ridges_of(model)) and not learnt.phases.size:
            terms = [np.eye(power + 1)[power] for power in learnt.powers]
            own = _Ridges(learnt.inner, learnt.outer, terms, np.ones(len(terms)))
            yield _packed(learnt.dynamics, np.eye(model.size), [own], 1)
        else:
            yield from _traced(plant, with_derivative)
            yield _regressed(plant, samples, next_states)

    close = (1e-9 if model.is_linear else StepModelOptions().close_step) * np.linalg.norm(next_states - states)
    tried = []
    for candidate in candidates():
        with np.errstate(all="ignore"):
            parts = np.array_split(np.arange(len(states)), 1 + len(states) // 100)
            errors = np.vstack([candidate.advance(states[part], controls[part]) for part in parts]) - next_states
            errors = shortest(errors)
        tried.append((np.nan_to_num(np.linalg.norm(errors), nan=np.inf), candidate, errors))
        if tried[-1][0] <= close or (model.is_linear and len(tried) > 1):
            break
    return min(tried, key=lambda attempt: attempt[0])[1:]
