"""One substep of a stiff model, by the Rosenbrock-W method ROS34PW2 of Rang and Angermann.

It is L-stable, and has order 3 whatever matrix stands in for the Jacobian, so one set of factors serves many
steps and there is no Newton iteration. An embedded method of order 2 estimates the error.
"""

from abc import ABC, abstractmethod

import numpy as np

from .._types import Array, Matrix
from ..linalg.linear import Layout, LinearSolver, factorise
from ..problem.arrays import dense, without_rounding
from ..problem.problem import Problem
from .spans import Span, Substep, in_two_substeps
from .stepping import step_matrix, times_mass

_DIAGONAL = 0.435866521508459  # of the L-stable method of order three
_ALPHA = np.array([
    [0, 0, 0, 0], [0.87173304301691801, 0, 0, 0], [0.84457060015369423, -0.11299064236484185, 0, 0], [0, 0, 1, 0]
])  # fmt: skip
_GAMMA = _DIAGONAL * np.eye(4) + np.array([
    [0, 0, 0, 0], [-0.87173304301691801, 0, 0, 0], [-0.90338057013044082, 0.054180672388095326, 0, 0],
    [0.24212380706095346, -1.2232505839045147, 0.54526025533510214, 0],
])  # fmt: skip
_ORDER_3 = np.array([0.24212380706095346, -1.2232505839045147, 1.5452602553351020, _DIAGONAL])
_ORDER_2 = np.array([0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295])

# In these variables the method needs no product with the matrix, only solves.
_INVERSE = np.linalg.inv(_GAMMA)
_POINTS, _CARRIED = _ALPHA @ _INVERSE, np.eye(4) - _DIAGONAL * _INVERSE
_COMBINATIONS = np.stack([_POINTS, _CARRIED], axis=1)
_ENDS = np.array([_ORDER_3, _ORDER_3 - _ORDER_2]) @ _INVERSE
TABLEAU = _POINTS, _CARRIED, *_ENDS, _ALPHA.sum(axis=1), np.full(4, _DIAGONAL)

_COLUMNWISE_UP_TO = 400  # unknowns; larger models come one state at a time
_FACTORED_UNKNOWNS = 1_000_000  # over all the factorisations that are kept
_FEWEST_KEPT = 4  # factorisations that are cached, for substeps of several lengths
_MOST_KEPT = 64  # the same for a small model


class _EachColumn:
    """Solves with its own matrix for each group of columns."""

    def __init__(self, matrices: Array) -> None:
        unusable = ~np.isfinite(matrices).all(axis=(1, 2))
        matrices[unusable] = np.eye(matrices.shape[1])
        try:
            self._inverses = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            self._inverses = np.linalg.pinv(matrices)

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        inverses = self._inverses.transpose(0, 2, 1) if transpose else self._inverses
        grouped = right_side.reshape(len(right_side), len(inverses), -1).transpose(1, 0, 2)
        return (inverses @ grouped).transpose(1, 0, 2).reshape(right_side.shape)


class LinearlyImplicit(ABC):
    """A method whose stages solve with `mass - diagonal * step * jacobian`.

    `jacobian` is one matrix for all columns, or a stack with one for each group of columns.
    """

    diagonal: float
    first_refresh: int  # halvings before it looks at the Jacobian again

    def __init__(self, problem: Problem, jacobian: Matrix, layout: Layout | None) -> None:
        self._problem = problem
        self._model = problem.model
        self._jacobian = jacobian
        self._layout = layout
        self._solvers: dict[float, LinearSolver] = {}  # the last used comes last

    def _factorised(self, matrix: Matrix) -> LinearSolver:
        return _EachColumn(matrix) if matrix.ndim == 3 else factorise(matrix, self._layout)

    def _solver_for(self, step: float) -> LinearSolver:
        solver = self._solvers.pop(step, None)
        if solver is None:
            if len(self._solvers) >= min(max(_FACTORED_UNKNOWNS // self._model.size, _FEWEST_KEPT), _MOST_KEPT):
                del self._solvers[next(iter(self._solvers))]
            solver = self._factorised(step_matrix(self._model, self._jacobian, self.diagonal * step))
        self._solvers[step] = solver
        return solver

    @abstractmethod
    def span(self, states: Array, controls: Array, length: float) -> Span:
        """Of these columns over that time."""

    def solved(self, right_sides: Array, step: float) -> Array:
        """With the matrix of a substep."""
        return self._solver_for(without_rounding(step)).solve(right_sides)

    def for_groups(self, chosen: Array) -> "LinearlyImplicit":
        return self if self._jacobian.ndim == 2 else Rosenbrock(self._problem, self._jacobian[chosen], self._layout)

    def refreshed(self, states: Array, controls: Array, step: float) -> list[tuple[Array, "LinearlyImplicit"]]:
        mild, stiff = split_off_stiff(self._problem, self._jacobian, states, controls, step, self._layout)
        return [(mild, self.for_groups(mild)), *stiff]


class Rosenbrock(LinearlyImplicit):
    """For any stiff model."""

    diagonal = _DIAGONAL
    first_refresh = 1

    def substep(self, states: Array, controls: Array, step: float) -> Substep:
        model = self._model
        solver = self._solver_for(without_rounding(step))
        stages = np.empty((4, *states.shape))
        points = [states]
        flat = stages.reshape(4, -1)
        stages[0] = solver.solve(_DIAGONAL * step * model.rate(states, controls))
        for i in (1, 2, 3):
            moved, carried = (_COMBINATIONS[i, :, :i] @ flat[:i]).reshape(2, *states.shape)
            points.append(states + moved)
            stages[i] = solver.solve(_DIAGONAL * step * model.rate(points[i], controls) + times_mass(model, carried))
        moved, errors = (_ENDS @ flat).reshape(2, *states.shape)

        def vjp(costate: Array) -> tuple[Array, Array]:
            by_stage = np.outer(_ENDS[0], costate)
            by_state = costate
            by_control = np.zeros(len(controls))
            for i in (3, 2, 1, 0):
                cotangent = solver.solve(by_stage[i], transpose=True)
                through_state, through_control = model.vjp(
                    _DIAGONAL * step * cotangent, points[i][:, 0], controls[:, 0]
                )
                by_stage[:i] += _COMBINATIONS[i, :, :i].T @ [through_state, times_mass(model, cotangent, True)]
                by_state = by_state + through_state
                by_control = by_control + through_control
            return by_state, by_control

        return Substep(states + moved, errors, vjp)

    def span(self, states: Array, controls: Array, length: float) -> Span:
        """The embedded method is not L-stable, so it overstates the error of components that have died out."""
        span = in_two_substeps(self.substep, states, controls, length)
        if self._problem.algebraic is not None and self._problem.algebraic.curved:
            return span  # one matrix cannot tell how far the state is from such a constraint
        return span._replace(errors=self.solved(times_mass(self._model, span.errors), length / 2))


def split_off_stiff(
    problem: Problem, jacobian: Matrix, states: Array, controls: Array, step: float, layout: Layout | None
) -> tuple[Array, list[tuple[Array, Rosenbrock]]]:
    """The columns that `jacobian` still serves; and the others, whose own has moved far from it, with theirs."""
    model = problem.model
    scales = problem.scales
    count = states.shape[1]
    allowed = (scales if model.mass is None else abs(model.mass) @ scales) / step
    if model.size > _COLUMNWISE_UP_TO:
        own = [model.jacobians(*pair)[0] for pair in zip(states.T, controls.T, strict=True)]
        is_stiff = np.array([np.any(abs(fresh - jacobian) @ scales > allowed) for fresh in own])
        parts = [(np.array([column]), Rosenbrock(problem, own[column], layout)) for column in np.flatnonzero(is_stiff)]
        return np.flatnonzero(~is_stiff), parts
    fresh = np.broadcast_to(model.column_jacobians(states, controls)[0], (count, model.size, model.size))
    is_stiff = np.any(np.abs(fresh - dense(jacobian)) @ scales > allowed, axis=1)
    return np.flatnonzero(~is_stiff), [(np.flatnonzero(is_stiff), Rosenbrock(problem, fresh[is_stiff], layout))]
