"""The step with which an observer predicts, in forms that can be stored and run without the user's functions."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._types import Array
from ..codegen.tape import Tape

_TAPE = "observer_tape_"
_RIDGE_KEYS = [f"observer_{name}" for name in ("motion", "inner", "outer", "series", "reach", "repeats")]


@dataclass(frozen=True, eq=False)
class RidgeStep:
    """With `z = (x, u, 1)`, a substep gives `dynamics @ z + outer @ s`, where `s` are polynomials of `inner @ z`.

    `series` has a row for each power, the highest first. An argument is clipped to `reach`.
    """

    dynamics: Array
    inner: Array
    outer: Array
    series: Array
    reach: Array
    repeats: Array

    def step(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """Next states from a point or from rows, and their derivatives in the point; one for all if it is linear."""
        size = len(self.dynamics)
        derivative = None
        for _ in range(int(self.repeats)):
            z = np.concatenate([points, controls, np.ones_like(controls[..., :1])], axis=-1)
            points = z @ self.dynamics.T
            jacobian = self.dynamics[:, :size]
            if self.inner.size:
                arguments = np.minimum(np.maximum(z @ self.inner.T, -self.reach), self.reach)
                values = self.series[0] * arguments + self.series[1]
                slopes = self.series[0]
                for coefficients in self.series[2:]:
                    slopes = slopes * arguments + values
                    values = values * arguments + coefficients
                points = points + values @ self.outer.T
                jacobian = jacobian + (self.outer * slopes[..., None, :]) @ self.inner[:, :size]
            derivative = jacobian if derivative is None else jacobian @ derivative
        assert derivative is not None
        return points, derivative

    def arrays(self) -> dict[str, Array]:
        return dict(zip(_RIDGE_KEYS, vars(self).values(), strict=True))


@dataclass(frozen=True, eq=False)
class TracedStep:
    """A substep is a tape from (x, u) to the next point, followed by the rows of its derivative in x."""

    tape: Tape
    repeats: Array

    def step(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """As `RidgeStep.step`."""
        size = points.shape[-1]
        derivative = np.eye(size)
        for _ in range(int(self.repeats)):
            outputs = self.tape(np.concatenate([points, controls], axis=-1).T).T
            points, derivative = outputs[..., :size], outputs[..., size:].reshape(*points.shape, size) @ derivative
        return points, derivative

    def arrays(self) -> dict[str, Array]:
        return self.tape.arrays(_TAPE) | {"observer_repeats": self.repeats}


Prediction: TypeAlias = RidgeStep | TracedStep


def prediction_from(arrays: dict[str, Array]) -> Prediction:
    if _TAPE + "code" in arrays:
        return TracedStep(Tape.from_arrays(arrays, _TAPE), arrays["observer_repeats"])
    return RidgeStep(*(arrays[key] for key in _RIDGE_KEYS))


def linearised(model: Prediction, point: Array, control: Array) -> RidgeStep:
    if isinstance(model, RidgeStep) and not model.inner.size:
        return model
    next_state, by_point = model.step(point, control)
    nudges = 1e-6 * (1 + np.abs(control))
    by_control = (model.step(np.tile(point, (len(control), 1)), control + np.diag(nudges))[0] - next_state).T / nudges
    dynamics = np.column_stack([by_point, by_control, next_state - by_point @ point - by_control @ control])
    return RidgeStep(dynamics, dynamics[:0], dynamics[:, :0], np.empty((2, 0)), np.empty(0), np.array(1))
