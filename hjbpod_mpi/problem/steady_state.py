"""A state at which a model rests, stable or not."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm
from ..errors import InputError
from ..runtime.collective import collective, on_root
from ..runtime.sameness import require_same
from .agreement import parts_of_a_model
from .algebraic import with_algebraic_equations
from .arrays import as_vector
from .factors import factors_to_solve_with
from .model import AnyModel, FunctionModel, Model, require_equations
from .stacking import stacked_vectors


@dataclass(frozen=True)
class NewtonOptions:
    """The continuation to a steady state, and the pseudo-transient method that follows if it fails.

    Attributes:
        newton_steps: the most for one stride. If they do not converge, a shorter stride is cheaper than more.
        most_solves: linear ones, of the whole continuation.
        shortest_share: of the way from the guess. A stride that has to be shorter has met a fold.
        on_the_way: Newton's last step over the state's size, along the continuation, which only has to stay on its
            branch.
        at_the_end: the same at its end.
        time_steps: of the pseudo-transient method.
        at_rest: the rate, over the size of the terms that cancel in it.
    """

    newton_steps: int = 10
    most_solves: int = 200
    shortest_share: float = 1e-3
    on_the_way: float = 1e-3
    at_the_end: float = 1e-10
    time_steps: int = 150
    at_rest: float = 1e-9


class _Equation:
    def __init__(self, model: AnyModel, control: Array, mass: Any) -> None:
        self._model = model
        self._control = control
        self.solves = 0
        self._mass = sparse.eye_array(model.size) if mass is None else sparse.csr_array(mass)

    def rate(self, state: Array) -> Array:
        return self._model.rate(state, self._control)

    def jacobian(self, state: Array) -> Any:
        return sparse.csr_array(self._model.jacobians(state, self._control)[0])

    def change(self, state: Array, residual: Array, inverse_step: float = 0.0) -> Array:
        """Newton's, or that of a backward Euler step; NaN if the matrix is singular."""
        self.solves += 1
        try:
            matrix = inverse_step * self._mass - self.jacobian(state)
            return factors_to_solve_with(matrix, "steady_state").solve(residual)
        except RuntimeError:
            return np.full(len(state), np.nan)

    def rests_at(self, state: Array, guess: Array) -> bool:
        terms = abs(self.jacobian(state)).sum(axis=1) * max(np.abs(state).max(), 1e-6 * np.abs(guess).max())
        return bool(np.all(np.abs(self.rate(state)) <= NewtonOptions().at_rest * terms))

    def fastest_rate(self, state: Array) -> float:
        return float(np.nan_to_num(abs(self.jacobian(state)).sum() / abs(self._mass).sum()))


def _newton(equation: _Equation, state: Array, wanted: Array, tolerance: float) -> Array | None:
    """Where the rate is `wanted`. It gives up once its steps stop shrinking."""
    size = np.abs(state).max()
    last = np.inf
    for _ in range(NewtonOptions().newton_steps):
        change = equation.change(state, equation.rate(state) - wanted)
        state = state + change
        length = np.abs(change).max()
        if length <= tolerance * max(np.abs(state).max(), 1e-6 * size):
            return state
        if not length < last:
            break
        last = length
    return None


def _by_continuation(equation: _Equation, guess: Array) -> Array | None:
    """Takes the guess's rate away bit by bit. For a flow from rest, that raises the Reynolds number."""
    options = NewtonOptions()
    state = guess
    first = equation.rate(guess)
    left = 1.0
    share = 1.0
    while share >= options.shortest_share and equation.solves < options.most_solves:
        share = min(share, left)
        tolerance = options.on_the_way if share < left else options.at_the_end
        found = _newton(equation, state, (left - share) * first, tolerance)
        if found is not None and share == left:
            return found
        state, left, share = (state, left, share / 4) if found is None else (found, left - share, 2 * share)
    return None


def _by_ever_longer_steps(equation: _Equation, guess: Array) -> Array | None:
    """Backward Euler steps pass folds and singular matrices, and long ones damp growing modes too."""
    state = guess
    inverse_step = equation.fastest_rate(guess) or 1.0
    for _ in range(NewtonOptions().time_steps):
        rate = equation.rate(state)
        later = state + equation.change(state, rate, inverse_step)
        if not np.linalg.norm(equation.rate(later)) < 2 * np.linalg.norm(rate):
            inverse_step *= 5
        elif equation.rests_at(state := later, guess):
            return state
        else:
            inverse_step /= 2
    return None


def found_steady_state(model: AnyModel, guess: Any, control: Any) -> Array:
    """`steady_state`, on this rank alone."""
    if not isinstance(model, Model | FunctionModel):
        raise InputError("model must be a Model or a FunctionModel.")
    require_equations(model, "steady_state")
    if np.isscalar(guess):
        guess = np.full(model.size // 2 if model.is_complex else model.size, guess)
    guess = as_vector(stacked_vectors(guess, "guess", model.size) if model.is_complex else guess, "guess", model.size)
    control = as_vector(np.full(model.inputs, control) if np.isscalar(control) else control, "control", model.inputs)
    with np.errstate(all="ignore"):
        if not np.isfinite(model.rate(guess, control)).all():
            raise InputError("the model gives NaN or infinity at guess. Give a guess within its domain.")
        constraints = with_algebraic_equations(model, guess, control, 1e-3, np.zeros(model.size, bool))
        equation = _Equation(constraints.model if constraints else model, control, (model.unlagged or model).mass)
        if equation.rests_at(guess, guess):
            return guess.copy()
        for method in (_by_continuation, _by_ever_longer_steps):
            state = method(equation, guess)
            if state is not None and equation.rests_at(state, guess):
                return state
    raise InputError(
        "no steady state was found from this guess, by Newton's method with continuation or by ever longer time "
        "steps. There may be none under this control. Give a nearer guess, such as the steady state of a model with "
        "more diffusion, or the mean of a long simulation."
    )


@collective
def steady_state(model: AnyModel, guess: Any = 0, control: Any = 0, *, comm: Comm) -> Array:
    """A state at which the model rests, stable or not. Pass it as the `target` of a cost to control about it.

    Raises `InputError` if none is found. A model may have several: the guess decides.

    Args:
        model: a model of any kind. For a complex one, the result is stacked.
        guess: the state from which Newton's method sets out, or one number for all entries.
        control: the control that is held, or one number for all inputs.
        comm: the communicator. Every rank calls it, and gets the state; one of them factors the Jacobian.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> wells = hjb.Model(1, 1, nonlinearity=hjb.Polynomial([0, 0, 0, -1]))  # y' = y - y^3 + u
        >>> hjb.steady_state(wells, guess=2, comm=MPI.COMM_WORLD).round(6).tolist()
        [1.0]
    """
    require_same(parts_of_a_model(model) | {"guess": guess, "control": control}, comm)
    return on_root(comm, lambda: found_steady_state(model, guess, control))
