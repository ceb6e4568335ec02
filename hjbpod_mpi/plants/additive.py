"""One substep of a flow or a large dense model, by the additive Runge-Kutta method ARK4(3)6L of Kennedy and Carpenter.

The frozen Jacobian is implicit and L-stable, and the rest is explicit. It damps a travelling vortex far less than
the Rosenbrock method does, so its substeps are several times as long. An embedded method estimates the error.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Matrix
from ..linalg.batched import BatchedProducts
from ..linalg.linear import Layout, LinearSolver, factorise
from ..problem.arrays import without_rounding
from ..problem.problem import Problem
from .rosenbrock import Rosenbrock, Substep


def _strictly_lower(*rows: list[float]) -> Array:
    return np.array([np.pad(row, (0, 1 + len(rows) - len(row))) for row in ([0.0], *rows)])


_WEIGHTS = [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, 1 / 4]
_EMBEDDED = [
    4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920
]  # fmt: skip
_IMPLICIT = _strictly_lower(
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    _WEIGHTS[:5],
)
_EXPLICIT = _strictly_lower(
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [-451086348788 / 2902428689909, -2682348792572 / 7519795681897, 12662868775082 / 11960479115383,
     3355817975965 / 11060851509271],
    [647845179188 / 3216320057751, 73281519250 / 8382639484533, 552539513391 / 3454668386233,
     3354512671639 / 8306763924573, 4040 / 17871],
)  # fmt: skip
_COMBINATIONS = np.stack([_EXPLICIT, _IMPLICIT - _EXPLICIT], axis=1)  # of the rates, and of their linear parts
_STAGES = len(_WEIGHTS)
_CLOSING, _ERROR = _WEIGHTS - _EXPLICIT[-1], np.subtract(_WEIGHTS, _EMBEDDED)


class Additive(Rosenbrock):
    """For one Jacobian. A substep's `errors` are rates until they are `damped`."""

    diagonal = 1 / 4
    first_refresh = 7  # new factors cost as much as a hundred substeps

    def __init__(self, problem: Problem, jacobian: Matrix, layout: Layout | None) -> None:
        super().__init__(problem, jacobian, layout)
        others: Any = copy.copy(problem.model)
        self._others = others
        self._terms = others.terms
        others.terms = []
        self._has_kernels = problem.is_flow and layout is None

    @cached_property
    def _batched(self) -> tuple[BatchedProducts, BatchedProducts]:
        terms = [(term.left, term.right, term.outer) for term in self._terms]
        return BatchedProducts(self._others.operator, terms), BatchedProducts(self._jacobian, [])

    def _rate(self, states: Array, controls: Array) -> Array:
        if states.shape[1] == 1 or not self._has_kernels:
            return self._model.rate(states, controls)
        return self._batched[0](states) + self._others.explicit_rate(states, controls)

    def _linear(self, moves: Array) -> Array:
        return self._jacobian @ moves if moves.shape[1] == 1 or not self._has_kernels else self._batched[1](moves)

    def _factorised(self, matrix: Matrix) -> LinearSolver:
        return factorise(matrix, self._layout, batched=self._has_kernels)

    def __call__(self, states: Array, controls: Array, step: float) -> Substep:
        model = self._model
        jacobian = self._jacobian
        solver = self._solver_for(without_rounding(step))
        rates, linear = np.zeros((2, _STAGES, states.size))
        points = [states]
        rates[0] = self._rate(states, controls).ravel()
        for i in range(1, _STAGES):
            forces = _COMBINATIONS[i, 0, :i] @ rates[:i] + _COMBINATIONS[i, 1, :i] @ linear[:i]
            moved = solver.solve(step * forces.reshape(states.shape))
            points.append(states + moved)
            rates[i], linear[i] = self._rate(points[i], controls).ravel(), self._linear(moved).ravel()
        # The method solves for this small rest with the mass matrix. The stages' own factors keep a constraint stable.
        closing = solver.solve((step * _CLOSING @ (rates - linear)).reshape(states.shape))

        def vjp(costate: Array) -> tuple[Array, Array]:
            by_rate = np.outer(step * _CLOSING, solver.solve(costate, transpose=True))
            by_linear = -by_rate
            by_state = np.zeros(len(costate))
            by_control = np.zeros(len(controls))
            for i in reversed(range(_STAGES)):
                by_point, through_control = model.vjp(by_rate[i], points[i][:, 0], controls[:, 0])
                by_point = by_point + costate if i == _STAGES - 1 else by_point
                by_state = by_state + by_point
                by_control = by_control + through_control
                if i:
                    by_push = step * solver.solve(by_point + by_linear[i] @ jacobian, transpose=True)
                    by_rate[:i] += np.outer(_COMBINATIONS[i, 0, :i], by_push)
                    by_linear[:i] += np.outer(_COMBINATIONS[i, 1, :i], by_push)
            return by_state, by_control

        return Substep(points[-1] + closing, (step * _ERROR @ rates).reshape(states.shape), vjp)

    def damped(self, errors: Array, step: float) -> Array:
        """A pressure follows from the velocity, so its error does not add up."""
        errors = self._solver_for(without_rounding(step)).solve(errors)
        constraints = self._problem.algebraic
        return errors if constraints is None else errors * ~constraints.multipliers[:, None]
