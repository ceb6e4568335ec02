"""One substep with the linear part taken exactly: the exponential Runge-Kutta method of order 3 of Cox and Matthews.

Fast waves then need no short substeps, as they would under a rational method. A linear model has no error at all.
"""

import numpy as np

from .._types import Array, Matrix
from ..linalg.linear import Layout
from ..linalg.phi import DensePhi, SeriesPhi
from ..problem.problem import Problem
from .rosenbrock import Rosenbrock, split_off_stiff
from .spans import Span, Substep, in_two_substeps


class Exponential:
    first_refresh = 1

    def __init__(self, problem: Problem, jacobian: Matrix, phi: DensePhi | SeriesPhi, layout: Layout | None) -> None:
        self._problem = problem
        self._model = problem.model
        self._layout = layout
        self._jacobian = jacobian
        self._transposed = jacobian.T
        self._phi = phi

    def substep(self, states: Array, controls: Array, step: float) -> Substep:
        model, phi = self._model, self._phi
        rate = model.rate(states, controls)
        if model.is_linear:
            moved = phi.combine(step, [rate])
            return Substep(
                states + moved, np.zeros_like(moved), lambda costate: self._vjp(costate, [states], controls, step)
            )

        def defect(moved: Array) -> Array:
            """How far the rate has left its linear prediction."""
            return model.rate(states + moved, controls) - rate - self._jacobian @ moved

        halfway = phi.combine(step / 2, [rate])
        early = defect(halfway)
        predicted = phi.combine(step, [rate + 2 * early])
        late = defect(predicted)
        errors = phi.combine(step, [None, 4 * early - 2 * late, 4 * late - 8 * early])
        next_states = states + phi.combine(step, [rate, late]) + errors
        points = [states, states + halfway, states + predicted]
        return Substep(next_states, errors, lambda costate: self._vjp(costate, points, controls, step))

    def _vjp(self, costate: Array, points: list[Array], controls: Array, step: float) -> tuple[Array, Array]:
        by_rate, *weighed = self._phi.transposed(step, costate, len(points))
        by_state = costate
        by_control = np.zeros(len(controls))
        if weighed:
            by_defect = 4 * weighed[1] - weighed[0]
            for point, length in ((points[2], step), (points[1], step / 2)):
                through_state, through_control = self._model.vjp(by_defect, point[:, 0], controls[:, 0])
                by_move = self._phi.transposed(length, through_state - self._transposed @ by_defect, 1)[0]
                by_state = by_state + through_state
                by_control = by_control + through_control
                by_rate = by_rate + by_move - by_defect
                by_defect = 4 * weighed[0] - 8 * weighed[1] + 2 * by_move
        through_state, through_control = self._model.vjp(by_rate, points[0][:, 0], controls[:, 0])
        return by_state + through_state, by_control + through_control

    def span(self, states: Array, controls: Array, length: float) -> Span:
        return in_two_substeps(self.substep, states, controls, length)

    def for_groups(self, chosen: Array) -> "Exponential":
        return self

    def refreshed(self, states: Array, controls: Array, step: float) -> list[tuple[Array, "Exponential | Rosenbrock"]]:
        if self._model.is_linear:
            return [(np.arange(states.shape[1]), self)]
        mild, stiff = split_off_stiff(self._problem, self._jacobian, states, controls, step, self._layout)
        return [(mild, self), *stiff]
