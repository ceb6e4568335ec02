"""The stepper that a problem's `stepping` stands for."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sparse

from .._types import Matrix
from ..errors import SimulationError
from ..linalg.linear import Layout
from ..linalg.phi import DensePhi, SeriesPhi
from ..problem.model import Model, StepModel
from ..problem.problem import Problem
from ..problem.stepped import SteppedModel
from ..problem.units import roughly_unmassed
from . import dense, small
from .additive import Additive
from .compiled import CompiledStepper, NativeSteps
from .discrete import Discrete, most_iterations_for
from .euler import Implicit, SemiImplicit
from .exact import Exact
from .exponential import Exponential
from .native import NativeStep
from .rosenbrock import Rosenbrock
from .stepping import Stepper
from .substeps import FINE, OF_A_FLOW, Method, Precision, Substepping

DENSE_UP_TO = 1000  # unknowns
_FEW_UNKNOWNS = 6  # then a formula is faster than products with matrices
_DENSE_PER_TERM = 150  # unknowns at which a dense product costs what the series does for a unit of norm
_WAVY = 0.2  # of the Jacobian's norm, in its skew part
_LONGEST_SERIES = 3000.0  # the Jacobian's norm times the step


def _frozen_jacobian(problem: Problem) -> Matrix:
    """At the target, or at the start if there is none at the target."""
    for state in (problem.target, problem.initial_state):
        with np.errstate(all="ignore"):
            jacobian = problem.model.jacobians(state, problem.rest_control)[0]
        if np.isfinite(jacobian.sum()):
            return jacobian
    raise SimulationError("the model gave NaN at the target and at the initial state. Check its domain.")


def _substep_method(problem: Problem, layout: Layout | None) -> Method:
    """Exponential for a linear model that can be held densely, and for fast waves. Elsewhere Rosenbrock is cheaper."""
    model = problem.model
    jacobian = _frozen_jacobian(problem)
    if model.is_linear and model.size <= DENSE_UP_TO:
        return Exponential(problem, jacobian, DensePhi(jacobian, model.mass), layout)
    if problem.is_flow:
        return Additive(problem, jacobian, layout)
    if model.is_constrained:
        return Rosenbrock(problem, jacobian, layout)
    balanced = sparse.diags_array(1 / problem.scales) @ roughly_unmassed(problem, jacobian)
    balanced = balanced @ sparse.diags_array(problem.scales)
    norm, skew = (float(abs(matrix).sum(axis=1).max()) for matrix in (balanced, (balanced - balanced.T) / 2))
    if skew > _WAVY * norm and skew * problem.typical_step > 1:
        if model.size <= min(DENSE_UP_TO, _DENSE_PER_TERM * np.sqrt(norm * problem.typical_step)):
            return Exponential(problem, jacobian, DensePhi(jacobian, model.mass), layout)
        if norm * problem.typical_step <= _LONGEST_SERIES:
            return Exponential(problem, jacobian, SeriesPhi(jacobian, model.mass, norm, problem.scales), layout)
    return (Additive if problem.is_large_and_dense else Rosenbrock)(problem, jacobian, layout)


def _general_stepper(problem: Problem, layout: Layout | None) -> Stepper:
    """In NumPy and SciPy, for a model of any size; collective if it has a `layout`."""
    if isinstance(problem.model, StepModel):
        return Discrete(problem, problem.model)
    if problem.stepping == "accurate":
        method = _substep_method(problem, layout)
        of_order_4 = OF_A_FLOW if problem.is_flow else replace(OF_A_FLOW, halvings=FINE.halvings)
        return Substepping(problem, method, of_order_4 if isinstance(method, Additive) else FINE)
    if isinstance(problem.model, Model) and problem.stepping == "semi-implicit":
        return SemiImplicit(problem, problem.model, layout)
    return Implicit(problem, layout)


def _at_the_usual_step(problem: Problem, natives: NativeSteps | None) -> NativeSteps | None:
    """For those that take long to set up, so that uneven times do not ask for one a step."""
    usual = problem.typical_step
    return natives and (lambda step, precision: natives(step, precision) if abs(step / usual - 1) < 1e-9 else None)


def _native_steps(problem: Problem) -> NativeSteps | None:
    if problem.stepping == "implicit":
        return small.implicit_steps(problem)
    if problem.stepping == "accurate":
        exponential = dense.exponential_steps(problem) if problem.model.size > _FEW_UNKNOWNS else None
        return _at_the_usual_step(problem, exponential) or small.adaptive_steps(problem)

    def explicit(step: float, _: Precision) -> NativeStep | None:
        by_products = dense.semi_implicit_step(problem, step)
        return by_products or small.explicit_step(problem, _general_stepper(problem, None).tape(step))

    return _at_the_usual_step(problem, explicit)


def make_stepper(problem: Problem, layout: Layout | None = None) -> Stepper:
    if isinstance(problem.model, SteppedModel):
        return problem.model.stepper
    if problem.stepping == "accurate" and problem.is_linear_quadratic and problem.model.size <= DENSE_UP_TO:
        return Exact(problem)
    if problem.model.size > DENSE_UP_TO:
        return _general_stepper(problem, layout)
    accuracy = Substepping.accuracy if problem.stepping == "accurate" else 0.0
    stepper = CompiledStepper(partial(_general_stepper, problem, layout), partial(_native_steps, problem), accuracy)
    stepper.most_iterations = most_iterations_for(problem)
    return stepper
