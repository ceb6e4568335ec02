"""A reduced space, with the maps to and from it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.arrays import as_matrix, as_vector, dense
from ..problem.functions import like

_DERIVED: Any = None
_RESIDUAL_SHARE = 0.2  # of the farthest state
_RESIDUAL_MARGIN = 1.5  # times the largest residual of a start


@dataclass(frozen=True, eq=False)
class Basis:
    """The states `centre + modes @ x`; a state `y` has the coordinates `x = projector @ (y - centre)`.

    `singular_values` is the whole spectrum of the weighted snapshots, down to their numerical rank.
    `coordinates` holds the projected snapshots, one a column.

    `Basis(modes)` makes one of your own modes, one a column: through 0, with the orthogonal projection.
    """

    modes: Array
    projector: Array = _DERIVED
    centre: Array = _DERIVED
    singular_values: Array = _DERIVED
    coordinates: Array = _DERIVED

    def __post_init__(self) -> None:
        if all(part is not None for part in vars(self).values()):
            return
        modes = dense(as_matrix(self.modes, "modes"))
        modes = modes.T if len(modes) == 1 else modes
        if np.linalg.matrix_rank(modes) < modes.shape[1]:
            raise InputError(
                f"the {modes.shape[1]} modes are not independent. Give one a column, and drop any repeats."
            )
        centre = np.zeros(len(modes)) if self.centre is None else as_vector(self.centre, "centre", len(modes))
        usual = {"projector": np.linalg.pinv(modes), "singular_values": np.empty(0), "coordinates": modes.T[:, :0]}
        vars(self).update(
            {name: part for name, part in usual.items() if vars(self)[name] is None}, modes=modes, centre=centre
        )

    def project(self, states: Array) -> Array:
        """Coordinates of one state, or of columns of states."""
        return self.projector @ states - like(self.projector @ self.centre, states)

    def lift(self, coordinates: Array) -> Array:
        """The full state for one coordinate vector, or for each column."""
        return self.modes @ coordinates + like(self.centre, coordinates)

    def scaled(self, factors: Array) -> Self:
        """The same space and projection, with each mode multiplied by its factor."""
        projector, coordinates = self.projector / factors[:, None], self.coordinates / factors[:, None]
        return replace(self, modes=self.modes * factors, projector=projector, coordinates=coordinates)

    def within(self, outer: "Basis") -> Self:
        """This basis, which is given in the coordinates of `outer`, as a basis of `outer`'s full space."""
        return replace(
            self,
            modes=outer.modes @ self.modes,
            projector=self.projector @ outer.projector,
            centre=outer.lift(self.centre),
        )


def residual_limit(basis: Basis, starts: Array, units: Array) -> float:
    """How far from the modes a state may lie and still count as known."""
    modes = basis.modes / units[:, None]
    lengths = np.einsum("ij,ij->j", basis.coordinates, (modes.T @ modes) @ basis.coordinates)
    farthest = max(np.sqrt(lengths.max(initial=0)), np.linalg.norm((starts - basis.centre) / units, axis=1).max())
    residuals = (starts - basis.lift(basis.project(starts.T)).T) / units
    return max(_RESIDUAL_SHARE * farthest, _RESIDUAL_MARGIN * np.linalg.norm(residuals, axis=1).max())


def diagonal_basis(scales: Array) -> Basis:
    """No reduction, only other units."""
    return Basis(np.diag(scales), np.diag(1 / scales), np.zeros(len(scales)), np.empty(0), np.empty((len(scales), 0)))


def identity_basis(size: int) -> Basis:
    return diagonal_basis(np.ones(size))


def empty_basis(size: int) -> Basis:
    """For a law that has no modes."""
    return Basis(np.empty((size, 0)), np.empty((0, size)), np.zeros(size), np.empty(0), np.empty((0, 0)))
