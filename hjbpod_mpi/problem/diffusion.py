"""The noise of a stochastic differential equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_columns
from .endings import OfColumns, of_columns
from .factors import factors_to_solve_with
from .model import AnyModel

_MOST_PROCESSES = 4000


@dataclass(frozen=True, eq=False)
class Diffusion:
    """`given` is S, or a function of columns of states that gives it flattened. `mass` is still to be divided by."""

    given: Array | OfColumns
    size: int
    count: int
    mass: Matrix | None = None

    @property
    def is_additive(self) -> bool:
        return not callable(self.given)

    def _divided(self, forces: Array) -> Array:
        return forces if self.mass is None else self._solve(forces.reshape(self.size, -1)).reshape(forces.shape)

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        return factors_to_solve_with(sparse.csr_array(self.mass), "mass").solve

    def __call__(self, states: Array) -> Array:
        """By unknown, Wiener process and column of `states`. The last axis has length 1 if it `is_additive`."""
        forces = self.given(states) if callable(self.given) else self.given
        return self._divided(forces.reshape(self.size, self.count, -1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solve"}

    def for_coordinates(self, modes: Array, centre: Array, projector: Array) -> "Diffusion":
        """More processes than coordinates are mixed into as many, with the same covariance."""
        size = len(projector)

        def projected(points: Array) -> Array:
            forces = np.tensordot(projector, self(modes @ points + centre[:, None]), 1)
            return np.linalg.qr(forces.T)[1].T if self.count > size else forces

        return Diffusion(projected(np.zeros((size, 1))) if self.is_additive else projected, size, min(size, self.count))


def checked_diffusion(given: Any, model: AnyModel, start: Array) -> Diffusion | None:
    """None if it is zero."""
    size = model.size
    if not callable(given):
        is_number = isinstance(given, int | float)
        if is_number and given and size > _MOST_PROCESSES:
            raise InputError(
                f"a number as diffusion gives each of the {size:,} unknowns a noise of its own; the limit is "
                f"{_MOST_PROCESSES:,}. Give a matrix with a column for each of the noise's main shapes."
            )
        matrix = given * np.eye(size, size if given else 1) if is_number else given
        matrix = as_columns(matrix, "diffusion", size)
        return Diffusion(matrix, size, matrix.shape[1], model.mass) if matrix.any() else None
    first = np.asarray(given(start.copy()))
    if first.ndim > 2 or len(np.atleast_1d(first)) != size:
        raise InputError(f"diffusion must return a matrix with {size} row(s), but returned the shape {first.shape}.")

    def flat(state: Array) -> Array:
        return np.reshape(given(state), (first.size, *state.shape[1:]))

    return Diffusion(of_columns(flat, "diffusion", start, (first.size,)), size, first.size // size, model.mass)
