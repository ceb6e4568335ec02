"""A problem's rate and cost, expanded about its target as dense matrices."""

import numpy as np

from .._types import Array
from .arrays import dense
from .problem import Problem


def linearised_rate(problem: Problem) -> Array:
    """`y'` at the targets of state and control, as a dense matrix that acts on `(y - target, u, 1)`."""
    model = problem.model
    held = problem.cost.control_target
    by_state, by_control = model.jacobians(problem.target, held)
    rate = np.column_stack([dense(by_state), by_control, model.rate(problem.target, held) - by_control @ held])
    return rate if model.mass is None else np.linalg.solve(dense(model.mass), rate)


def quadratic_cost(problem: Problem) -> Array:
    """The running cost at the targets of state and control, as a dense form in `(y - target, u, 1)`."""
    size = problem.model.size
    held = problem.cost.control_target
    form = np.zeros((size + len(held) + 1,) * 2)
    form[:-1, :-1] = problem.cost.hessian(problem.target, held) / 2
    form[:-1, -1] = np.vstack(problem.cost.gradients(problem.target[:, None], held[:, None]))[:, 0]
    form[-1, -1] = problem.cost.evaluate(problem.target, held)
    form = (form + form.T) / 2
    form[-1] -= held @ form[size:-1]
    form[:, -1] -= form[:, size:-1] @ held
    return form
