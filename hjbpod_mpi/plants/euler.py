"""Backward Euler steps, with the cost by the trapezoidal rule."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..codegen.tape import Tape
from ..linalg.linear import Layout, LinearSolver, factorise
from ..linalg.tiles import multiply
from ..problem.arrays import dense
from ..problem.cost import QuadraticCost
from ..problem.expansion import quadratic_cost
from ..problem.model import Model
from ..problem.nonlinearity import Pointwise
from ..problem.problem import Problem
from ..problem.traced import MOST_TRACED
from .small import tape_of
from .stepping import LocalModel, Stepper, step_matrix, times_mass

_NEWTON_STEPS = 40  # the most that one Newton iteration takes
_ONE_CALL_ENTRIES = 20_000  # beyond, several smaller calls stay in cache
_FACTOR_ENTRIES = 1_000_000  # the most numbers in the precomputed factors of the Jacobians
_SINGLE_FROM = 64  # entries of pointwise terms
_LARGEST_SINGLE_SLOPE = 1e20  # up to which their products cannot overflow in single precision
_TOGETHER_UP_TO = 64  # unknowns; Newton's method takes the columns of larger models one by one


class _Euler(Stepper):
    """The part of a stepper that deals with the cost. Subclasses give the next state and its derivatives."""

    accuracy = 0.0

    def __init__(self, problem: Problem, layout: Layout | None) -> None:
        self._problem = problem
        self._layout = layout
        self._last: tuple[Array | None, Array] = None, np.zeros(())  # next states, and what they cost

    def _next_states(self, states: Array, controls: Array, step: float) -> Array:
        raise NotImplementedError

    def _jacobians(self, states: Array, controls: Array, next_states: Array, step: float) -> Array:
        raise NotImplementedError

    def _vjp(self, costate: Array, state: Array, control: Array, next_state: Array, step: float) -> tuple[Array, Array]:
        raise NotImplementedError

    def _weights(self, step: float) -> Array:
        return step / 2 * np.array([1, np.exp(-self._problem.discount * step)])

    def _costs(self, states: Array, controls: Array, next_states: Array, step: float) -> Array:
        cost = self._problem.cost
        early, late = self._weights(step)
        ends = self._problem.wrapped(next_states.T).T
        if not isinstance(cost, QuadraticCost) or cost.cross_weight is not None:
            return early * cost.evaluate(states, controls) + late * cost.evaluate(ends, controls)
        before = self._last[1] if states is self._last[0] else cost.of_state(states)  # a run prices each state once
        self._last = ends, cost.of_state(ends)
        return early * before + late * self._last[1] + (early + late) * cost.of_control(controls)

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        next_states = self._next_states(states, controls, step)
        return next_states, self._costs(states, controls, next_states, step)

    def adjoint(
        self, costate: Array, weight: float | Array, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        ends = np.column_stack([state, next_state])
        held = np.column_stack([control, control])
        shares = np.outer(self._weights(step), weight).ravel()
        in_states, in_controls = (shares * slope for slope in self._problem.cost.gradients(ends, held))
        before, after = in_states.reshape(len(state), 2, *state.shape[1:]).swapaxes(0, 1)
        by_state, by_control = self._vjp(costate + after, state, control, next_state, step)
        return by_state + before, by_control + in_controls.reshape(len(control), 2, *control.shape[1:]).sum(axis=1)

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        jacobians = self._jacobians(states, controls, next_states, step)
        early, late = self._weights(step)
        wrapped = self._problem.wrapped(next_states.T).T
        before, after = (self._problem.cost.gradients(ends, controls) for ends in (states, wrapped))
        slopes = np.vstack([early * before[0], early * before[1] + late * after[1]]).T
        return jacobians, slopes + late * (after[0].T[:, None] @ jacobians)[:, 0]

    @cached_property
    def _running_cost(self) -> Array:
        return quadratic_cost(self._problem)

    def curvature(self, step: float) -> tuple[Array, Array]:
        size = self._problem.model.size
        early, late = self._weights(step)
        at_start = 2 * (early + late) * self._running_cost[:-1, :-1]
        if self._running_cost[:size, size:-1].any():  # the next state is paid for together with the control
            return 2 * self.local_model(step).cost[:-1, :-1], np.zeros((size, size))
        at_start[:size, :size] = 2 * early * self._running_cost[:size, :size]
        return at_start, 2 * late * self._running_cost[:size, :size]

    def local_model(self, step: float) -> LocalModel:
        target = self._problem.target
        held = self._problem.cost.control_target
        next_state = self._next_states(target, held, step)
        early, late = self._weights(step)
        derivative = self._jacobians(target[:, None], held[:, None], next_state[:, None], step)[0]
        dynamics = np.column_stack([derivative, next_state - target - derivative[:, len(target) :] @ held])
        onward = np.vstack([dynamics, np.eye(dynamics.shape[1])[len(target) :]])
        return LocalModel(dynamics, early * self._running_cost + late * onward.T @ self._running_cost @ onward)


class SemiImplicit(_Euler):
    """`(M - dt A) y+ = M y + dt (N(y) + B u)`."""

    def __init__(self, problem: Problem, model: Model, layout: Layout | None = None) -> None:
        super().__init__(problem, layout)
        self._model = model
        self._factored_step = np.inf
        self._solver: LinearSolver
        self._factors: tuple[Array, Array] | None = None

    def solver_for(self, step: float) -> LinearSolver:
        if abs(step - self._factored_step) > 1e-9 * step:
            self._solver = factorise(step_matrix(self._model, self._model.operator, step), self._layout)
            self._factored_step = step
            self._factors = None
        return self._solver

    def tape(self, step: float) -> Tape | None:
        model = self._model
        fresh = SemiImplicit(self._problem, self._model)  # so that this one keeps no symbols
        if model.size > MOST_TRACED:
            return None
        inverse = self.solver_for(step).solve(np.eye(model.size))

        def formula(state: Array, control: Array) -> Array:
            # The control comes last, so that all controls at a grid node share the rest.
            free = times_mass(model, state) + step * model.explicit_rate(state, np.zeros(model.inputs))
            next_state = inverse @ free + (step * inverse @ model.input_at(state)) @ control
            return np.append(next_state, fresh._costs(state, control, next_state, step))

        return tape_of(formula, self._problem)

    def _next_states(self, states: Array, controls: Array, step: float) -> Array:
        right_side = self._model.explicit_rate(states, controls)
        right_side *= step
        right_side += times_mass(self._model, states)
        return self.solver_for(step).solve(right_side)

    def _jacobians(self, states: Array, controls: Array, next_states: Array, step: float) -> Array:
        model = self._model
        size = self._model.size
        solver = self.solver_for(step)
        terms = [term for term in model.terms if isinstance(term, Pointwise)]
        slope_count = sum(term.outputs * term.fields * term.points(size) for term in terms)
        is_plain = not model.couplings and len(terms) == len(model.terms)
        if not is_plain or states.shape[1] == 1 or not 0 < slope_count * size**2 <= _FACTOR_ENTRIES:
            explicit = step * model.explicit_jacobians(states, controls)
            explicit[:, :, :size] += times_mass(model, np.eye(size))
            return solver.solve(np.eye(size)) @ explicit
        # The derivative is affine in the terms' slopes, so one product gives it for all columns.
        if self._factors is None:
            inverse = solver.solve(np.eye(size))
            factors = np.zeros((slope_count, size, size + model.inputs))
            factors[:, :, :size] = step * inverse @ np.concatenate([term.jacobian_factors(size) for term in terms])
            # Single precision halves the time, and moves an optimum's cost by only the square of its error.
            is_safe = slope_count >= _SINGLE_FROM and 1e-20 < np.abs(factors).max() < 1e10
            fixed = inverse @ np.hstack([times_mass(model, np.eye(size)), step * model.input])
            self._factors = fixed, factors.reshape(slope_count, -1).astype(np.float32 if is_safe else float)
        fixed, factors = self._factors
        slopes = np.vstack([term.slopes(states) for term in terms])
        if np.abs(slopes).max() < _LARGEST_SINGLE_SLOPE:  # or else the product is in double precision
            slopes = slopes.astype(factors.dtype)
        return multiply(slopes.T, factors).reshape(-1, *fixed.shape) + fixed

    def adjoints(
        self, costates: Array, weights: Array, states: Array, controls: Array, next_states: Array, step: float
    ) -> tuple[Array, Array]:
        return self.adjoint(costates, weights, states, controls, next_states, step)

    def _vjp(self, costate: Array, state: Array, control: Array, next_state: Array, step: float) -> tuple[Array, Array]:
        cotangent = self.solver_for(step).solve(costate, transpose=True)
        by_state, by_control = self._model.explicit_vjp(step * cotangent, state, control)
        return by_state + times_mass(self._model, cotangent, transpose=True), by_control


class Implicit(_Euler):
    """`M y+ = M y + dt f(y+, u)` by Newton's method. A step that does not converge gives NaN."""

    def __init__(self, problem: Problem, layout: Layout | None = None) -> None:
        super().__init__(problem, layout)
        self._model = problem.model
        self._kept: tuple[float, LinearSolver] | None = None

    def _residual(self, guess: Array, states: Array, controls: Array, step: float) -> Array:
        return times_mass(self._model, guess - states) - step * self._model.rate(guess, controls)

    def _linearised(self, state: Array, control: Array, step: float) -> tuple[LinearSolver, Array]:
        by_state, by_control = self._model.jacobians(state, control)
        return factorise(step_matrix(self._model, by_state, step), self._layout), by_control

    def _next_states(self, states: Array, controls: Array, step: float) -> Array:
        columns = states.reshape(len(states), -1)
        held = controls.reshape(len(controls), -1)
        if columns.shape[1] == 1 or len(states) > min(_TOGETHER_UP_TO, 4 * columns.shape[1]):
            next_states = np.array([self._advance_one(*pair, step) for pair in zip(columns.T, held.T, strict=True)]).T
        else:
            next_states = self._advance_columns(columns, held, step)
        if not self._model.is_linear and len(states) <= _TOGETHER_UP_TO:
            next_states[:, self._spurious(columns, held, next_states, step)] = np.nan
        return next_states.reshape(states.shape)

    def _spurious(self, states: Array, controls: Array, next_states: Array, step: float) -> Array:
        """Where a state runs away, the step's own root ends at a fold, and Newton may land on another.

        Such a root lies far off, and the model grows there by more than its own size in a step.
        """
        far = np.flatnonzero(np.abs(next_states - states).max(axis=0) > np.abs(states).max(axis=0))
        if not far.size:
            return far
        model = self._model
        target = self._problem.target[:, None]
        points = (
            np.hstack([next_states[:, far], target]),
            np.hstack([controls[:, far], self._problem.rest_control[:, None]]),
        )
        jacobians = np.nan_to_num(model.column_jacobians(*points)[0], posinf=0, neginf=0)
        jacobians = jacobians if model.mass is None else np.linalg.solve(dense(model.mass)[None], jacobians)
        folded = step * np.linalg.eigvals(jacobians).real.max(axis=1) > 1
        return far[folded[:-1] & ~folded[-1]]

    def _advance_one(self, states: Array, controls: Array, step: float) -> Array:
        # Factors from earlier steps serve for as long as they make the updates shrink fast.
        if self._kept is not None and abs(self._kept[0] - step) > 1e-9 * step:
            self._kept = None
        guess = states
        last_size = np.inf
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
                    guess = states
                    last_size = np.inf
                    continue
            guess = guess - update
            last_size = size
        self._kept = None
        return np.full_like(states, np.nan)

    def _advance_columns(self, states: Array, controls: Array, step: float) -> Array:
        next_states = states.copy()
        # Each column has its own scale, so that its result does not depend on the others.
        scales = np.abs([states, self._residual(states, states, controls, step)]).max(axis=(0, 1)) + 1e-100
        unsettled = np.arange(states.shape[1])
        for _ in range(_NEWTON_STEPS // 3):
            guess = next_states[:, unsettled]
            fixed = (states[:, unsettled], controls[:, unsettled])
            perturbation = 1e-7 * scales[unsettled]
            size = len(states)
            perturbed = (guess[:, None] + perturbation * np.eye(size, size + 1, 1)[:, :, None]).reshape(size, -1)
            if perturbed.size <= _ONE_CALL_ENTRIES:
                residuals = self._residual(perturbed, np.tile(fixed[0], size + 1), np.tile(fixed[1], size + 1), step)
            else:
                residuals = np.hstack([self._residual(part, *fixed, step) for part in np.hsplit(perturbed, size + 1)])
            residual, *others = residuals.reshape(size, size + 1, -1).transpose(1, 0, 2)
            matrices = np.transpose((others - residual) / perturbation, (2, 1, 0))
            singular = ~(np.abs(np.linalg.det(matrices)) > 0) | ~np.isfinite(matrices).all(axis=(1, 2))
            matrices[singular], guess[:, singular] = np.eye(len(states)), np.nan
            inverses = np.linalg.inv(matrices)
            for repeat in range(3):
                update = np.einsum("kij,jk->ik", inverses, self._residual(guess, *fixed, step) if repeat else residual)
                guess = guess - update
            next_states[:, unsettled] = guess
            unsettled = unsettled[np.abs(update).max(axis=0) > 1e-6 * scales[unsettled]]
            if not unsettled.size:
                break
        next_states[:, unsettled] = np.nan
        return next_states

    def _jacobians(self, states: Array, controls: Array, next_states: Array, step: float) -> Array:
        model = self._model
        by_state, by_control = model.column_jacobians(next_states, controls)
        mass = np.broadcast_to(dense(times_mass(model, np.eye(model.size))), by_state.shape)
        return np.linalg.solve(mass - step * by_state, np.concatenate([mass, step * by_control], axis=2))

    def _vjp(self, costate: Array, state: Array, control: Array, next_state: Array, step: float) -> tuple[Array, Array]:
        solver, by_control = self._linearised(next_state, control, step)
        cotangent = solver.solve(costate, transpose=True)
        return times_mass(self._model, cotangent, transpose=True), step * (cotangent @ by_control)
