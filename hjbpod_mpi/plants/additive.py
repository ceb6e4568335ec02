"""One span of a flow or a large dense model, by the additive Runge-Kutta method ARK4(3)6L of Kennedy and Carpenter.

The frozen Jacobian is implicit and L-stable, and the rest is explicit. It damps a travelling vortex far less than
the Rosenbrock method does, so its substeps are several times as long. An embedded method estimates the error.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Array, Matrix
from ..linalg.batched import BatchedProducts, Rows, filled_blocks
from ..linalg.linear import Layout, LinearSolver, factorise
from ..problem.arrays import without_rounding
from ..problem.problem import Problem
from .rosenbrock import LinearlyImplicit
from .spans import Span
from .stepping import times_mass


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
# The weights give the mean of the stages to the method's order. Simpson's rule, solved for the middle, then gives that.
_MIDDLE = 1.5 * np.array(_WEIGHTS)


class Additive(LinearlyImplicit):
    """For one Jacobian."""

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
    def _products(self) -> BatchedProducts:
        return BatchedProducts(self._others.operator, [(term.left, term.right, term.outer) for term in self._terms])

    @cached_property
    def _mass(self) -> Rows:
        return Rows(self._model.mass)

    def _times_mass(self, moves: Array) -> Array:
        if not self._has_kernels or self._model.mass is None:
            return times_mass(self._model, moves)
        return self._mass.times(moves)[: len(moves)]

    def _rate(self, states: Array, controls: Array) -> Array:
        if not self._has_kernels:
            return self._model.rate(states, controls)
        return self._products(states) + self._others.explicit_rate(states, controls)

    def _vjp(self, costate: Array, state: Array, control: Array) -> tuple[Array, Array]:
        if not self._has_kernels:
            return self._model.vjp(costate, state, control)
        by_state, by_control = self._others.explicit_vjp(costate, state, control)
        return by_state + self._products.vjp(costate, state), by_control

    def _factorised(self, matrix: Matrix) -> LinearSolver:
        return factorise(matrix, self._layout, batched=self._has_kernels)

    def span(self, states: Array, controls: Array, length: float) -> Span:
        count = states.shape[1]
        if not self._has_kernels or count == 1:
            return self._span(states, controls, length)
        # The kernels take whole blocks, and the stages of one stay in cache.
        spans = [self._span(states.take(some, 1), controls[:, some], length) for some in filled_blocks(count)]
        *columns, vjps = zip(*spans, strict=True)
        middle, end, errors = (np.hstack(blocks)[:, :count] for blocks in columns)
        return Span(middle, end, errors, vjps[0])

    def _span(self, states: Array, controls: Array, length: float) -> Span:
        model = self._model
        solver = self._solver_for(without_rounding(length))
        rates, linear = np.zeros((2, _STAGES, states.size))
        moves = np.zeros((_STAGES, *states.shape))
        rates[0] = self._rate(states, controls).ravel()
        for i in range(1, _STAGES):
            forces = _COMBINATIONS[i, 0, :i] @ rates[:i] + _COMBINATIONS[i, 1, :i] @ linear[:i]
            moves[i] = solver.solve(length * forces.reshape(states.shape))
            rates[i] = self._rate(states + moves[i], controls).ravel()
            # The stage's own equation gives the Jacobian times its move, without that product.
            linear[i] = (self._times_mass(moves[i]).ravel() / length - forces) / self.diagonal
        # The method solves for this small rest with the mass matrix. The stages' own factors keep a constraint stable.
        moved = moves[-1] + solver.solve((length * _CLOSING @ (rates - linear)).reshape(states.shape))
        middle = states + np.tensordot(_MIDDLE, moves, 1) - moved / 4
        errors = solver.solve((length * _ERROR @ rates).reshape(states.shape))
        if self._problem.algebraic is not None:  # a pressure follows from the velocity, so its error does not add up
            errors[self._problem.algebraic.multipliers] = 0

        def vjp(at_middle: Array, at_end: Array) -> tuple[Array, Array]:
            by_moved = at_end - at_middle / 4
            by_moves = np.outer(_MIDDLE, at_middle)
            by_moves[-1] += by_moved
            by_rate = np.outer(length * _CLOSING, solver.solve(by_moved, transpose=True))
            by_linear = -by_rate
            by_state = at_middle + at_end
            by_control = np.zeros(len(controls))
            for i in reversed(range(_STAGES)):
                by_point, through_control = self._vjp(by_rate[i], states[:, 0] + moves[i, :, 0], controls[:, 0])
                by_state += by_point
                by_control += through_control
                if i:
                    scaled = by_linear[i] / self.diagonal
                    by_move = by_moves[i] + by_point + times_mass(model, scaled, transpose=True) / length
                    by_forces = length * solver.solve(by_move, transpose=True) - scaled
                    by_rate[:i] += np.outer(_COMBINATIONS[i, 0, :i], by_forces)
                    by_linear[:i] += np.outer(_COMBINATIONS[i, 1, :i], by_forces)
            return by_state, by_control

        return Span(middle, states + moved, errors, vjp)
