"""Native steps of a small model: the programs of its rate or of its step, for the compiled integrators."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from .._types import Array
from ..codegen.derivatives import differentiated
from ..codegen.graph import Untraceable
from ..codegen.native import Callback, Compiled
from ..codegen.switches import switching_functions
from ..codegen.tape import Tape
from ..codegen.tracing import trace
from ..problem.arrays import dense
from ..problem.expansion import linearised_rate
from ..problem.model import Model
from ..problem.problem import Problem
from ..problem.traced import MOST_TRACED, with_what_traces
from . import integrators, rosenbrock
from .native import NativeStep
from .substeps import Precision, quiet_sizes

_MOST_CALLED_BACK = 12  # states of an untraced function that machine code calls
_MOST_MATRIX_OPERATIONS = 3000  # beyond, BLAS multiplies about as fast, and needs no compiling
_EXPLICIT_SHARE = 0.1  # of the tolerance, since Dormand and Prince's estimate overstates the error less
_STIFF_AT_REST = 30.0  # the fastest decay times the step


def _tableau(points: Array, carried: Array, *others: Array) -> Array:
    """`others` are the weights of the end and of the error, the times, and the factor on each stage's rate."""
    return np.array([points, carried, np.pad(others, ((0, len(points) - len(others)), (0, 0)))])


@cache
def _tableaus() -> tuple[Array, Array]:
    """Dormand and Prince's, with the end as a last stage; and the Rosenbrock method's."""
    from scipy.integrate import RK45  # slow to import, and most solves do without

    points = np.vstack([np.pad(RK45.A, ((0, 0), (0, 2))), np.append(RK45.B, 0)])
    explicit = _tableau(points, 0 * points, points[-1], RK45.E, np.append(RK45.C, 1), np.ones(len(points)))
    return explicit, _tableau(*rosenbrock.TABLEAU)


def tape_of(formula: Callable[..., Any], problem: Problem, *more: int) -> Tape | None:
    """Of a formula in the problem's model and cost, if those have tapes and are small."""
    with suppress(Untraceable):
        if problem.model.size <= MOST_TRACED:
            return trace(formula, problem.model.size, problem.model.inputs, *more)
    return None


class Programs:
    """What the integrators call: `values`, and `sloped`, which adds the derivatives that `pattern` lists."""

    def __init__(
        self, problem: Problem, values: Compiled | Callback, sloped: Compiled | Callback, pattern: Array
    ) -> None:
        self._model = problem.model
        self._pair = (values, sloped)
        self._pattern = pattern
        self.switches: Compiled | None = None  # the switching functions of its branches, for adaptive steps

    def native(self, function: Any, numbers: list[float], flags: tuple[int, ...] = (), *more: Array) -> NativeStep:
        values, sloped = self._pair
        model = self._model
        sizes = np.array([[model.size, model.inputs, values.batch, values.address, sloped.address, *flags]], np.int64)
        programs = [*self._pair, *filter(None, [self.switches])]
        return NativeStep(function, [sizes, self._pattern, np.array(numbers, float), *more], programs, [model.size + 1])


def compiled_programs(problem: Problem, tape: Tape | None) -> Programs | None:
    with suppress(Untraceable):
        has_matrices = isinstance(problem.model, Model) or problem.has_matrix_steps
        if tape is not None and not (has_matrices and len(tape) > _MOST_MATRIX_OPERATIONS):
            sloped, *pattern = differentiated(tape, problem.model.size + problem.model.inputs)
            return Programs(problem, Compiled(tape), Compiled(sloped), np.array(pattern))
    return None


class _Equation:
    """The differential equation with the running cost as a further entry. If `timed`, that cost is discounted from
    the start of the step; otherwise it is taken where periodic entries are wrapped."""

    def __init__(self, problem: Problem, timed: bool) -> None:
        self._problem = problem
        self._timed = timed
        mass = problem.model.mass
        self._unmass = None if mass is None else np.linalg.inv(dense(mass))

    def _priced(self, states: Array) -> Array:
        return states if self._timed else self._problem.wrapped(states.T).T

    def values(self, states: Array, controls: Array, times: Array) -> Array:
        """For columns, or for symbols."""
        problem = self._problem
        rates = self._problem.model.rate(states, controls)
        discounts = np.exp(-self._timed * problem.discount * times[0])
        costs = discounts * problem.cost.evaluate(self._priced(states), controls)
        return np.concatenate([rates if self._unmass is None else self._unmass @ rates, np.stack([costs])])

    def _with_slopes(self, states: Array, controls: Array, times: Array) -> Array:
        problem = self._problem
        shape = (states.shape[1], len(states), len(states) + len(controls))
        of_rates = np.broadcast_to(np.concatenate(problem.model.column_jacobians(states, controls), axis=2), shape)
        of_rates = of_rates if self._unmass is None else self._unmass @ of_rates
        of_costs = np.vstack(problem.cost.gradients(self._priced(states), controls))
        of_costs = np.exp(-self._timed * problem.discount * times) * of_costs
        return np.vstack([self.values(states, controls, times), of_rates.reshape(len(of_rates), -1).T, of_costs])

    def programs(self) -> Programs | None:
        """Machine code; or, for a function without a tape, calls back to it."""
        problem = self._problem
        size = self._problem.model.size
        tape = tape_of(self.values, problem, 1)
        programs = compiled_programs(problem, tape) or self._called_back()
        if programs is not None and self._timed:
            # Even a function that is run as it is written shows its branches to a trace.
            tape = tape or tape_of(_Equation(with_what_traces(problem), True).values, problem, 1)
            switches = tape and switching_functions(tape, size)
            programs.switches = Compiled(switches) if switches else None
        return programs

    def _called_back(self) -> Programs | None:
        problem = self._problem
        size = problem.model.size
        if size > _MOST_CALLED_BACK:
            return None
        width = size + problem.model.inputs
        values = Callback(partial(_split, self.values, size), width + 1, size + 1)
        sloped = Callback(partial(_split, self._with_slopes, size), width + 1, (size + 1) * (1 + width))
        return Programs(problem, values, sloped, np.indices((size + 1, width)).reshape(2, -1))


def _split(function: Callable[[Array, Array, Array], Array], size: int, inputs: Array) -> Array:
    return function(inputs[:size], inputs[size:-1], inputs[-1:])


def _rates_at_rest(problem: Problem) -> Array:
    with np.errstate(all="ignore"):
        return np.linalg.eigvals(np.nan_to_num(linearised_rate(problem)[:, : problem.model.size], posinf=0, neginf=0))


def adaptive_steps(problem: Problem) -> Callable[[float, Precision], NativeStep] | None:
    if problem.model.size > MOST_TRACED or (programs := _Equation(problem, timed=True).programs()) is None:
        return None
    state, cost = quiet_sizes(problem)
    decay = -_rates_at_rest(problem).real.min()
    norm = np.array([problem.scales**-2.0, problem.target])

    def native(step: float, precision: Precision) -> NativeStep:
        errors = _EXPLICIT_SHARE * precision.state, precision.state
        numbers = [step, 0.0, *errors, state, step * cost, step / 2 ** (precision.halvings + 1)]
        switches = programs.switches
        flags: tuple[int, ...] = bool(decay * step > _STIFF_AT_REST), precision.lenient
        flags += (switches.address, len(switches.tape.outputs)) if switches else (0, 0)
        tally = np.zeros((1, 1), np.int64)
        adaptive = programs.native(integrators.adaptive, numbers, flags, norm, *_tableaus(), tally)
        adaptive.tally = tally
        return adaptive

    return native


def implicit_steps(problem: Problem) -> Callable[[float, Precision], NativeStep] | None:
    if problem.model.size > MOST_TRACED or (programs := _Equation(problem, timed=False).programs()) is None:
        return None
    growth = _rates_at_rest(problem).real.max()

    def native(step: float, _: Precision) -> NativeStep:
        folds = problem.model.is_linear or growth * step > 1
        numbers = [step, np.exp(-problem.discount * step), 0, 0, 0, 0, 0, folds]
        return programs.native(integrators.backward_euler, numbers)

    return native


def explicit_step(problem: Problem, tape: Tape | None) -> NativeStep | None:
    """From a stepper's `tape`."""
    programs = compiled_programs(problem, tape)
    return None if programs is None else programs.native(integrators.explicit_map, [0.0])
