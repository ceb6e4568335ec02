"""The steps of a plant that is known only as a `Stepper`, in other coordinates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..problem.functions import like
from ..problem.periods import Turns
from .stepping import FurtherCurvature, LocalModel, Stepper


@dataclass(frozen=True, eq=False)
class Projected(Stepper):
    """For the `x` of `y = centre + modes @ x`, which moves by `test @ (y+ - y)`. The targets must correspond."""

    whole: Stepper
    modes: Array
    centre: Array
    test: Array
    turns: Turns | None

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.whole.accuracy

    def rough(self) -> "Projected":
        return replace(self, whole=self.whole.rough())

    def _lifted(self, points: Array) -> Array:
        return self.modes @ points + like(self.centre, points)

    def _widened(self, width: int) -> Array:
        return block_diag(self.modes, np.eye(width - len(self.modes)))

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        full = self._lifted(states)
        next_states, costs = self.whole.advance(full, controls, step)
        moves = next_states - full
        return states + self.test @ (moves if self.turns is None else self.turns.shortest(moves.T).T), costs

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        full = self._lifted(states)
        dynamics, slopes = self.whole.linearise(full, controls, self.whole.advance(full, controls, step)[0], step)
        into = self._widened(dynamics.shape[2])
        return self.test @ dynamics @ into, slopes @ into

    def curvature(self, step: float) -> tuple[Array, Array]:
        at_start, at_end = self.whole.curvature(step)
        into = self._widened(len(at_start))
        return into.T @ at_start @ into, self.modes.T @ at_end @ self.modes

    def _narrowed(self, curvature: FurtherCurvature, inputs: int) -> FurtherCurvature:
        at_start, at_end = curvature
        into = self._widened(len(self.modes) + inputs)
        return FurtherCurvature(
            None if at_start is None else into.T @ at_start @ into,
            None if at_end is None else self.modes.T @ at_end @ self.modes,
        )

    def curvature_along(self, states: Array, controls: Array, next_states: Array) -> FurtherCurvature:
        whole = self.whole.curvature_along(self._lifted(states), controls, self._lifted(next_states))
        return self._narrowed(whole, len(controls))

    def barriers_along(self, states: Array, controls: Array, next_states: Array, weights: Array) -> FurtherCurvature:
        whole = self.whole.barriers_along(self._lifted(states), controls, self._lifted(next_states), weights)
        return self._narrowed(whole, len(controls))

    def local_model(self, step: float) -> LocalModel:
        dynamics, cost = self.whole.local_model(step)
        into = self._widened(len(cost))
        return LocalModel(self.test @ dynamics @ into, into.T @ cost @ into)
