"""A law that interpolates tables on a grid in reduced coordinates."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from ..grids import Grid, TensorGrid, TriangulatedGrid
from .law import Trace

_IN_CHARGE = 0.75  # hand-over radii, at which the blend is half and half


@dataclass(frozen=True, eq=False)
class TableParts:
    """The arrays of a table law, apart from its grid and tables; docs/results.md says what each means."""

    modes: Array
    projector: Array
    centre: Array
    residual_limit: Array
    lower: Array
    upper: Array
    guide: Array
    guide_centre: Array
    guide_slope: Array
    gain: Array
    offset: Array
    local_form: Array
    handover: Array
    error_bound: Array


class TableLaw:
    """Interpolates the stored minimisers, and blends into the Riccati law near the resting point."""

    kind: ClassVar[str] = "grid"

    def __init__(self, grid: Grid, values: Array, policy: Array, parts: TableParts) -> None:
        self.grid, self.values, self.policy, self._parts = grid, values, policy, parts
        self._origin = parts.projector @ parts.centre
        self._handover = float(parts.handover)

    @property
    def size(self) -> int:
        return self._parts.projector.shape[1]

    @property
    def error_bound(self) -> float:
        return float(self._parts.error_bound)

    def project(self, states: Array) -> Array:
        return states @ self._parts.projector.T - self._origin

    def interpolate(self, table: Array, coordinates: Array) -> Array:
        if coordinates.ndim == 1:
            corners, shares = self.grid.locate_one(coordinates)
            return np.dot(shares, table.take(corners, axis=0))
        vertices, weights = self.grid.locate(coordinates.T)
        return np.einsum("kv,kv...->k...", weights, table[vertices])

    def _nearness(self, coordinates: Array) -> Array:
        """Distance from the resting point in hand-over radii: the Riccati law rules below 1/2, and ends at 1."""
        if not self._handover:
            return np.full(coordinates.shape[:-1], np.inf)
        offsets = coordinates - self._parts.guide_centre
        return np.abs(((offsets @ self._parts.local_form) * offsets).sum(axis=-1)) ** 0.5 / self._handover

    def handed_over(self, control: Array, states: Array, coordinates: Array) -> Array:
        """The table's `control`, with the Riccati law's wherever that is in charge."""
        parts = self._parts
        if self._handover:
            distance = self._nearness(coordinates)
            if (distance if states.ndim == 1 else distance.min(initial=1)) < 1:
                ramp = np.minimum(2 * np.maximum(1 - distance, 0), 1)
                local = np.minimum(np.maximum(parts.offset - states @ parts.gain.T, parts.lower), parts.upper)
                control = control + ((local - control).T * (ramp * ramp * (3 - 2 * ramp))).T
        return control

    def control(self, states: Array) -> Array:
        coordinates = self.project(states)
        return self.handed_over(self.interpolate(self.policy, coordinates), states, coordinates)

    def value_on_grid(self, coordinates: Array) -> Array:
        offsets = coordinates - self._parts.guide_centre
        guide = ((offsets @ self._parts.guide + self._parts.guide_slope) * offsets).sum(axis=-1)
        return self.interpolate(self.values, coordinates) + guide

    def value(self, states: Array) -> Array:
        return self.value_on_grid(self.project(states))

    def covers(self, states: Array) -> Array:
        parts, coordinates = self._parts, self.project(states)
        residual = np.linalg.norm(states - parts.centre - coordinates @ parts.modes.T, axis=-1)
        return self.grid.contains(coordinates.T) & (residual <= parts.residual_limit)

    def trace(self, states: Array) -> Trace:
        coordinates = self.project(states)
        return Trace(coordinates, ~self.grid.contains(coordinates.T), self._nearness(coordinates) < _IN_CHARGE)

    def arrays(self) -> dict[str, Array]:
        return vars(self._parts) | self.grid.arrays() | {"value": self.values, "policy": self.policy}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        grid = (TensorGrid if "grid_axes" in arrays else TriangulatedGrid).from_arrays(arrays)
        parts = TableParts(**{field.name: arrays[field.name] for field in fields(TableParts)})
        shapes = parts.projector.shape, arrays["value"].shape, arrays["policy"].shape
        if shapes != ((grid.dimension, len(parts.centre)), (grid.size,), (grid.size, len(parts.lower))):
            raise ValueError("its arrays do not fit together")
        return cls(grid, arrays["value"], arrays["policy"], parts)
