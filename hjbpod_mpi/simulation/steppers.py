"""Euler steps of a model, with the control held over the step, and their derivatives."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm, Matrix
from ..problem.arrays import dense
from ..problem.model import AnyModel, Model
from ..problem.problem import Problem
from .linear import LinearSolver, factorise

_NEWTON_STEPS = 40


def times_mass(model: AnyModel, states: Array) -> Array:
    return states if model.mass is None else model.mass @ states


def step_matrix(model: AnyModel, operator: Matrix, step: float) -> Matrix:
    """`mass - step * operator`."""
    if sparse.issparse(operator):
        return (sparse.eye_array(model.size) if model.mass is None else sparse.csr_array(model.mass)) - step * operator
    return (np.eye(model.size) if model.mass is None else dense(model.mass)) - step * operator


class SemiImplicit:
    """`(M - dt A) y+ = M y + dt (N(y) + B u)`."""

    def __init__(self, model: Model, comm: Comm | None = None) -> None:
        self._model, self._comm = model, comm
        self._factored_step = np.inf
        self._solver: LinearSolver

    def _solver_for(self, step: float) -> LinearSolver:
        if abs(step - self._factored_step) > 1e-9 * step:
            self._solver = factorise(step_matrix(self._model, self._model.operator, step), self._comm)
            self._factored_step = step
        return self._solver

    def advance(self, states: Array, controls: Array, step: float) -> Array:
        """The next state, for one state or for columns."""
        right_side = self._model.explicit_rate(states, controls)
        right_side *= step
        right_side += times_mass(self._model, states)
        return self._solver_for(step).solve(right_side)

    def jacobians(self, state: Array, control: Array, arrival: Array, step: float) -> tuple[Array, Array]:
        """Dense derivatives of the arrival in state and control; for small models."""
        model, solver = self._model, self._solver_for(step)
        explicit = times_mass(model, np.eye(model.size))
        for term in model.terms:
            explicit = explicit + step * dense(term.jacobian(state))
        return solver.solve(explicit), solver.solve(step * model.input)

    def adjoint(self, costate: Array, state: Array, control: Array, arrival: Array, step: float) -> tuple[Array, Array]:
        """The transposes of `jacobians` applied to `costate`; for models of any size."""
        model = self._model
        pulled = self._solver_for(step).solve(costate, transpose=True)
        by_state = sum((step * (pulled @ term.jacobian(state)) for term in model.terms), times_mass(model, pulled))
        return by_state, step * (pulled @ model.input)


class Implicit:
    """`M y+ = M y + dt f(y+, u)` by Newton's method. A step that does not converge gives NaN."""

    def __init__(self, model: AnyModel, comm: Comm | None = None) -> None:
        self._model, self._comm = model, comm
        self._kept: tuple[float, LinearSolver] | None = None

    def _residual(self, guess: Array, states: Array, controls: Array, step: float) -> Array:
        return times_mass(self._model, guess - states) - step * self._model.rate(guess, controls)

    def _linearised(self, state: Array, control: Array, step: float) -> tuple[LinearSolver, Array]:
        by_state, by_control = self._model.jacobians(state, control)
        return factorise(step_matrix(self._model, by_state, step), self._comm), by_control

    def advance(self, states: Array, controls: Array, step: float) -> Array:
        """The next state, for one state or (small models) for columns."""
        if states.ndim == 2:
            return self._advance_columns(states, controls, step)
        # Factors from earlier steps serve for as long as they make the updates shrink fast.
        if self._kept is not None and abs(self._kept[0] - step) > 1e-9 * step:
            self._kept = None
        guess, last_size = states, np.inf
        for _ in range(_NEWTON_STEPS):
            residual = self._residual(guess, states, controls, step)
            if not np.isfinite(residual).all():
                break
            fresh = self._kept is None
            self._kept = self._kept or (step, self._linearised(guess, controls, step)[0])
            update = self._kept[1].solve(residual)
            size = np.abs(update).max()
            if size <= 1e-11 * max(np.abs(guess).max(), np.abs(states).max()):
                return guess - update
            if size > 0.1 * last_size:
                self._kept = None
                if size > last_size and not fresh:
                    guess, last_size = states, np.inf
                    continue
            guess, last_size = guess - update, size
        self._kept = None
        return np.full_like(states, np.nan)

    def _advance_columns(self, states: Array, controls: Array, step: float) -> Array:
        arrivals = states.copy()
        # Each column has its own scale, so that its result does not depend on the others.
        scales = np.abs([states, self._residual(states, states, controls, step)]).max(axis=(0, 1)) + 1e-100
        unsettled = np.arange(states.shape[1])
        for _ in range(_NEWTON_STEPS // 3):
            guess, fixed = arrivals[:, unsettled], (states[:, unsettled], controls[:, unsettled], step)
            residual = self._residual(guess, *fixed)
            nudge = 1e-7 * scales[unsettled]
            units = np.eye(len(states))[:, :, None]
            slopes = [(self._residual(guess + nudge * unit, *fixed) - residual) / nudge for unit in units]
            matrices = np.transpose(slopes, (2, 1, 0))
            singular = ~(np.abs(np.linalg.det(matrices)) > 0) | ~np.isfinite(matrices).all(axis=(1, 2))
            matrices[singular], guess[:, singular] = np.eye(len(states)), np.nan
            inverses = np.linalg.inv(matrices)
            for repeat in range(3):
                update = np.einsum("kij,jk->ik", inverses, self._residual(guess, *fixed) if repeat else residual)
                guess = guess - update
            arrivals[:, unsettled] = guess
            unsettled = unsettled[np.abs(update).max(axis=0) > 1e-6 * scales[unsettled]]
            if not unsettled.size:
                break
        arrivals[:, unsettled] = np.nan
        return arrivals

    def jacobians(self, state: Array, control: Array, arrival: Array, step: float) -> tuple[Array, Array]:
        solver, by_control = self._linearised(arrival, control, step)
        return solver.solve(times_mass(self._model, np.eye(len(state)))), solver.solve(step * by_control)

    def adjoint(self, costate: Array, state: Array, control: Array, arrival: Array, step: float) -> tuple[Array, Array]:
        solver, by_control = self._linearised(arrival, control, step)
        pulled = solver.solve(costate, transpose=True)
        return times_mass(self._model, pulled), step * (pulled @ by_control)


Stepper: TypeAlias = SemiImplicit | Implicit


def make_stepper(problem: Problem, comm: Comm | None = None) -> Stepper:
    if isinstance(problem.model, Model) and problem.stepping == "semi-implicit":
        return SemiImplicit(problem.model, comm)
    return Implicit(problem.model, comm)
