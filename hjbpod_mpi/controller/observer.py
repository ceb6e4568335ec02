"""An extended Kalman filter on a reduced model, in front of a controller."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._types import Array, Matrix
from ..errors import InputError
from .arguments import checked_rows, unmasked
from .distributed import gathered, holds_vectors
from .prediction import Prediction, linearised, prediction_from

WIDENING = 25.0  # times the square of a reading's error: what the covariance gains along that sensor
RETREATS = (1 / 64, 1 / 16, 1 / 4, 1.0)  # shares of the way to the equilibrium, for an estimate outside the domain


def _key(name: str) -> str:
    """Of a filter's array in a stored controller."""
    return "observer_" + name.replace("process_covariance", "drift")


@dataclass(frozen=True, eq=False)
class Filter:
    """docs/formats.md says what each array means."""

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
    upset_covariance: Array
    plausible: Array
    most_variances: Array

    def corrected(self, points: Array, covariances: Array, readings: Array) -> tuple[Array, Array]:
        """One sensor after another, for a point or for rows. A NaN reading is skipped.

        A reading that is too far off to be noise shows that the estimate is wrong, so the covariance is widened first.
        """
        for row, base, variance, period, reading in zip(self.sensing, *self._by_sensor, readings.T, strict=True):
            innovation = reading - base - points @ row
            if np.isnan(innovation.sum()):
                variance = np.where(np.isnan(reading), np.inf, variance)
                innovation = np.nan_to_num(innovation)
            if period:
                innovation = innovation - period * np.rint(innovation / period)
            spread = covariances @ row
            expected = np.maximum(spread @ row, 0) + variance
            if self.upset_covariance.size and (is_far := innovation**2 > self.plausible * expected).any():
                pushed = self.upset_covariance @ row
                shares = is_far * np.minimum(WIDENING * innovation**2 / (pushed @ row + 1e-300), 1)
                covariances = covariances + np.multiply.outer(shares, self.upset_covariance)
                spread = spread + np.multiply.outer(shares, pushed)
                expected = expected + shares * (pushed @ row)
            root = np.sqrt(expected)[..., None]
            spread = spread / root
            points = points + spread * (innovation[..., None] / root)
            covariances = covariances - spread[..., :, None] * spread[..., None, :]
        if self.shifts.size:
            points = points - np.rint((points - self.rest[: len(self.counters)]) @ self.counters) @ self.shifts
        return np.minimum(np.maximum(points, -self.bounds), self.bounds), covariances

    @cached_property
    def _by_sensor(self) -> list[list[float]]:
        return [array.tolist() for array in (self.baseline, self.variances, self.periods)]

    def _within_the_domain(self, points: Array, covariances: Array, controls: Array) -> tuple[Array, Array, Array]:
        """The next points, the derivatives, and the covariances before the step.

        Noise may put an estimate where the model is not defined, such as below an empty tank. It is then moved
        towards the equilibrium, and trusted less.
        """
        next_points, derivative = self.model.step(points, controls)
        for share in RETREATS:
            is_outside = np.isnan(next_points.sum(axis=-1, keepdims=True))
            if not is_outside.any():
                break
            move = is_outside * share * (self.rest[: points.shape[-1]] - points)
            points = points + move
            covariances = covariances + move[..., :, None] * move[..., None, :]
            next_points, derivative = self.model.step(points, controls)
        return next_points, derivative, covariances

    def predicted(self, points: Array, covariances: Array, controls: Array) -> tuple[Array, Array]:
        points, derivative, covariances = self._within_the_domain(points, covariances, controls)
        covariances = derivative @ covariances @ derivative.swapaxes(-1, -2)
        covariances = (covariances + covariances.swapaxes(-1, -2)) / 2 + self.process_covariance
        variances = covariances.diagonal(0, -1, -2)
        if self.most_variances.size and (variances > self.most_variances).any():  # the next update would cancel
            shares = np.sqrt(self.most_variances / np.maximum(variances, self.most_variances))
            covariances = covariances * shares[..., :, None] * shares[..., None, :]
        return points, covariances

    def tempered(self, points: Array, controls: Array) -> Array:
        """The law's controls for these estimates, mixed with the Riccati law's, which their errors upset less."""
        if not self.caution:
            return controls
        linear = points @ self.linear_law[:, :-1].T + self.linear_law[:, -1]
        mixed = controls + self.caution * (np.clip(linear, *self.limits) - controls)
        return np.clip(mixed, *self.limits)  # against rounding

    def lifted(self, points: Array) -> Array:
        return points @ self.modes.T + self.centre

    def for_full_states(self, modes: Array, centre: Array, units: Array, sensing: Matrix | None) -> Self:
        """This filter for the states `centre + modes @ x`, if it is one for `x`.

        `sensing` is the matrix of the plant's sensors. Without it the filter read all of `x`, and now reads the
        whole state, whose entries have the sizes `units`.
        """
        lifted = replace(self, modes=modes @ self.modes, centre=centre + modes @ self.centre)
        if sensing is not None:
            return replace(lifted, baseline=self.baseline + sensing @ centre)
        return replace(
            lifted,
            sensing=modes @ self.sensing,
            baseline=centre + modes @ self.baseline,
            variances=self.variances.max() * units**2,
            periods=np.zeros(len(centre)),
        )

    def linearised(self) -> Self:
        """The Kalman filter of the linearisation at the target."""
        return replace(self, model=linearised(self.model, *np.split(self.rest, [len(self.prior)])))

    def arrays(self) -> dict[str, Array]:
        own = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {_key(name): array for name, array in own.items()} | self.model.arrays("observer_")

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        if "observer_prior" not in arrays:
            return None
        return cls(prediction_from(arrays, "observer_"), *(arrays[_key(field.name)] for field in fields(cls)[1:]))


class Observer:
    """`observer(measurement)` is the control. Call it once a step, and hold the control until the next.

    It starts without knowing the state. Get one from `Controller.observer`.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model([[0, 1], [0, 0]], [0, 1]), hjb.QuadraticCost(), hjb.ControlBox(-9, 9), [1, 0]
        >>> options = dict(discount=1, step=0.1, horizon=5, sensors=hjb.Sensors([1, 0], 1e-4))
        >>> observer = hjb.solve(hjb.Problem(*parts, **options), comm=MPI.COMM_WORLD).controller.observer()
        >>> control = observer([0.5])
        >>> round(float(observer.state[0]), 3)
        0.5
    """

    def __init__(
        self,
        filter: Filter,
        law: Callable[[Array, Array, Any, float], Array],
        first_control: Array,
        as_the_plants: Callable[[Array], Any],
        with_parameters: Callable[[Array, Any], Array],
        sensors: int,
    ) -> None:
        self._as_the_plants = as_the_plants
        self._with_parameters = with_parameters
        self._sensors = sensors
        self.takes_parameters = sensors < len(filter.sensing)
        self._filter = filter
        self._law = law
        self._first_control = first_control
        self.reset()

    def reset(self) -> None:
        """Forget all measurements, as for a new run."""
        self._estimate = self._filter.prior
        self._covariance = self._filter.prior_covariance
        self._previous: Array | None = None
        self._steps = 0

    @property
    def state(self) -> Any:
        """The estimate of the full state at the last measurement. It is a `Vec` if the controller is distributed."""
        return self._as_the_plants(self._filter.lifted(self._estimate))

    @property
    def sensors(self) -> int:
        """The length of a measurement."""
        return self._sensors

    def __call__(
        self, measurement: Any, *, set_point: Any = None, applied: Any = None, parameters: Any = None, time: Any = None
    ) -> Array:
        """The control.

        Args:
            measurement: one reading for each sensor; NaN, or masked, for one that is missing.
            set_point: the `output_target` now, within the problem's `set_point_range`.
            applied: the control that the plant really got in the last step, if that was not the one returned.
            parameters: the measured ones now.
            time: it counts its steps from the time 0 itself, and refuses any other.
        """
        readings = gathered(measurement) if holds_vectors(measurement) else unmasked(measurement)
        if readings.dtype.kind == "c" and 2 * readings.size == self.sensors:
            readings = np.where(np.isnan(readings), complex(np.nan, np.nan), readings)
            readings = np.append(readings.real, readings.imag)
        if readings.dtype.kind not in "biuf" or readings.size != self.sensors or np.isinf(readings).any():
            raise InputError(
                f"a measurement is {self.sensors} finite real number(s), with NaN for one that is missing; "
                f"not {measurement!r:.60}."
            )
        now = self._steps * float(self._filter.step)
        if time is not None and abs(checked_rows(time, "time", 1) - now).max() > self._filter.step / 2:
            raise InputError(f"time is {time}, but by its steps since the last reset the observer is at {now:g}.")
        readings = self._with_parameters(readings.ravel(), parameters)
        previous = self._first_control if self._previous is None else self._previous
        expected = (self._estimate, self._covariance)
        if applied is not None:
            previous = checked_rows(applied, "applied", len(previous)).reshape(previous.shape)
        if self._previous is not None:
            expected = self._filter.predicted(*expected, previous)
        estimate, covariance = self._filter.corrected(*expected, readings)
        if not np.isfinite(estimate.sum()):
            raise InputError("the estimate has run away: the sensors miss a mode that grows. Move them, and reset.")
        control = self._filter.tempered(estimate, self._law(estimate, previous, set_point, now))
        self._steps += 1
        self._estimate = estimate
        self._covariance = covariance
        self._previous = control.copy()
        return control
