"""The noise of a stochastic differential equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_columns, dense, numeric_array, real_array
from .endings import OfColumns, lifting, of_columns
from .factors import factors_to_solve_with
from .model import AnyModel
from .stacking import unstacked

_MOST_PROCESSES = 4000  # independent Wiener processes, whose matrix is dense


@dataclass(frozen=True, eq=False)
class Diffusion:
    """`given` is S, or a function of columns of states that gives it flattened. `mass` is still to be divided by.

    A step adds the root of its length times S times standard normal numbers to its end. Where the plant acts on the
    noise within a step, S is that effect: see `within_steps`.

    Attributes:
        price: what the noise of a step adds to the cost of that same step; a function of columns of states.
        stated: the user's own, if this is its effect.
    """

    given: Array | OfColumns
    size: int
    count: int
    mass: Matrix | None = None
    price: OfColumns | None = None
    stated: "Diffusion | None" = None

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

    def costs(self, states: Array) -> Array:
        """Its `price` for each column."""
        return np.zeros(states.shape[1]) if self.price is None else self.price(states)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_solve"}

    def for_coordinates(self, modes: Array, centre: Array, projector: Array) -> "Diffusion":
        """More processes than coordinates are mixed into as many, with the same covariance."""
        size = len(projector)

        def projected(points: Array) -> Array:
            forces = np.tensordot(projector, self(modes @ points + centre[:, None]), 1)
            return np.linalg.qr(forces.T)[1].T if self.count > size else forces

        origin = np.zeros((size, 1))
        price = lifting(self.costs, modes, centre)
        if not self.is_additive:
            return Diffusion(projected, size, min(size, self.count), price=price)
        return Diffusion(projected(origin), size, min(size, self.count), price=partial(constant, price(origin)[0]))


def constant(value: float, states: Array) -> Array:
    """The same value for each column."""
    return np.full(states.shape[1], value)


def _real_rows(forces: Array, model: AnyModel) -> Array:
    """A complex model's forces as those on the real and the imaginary parts. The Wiener processes are real."""
    if model.is_complex and 2 * len(forces) == model.size:
        return np.concatenate([forces.real, forces.imag])
    return forces


def _require_none_on(algebraic: Array | None, forces: Array) -> None:
    if algebraic is not None and forces[algebraic].any():
        raise InputError(
            "diffusion has no meaning in an algebraic equation, where mass has a zero row: white noise there has no "
            "value. Make those rows of diffusion zero."
        )


def _constant_diffusion(given: Any, model: AnyModel, algebraic: Array | None) -> Diffusion | None:
    size = model.size
    if isinstance(given, Real) or (isinstance(given, np.ndarray) and not given.ndim and np.isrealobj(given)):
        given = float(real_array(given, "diffusion"))
        if not given:
            return None
        if size > _MOST_PROCESSES:
            raise InputError(
                f"a number as diffusion gives each of the {size:,} states a noise of its own; the limit is "
                f"{_MOST_PROCESSES:,}. Give a matrix with a column for each of the noise's main shapes."
            )
        given = given * np.eye(size)[:, slice(None) if algebraic is None else ~algebraic]
    elif model.is_complex:
        given = _real_rows(np.atleast_1d(dense(numeric_array(given, "diffusion"))), model)
    matrix = as_columns(given, "diffusion", size)
    _require_none_on(algebraic, matrix)
    return Diffusion(matrix, size, matrix.shape[1], model.mass) if matrix.any() else None


def checked_diffusion(given: Any, model: AnyModel, start: Array, algebraic: Array | None) -> Diffusion | None:
    """From a number, a matrix or a function; None if it is zero. `algebraic` marks the zero rows of the mass."""
    if not callable(given):
        return _constant_diffusion(given, model, algebraic)

    def forces(state: Array) -> Array:
        return _real_rows(np.atleast_1d(given(state)), model)

    size = model.size
    first = forces(unstacked(start) if model.is_complex else start.copy())
    if first.ndim > 2 or len(first) != size:
        raise InputError(f"diffusion must return a matrix with {size} row(s), but returned the shape {first.shape}.")
    _require_none_on(algebraic, first)

    def flat(state: Array) -> Array:
        return np.reshape(forces(state), (first.size, *state.shape[1:]))

    return Diffusion(of_columns(flat, "diffusion", model, start, (first.size,)), size, first.size // size, model.mass)
