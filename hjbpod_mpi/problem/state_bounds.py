"""Bounds on the state, or on outputs."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_matrix, as_vector, shape_text
from .functions import like

_ROUNDING = 1e-7  # of a bound's range


class StateBounds:
    """`lower <= output @ y <= upper`, at the end of each step. They come before the cost.

    Where no control can keep them, the law makes the excess small, and the verdict says so.

    Args:
        lower: one for each row of `output`, or one number for all; `-inf` for none.
        upper: likewise, with `inf` for none.
        output: a matrix with a row for each bounded quantity. Without it the bounds are on the state's entries.

    Example:
        >>> import hjbpod_mpi as hjb
        >>> speed_limit = hjb.StateBounds(-2, 2, output=[0, 1])
        >>> parts = hjb.Model([[0, 1], [0, 0]], [0, 1]), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [9, 0]
        >>> problem = hjb.Problem(*parts, discount=0, step=0.1, horizon=20, state_bounds=speed_limit)
    """

    def __init__(self, lower: Any, upper: Any, *, output: Any = None) -> None:
        self.lower = as_vector(lower, "lower", unbounded=True)
        self.upper = as_vector(upper, "upper", unbounded=True)
        self.output = None if output is None else as_matrix(output, "output")
        if len(self.lower) != len(self.upper) and 1 not in (len(self.lower), len(self.upper)):
            raise InputError(f"lower has {len(self.lower)} entries, and upper {len(self.upper)}. Give as many of each.")
        lower, upper = np.broadcast_arrays(self.lower, self.upper)
        crossed = np.flatnonzero(lower >= upper)
        if crossed.size:
            raise InputError(
                f"the state bounds contradict each other: on {self.name_of(row := crossed[0])} the lower one, "
                f"{lower[row]:g}, is not below the upper one, {upper[row]:g}. Leave some room between them."
            )

    # Once it is fitted, for the rows that have a finite bound:
    rows: Array
    matrix: Matrix
    offset: Array
    ranges: Array  # by which an excess is measured

    def name_of(self, row: int) -> str:
        return f"{'entry' if self.output is None else 'output'} {row}"

    def fitted_to(self, target: Array, start: Array) -> Self | None:
        """With its shapes checked, and only the rows that have a finite bound; None if none has."""
        size = len(target)
        bounds = copy.copy(self)
        matrix = sparse.eye_array(size) if self.output is None else self.output
        if size not in matrix.shape:
            raise InputError(f"the output of state_bounds must have {size} columns, but is {shape_text(matrix)}.")
        matrix = sparse.csr_array(matrix if matrix.shape[1] == size else matrix.T)
        if {len(self.lower), len(self.upper)} - {1, count := matrix.shape[0]}:
            raise InputError(f"state_bounds need {count} lower and upper bounds, or one number for all.")
        lower, upper = (np.broadcast_to(side, count) for side in (self.lower, self.upper))
        rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        if not rows.size:
            return None
        bounds.rows = rows
        bounds.matrix = matrix[rows]
        bounds.offset = np.zeros(len(rows))
        bounds.lower = lower[rows]
        bounds.upper = upper[rows]
        # One side alone is measured by its own size, or by how far the state keeps from it, if that is less.
        side = np.where(np.isfinite(bounds.upper), bounds.upper, bounds.lower)
        room = 2 * np.abs(bounds.values(np.column_stack([target, start])) - side[:, None]).max(axis=1)
        lone = np.where(side != 0, np.minimum(np.abs(side), room), room)
        widths = np.where(np.isfinite(bounds.upper - bounds.lower), bounds.upper - bounds.lower, lone)
        bounds.ranges = np.where(
            widths > 1e-3 * lone.max(), widths, np.where(side != 0, np.abs(side), lone.max() or 1.0)
        )
        bounds.ranges = np.where(np.isfinite(bounds.upper - bounds.lower), widths, bounds.ranges)
        return bounds

    def values(self, states: Array) -> Array:
        """For one state, or for columns."""
        return self.matrix @ states + like(self.offset, states)

    def excess(self, states: Array) -> Array:
        """Of each value, as a share of its range; negative within the bounds."""
        values = self.values(states)
        return np.maximum(like(self.lower, values) - values, values - like(self.upper, values)) / like(
            self.ranges, values
        )

    def broken_by(self, state: Array) -> str:
        """The bound that it breaks most, in words; empty if it keeps them."""
        excess = self.excess(state)
        if excess.max() <= _ROUNDING:
            return ""
        value = self.values(state)[worst := excess.argmax()]
        side, bound = ("above the upper", self.upper) if value > self.upper[worst] else ("below the lower", self.lower)
        return f"{self.name_of(self.rows[worst])} is {value:.6g}, {side} bound {bound[worst]:g}"

    def require_consistent(self, target: Array, must_hold_target: bool) -> None:
        """Refuses bounds that no state keeps; and those that exclude the `target`, if the plant has to rest there."""
        broken = self.broken_by(target)
        if not broken:
            return
        from scipy.optimize import linprog  # slow to import

        sides = np.append(self.upper - self.offset, self.offset - self.lower)
        finite = np.flatnonzero(np.isfinite(sides))
        faces = sparse.csr_array(sparse.vstack([self.matrix, -self.matrix]))[finite]
        # The least excess that any state has; its multipliers mark the bounds that cause it.
        loosened = sparse.hstack([faces, -np.tile(self.ranges, 2)[finite, None]])
        least = linprog(
            np.eye(1, len(target) + 1, len(target))[0],
            loosened,
            sides[finite],
            bounds=[(None, None)] * len(target) + [(0, None)],
        )
        if least.success and least.fun > _ROUNDING:
            rows = np.unique(self.rows[finite[least.ineqlin.marginals < -1e-9] % len(self.rows)])
            names = " and ".join(map(self.name_of, rows[:8]))
            raise InputError(f"the state bounds contradict each other: no state keeps those on {names}. Widen one.")
        if must_hold_target:
            raise InputError(
                f"the state bounds exclude the target, where {broken}. Widen that bound, or move the target."
            )

    def for_coordinates(self, modes: Array, centre: Array) -> Self:
        bounds = copy.copy(self)
        bounds.matrix = self.matrix @ modes
        bounds.offset = self.values(centre)
        return bounds

    def some(self, chosen: Any) -> Self:
        bounds = copy.copy(self)
        for name in ("rows", "matrix", "offset", "lower", "upper", "ranges"):
            setattr(bounds, name, getattr(self, name)[chosen])
        return bounds
