"""A reduced space, with the maps to and from it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..errors import InputError
from ..problem.arrays import as_matrix, as_vector, dense
from ..problem.functions import like

_RESIDUAL_SHARE = 0.2  # of the farthest state
_RESIDUAL_MARGIN = 1.5  # times the largest residual of a start


@dataclass(frozen=True, eq=False)
class Basis:
    """The states `centre + modes @ x`. Get one from `pod`, or from `from_modes`.

    Attributes:
        modes: one a column.
        projector: a state `y` has the coordinates `x = projector @ (y - centre)`.
        centre: the state with the coordinates 0.
        singular_values: the whole spectrum of the weighted snapshots, down to their numerical rank.
        coordinates: the projected snapshots, one a column.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> basis = hjb.Basis.from_modes([1, 1])
        >>> basis.lift(basis.project(np.array([3.0, 1.0]))).round(6).tolist()
        [2.0, 2.0]
    """

    modes: Array
    projector: Array
    centre: Array
    singular_values: Array
    coordinates: Array

    @classmethod
    def from_modes(cls, modes: Any, *, centre: Any = 0.0) -> Self:
        """Of your own modes, with the orthogonal projection. It has no snapshots, so a grid on it needs a box.

        Args:
            modes: independent states, one a column.
            centre: the state with the coordinates 0.
        """
        columns = dense(as_matrix(modes, "modes"))
        columns = columns.T if len(columns) == 1 else columns
        if np.linalg.matrix_rank(columns) < (count := columns.shape[1]):
            raise InputError(f"the {count} modes are not independent. Give one a column, and drop any repeats.")
        centre = as_vector(np.full(len(columns), centre) if np.isscalar(centre) else centre, "centre", len(columns))
        return cls(columns, np.linalg.pinv(columns), centre, np.empty(0), np.empty((count, 0)))

    def project(self, states: Array) -> Array:
        """The coordinates of states.

        Args:
            states: one, or several as columns.
        """
        return self.projector @ states - like(self.projector @ self.centre, states)

    def lift(self, coordinates: Array) -> Array:
        """The full states for coordinates.

        Args:
            coordinates: one vector, or several as columns.
        """
        return self.modes @ coordinates + like(self.centre, coordinates)

    def scaled(self, factors: Array) -> Self:
        """The same space and projection, with each mode multiplied by its factor."""
        projector = self.projector / factors[:, None]
        coordinates = self.coordinates / factors[:, None]
        return replace(self, modes=self.modes * factors, projector=projector, coordinates=coordinates)

    def with_time(self) -> "Basis":
        """This basis for states that end with the time, which is a further coordinate."""
        maps = block_diag(self.modes, 1), block_diag(self.projector, 1)
        return Basis(*maps, np.append(self.centre, 0), self.singular_values, np.pad(self.coordinates, ((0, 1), (0, 0))))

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
