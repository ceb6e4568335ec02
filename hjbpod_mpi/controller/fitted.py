"""The Riccati law plus a correction in POD coordinates, which a small neural network gives."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from .law import Trace
from .riccati import RiccatiLaw
from .stages import DataRange

_MOST_EXPONENT = 30.0  # keeps the value finite where the network extrapolates


def network(layers: Sequence[tuple[Array, Array]], points: Array) -> Array:
    """Each layer is a matrix and a bias. All but the last are followed by `z (1 + tanh z)`, a smooth ramp."""
    for matrix, bias in layers[:-1]:
        points = points @ matrix
        points += bias
        points += points * np.tanh(points)
    return points @ layers[-1][0] + layers[-1][1]


def linear_shares(points: Array, fading_radius: float) -> Array:
    """What is left of a fitted law's linear part at each row, as a column: all at the centre, half at that radius."""
    return 1 / (1 + (points * points).sum(axis=-1, keepdims=True) / fading_radius**2)


@dataclass(frozen=True, eq=False)
class FittedParts:
    """The arrays of a fitted law, apart from its networks and its Riccati law; docs/results.md says what each means."""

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


class FittedLaw:
    """The networks come with their biases on the last row of each matrix, and give zero at the centre."""

    kind: ClassVar[str] = "fitted"

    def __init__(
        self, riccati: RiccatiLaw, policy: Sequence[Array], value: Sequence[Array], parts: FittedParts
    ) -> None:
        self._riccati = riccati
        self._parts = parts
        self._matrices = {"policy": policy, "value": value}
        self._policy, self._value = ([(matrix[:-1], matrix[-1]) for matrix in some] for some in (policy, value))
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

    def _correction(self, points: Array) -> Array:
        return network(self._policy, points)

    def control(self, states: Array) -> Array:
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
        scaled = (self._riccati.height(states) + floor) * np.expm1(np.minimum(exponents, _MOST_EXPONENT))
        return self._riccati.value(states) + scaled + usual * roots**2 * (points**2).sum(axis=-1)

    def covers(self, states: Array) -> Array:
        return DataRange(*(getattr(self._parts, field.name) for field in fields(DataRange))).includes(states)

    def trace(self, states: Array) -> Trace:
        return Trace(self._project(states), ~self.covers(states), np.zeros(len(states), bool))

    def arrays(self) -> dict[str, Array]:
        layers = {
            f"{name}_{i}": matrix for name, matrices in self._matrices.items() for i, matrix in enumerate(matrices)
        }
        return vars(self._parts) | self._riccati.arrays() | layers

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        policy, value = (
            [arrays[f"{name}_{i}"] for i in range(sum(key.startswith(name) and key[-1].isdigit() for key in arrays))]
            for name in ("policy", "value")
        )
        parts = FittedParts(**{field.name: arrays[field.name] for field in fields(FittedParts)})
        law = cls(RiccatiLaw.from_arrays(arrays), policy, value, parts)
        law.control(parts.centre), law.value(parts.centre)  # raises if the shapes do not fit
        return law
