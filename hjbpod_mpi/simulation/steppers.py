"""The stepper that a problem's `stepping` stands for."""

import numpy as np
import scipy.sparse as sparse

from .._types import Matrix
from ..errors import SimulationError
from ..problem.model import Model
from ..problem.problem import Problem
from .euler import Implicit, SemiImplicit
from .exact import Exact
from .exponential import Exponential
from .linear import Layout
from .phi import DensePhi, SeriesPhi
from .rosenbrock import Rosenbrock
from .stepping import Stepper
from .substeps import FINE, Method, Precision, Substepping

DENSE_UP_TO = 1000  # unknowns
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
    model, jacobian = problem.model, _frozen_jacobian(problem)
    if model.is_linear and model.size <= DENSE_UP_TO:
        return Exponential(problem, jacobian, DensePhi(jacobian, model.mass), layout)
    if model.is_constrained:
        return Rosenbrock(problem, jacobian, layout)
    balanced = sparse.diags_array(1 / problem.scales) @ problem.roughly_unmassed(jacobian)
    balanced = balanced @ sparse.diags_array(problem.scales)
    norm, skew = (float(abs(matrix).sum(axis=1).max()) for matrix in (balanced, (balanced - balanced.T) / 2))
    if skew > _WAVY * norm and skew * problem.typical_step > 1:
        if model.size <= min(DENSE_UP_TO, _DENSE_PER_TERM * np.sqrt(norm * problem.typical_step)):
            return Exponential(problem, jacobian, DensePhi(jacobian, model.mass), layout)
        if norm * problem.typical_step <= _LONGEST_SERIES:
            return Exponential(problem, jacobian, SeriesPhi(jacobian, model.mass, norm, problem.scales), layout)
    return Rosenbrock(problem, jacobian, layout)


def make_stepper(problem: Problem, layout: Layout | None = None, precision: Precision = FINE) -> Stepper:
    if problem.stepping == "accurate":
        if problem.is_linear_quadratic and problem.model.size <= DENSE_UP_TO:
            return Exact(problem)
        return Substepping(problem, _substep_method(problem, layout), precision)
    if isinstance(problem.model, Model) and problem.stepping == "semi-implicit":
        return SemiImplicit(problem, problem.model, layout)
    return Implicit(problem, layout)
