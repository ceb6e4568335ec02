"""The Riccati law plus a correction in POD coordinates, which a small neural network gives."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._types import Array
from .law import Trace
from .networks import MOST_EXPONENT, layers_in, network
from .riccati import RiccatiLaw
from .stages import DataRange


def linear_shares(points: Array, fading_radius: float) -> Array:
    """What is left of a fitted law's linear part at each row, as a column: all at the centre, half at that radius."""
    return 1 / (1 + (points * points).sum(axis=-1, keepdims=True) / fading_radius**2)


@dataclass(frozen=True, eq=False)
class FittedParts:
    """The arrays of a fitted law, apart from its networks and its Riccati law; docs/formats.md says what each means."""

    projector: Array
    centre: Array
    modes: Array
    units: Array
    residual_limit: Array
    radius: Array
    landmarks: Array
    reach: Array
    tangent: Array
    value_scales: Array
    linear_range: Array
    fading_radius: Array
    faded_control: Array


class Sides(NamedTuple):
    """Where the optimal control jumps: a `gate`, and the policy network and tangent of each side but the first."""

    gate: Sequence[Array] = ()
    others: Sequence[tuple[Sequence[Array], Array]] = ()

    def arrays(self) -> dict[str, Array]:
        arrays = {f"gate_{index}": matrix for index, matrix in enumerate(self.gate)}
        for side, (matrices, tangent) in enumerate(self.others, 1):
            arrays |= {f"side{side}_{index}": matrix for index, matrix in enumerate(matrices)}
            arrays[f"side{side}_tangent"] = tangent
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        gate = layers_in(arrays, "gate")
        sides = range(1, gate[-1].shape[1] if gate else 0)
        return cls(gate, [(layers_in(arrays, f"side{side}"), arrays[f"side{side}_tangent"]) for side in sides])


class FittedLaw:
    """The networks come with their biases on the last row of each matrix, and give zero at the centre."""

    kind: ClassVar[str] = "fitted"

    def __init__(
        self, riccati: RiccatiLaw, policy: Sequence[Array], value: Sequence[Array], parts: FittedParts, sides: Sides
    ) -> None:
        self._riccati = riccati
        self._parts = parts
        self._matrices = {"policy": policy, "value": value}
        self._policy, self._value = ([(matrix[:-1], matrix[-1]) for matrix in some] for some in (policy, value))
        self._sides = sides
        self._gate = [(matrix[:-1], matrix[-1]) for matrix in sides.gate]
        self._other_laws = [
            type(self)(riccati, matrices, value, replace(parts, tangent=tangent), Sides())
            for matrices, tangent in sides.others
        ]
        self._origin = parts.projector @ parts.centre
        self._radius = float(parts.radius)
        self._fading_radius = float(parts.fading_radius)

    @property
    def size(self) -> int:
        return self._riccati.size

    @property
    def error_bound(self) -> float:
        return np.inf

    def _project(self, states: Array) -> Array:
        return states @ self._parts.projector.T - self._origin

    def _inputs(self, states: Array) -> Array:
        """Beyond the data the correction stops growing, so that the Riccati law takes over."""
        points = self._project(states)
        if points.ndim == 1:
            square = float(points @ points)
            return points if square <= self._radius**2 else points * (self._radius / square**0.5)
        return points * (self._radius / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), self._radius))

    def _sides_of(self, points: Array) -> Array:
        return network(self._gate, points).argmin(axis=1)

    def _correction(self, points: Array) -> Array:
        return network(self._policy, points)

    def control(self, states: Array) -> Array:
        if not self._gate:
            return self._first_sides_control(states)
        rows = np.atleast_2d(states)
        sides = self._sides_of(self._inputs(rows))
        controls = np.empty((len(rows), len(self._riccati.lower)))
        for side in np.unique(sides):
            control = self._other_laws[side - 1].control if side else self._first_sides_control
            controls[sides == side] = control(rows[sides == side])
        return controls if states.ndim > 1 else controls[0]

    def _first_sides_control(self, states: Array) -> Array:
        points = self._inputs(states)
        parts = self._parts
        linear = self._riccati.unclipped(states)
        limits = parts.linear_range
        if limits.size:
            linear = np.minimum(np.maximum(linear, limits[0]), limits[1])
        if parts.faded_control.size:
            linear -= points @ parts.tangent + parts.faded_control
            return parts.faded_control + linear_shares(points, self._fading_radius) * linear + self._correction(points)
        return linear + self._correction(points) - points @ parts.tangent

    def value(self, states: Array) -> Array:
        floor, usual = self._parts.value_scales
        points = self._inputs(states)
        exponents, roots = network(self._value, points).T
        scaled = (self._riccati.height(states) + floor) * np.expm1(np.minimum(exponents, MOST_EXPONENT))
        return self._riccati.value(states) + scaled + usual * roots**2 * (points**2).sum(axis=-1)

    def covers(self, states: Array) -> Array:
        return DataRange(*(getattr(self._parts, field.name) for field in fields(DataRange))).includes(states)

    def trace(self, states: Array) -> Trace:
        return Trace(self._project(states), ~self.covers(states), np.zeros(len(states), bool))

    def arrays(self) -> dict[str, Array]:
        layers = {
            f"{name}_{i}": matrix for name, matrices in self._matrices.items() for i, matrix in enumerate(matrices)
        }
        return vars(self._parts) | self._riccati.arrays() | layers | self._sides.arrays()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        policy = layers_in(arrays, "policy")
        value = layers_in(arrays, "value")
        parts = FittedParts(**{field.name: arrays[field.name] for field in fields(FittedParts)})
        law = cls(RiccatiLaw.from_arrays(arrays), policy, value, parts, Sides.from_arrays(arrays))
        law.control(parts.centre), law.value(parts.centre)  # raises if the shapes do not fit
        return law
