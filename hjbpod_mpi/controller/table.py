"""A law that interpolates tables on a grid in reduced coordinates."""

from dataclasses import dataclass, fields
from typing import ClassVar, Self

import numpy as np

from .._types import Array
from ..grids import Grid, TensorGrid, TriangulatedGrid
from .law import Trace
from .riccati import RiccatiLaw

_NO_WEIGHT = 1e-9  # a vertex with a smaller interpolation weight does not count


@dataclass(frozen=True, eq=False)
class TableParts:
    """The arrays of a table law, apart from its grid and tables; docs/formats.md says what each means."""

    modes: Array
    projector: Array
    centre: Array
    residual_limit: Array
    units: Array
    guide: Array
    guide_centre: Array
    guide_slope: Array
    local_form: Array
    handover: Array
    falls_back: Array
    prices_residual: Array
    error_bound: Array
    keeps_to_nodes: Array


class TableLaw:
    """Interpolates the stored minimisers, and blends into the Riccati law near the resting point.

    If it `falls_back`, the states that it does not cover get the Riccati law too. With an infinite `handover`, all do.
    """

    kind: ClassVar[str] = "grid"

    def __init__(self, grid: Grid, values: Array, policy: Array, parts: TableParts, riccati: RiccatiLaw | None) -> None:
        self.grid = grid
        self.values = values
        self.policy = policy
        self._parts = parts
        self._origin = parts.projector @ parts.centre
        self._riccati = riccati
        self._handover = float(parts.handover)
        self._falls_back = bool(parts.falls_back)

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

    def _covers(self, states: Array, coordinates: Array) -> Array:
        parts = self._parts
        residuals = (states - parts.centre - coordinates @ parts.modes.T) / parts.units
        return self.grid.contains(coordinates.T) & ((residuals * residuals).sum(axis=-1) <= parts.residual_limit**2)

    def _riccati_share(self, states: Array, coordinates: Array) -> Array:
        ramp = np.minimum(2 * np.maximum(1 - self._nearness(coordinates), 0), 1)
        share = ramp * ramp * (3 - 2 * ramp)
        return np.maximum(share, ~self._covers(states, coordinates)) if self._falls_back else share

    def handed_over(self, control: Array, states: Array, coordinates: Array) -> Array:
        """The table's `control`, with the Riccati law's wherever that is in charge."""
        if self._riccati is None or not (share := self._riccati_share(states, coordinates)).any():
            return control
        return ((1 - share) * control.T + share * self._riccati.control(states).T).T

    def control(self, states: Array) -> Array:
        coordinates = self.project(states)
        control = self.interpolate(self.policy, coordinates)
        if self._parts.keeps_to_nodes:
            control = self._nearest_of_the_nodes(np.atleast_2d(control), np.atleast_2d(coordinates)).reshape(
                control.shape
            )
        return self.handed_over(control, states, coordinates)

    def _nearest_of_the_nodes(self, means: Array, coordinates: Array) -> Array:
        """A member of a finite set that lies between two good ones may be the worst."""
        vertices, weights = self.grid.locate(coordinates.T)
        members = self.policy[vertices]
        distances = np.where(weights > _NO_WEIGHT, ((members - means[:, None]) ** 2).sum(axis=-1), np.inf)
        return members[np.arange(len(members)), distances.argmin(axis=1)]

    def value_on_grid(self, coordinates: Array) -> Array:
        offsets = coordinates - self._parts.guide_centre
        guide = ((offsets @ self._parts.guide + self._parts.guide_slope) * offsets).sum(axis=-1)
        return self.interpolate(self.values, coordinates) + guide

    def value(self, states: Array) -> Array:
        coordinates = self.project(states)
        if self._riccati is not None and self._handover == np.inf:
            return self._riccati.value(states)
        values = self.value_on_grid(coordinates)
        if self._riccati is not None and self._parts.prices_residual:
            residuals = states - self._parts.centre - coordinates @ self._parts.modes.T
            values = values + self._riccati.height(self._riccati.centre + residuals)
        if self._riccati is None or not self._falls_back:
            return values
        return np.where(self._covers(states, coordinates), values, self._riccati.value(states))[()]

    def covers(self, states: Array) -> Array:
        if self._riccati is not None and self._handover == np.inf:
            return self._riccati.covers(states)
        return self._covers(states, self.project(states))

    def trace(self, states: Array) -> Trace:
        coordinates = self.project(states)
        outside = ~(self.covers(states) if self._handover == np.inf else self.grid.contains(coordinates.T))
        return Trace(coordinates, outside, self._riccati_share(states, coordinates) > 0.5)

    def arrays(self) -> dict[str, Array]:
        riccati = {} if self._riccati is None else self._riccati.arrays()
        return vars(self._parts) | riccati | self.grid.arrays() | {"value": self.values, "policy": self.policy}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        grid = (TensorGrid if "grid_axes" in arrays else TriangulatedGrid).from_arrays(arrays)
        parts = TableParts(**{field.name: arrays[field.name] for field in fields(TableParts)})
        shapes = parts.projector.shape, arrays["value"].shape, arrays["policy"].shape
        if shapes != ((grid.dimension, len(parts.centre)), (grid.size,), (grid.size, len(arrays["lower"]))):
            raise ValueError("its arrays do not fit together")
        return cls(
            grid,
            arrays["value"],
            arrays["policy"],
            parts,
            RiccatiLaw.from_arrays(arrays) if "riccati_gain" in arrays else None,
        )
