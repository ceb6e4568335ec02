"""The stage that extends the state by the previous control, the set point and the disturbance."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from ..._types import Array
from ...errors import InputError
from .stage import Feedback, Signals, Stage


@dataclass(frozen=True, eq=False)
class SteadyMap:
    """The coordinates and the control at rest, as a polynomial of the parameters: set points, then disturbances.

    Parameters are 0 at the usual set point. Beyond `lower` and `upper` only the `linear` part goes on.
    """

    usual: Array
    linear: Array
    exponents: Array
    coefficients: Array
    lower: Array
    upper: Array

    @cached_property
    def halves(self) -> Array:
        """Parameters over these are at most 1 within their range."""
        farthest = np.maximum(-self.lower, self.upper)
        return np.where(farthest > 0, farthest, 1.0)

    def shares(self, parameters: Array) -> Array:
        return np.minimum(np.maximum(parameters, self.lower), self.upper) / self.halves

    def monomials(self, parameters: Array, exponents: Array) -> Array:
        shares = self.shares(parameters)[..., None]
        powers = np.cumprod(np.where(np.arange(exponents.max(initial=0) + 1), shares, 1), axis=-1)
        return powers[..., np.arange(exponents.shape[1]), exponents].prod(axis=-1)

    def __call__(self, parameters: Array) -> Array:
        """For one vector of them, or for each row."""
        rest = self.usual + parameters @ self.linear
        return rest + self.monomials(parameters, self.exponents) @ self.coefficients if self.exponents.size else rest

    def slopes(self, parameters: Array) -> Array:
        """For each row within the range: a matrix with a column for each parameter."""
        slopes = np.tile(self.linear.T, (len(parameters), 1, 1))
        for index, step in enumerate(np.eye(len(self.lower), dtype=int) if self.exponents.size else ()):
            lowered = self.monomials(parameters, (self.exponents - step).clip(0)) * self.exponents[:, index]
            slopes[:, :, index] += lowered @ self.coefficients / self.halves[index]
        return slopes


@dataclass(frozen=True, eq=False)
class Extension(Stage):
    """The law's state is the deviation from the equilibrium that belongs to the parameters, then those parameters.

    docs/formats.md says what each array means. The methods take one of each argument, or batches with one a row.
    """

    prefix = "extension_"

    steady: SteadyMap
    projector: Array
    centre: Array
    periods: Array
    set_point: Array
    first_control: Array
    previous_units: Array
    parameter_unit: Array
    most_change: Array
    step: Array
    removes_offset: Array

    @property
    def remembers(self) -> bool:
        """Whether the law depends on the control before."""
        return bool(self.previous_units.size)

    @property
    def disturbances(self) -> int:
        return len(self.steady.lower) - len(self.set_point)

    @property
    def set_point_range(self) -> tuple[Array, Array]:
        count = len(self.set_point)
        return self.set_point + self.steady.lower[:count], self.set_point + self.steady.upper[:count]

    def served_range(self, rounding: float = 1e-15) -> tuple[Array, Array]:
        """The set points' range, with room for their relative `rounding`."""
        lower, upper = self.set_point_range
        room = 1e-9 * (upper - lower) + rounding * np.maximum(np.abs(lower), np.abs(upper))
        return lower - room, upper + room

    def serves(self, set_point: Array | None) -> Array:
        """Whether each set point is in the range, up to rounding."""
        if set_point is None:
            return np.array(True)
        lower, upper = self.served_range()
        return np.all((set_point >= lower) & (set_point <= upper), axis=-1)

    def parameters(self, set_point: Array | None = None, estimates: Array | None = None) -> Array:
        """The set point less the usual one, then the disturbances in an observer's `estimates`."""
        shift = 0 * self.set_point if set_point is None else set_point - self.set_point
        disturbance = np.zeros(self.disturbances)
        if estimates is not None:
            # An observer has them after the plant's coordinates, in the law's units.
            first = len(self.periods)
            units = self.steady.halves[len(self.set_point) :] / self.parameter_unit
            disturbance = estimates[..., first : first + self.disturbances] * units
        return _side_by_side(shift, disturbance)

    def of_coordinates(self, points: Array, previous: Array, parameters: Array) -> Array:
        """The law's state, for the plant's reduced coordinates `points`."""
        equilibrium = self.steady(parameters)
        size = len(self.periods)
        offsets = points - equilibrium[..., :size]
        if self.periods.any():
            offsets = offsets - self.periods * np.rint(offsets / np.where(self.periods > 0, self.periods, 1))
        memory = (previous - equilibrium[..., size:]) * self.previous_units if self.remembers else np.empty(0)
        return _side_by_side(offsets, memory, self.steady.shares(parameters) * self.parameter_unit)

    def extended(self, states: Array, previous: Array, parameters: Array) -> Array:
        """The law's state, for the plant's `states`."""
        return self.of_coordinates((states - self.centre) @ self.projector.T, previous, parameters)

    def output(self, inner: Feedback, extended: Array, parameters: Array, signals: Signals) -> Array:
        """The law's output. Its error at the equilibrium is taken off, so that a set point is met without offset."""
        output = inner.control(extended, signals)
        if not self.steady.lower.size or not self.removes_offset:
            return output
        is_parameter = np.arange(inner.size) >= inner.size - parameters.shape[-1]
        steady_output = 0 if self.most_change.size else self.steady(parameters)[..., len(self.periods) :]
        return output + (steady_output - inner.control(extended * is_parameter, signals))

    def applied(self, output: Array, previous: Array) -> Array:
        """The control for a law's output, which under a slew limit is its change. The bounds come afterwards."""
        if not self.most_change.size:
            return output
        return previous + np.minimum(np.maximum(output, -self.most_change), self.most_change)

    def size(self, inner: Feedback) -> int:
        return len(self.centre)

    def inner_states(self, states: Array, signals: Signals) -> Array:
        return self.extended(states, signals.previous, self.parameters(signals.set_point, signals.estimates))

    def control(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        if not self.serves(signals.set_point).all():
            lower, upper = (side.round(12).tolist() for side in self.set_point_range)
            raise InputError(f"set_point must be from {lower} to {upper}. Solve again with a wider set_point_range.")
        parameters = self.parameters(signals.set_point, signals.estimates)
        extended = self.extended(states, signals.previous, parameters)
        return self.applied(self.output(inner, extended, parameters, signals), signals.previous)

    def arrays(self) -> dict[str, Array]:
        own = {self.prefix + field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return own | {f"steady_{field.name}": getattr(self.steady, field.name) for field in fields(SteadyMap)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        steady = SteadyMap(*(arrays[f"steady_{field.name}"] for field in fields(SteadyMap)))
        return cls(steady, *(arrays[cls.prefix + field.name] for field in fields(cls)[1:]))


def _side_by_side(*parts: Array) -> Array:
    """The parts joined along their last axis. A single vector stands for every row of a batch."""
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)
