"""Native steps of a matrix model that is small enough to be held densely, where NumPy's overhead would be most."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..codegen.native import Compiled
from ..codegen.simd import WIDTH
from ..linalg.linear import factorise
from ..linalg.phi import DensePhi
from ..linalg.tiles import aligned_copy
from ..problem.arrays import dense
from ..problem.cost import QuadraticCost
from ..problem.model import Model
from ..problem.nonlinearity import Pointwise, slope_tape
from ..problem.problem import MOST_COMPILED, Problem
from ..problem.series import with_series
from . import dense_kernels, fixed_kernel
from .native import NativeStep
from .stepping import step_matrix, times_mass
from .substeps import Precision, quiet_sizes

_MOST_EXPONENTIAL = 256  # unknowns; up to here dense substeps beat the overhead of sparse ones in NumPy
_MOST_FIXED = 96  # unknowns; beyond, single precision in BLAS gains more than NumPy's overhead takes
_MOST_ARGUMENTS = 512  # of all the nonlinear terms of a compiled model
_REACH = 4.0  # times the largest argument at the start or the target, for a function that has only a series
_MOST_HALVINGS = 12  # of a step into substeps


class _DenseModel(NamedTuple):
    """`arrays` are the first in the kernels' context, and `forcing` turns the features into `mass` times the rate."""

    model: Model
    terms: list[Pointwise]
    arrays: list[Array]
    programs: list[Compiled]
    forcing: Array
    constant_cost: float

    def native(self, function: Any, derives: list[int], *arrays: Any) -> NativeStep:
        given = [np.asarray(array, float) for array in arrays]
        context = [aligned_copy(array) for array in (*self.arrays, *given)]
        return NativeStep(function, context, self.programs, derives, declines=True)


def _in_whole_vectors(term: Pointwise, size: int) -> Pointwise:
    """With dense matrices, and with its last point repeated until the points fill the machine code's vectors."""
    inner, outer = term.dense_matrices(size)
    points = term.points(size)
    padding = (0, 0), (0, -points % WIDTH)
    inner = np.pad(inner.reshape(term.fields, points, size), (*padding, (0, 0)), "edge")
    offset = np.pad(term.arguments(np.zeros(size)).reshape(term.fields, points), padding, "edge")
    outer = np.pad(outer.reshape(size, term.outputs, points), ((0, 0), *padding))
    return term.between(inner.reshape(-1, size), outer.reshape(size, -1), offset.ravel())


def _layout(terms: list[Pointwise], programs: list[Compiled], size: int) -> tuple[Array, Array]:
    """The kernels' `TERMS` and `SLOPE_PLACES`."""
    table = np.empty((len(terms), 6), np.int64)
    places = np.empty((2, 0), np.int64)
    arguments = values = 0
    for row, term, of_values, of_slopes in zip(table, terms, programs[::2], programs[1::2], strict=True):
        points = term.points(size)
        row[:] = of_values.address, of_slopes.address, values, places.shape[1], arguments, points
        places = np.hstack([places, np.add(term.slope_places(points), [[values], [arguments]])])
        arguments += term.fields * points
        values += term.outputs * points
    return table, places


def _dense_model(problem: Problem, most_states: int) -> _DenseModel | None:
    model = problem.model
    cost = problem.cost
    size = problem.model.size
    if not isinstance(model, Model) or not isinstance(cost, QuadraticCost) or size > most_states:
        return None
    usual = np.column_stack([problem.initial_state, problem.target, np.zeros(size)])
    terms = [term for term in model.terms if isinstance(term, Pointwise)]
    if cost.cross_weight is not None or model.couplings or problem.turns is not None or len(terms) < len(model.terms):
        return None
    if sum(len(term.arguments(usual)) for term in terms) > _MOST_ARGUMENTS:
        return None
    terms = [with_series(term, _REACH * float(np.abs(term.arguments(usual)).max()) or 1.0) for term in terms]
    programs = [
        Compiled(tape) for term in terms if term.tape is not None for tape in (term.tape, slope_tape(term.tape))
    ]
    if len(programs) < 2 * len(terms):
        return None
    terms = [_in_whole_vectors(term, size) for term in terms]
    matrices = [term.dense_matrices(size) for term in terms]
    weight = cost.weigh(np.eye(size))
    arrays = [
        *_layout(terms, programs, size),
        np.vstack([np.empty((0, size)), *(inner for inner, _ in matrices)]).T,
        np.concatenate([np.empty(0), *(term.arguments(np.zeros(size)) for term in terms)]),
        weight if np.any(weight != np.diag(weight.diagonal())) else weight.diagonal()[None],
        cost.control_weight,
        np.append(cost.target, cost.control_target),
    ]
    source = np.zeros(size) if model.source is None else model.source
    forcing = np.column_stack([model.input, source, *(outer for _, outer in matrices)])
    return _DenseModel(model, terms, arrays, programs, forcing, cost.constant)


def semi_implicit_step(problem: Problem, step: float) -> NativeStep | None:
    found = _dense_model(problem, MOST_COMPILED)
    if found is None:
        return None
    model = found.model
    right_side = np.hstack([times_mass(model, np.eye(model.size)), step * found.forcing])
    dynamics = factorise(step_matrix(model, model.operator, step)).solve(right_side)
    return found.native(dense_kernels.semi_implicit, [1], [step, problem.discount, found.constant_cost], dynamics.T)


def fixed_step(problem: Problem, linear: Array, flows: Array, step: float, substeps: int) -> NativeStep | None:
    """For a model without a mass matrix. The `flows` of its `linear` part are side by side, in the kernel's order."""
    found = _dense_model(problem, _MOST_FIXED)
    if found is None:
        return None
    dynamics = np.hstack([dense(found.model.operator) - linear, found.forcing])
    numbers = [step, problem.discount, found.constant_cost, substeps]
    return found.native(fixed_kernel.fixed_substeps, [], numbers, dynamics.T, flows.T)


def exponential_steps(problem: Problem) -> Callable[[float, Precision], NativeStep] | None:
    """The linear part is the model's Jacobian at the target."""
    if problem.model.is_constrained or (found := _dense_model(problem, _MOST_EXPONENTIAL)) is None:
        return None
    model = found.model
    inner = found.arrays[dense_kernels.INNER]
    offsets = found.arrays[dense_kernels.OFFSETS]
    with np.errstate(all="ignore"):
        slopes = np.concatenate([np.empty(0), *(term.slopes(problem.target) for term in found.terms)])
    slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
    unmass = np.linalg.inv(times_mass(model, np.eye(model.size)))
    forcing = unmass @ found.forcing
    values, arguments = found.arrays[dense_kernels.SLOPE_PLACES]
    outer = forcing[:, model.inputs + 1 + values]
    forcing[:, model.inputs] += outer @ (slopes * offsets[arguments])
    operator = unmass @ dense(model.operator) + (outer * slopes) @ inner.T[arguments]

    @cache
    def flows(step: float) -> Array:
        phi = DensePhi(operator, None)
        levels = []
        for first, second, third in (phi.matrices(step / 2**level) for level in range(_MOST_HALVINGS + 2)):
            levels += [np.eye(model.size) + first @ operator, first, second, 4 * third - 2 * second]
        return np.array(levels).transpose(0, 2, 1)

    def native(step: float, precision: Precision) -> NativeStep:
        numbers = [step, problem.discount, found.constant_cost, precision.state, precision.cost]
        numbers += [*quiet_sizes(problem), precision.lenient]
        with np.errstate(all="ignore"):
            arrays = numbers, forcing.T, flows(step)[: 4 * precision.halvings + 12], slopes, problem.scales**-2.0
        return found.native(dense_kernels.exponential, [1, model.size + 1], *arrays)

    return native
