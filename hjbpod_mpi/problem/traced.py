"""A problem whose functions run as machine code, and the check that they still are the user's."""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..codegen.graph import Untraceable
from ..codegen.tracing import trace
from ..errors import ErraticError
from .cost import FunctionCost
from .functions import ColumnFunction, column_jacobians
from .model import FunctionModel, Model
from .nonlinearity import Pointwise
from .problem import Problem
from .separation import MOST_STATES, SeparatedModel, separated
from .taped import TracedFunction, with_tape

MOST_TRACED = 48  # states of a function whose whole step is traced into machine code
_PROBE_SIZES = np.repeat([0.01, 0.3, 1.0, 2.0, 10.0], 8)  # times the start's distance from the target
_SAME_VALUE = 1e-6  # lets a function round to single precision
_SAME_SLOPE = 1e-2  # the relative difference up to which a tape's derivative agrees with finite differences
_SLOPED_PROBES = 12  # points at which that is checked
_MOST_SLOPED_INPUTS = 100  # arguments beyond which it is not


def _where_defined(function: Callable[..., Array], *columns: Array) -> tuple[list[int], Array]:
    """The numbers of the columns for which a function raises nothing, and its values there, one a column."""
    found = {}
    for number, arguments in enumerate(zip(*(array.T for array in columns), strict=True)):
        try:
            found[number] = np.ravel(function(*arguments))
        except ErraticError:  # none of its values can vouch for a tape
            return [], np.empty(0)
        except Exception:  # outside its domain; where a run goes there, the user's own closed loop raises it
            continue
    return list(found), np.array(list(found.values())).T


def _differ(found: Array, expected: Array, tolerance: float) -> Array:
    """For each column. A row is measured by its usual size too, so that terms may cancel."""
    finite = np.isfinite(expected)
    usual = np.quantile(np.abs(np.where(finite, expected, 0)), 0.9, axis=1, keepdims=True)
    close = np.abs(found - expected) <= tolerance * (np.abs(expected) + 0.01 * usual)
    is_undefined = ~np.isfinite(found).all(axis=0)  # in fewer rows, since a tape drops a matrix's zeros times NaN
    return ~np.where(finite, close, is_undefined).all(axis=0)


def _agrees(function: TracedFunction, states: Array, controls: Array) -> bool:
    kept, expected = _where_defined(function.original, states, controls)
    if not kept or _differ(np.atleast_2d(function(states, controls))[:, kept], expected, _SAME_VALUE).any():
        return False
    probed = [number for number in kept if number < len(_PROBE_SIZES)]  # closed loops rest on kinks
    if len(states) > _MOST_SLOPED_INPUTS or not probed:
        return True
    some = probed[:: 1 + len(probed) // _SLOPED_PROBES]
    points = states[:, some], controls[:, some]
    units = np.median(np.abs(states[:, probed]), axis=1, keepdims=True) + 1e-300  # a perturbation must suit each entry
    by_state, by_control = column_jacobians(lambda y, u: function(units * y, u), points[0] / units, points[1])
    exact, differenced = (
        np.concatenate(pair, axis=-1).reshape(len(some), -1).T
        for pair in (function.jacobians(*points), (by_state / units.T, by_control))
    )
    wrong = np.abs(exact - differenced).max(axis=0) > _SAME_SLOPE * np.abs(differenced).max(axis=0)
    return bool(wrong.mean() <= 0.5)  # differences err at kinks


def _term_agrees(term: Pointwise, states: Array) -> bool:
    arguments = term.arguments(states).reshape(term.fields, -1)
    arguments = arguments[:, :: 1 + arguments.size // 1000]
    kept, expected = _where_defined(term.function, arguments)
    return term.tape is not None and bool(kept) and not _differ(term.tape(arguments)[:, kept], expected, 1e-9).any()


def _separation_agrees(model: SeparatedModel, states: Array, controls: Array) -> bool:
    kept, expected = _where_defined(model.original.function, states, controls)
    return bool(kept) and not _differ(model.rate(states, controls)[:, kept], expected, _SAME_VALUE).any()


def _probes(problem: Problem) -> tuple[Array, Array]:
    """Columns of states near and far, and of controls."""
    random = np.random.default_rng(2)
    count = len(_PROBE_SIZES)
    size = problem.model.size
    reach = (np.abs((problem.initial_state - problem.target) / problem.scales).max() or 1.0) * problem.scales
    states = problem.target + _PROBE_SIZES[:, None] * reach * random.uniform(-1, 1, (count, size))
    states[0] = problem.initial_state
    if problem.family is not None:  # a schedule need not be defined before the start or after the end
        clock = problem.family.clock
        states[1:, clock] = random.uniform(0, problem.times[-1], (count - 1, len(clock))) / problem.family.units[-1:]
    return states.T, problem.controls.nearest(random.uniform(*problem.working_box, (count, problem.model.inputs))).T


class _Part(NamedTuple):
    """A user's function: the attribute of `owner` that holds it, or None if `owner` is a pointwise term."""

    owner: Any
    attribute: str | None
    name: str

    @property
    def function(self) -> ColumnFunction | None:
        return None if self.attribute is None else getattr(self.owner, self.attribute)

    def trace(self, size: int, inputs: int) -> None:
        if self.attribute is None:
            self.owner.tape = trace(self.owner.function, self.owner.fields)
        else:
            setattr(self.owner, self.attribute, with_tape(getattr(self.owner, self.attribute), size, inputs))

    @property
    def is_traced(self) -> bool:
        return self.owner.tape is not None if self.attribute is None else getattr(self.owner, self.attribute).is_traced

    def agrees(self, states: Array, controls: Array) -> bool:
        with np.errstate(all="ignore"):
            if self.attribute is None:
                return _term_agrees(self.owner, states)
            return _agrees(getattr(self.owner, self.attribute), states, controls)


class _LargeFunction(NamedTuple):
    """The function of a model that will be reduced. It is separated into matrices and terms, if it can be."""

    owner: Problem
    name: str = "The model function"

    @property
    def function(self) -> ColumnFunction:
        model = self.owner.model
        given = model.original if isinstance(model, SeparatedModel) else model
        assert isinstance(given, FunctionModel)
        return given.function

    def trace(self, size: int, inputs: int) -> None:
        model = self.owner.model
        assert isinstance(model, FunctionModel)
        try:
            self.owner.model = separated(model)
        except Untraceable:
            _Part(model, "function", self.name).trace(size, inputs)

    @property
    def is_traced(self) -> bool:
        return isinstance(self.owner.model, Model) or self.owner.model.function.is_traced

    def agrees(self, states: Array, controls: Array) -> bool:
        model = self.owner.model
        if not isinstance(model, SeparatedModel):
            return _Part(model, "function", self.name).agrees(states, controls)
        with np.errstate(all="ignore"):
            return _separation_agrees(model, states, controls)


def _may_be_separated(problem: Problem) -> bool:
    model = problem.model
    is_an_equation = type(model) is FunctionModel and not model.is_constrained and not model.is_ours
    return is_an_equation and problem.family is None and MOST_TRACED < model.size <= MOST_STATES


def _parts(problem: Problem) -> Iterator[_Part | _LargeFunction]:
    if isinstance(problem.model, SeparatedModel) or _may_be_separated(problem):
        yield _LargeFunction(problem)
    elif isinstance(problem.model, FunctionModel):
        if problem.model.has_equations and not problem.model.is_ours:
            yield _Part(problem.model, "function", "The model function")
    else:
        terms = [term for term in problem.model.terms if isinstance(term, Pointwise)]
        yield from (_Part(term, None, "A pointwise function") for term in terms if not term.is_ours)
    if isinstance(problem.cost, FunctionCost):
        yield _Part(problem.cost, "evaluate", "The cost function")
    if problem.constraints is not None and problem.constraints.function is not None:
        yield _Part(problem.constraints, "function", "The constraint function")


def _copied(problem: Problem) -> Problem:
    problem = copy.copy(problem)
    problem.model = copy.copy(problem.model)
    problem.cost = copy.copy(problem.cost)
    problem.constraints = copy.copy(problem.constraints)
    if not isinstance(problem.model, FunctionModel):
        problem.model.terms = [copy.copy(term) for term in problem.model.terms]
    return problem


def traced(problem: Problem, refused: dict[int, str]) -> tuple[Problem, dict[int, str]]:
    """With a tape for each of its functions but the `refused`; and for each without one, by number, a note."""
    result, notes = _copied(problem), dict(refused)
    for number, part in enumerate(_parts(result)):
        try:
            if number not in refused:
                part.trace(problem.model.size, problem.model.inputs)
        except Untraceable as error:
            notes[number] = f"{part.name} runs in Python, which is slower, since it could not be traced: {error}."
    return result, notes


def with_what_traces(problem: Problem) -> Problem:
    """With an unchecked tape for each function that has none, and that has not failed to give one before."""
    result = _copied(problem)
    for part in _parts(result):
        if not part.is_traced and not (part.function and part.function.is_untraceable):
            with suppress(Untraceable):
                part.trace(problem.model.size, problem.model.inputs)
    return result


def with_sparse_jacobian(problem: Problem, compiled: Problem) -> Problem:
    """The problem with its functions as written. If `compiled` has a separated model, that gives the derivatives."""
    model = compiled.model
    if not isinstance(model, SeparatedModel) or model.original.jacobian is not None:
        return problem
    result = copy.copy(problem)
    result.model = copy.copy(model.original)
    result.model.jacobian = lambda state, control: model.jacobians(state, control)[0]
    return result


def for_one_run(problem: Problem) -> Problem:
    """A large function's Jacobian takes a call for each state, unless its trace gives it."""
    if isinstance(problem.model, FunctionModel) and _may_be_separated(problem):
        compiled = copy.copy(problem)
        with suppress(Untraceable):
            compiled.model = separated(problem.model)
            if _LargeFunction(compiled).agrees(*_probes(problem)):
                return with_sparse_jacobian(problem, compiled)
    return problem


def refusals(problem: Problem) -> list[str]:
    """The last error with which each of its functions refused arguments on this rank, if it did."""
    functions = [function for part in _parts(problem) if (function := part.function)]
    return [text for function in functions if (text := getattr(function, "original", function).refusal)]


def has_tapes(problem: Problem) -> bool:
    """Whether one stands in for a function of the user's."""
    return any(part.is_traced for part in _parts(problem))


def wrong_tapes(problem: Problem, *visited: Array) -> dict[int, str]:
    """Notes for the tapes that differ from their functions: at probes, or at these columns of states and controls."""
    parts = {number: part for number, part in enumerate(_parts(problem)) if part.is_traced}
    points: tuple[Array, ...] = _probes(problem) if parts else ()
    points = tuple(map(np.hstack, zip(points, visited, strict=True))) if parts and visited else points
    reason = "runs in Python, which is slower, since its trace gave other values. Is it random, or has it a memory?"
    return {number: f"{part.name} {reason}" for number, part in parts.items() if not part.agrees(*points)}
