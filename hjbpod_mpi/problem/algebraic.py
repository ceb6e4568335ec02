"""Models whose mass matrix has zero rows, as ordinary differential equations with the same solutions.

A constraint `0 = r(y)` becomes `r' = -r / lag`, which keeps it exactly once it holds. A multiplier `p`, such as a
pressure, is replaced by `p + lag p'`, which leaves the other unknowns exact and makes `p` itself trail by `lag`.
"""

import copy
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import bicgstab

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import is_definite, is_symmetric
from .factors import LARGE, whole_factors
from .mass import DESCRIPTOR, is_invertible, row_sizes
from .model import AnyModel, Model

_HARMLESS_LAG = 1e-2  # share of the step by which an algebraic unknown lags, where that changes no cost
_SHORT_LAG = 1e-5  # the same where it does
_NEWTON_STEPS = 60  # the most that one Newton iteration takes
_MOST_ITERATIONS = 100  # of BiCGSTAB in one Newton step
_MULTIPLIER_WEIGHT = 1e-4  # of the others', in the inner product


def _only(chosen: Array) -> Matrix:
    return sparse.diags_array(chosen.astype(float))


def _lagged(mass: Matrix, jacobian: Matrix, rows: Array, columns: Array, lag: float) -> Matrix:
    jacobian = sparse.csr_array(jacobian)
    return sparse.csr_array(mass - lag * (_only(rows) @ jacobian + _only(~rows) @ jacobian @ _only(columns)))


def _solved_once(matrix: Matrix, right_side: Array) -> Array:
    """With Dirichlet conditions alone, the matrix is as well conditioned as a mass matrix, and needs no factors."""
    if matrix.shape[0] >= LARGE and (diagonal := matrix.diagonal()).all():
        scaled = sparse.diags_array(1 / diagonal) @ matrix
        wanted = right_side / diagonal
        solution = bicgstab(scaled, wanted / np.abs(wanted).max(), rtol=1e-13, maxiter=_MOST_ITERATIONS)[0]
        solution *= np.abs(wanted).max()
        if np.abs(scaled @ solution - wanted).max() <= 1e-11 * np.abs(wanted).max():
            return solution
    return whole_factors(matrix, "moving an initial condition onto the constraints").solve(right_side)


@dataclass(frozen=True, eq=False)
class AlgebraicEquations:
    """`model` has an invertible mass matrix in place of `given_mass`.

    `rows` marks the constraints, and `columns` the unknowns that trail. A constraint is `curved` if it is not linear.
    """

    model: AnyModel
    given_mass: Matrix
    rows: Array
    columns: Array
    multipliers: Array
    lag: float
    curved: bool

    def consistent(self, state: Array, control: Array, name: str) -> Array:
        """Where the state jumps to if it violates the constraints; by Newton's method."""
        with np.errstate(all="ignore"), suppress(RuntimeError):
            for _ in range(_NEWTON_STEPS):
                residual = self.rows * self.model.rate(state, control)
                jacobian = self.model.jacobians(state, control)[0]
                if np.all(np.abs(residual) <= 1e-9 * row_sizes(jacobian) * np.abs(state).max()):
                    return state
                matrix = _lagged(self.given_mass, jacobian, self.rows, self.columns, self.lag)
                state = state + ~self.multipliers * _solved_once(matrix, self.lag * residual)
        raise InputError(f"{name} violates the algebraic equations, and no state near it was found that meets them.")


def _with_pressure_pinned(model: AnyModel, jacobian: Matrix, rows: Array, multipliers: Array) -> AnyModel:
    """In an enclosed flow a constant pressure does nothing, and one constraint follows from the others."""
    ones = multipliers.astype(float)
    pinned = int(multipliers.argmax())
    if not isinstance(model, Model) or not multipliers.any() or not rows[multipliers].all():
        return model
    if any(np.abs(part @ ones).max() > 1e-10 * (abs(part) @ ones).max() for part in (jacobian, jacobian.T[~rows])):
        return model
    model, others = copy.copy(model), np.arange(model.size) != pinned
    model.operator = sparse.csr_array(_only(others) @ model.operator - row_sizes(jacobian)[pinned] * _only(~others))
    model.input = model.input * others[:, None]
    model.source = None if model.source is None else model.source * others
    return model


def _energy(mass: Matrix, rows: Array, multipliers: Array, share: float) -> Matrix:
    """That of the other unknowns. Algebraic ones weigh little, or their fast rates would rule a projection."""
    kept = _only(~rows) @ mass @ _only(~rows)
    if not (is_symmetric(kept) and is_definite(kept + _only(rows))):
        kept = _only(~rows)
    weights = share * kept.diagonal()[~rows].mean() * rows * np.where(multipliers, _MULTIPLIER_WEIGHT, 1)
    return sparse.csr_array(kept + sparse.diags_array(weights))


def with_algebraic_equations(
    model: AnyModel, state: Array, control: Array, step: float, seen: Array
) -> AlgebraicEquations | None:
    """None for a model without zero rows in its mass matrix. `seen` marks the unknowns that the cost depends on."""
    model = given = model.unlagged or model
    if model.mass is None or not (rows := row_sizes(model.mass) == 0).any():
        return None
    if rows.all():
        raise InputError("mass is zero, so nothing moves. Check the matrix.")
    mass = sparse.csr_array(model.mass)
    idle = row_sizes(model.mass.T) == 0
    jacobian = sparse.csr_array(model.jacobians(state, control)[0])
    multipliers = idle & (row_sizes((_only(rows) @ jacobian).T) == 0)
    model = _with_pressure_pinned(model, jacobian, rows, multipliers)
    jacobian, by_control = model.jacobians(state, control)
    jacobian = sparse.csr_array(jacobian)
    driven = bool(by_control[rows].any())
    if driven and seen[multipliers].any():
        raise InputError(
            "an input enters the constraints, so the multipliers (the pressure) hold impulses, and the cost on them "
            "is infinite. Give them no weight: take mass as state_weight."
        )
    elsewhere = state + (np.abs(state).max() or 1.0) * np.random.default_rng(0).random(len(state)) / 10
    bend = abs(_only(rows) @ (sparse.csr_array(model.jacobians(elsewhere, control + 0.1)[0]) - jacobian)).max()
    curved = bool(bend > 1e-8 * abs(jacobian).max())
    exact = not (driven or curved or seen[multipliers].any())
    for columns, share in ((multipliers, _HARMLESS_LAG if exact else _SHORT_LAG), (idle, _SHORT_LAG)):
        lagged = _lagged(mass, jacobian, rows, columns, share * step)
        if is_invertible(lagged):
            model = copy.copy(model)
            model.mass = lagged
            model.energy = _energy(mass, rows, multipliers, share)
            model.is_constrained = True
            model.unlagged = given
            return AlgebraicEquations(model, mass, rows, columns, multipliers, share * step, curved)
    cause = "its constraints do not determine the algebraic unknowns (its index is high)"
    if multipliers.any():
        cause = (
            "its pressure (or another multiplier) is not determined. Either some constraints follow from the others, "
            "as those on fixed unknowns do; or some pressures act on nothing, as with an unstable pair of elements; "
            "or its index is high"
        )
    raise InputError(DESCRIPTOR.format(cause))
