"""A law for a finite horizon that follows the nearest of many optimal trajectories, by that one's Riccati gains."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from .law import Trace

STEP_ROUNDING = 1e-6  # of a step: a time that falls this short of the next step's counts as that
_DISTANCES_AT_ONCE = 100_000  # which then stay in cache


@dataclass(frozen=True, eq=False)
class TrajectoryLaw:
    """For a state whose last entry is the time. docs/formats.md says what each array means."""

    kind: ClassVar[str] = "fitted"

    projector: Array
    centre: Array
    step: Array
    states: Array
    controls: Array
    gains: Array
    values: Array
    slopes: Array
    forms: Array
    metrics: Array
    reach: Array
    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        return len(self.centre) + 1

    @property
    def error_bound(self) -> float:
        return np.inf

    @cached_property
    def _landmarks(self) -> Array:
        """At each step, a matrix that takes (x, 1) to the squared distances from the trajectories, less that of x.

        Its coordinates are those in which the metric is Euclidean.
        """
        landmarks = (self.states - self.states[:, :1]) @ self.metrics
        return np.concatenate([-2 * landmarks.swapaxes(1, 2), (landmarks**2).sum(axis=2)[:, None]], axis=1)

    def _nearest(self, states: Array, last_step: int) -> tuple[Array, Array, Array]:
        """For rows: the number of the step, that of the nearest trajectory, and the deviation from it."""
        steps = np.minimum(states[:, -1] / self.step + STEP_ROUNDING, last_step).astype(int)
        points = (states[:, :-1] - self.centre) @ self.projector.T
        nearest = np.empty(len(states), int)
        for step in np.unique(steps):
            rows = steps == step
            mapped = (points[rows] - self.states[step, 0]) @ self.metrics[step]
            mapped = np.column_stack([mapped, np.ones(len(mapped))])
            parts = np.array_split(mapped, 1 + len(mapped) * self.states.shape[1] // _DISTANCES_AT_ONCE)
            nearest[rows] = np.concatenate([(part @ self._landmarks[step]).argmin(axis=1) for part in parts])
        return steps, nearest, points - self.states[steps, nearest]

    def control(self, states: Array) -> Array:
        steps, nearest, deviations = self._nearest(np.atleast_2d(states), len(self.controls) - 1)
        controls = self.controls[steps, nearest] + np.einsum("rux,rx->ru", self.gains[steps, nearest], deviations)
        return controls.clip(self.lower, self.upper).reshape(*states.shape[:-1], len(self.lower))

    def value(self, states: Array) -> Array:
        steps, nearest, deviations = self._nearest(np.atleast_2d(states), len(self.controls))
        slopes = self.slopes[steps, nearest] + np.einsum("rxy,ry->rx", self.forms[steps], deviations)
        values = self.values[steps, nearest] + (slopes * deviations).sum(axis=1)
        return values.reshape(states.shape[:-1])[()]

    def distances(self, states: Array) -> tuple[Array, Array]:
        """For rows: the number of the step, and the distance to the nearest trajectory in that step's metric."""
        steps, _, deviations = self._nearest(states, len(self.controls))
        return steps, np.linalg.norm(np.einsum("rx,rxy->ry", deviations, self.metrics[steps]), axis=1)

    def covers(self, states: Array) -> Array:
        steps, distances = self.distances(np.atleast_2d(states))
        return (distances <= self.reach[steps]).reshape(states.shape[:-1])

    def trace(self, states: Array) -> Trace:
        return Trace(np.empty((len(states), 0)), ~self.covers(states), np.zeros(len(states), bool))

    def arrays(self) -> dict[str, Array]:
        return {f"trajectory_{field.name}": getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        law = cls(*(arrays[f"trajectory_{field.name}"] for field in fields(cls)))
        times, count, dimension = law.states.shape
        if law.gains.shape != (times - 1, count, len(law.lower), dimension) or len(law.projector) != dimension:
            raise ValueError("its arrays do not fit together")
        return law
