"""Project a problem on a basis."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..codegen.graph import Untraceable
from ..errors import InputError
from ..linalg.linear import solved_with_mass
from ..plants.projected import Projected
from ..problem.agreement import require_one_problem
from ..problem.cost import AnyCost, FunctionCost, QuadraticCost
from ..problem.family_model import MatrixFamily
from ..problem.functions import ColumnFunction
from ..problem.model import AnyModel, FunctionModel, Model, StepModel, require_equations
from ..problem.nonlinearity import ExpandedTerm, Pointwise, Polynomial
from ..problem.parameters import Family
from ..problem.periods import Turns
from ..problem.problem import Problem
from ..problem.quadratic_terms import QuadraticTensor, QuadraticTerm
from ..problem.ridges import ridge_model, ridges_of
from ..problem.stepped import SteppedModel
from ..problem.taped import with_tape
from ..runtime.collective import collective
from ..runtime.rows import blocks, sandwich
from ..runtime.tables import shared_product
from .basis import Basis
from .deim import interpolated
from .monomials import Monomials, monomial_count
from .quadratic import project_quadratic

_MOST_MONOMIALS = 2000  # of a polynomial term that is projected exactly
_MOST_TRACED_ENTRIES = 1000  # of the modes; beyond, products with them are faster in BLAS
_DEIM_POINTS = 48  # of a term that is interpolated
_DEIM_POINTS_TO_REDUCE_AGAIN = 160  # or, for a large surrogate, twice its unknowns


def _reduce_term(
    term: Pointwise | ExpandedTerm, basis: Basis, test: Array, comm: Comm, final: bool
) -> Pointwise | ExpandedTerm:
    if not isinstance(term, Pointwise):
        raise InputError("this problem is reduced already. Reduce the full problem instead.")
    inner = basis.modes if term.inner is None else shared_product(term.inner, basis.modes, comm)
    outer = test if term.outer is None else shared_product(term.outer.T, test.T, comm).T
    offset = term.arguments(basis.centre)
    series = term.coefficients if final and isinstance(term, Polynomial) else None
    if series is not None and monomial_count(inner.shape[1], len(series) - 1) <= _MOST_MONOMIALS:
        return Monomials(series, inner, outer, offset)
    points = _DEIM_POINTS if final else max(_DEIM_POINTS_TO_REDUCE_AGAIN, 2 * inner.shape[1])
    if len(inner) <= points or not basis.coordinates.size:
        return term.between(inner, outer, offset)
    return interpolated(term, inner, outer, offset, basis.coordinates, points, comm)


def interpolated_work(model: Model, modes: int) -> int:
    """About the operations that empirical interpolation adds to a rate in so many modes."""
    work = 0
    for term in model.terms:
        if isinstance(term, Pointwise) and not isinstance(term, Polynomial):
            of_a_point = len(term.tape or ()) + modes * 2 * term.fields
            work += min(term.points(model.size), _DEIM_POINTS) * of_a_point
    return work


def _through_full_space(function: Callable[[Array, Array], Array], basis: Basis) -> Callable[[Array, Array], Array]:
    width = 1 + 500_000 // len(basis.centre)  # bounds the memory of the lifted states

    def reduced(states: Array, controls: Array) -> Array:
        if states.ndim == 1:
            return function(basis.lift(states), controls)
        parts = blocks(0, states.shape[1], width)
        return np.concatenate([function(basis.lift(states[:, part]), controls[:, part]) for part in parts], axis=-1)

    return reduced


def traced_like(full: ColumnFunction, reduced: ColumnFunction, modes: Array, inputs: int) -> ColumnFunction:
    if full.is_traced and np.count_nonzero(modes) <= _MOST_TRACED_ENTRIES:
        with suppress(Untraceable):
            return with_tape(reduced, modes.shape[1], inputs)
    return reduced


def oblique_test(model: AnyModel, basis: Basis, comm: Comm) -> Array:
    """It turns the model's `f(y, u)` into the projection of `y'`."""
    if model.mass is None:
        return basis.projector
    return solved_with_mass(model.mass.T, basis.projector.T, basis.modes, comm).T


def galerkin_test(model: AnyModel, basis: Basis, comm: Comm) -> Array:
    """Galerkin's, if the mass matrix is an inner product: it turns `f(y, u)` into the rate of the coordinates."""
    if model.mass is None or model.mass is not model.energy:
        return oblique_test(model, basis, comm)
    reduced_mass = sandwich(basis.modes.T, model.mass, basis.modes, comm)
    return shared_product(basis.modes, np.linalg.inv(reduced_mass).T, comm).T


def _reduce_model(
    model: AnyModel, basis: Basis, test: Array, damping: Array | None, comm: Comm, final: bool
) -> AnyModel:
    modes = basis.modes
    if isinstance(model, StepModel) and (ridges := ridges_of(model)):
        damping_of_a_step = 0.0 if damping is None else model.step * damping
        return ridge_model(ridges.projected(modes, basis.centre, test, damping_of_a_step), model.step)
    if isinstance(model, FunctionModel):
        rate = _through_full_space(lambda states, controls: test @ model.rate(states, controls), basis)
        damped = rate if damping is None else lambda x, u: rate(x, u) + damping @ x
        projected = FunctionModel(damped, len(test), model.inputs)
        if isinstance(model, StepModel):
            step = model.step
            projected = StepModel(lambda x, u: x + step * damped(x, u), len(test), model.inputs).sampled(step)
        function = ColumnFunction(projected.function.function, "the reduced model", (len(test),), trusted=True)
        projected.function = traced_like(model.function, function, modes, model.inputs)
        return projected
    source = test @ (model.operator @ basis.centre + (0 if model.source is None else model.source))
    operator = sandwich(test, model.operator, modes, comm) + (0 if damping is None else damping)
    inputs = test @ model.jacobians(basis.centre, np.zeros(model.inputs))[1] if model.couplings else test @ model.input
    terms: list[Pointwise | ExpandedTerm] = []
    for term in model.terms:
        if isinstance(term, QuadraticTerm | QuadraticTensor):
            constant, linear, quadratic = project_quadratic(term, basis, test, comm)
            source = source + constant
            operator = operator + linear
            terms = [*terms, quadratic]
        else:
            terms.append(_reduce_term(term, basis, test, comm, final))
    reduced = Model(operator, inputs, source=source if source.any() else None)
    reduced.couplings = {index: sandwich(test, matrix, modes, comm) for index, matrix in model.couplings.items()}
    reduced.terms = terms
    return reduced


def _reduce_family(model: MatrixFamily, family: Family, basis: Basis, test: Array, comm: Comm) -> MatrixFamily:
    """Each matrix is projected once. The basis leaves the further states alone; `family` is the reduced model's."""
    size, modes = model.base.size, family.first
    maps = basis.modes[:size, :modes], basis.projector[:modes, :size], basis.centre[:size]
    own = Basis(*maps, basis.singular_values, basis.coordinates[:modes])
    test = test[:modes, :size]
    base = _reduce_model(model.base, own, test, None, comm, False)
    assert isinstance(base, Model)
    at_the_centre = [test @ (matrix @ own.centre) for matrix in model.matrices]

    def source(parameters: Any, time: Any) -> Any:
        moved = sum(vector * parameter for vector, parameter in zip(at_the_centre, parameters, strict=False))
        return moved if model.source_at is None else moved + test @ np.stack(list(model.source_at(parameters, time)))

    parametric = [sandwich(test, matrix, own.modes, comm) for matrix in model.matrices]
    return MatrixFamily(base, parametric, source if model.source_at or np.any(at_the_centre) else None, family)


def reduce_cost(cost: AnyCost, basis: Basis, model: AnyModel, comm: Comm) -> AnyCost:
    target = basis.project(cost.target)
    if isinstance(cost, FunctionCost):
        function = _through_full_space(cost.evaluate, basis)
        lifted = FunctionCost(function, target=target, control_target=cost.control_target, slew_weight=cost.slew_weight)
        lifted = lifted.fitted_to(model, checked=False)
        lifted.evaluate = traced_like(cost.evaluate, lifted.evaluate, basis.modes, model.inputs)
        return lifted
    seen = basis.modes if cost.output is None else shared_product(cost.output, basis.modes, comm)
    weight = sandwich(seen.T, cost.state_weight, seen, comm)
    weight = (weight + weight.T) / 2
    missed = cost.target - basis.lift(target)
    if missed.any():
        target = target + np.linalg.lstsq(weight, cost.weigh(missed) @ basis.modes, rcond=1e-12)[0]
    cross = None if cost.cross_weight is None else basis.modes.T @ cost.cross_weight
    others = {"control_target": cost.control_target, "slew_weight": cost.slew_weight, "cross_weight": cross}
    reduced = QuadraticCost(weight, cost.control_weight, target=target, **others)
    reduced.constant = float(cost.of_state(basis.lift(target)))
    return reduced.fitted_to(model, checked=False)


def galerkin(
    problem: Problem,
    basis: Basis,
    comm: Comm,
    final: bool = True,
    test: Array | None = None,
    damping: Array | None = None,
) -> Problem:
    """The reduced problem. One that is not `final` keeps its terms in a form that can be reduced again.

    `test` stands in for `galerkin_test`, and `damping` is added to the reduced operator.
    """
    model = problem.model
    unchanged = not basis.singular_values.size and np.array_equal(basis.modes, np.eye(basis.modes.shape[1]))
    if unchanged and isinstance(model, FunctionModel) and model.mass is None and not basis.centre.any():
        return problem  # a wrapper would only slow the function down
    test = galerkin_test(model, basis, comm) if test is None else test
    if isinstance(model, SteppedModel):
        stepper = Projected(model.stepper, basis.modes, basis.centre, test, problem.turns)
        model = SteppedModel(stepper, len(test), model.inputs, model.step)
    elif isinstance(model, MatrixFamily) and len(test) < model.size and damping is None and problem.family:
        model = _reduce_family(model, problem.family, basis, test, comm)
    else:
        model = _reduce_model(model, basis, test, damping, comm, final)
    turns = problem.turns if model.size == problem.model.size else None  # a period need not lie in a smaller space
    return problem.replaced(
        model=model,
        cost=reduce_cost(problem.cost, basis, model, comm),
        turns=turns and Turns(basis.modes.T @ turns.counters, turns.shifts @ basis.projector.T),
        periodic=None,
        algebraic=None,
        sensors=None,
        initial_state=basis.project(problem.initial_state),
        other_starts=None if problem.other_starts is None else basis.project(problem.other_starts.T).T,
        sampler=None,
        certify_from=None,
        vary=None,
        admit=problem.admit and (lambda points: basis.project(problem.admitted(basis.lift(points.T).T).T).T),
        constants=problem.constants * (model.size == problem.model.size),
        **problem.extensions_for(basis.modes, basis.centre, test),
        **problem.endings_for(basis.modes, basis.centre, basis.projector),
        coordinates=None,
    )


@collective
def reduce(problem: Problem, basis: Basis, *, comm: Comm) -> Problem:
    """The Galerkin projection of a problem, which is a `Problem` in the coordinates of the basis.

    Linear, bilinear and polynomial terms and quadratic costs are projected exactly, and other pointwise terms by
    empirical interpolation; none then costs more for a larger model. Functions are evaluated in full.

    Args:
        problem: one with equations.
        basis: a `Basis`, or just modes as columns.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> problem = hjb.load_case("semilinear")
        >>> basis = hjb.pod(hjb.collect_snapshots(problem, comm=MPI.COMM_WORLD), 2, comm=MPI.COMM_WORLD)
        >>> hjb.reduce(problem, basis, comm=MPI.COMM_WORLD).model.size
        2
    """
    require_one_problem(problem, comm, may_be_random=True, basis=getattr(basis, "modes", basis))
    require_equations(problem.model, "reduce")
    basis = basis if isinstance(basis, Basis) else Basis.from_modes(basis)
    if len(basis.centre) != problem.model.size:
        raise InputError(f"the basis has {len(basis.centre)} rows, but the model has {problem.model.size} states.")
    return galerkin(problem, basis, comm)
