"""An extended Kalman filter on a reduced model, in front of a controller."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._types import Array
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class StepModel:
    """With `z = (x, u, 1)`, a substep gives `motion @ z + outer @ s`, where `s` are polynomials of `inner @ z`.

    `series` has a row for each power, the highest first. An argument is clipped to `reach`.
    """

    motion: Array
    inner: Array
    outer: Array
    series: Array
    reach: Array
    repeats: Array

    def step(self, points: Array, controls: Array) -> tuple[Array, Array]:
        """Arrivals from a point or from rows, and their derivatives in the point; one for all if it is linear."""
        size, derivative = len(self.motion), None
        for _ in range(int(self.repeats)):
            z = np.concatenate([points, controls, np.ones_like(controls[..., :1])], axis=-1)
            points, jacobian = z @ self.motion.T, self.motion[:, :size]
            if self.inner.size:
                arguments = np.minimum(np.maximum(z @ self.inner.T, -self.reach), self.reach)
                values, slopes = self.series[0] * arguments + self.series[1], self.series[0]
                for coefficients in self.series[2:]:
                    slopes, values = slopes * arguments + values, values * arguments + coefficients
                points = points + values @ self.outer.T
                jacobian = jacobian + (self.outer * slopes[..., None, :]) @ self.inner[:, :size]
            derivative = jacobian if derivative is None else jacobian @ derivative
        assert derivative is not None
        return points, derivative

    def linearised(self, point: Array, control: Array) -> Self:
        if not self.inner.size:
            return self
        arrival, by_point = self.step(point, control)
        nudges = 1e-6 * (1 + np.abs(control))
        by_control = (self.step(np.tile(point, (len(control), 1)), control + np.diag(nudges))[0] - arrival).T / nudges
        motion = np.column_stack([by_point, by_control, arrival - by_point @ point - by_control @ control])
        return type(self)(motion, self.inner[:0], self.outer[:, :0], self.series[:, :0], self.reach[:0], np.array(1))


@dataclass(frozen=True, eq=False)
class Filter:
    """docs/sensors.md says what each array means."""

    model: StepModel
    modes: Array
    centre: Array
    sensing: Array
    baseline: Array
    variances: Array
    periods: Array
    prior: Array
    prior_covariance: Array
    drift: Array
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
            surprise = reading - base - points @ row
            if np.isnan(surprise.sum()):
                continue
            if period:
                surprise = surprise - period * np.rint(surprise / period)
            spread = covariances @ row
            root = np.sqrt(np.maximum(spread @ row, 0) + variance)[..., None]
            spread = spread / root
            points = points + spread * (surprise[..., None] / root)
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
        return points, (covariances + covariances.swapaxes(-1, -2)) / 2 + self.drift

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
        return replace(self, model=self.model.linearised(*np.split(self.rest, [len(self.prior)])))

    def arrays(self) -> dict[str, Array]:
        own = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {f"observer_{name}": array for name, array in (own | vars(self.model)).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        if "observer_motion" not in arrays:
            return None
        nothing = {"observer_caution": np.zeros(()), "observer_linear_law": np.empty(0), "observer_limits": np.empty(0)}
        arrays = nothing | arrays  # format 3 has none of these
        model = StepModel(*(arrays[f"observer_{field.name}"] for field in fields(StepModel)))
        return cls(model, *(arrays[f"observer_{field.name}"] for field in fields(cls)[1:]))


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
