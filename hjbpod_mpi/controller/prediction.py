"""The step with which an observer or a safeguard predicts, in forms that need none of the user's functions."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._types import Array
from ..codegen.tape import Tape

_RIDGE_KEYS = ("motion", "inner", "outer", "series", "reach", "repeats")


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

    def advance(self, points: Array, controls: Array) -> Array:
        """The next states from rows."""
        for _ in range(int(self.repeats)):
            z = np.concatenate([points, controls, np.ones((len(points), 1))], axis=1)
            points = z @ self.dynamics.T
            if self.inner.size:
                arguments = np.minimum(np.maximum(z @ self.inner.T, -self.reach), self.reach)
                values = self.series[0] * arguments + self.series[1]
                for coefficients in self.series[2:]:
                    values *= arguments
                    values += coefficients
                points += values @ self.outer.T
        return points

    def step(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """Next states from a point or from rows, and their derivatives in the point; one for all if it is linear."""
        derivative = None
        for _ in range(int(self.repeats)):
            z = np.concatenate([points, controls, np.ones_like(controls[..., :1])], axis=-1)
            points = z @ self.dynamics.T
            slopes = None
            if self.inner.size:
                arguments = np.minimum(np.maximum(z @ self.inner.T, -self.reach), self.reach)
                values = self.series[0] * arguments + self.series[1]
                slopes = self.series[0]
                for coefficients in self.series[2:]:
                    slopes = slopes * arguments + values
                    values = values * arguments + coefficients
                points = points + values @ self.outer.T
            derivative = self.through_a_substep(derivative, slopes)
        assert derivative is not None
        return points, derivative

    def through_a_substep(self, derivative: Array | None, slopes: Array | None) -> Array:
        """The derivative so far, if any, times that of a substep whose polynomials have these slopes."""
        size = len(self.dynamics)
        jacobian = self.dynamics[:, :size]
        if slopes is not None:
            jacobian = jacobian + (self.outer * slopes[..., None, :]) @ self.inner[:, :size]
        return jacobian if derivative is None else jacobian @ derivative

    def arrays(self, prefix: str) -> dict[str, Array]:
        return {prefix + key: array for key, array in zip(_RIDGE_KEYS, vars(self).values(), strict=True)}


@dataclass(frozen=True, eq=False)
class TracedStep:
    """A substep is a tape from (x, u) to the next point, followed for `step` by the rows of its derivative in x."""

    tape: Tape
    repeats: Array

    def advance(self, points: Array, controls: Array) -> Array:
        """The next states from rows."""
        columns = points.T
        for _ in range(int(self.repeats)):
            columns = self.tape(np.concatenate([columns, controls.T]))[: len(columns)]
        return columns.T

    def step(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """As `RidgeStep.step`."""
        size = points.shape[-1]
        derivative = np.eye(size)
        for _ in range(int(self.repeats)):
            outputs = self.tape(np.concatenate([points, controls], axis=-1).T).T
            points, derivative = outputs[..., :size], outputs[..., size:].reshape(*points.shape, size) @ derivative
        return points, derivative

    def arrays(self, prefix: str) -> dict[str, Array]:
        return self.tape.arrays(prefix + "tape_") | {prefix + "repeats": self.repeats}


Prediction: TypeAlias = RidgeStep | TracedStep


def prediction_from(arrays: dict[str, Array], prefix: str) -> Prediction:
    """The step that was stored under this prefix."""
    if prefix + "tape_code" in arrays:
        return TracedStep(Tape.from_arrays(arrays, prefix + "tape_"), arrays[prefix + "repeats"])
    return RidgeStep(*(arrays[prefix + key] for key in _RIDGE_KEYS))


def linearised(model: Prediction, point: Array, control: Array) -> RidgeStep:
    if isinstance(model, RidgeStep) and not model.inner.size:
        return model
    next_state, by_point = model.step(point, control)
    perturbations = 1e-6 * (1 + np.abs(control))
    perturbed = model.step(np.tile(point, (len(control), 1)), control + np.diag(perturbations))[0]
    by_control = (perturbed - next_state).T / perturbations
    dynamics = np.column_stack([by_point, by_control, next_state - by_point @ point - by_control @ control])
    return RidgeStep(dynamics, dynamics[:0], dynamics[:, :0], np.empty((2, 0)), np.empty(0), np.array(1))
