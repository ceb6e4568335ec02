"""States at which a model can rest."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from .factors import whole_factors
from .mass import row_units
from .model import AnyModel

_ITERATIONS = 40  # of Newton's method
_HALVINGS = 12  # in its line search
_REGULARISATION = 1e-14  # makes the least-norm system solvable where its rows are dependent


class Rest(NamedTuple):
    state: Array
    control: Array


def shortest_solution(matrix: Matrix, right_side: Array) -> Array:
    """The shortest of the least-squares solutions, for a matrix with entries of about 1."""
    rows, columns = matrix.shape
    system = [[sparse.eye_array(columns), matrix.T], [matrix, -_REGULARISATION * sparse.eye_array(rows)]]
    factors = whole_factors(sparse.block_array(system), "output_target")
    solution = np.zeros(columns)
    for _ in range(3):  # takes the regularisation out again
        solution += factors.solve(np.append(np.zeros(columns), right_side - matrix @ solution))[:columns]
    return solution


def rest_with_outputs(model: AnyModel, output: Matrix, wanted: Array, guess: Rest) -> Rest:
    """Where `output @ y` is `wanted` and the model rests, or as nearly as it can; by Gauss-Newton from `guess`."""
    size = model.size
    output = sparse.csr_array(output)
    point = np.concatenate(guess)

    def residual(point: Array) -> Array:
        return np.append(model.rate(point[:size], point[size:]), output @ point[:size] - wanted)

    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            by_state, by_control = model.jacobians(point[:size], point[size:])
            blocks = [[sparse.csr_array(by_state), sparse.csr_array(by_control)], [output, None]]
            matrix = sparse.csr_array(sparse.block_array(blocks))
            if not np.isfinite(matrix.data).all():
                break
            weights = row_units(matrix)
            left = weights * residual(point)
            change = shortest_solution(sparse.diags_array(weights) @ matrix, -left)
            tried = (point + change / 2**halvings for halvings in range(_HALVINGS))
            enough = 0.99 * np.linalg.norm(left)
            better = next((one for one in tried if np.linalg.norm(weights * residual(one)) < enough), None)
            if better is None:
                break
            point = better
    return Rest(point[:size], point[size:])


def unrest(model: AnyModel, rest: Rest, usual: Array) -> float:
    """The largest rate over the size of the terms in it, for states as large as it or `usual`; infinite for NaN."""
    with np.errstate(all="ignore"):
        by_state, by_control = model.jacobians(*rest)
        terms = abs(by_state) @ (np.abs(rest.state) + np.abs(usual)) + np.abs(by_control) @ np.abs(rest.control)
        worst = np.max(np.abs(model.rate(*rest)) / (terms + 1e-300))
    return float(worst) if np.isfinite(worst + terms.sum()) else np.inf


def holding_control(model: AnyModel, state: Array, control: Array) -> Array | None:
    """The control nearest to `control` under which the model rests at `state`; None if there is none."""
    with np.errstate(all="ignore"):
        first = model.rate(state, control)
        for _ in range(_ITERATIONS):
            rate = model.rate(state, control)
            by_control = model.jacobians(state, control)[1]
            if not np.isfinite(rate.sum() + by_control.sum()):
                break
            if np.linalg.norm(rate) <= 1e-6 * np.linalg.norm(first):
                return control
            control = control - np.linalg.lstsq(by_control, rate, rcond=None)[0]
    return None
