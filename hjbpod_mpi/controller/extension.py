"""What a law needs to know besides the state: the control before, the set point and the disturbance."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from .._types import Array
from .law import Law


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
        return np.where((farthest := np.maximum(-self.lower, self.upper)) > 0, farthest, 1.0)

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
class Extension:
    """docs/results.md says what each array means. The methods take one of each, or batches with one a row."""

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

    def disturbance_in(self, estimates: Array) -> Array:
        """An observer has them after the plant's coordinates, in the law's units."""
        first, halves = len(self.periods), self.steady.halves[len(self.set_point) :]
        return estimates[..., first : first + len(halves)] * halves / self.parameter_unit

    def parameters(self, set_point: Array | None, disturbance: Array | None) -> Array:
        parts = (
            0 * self.set_point if set_point is None else set_point - self.set_point,
            np.zeros(self.disturbances) if disturbance is None else disturbance,
        )
        batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return np.concatenate([np.broadcast_to(part, (*batch, part.shape[-1])) for part in parts], axis=-1)

    def of_coordinates(self, points: Array, previous: Array, parameters: Array) -> Array:
        """The law's state: how far the plant's coordinates and the control before are from rest; the parameters."""
        rest, size = self.steady(parameters), len(self.periods)
        offsets = points - rest[..., :size]
        if self.periods.any():
            offsets = offsets - self.periods * np.rint(offsets / np.where(self.periods > 0, self.periods, 1))
        held = [(previous - rest[..., size:]) * self.previous_units] if self.remembers else []
        others = *held, self.steady.shares(parameters) * self.parameter_unit
        return np.concatenate([offsets, *(np.broadcast_to(a, (*offsets.shape[:-1], a.shape[-1])) for a in others)], -1)

    def extended(self, states: Array, previous: Array, parameters: Array) -> Array:
        return self.of_coordinates((states - self.centre) @ self.projector.T, previous, parameters)

    def output(self, law: Law, extended: Array, parameters: Array) -> Array:
        """The law's, less what it errs by at rest, so that no offset is left."""
        if not self.steady.lower.size:
            return law.control(extended)
        at_rest = extended * (np.arange(law.size) >= law.size - parameters.shape[-1])
        holding = 0 if self.most_change.size else self.steady(parameters)[..., len(self.periods) :]
        return law.control(extended) + (holding - law.control(at_rest))

    def control(self, output: Array, previous: Array) -> Array:
        """With a slew limit, a law's output is the control's change. The bounds come afterwards."""
        if not self.most_change.size:
            return output
        return previous + np.minimum(np.maximum(output, -self.most_change), self.most_change)

    def arrays(self) -> dict[str, Array]:
        own = {f"extension_{field.name}": getattr(self, field.name) for field in fields(self)[1:]}
        return own | {f"steady_{field.name}": getattr(self.steady, field.name) for field in fields(SteadyMap)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self | None:
        if "steady_usual" not in arrays:
            return None
        steady = SteadyMap(*(arrays[f"steady_{field.name}"] for field in fields(SteadyMap)))
        return cls(steady, *(arrays[f"extension_{field.name}"] for field in fields(cls)[1:]))
