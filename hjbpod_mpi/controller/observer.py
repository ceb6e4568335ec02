"""An extended Kalman filter on a reduced model, in front of a controller."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._types import Array
from ..errors import InputError
from .prediction import Prediction, linearised, prediction_from


def _key(name: str) -> str:
    """Of a filter's array in a stored controller."""
    return "observer_" + name.replace("process_covariance", "drift")


@dataclass(frozen=True, eq=False)
class Filter:
    """docs/sensors.md says what each array means."""

    model: Prediction
    modes: Array
    centre: Array
    sensing: Array
    baseline: Array
    variances: Array
    periods: Array
    prior: Array
    prior_covariance: Array
    process_covariance: Array
    bounds: Array
    counters: Array
    shifts: Array
    rest: Array
    step: Array
    unseen_rates: Array
    caution: Array
    linear_law: Array
    limits: Array

    def corrected(self, points: Array, covariances: Array, readings: Array) -> tuple[Array, Array]:
        """One sensor after another, for a point or for rows. A sensor with a NaN reading is skipped."""
        for row, base, variance, period, reading in zip(self.sensing, *self._by_sensor, readings.T, strict=True):
            innovation = reading - base - points @ row
            if np.isnan(innovation.sum()):
                continue
            if period:
                innovation = innovation - period * np.rint(innovation / period)
            spread = covariances @ row
            root = np.sqrt(np.maximum(spread @ row, 0) + variance)[..., None]
            spread = spread / root
            points = points + spread * (innovation[..., None] / root)
            covariances = covariances - spread[..., :, None] * spread[..., None, :]
        if self.shifts.size:
            points = points - np.rint((points - self.rest[: len(self.prior)]) @ self.counters) @ self.shifts
        return np.minimum(np.maximum(points, -self.bounds), self.bounds), covariances

    @cached_property
    def _by_sensor(self) -> list[list[float]]:
        return [array.tolist() for array in (self.baseline, self.variances, self.periods)]

    def predicted(self, points: Array, covariances: Array, controls: Array) -> tuple[Array, Array]:
        points, derivative = self.model.step(points, controls)
        covariances = derivative @ covariances @ derivative.swapaxes(-1, -2)
        return points, (covariances + covariances.swapaxes(-1, -2)) / 2 + self.process_covariance

    def tempered(self, points: Array, controls: Array) -> Array:
        """The law's controls for these estimates, mixed with the Riccati law's, which their errors upset less."""
        if not self.caution:
            return controls
        linear = points @ self.linear_law[:, :-1].T + self.linear_law[:, -1]
        mixed = controls + self.caution * (np.clip(linear, *self.limits) - controls)
        return np.clip(mixed, *self.limits)  # against rounding

    def lifted(self, points: Array) -> Array:
        return points @ self.modes.T + self.centre

    def linearised(self) -> Self:
        """The Kalman filter of the linearisation at the target."""
        return replace(self, model=linearised(self.model, *np.split(self.rest, [len(self.prior)])))

    def arrays(self) -> dict[str, Array]:
        own = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {_key(name): array for name, array in own.items()} | self.model.arrays()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        if "observer_prior" not in arrays:
            return None
        nothing = {"observer_caution": np.zeros(()), "observer_linear_law": np.empty(0), "observer_limits": np.empty(0)}
        arrays = nothing | arrays  # format 3 has none of these
        return cls(prediction_from(arrays), *(arrays[_key(field.name)] for field in fields(cls)[1:]))


class Observer:
    """`observer(measurement)` is the control. Call it once a step, and hold the control until the next.

    It starts without knowing the state. Get one from `Controller.observer`.
    """

    def __init__(self, filter: Filter, law: Callable[[Array], Array]) -> None:
        self._filter, self._law = filter, law
        self.reset()

    def reset(self) -> None:
        """Forget all measurements, as for a new run."""
        self._estimate = self._expected = self._filter.prior
        self._covariance = self._filter.prior_covariance

    @property
    def state(self) -> Array:
        """The estimate of the full state at the last measurement."""
        return self._filter.lifted(self._estimate)

    @property
    def sensors(self) -> int:
        """The length of a measurement."""
        return len(self._filter.sensing)

    def __call__(self, measurement: Any) -> Array:
        """A reading that is missing is NaN."""
        readings = np.asarray(measurement)
        if readings.dtype.kind == "c" and 2 * readings.size == self.sensors:
            readings = np.append(readings.real, readings.imag)
        if readings.dtype.kind not in "biuf" or readings.size != self.sensors or np.isinf(readings).any():
            raise InputError(
                f"a measurement is {self.sensors} finite real number(s), with NaN for one that is missing; "
                f"not {measurement!r:.60}."
            )
        estimate, covariance = self._filter.corrected(self._expected, self._covariance, readings.ravel())
        if not np.isfinite(estimate.sum()):
            raise InputError("the estimate has run away: the sensors miss a mode that grows. Move them, and reset.")
        control = self._filter.tempered(estimate, self._law(self._filter.lifted(estimate)))
        self._estimate, (self._expected, self._covariance) = (
            estimate,
            self._filter.predicted(estimate, covariance, control),
        )
        return control
