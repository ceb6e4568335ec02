"""Bounds on the state, or on outputs."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import MayBeDistributed, as_matrix, as_vector, shape_text

_ROUNDING = 1e-7  # of a bound's scale


class StateBounds(MayBeDistributed):
    """`lower <= output @ y <= upper`, along each step of a differential equation, and at each step of a map.

    They come before the cost. Where no control can keep them, the law makes the excess small, and the verdict says so.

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
        if self.waits_for_its_model(lower=lower, upper=upper, output=output):
            return
        self.lower = as_vector(lower, "lower", unbounded=True)
        self.upper = as_vector(upper, "upper", unbounded=True)
        self.output = None if output is None else as_matrix(output, "output")
        if len(self.lower) != len(self.upper) and 1 not in (len(self.lower), len(self.upper)):
            raise InputError(f"lower has {len(self.lower)} entries, and upper {len(self.upper)}. Give as many of each.")
        lower, upper = np.broadcast_arrays(self.lower, self.upper)
        crossed = np.flatnonzero(lower >= upper)
        if crossed.size:
            row = crossed[0]
            raise InputError(
                f"the state bounds contradict each other: on {self.quantity} {row} the lower one, "
                f"{lower[row]:g}, is not below the upper one, {upper[row]:g}. Leave some room between them."
            )

    # Once it is fitted, for the rows that have a finite bound:
    rows: Array
    matrix: Matrix

    @property
    def quantity(self) -> str:
        """What a message calls one of the bounded quantities."""
        return "entry" if self.output is None else "output"

    def fitted_to(self, size: int) -> Self | None:
        """With its shapes checked, and only the rows that have a finite bound; None if none has."""
        bounds = copy.copy(self)
        matrix = sparse.eye_array(size) if self.output is None else self.output
        if size not in matrix.shape:
            raise InputError(f"the output of state_bounds must have {size} columns, but is {shape_text(matrix)}.")
        matrix = sparse.csr_array(matrix if matrix.shape[1] == size else matrix.T)
        count = matrix.shape[0]
        if {len(self.lower), len(self.upper)} - {1, count}:
            raise InputError(f"state_bounds need {count} lower and upper bounds, or one number for all.")
        lower, upper = (np.broadcast_to(side, count) for side in (self.lower, self.upper))
        rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        if not rows.size:
            return None
        bounds.rows = rows
        bounds.matrix = matrix[rows]
        bounds.lower = lower[rows]
        bounds.upper = upper[rows]
        return bounds

    def require_consistent(self) -> None:
        """Refuses fitted bounds that no state keeps."""
        from scipy.optimize import linprog  # slow to import

        size = self.matrix.shape[1]
        sides = np.append(self.upper, -self.lower)
        finite = np.flatnonzero(np.isfinite(sides))
        faces = sparse.csr_array(sparse.vstack([self.matrix, -self.matrix]))[finite]
        scales = np.where(sides[finite] != 0, np.abs(sides[finite]), 1.0)
        # The least excess that any state has; its multipliers mark the bounds that cause it.
        loosened = sparse.hstack([faces, -scales[:, None]])
        slack_alone = np.eye(1, size + 1, size)[0]
        least = linprog(slack_alone, loosened, sides[finite], bounds=[(None, None)] * size + [(0, None)])
        if least.success and least.fun > _ROUNDING:
            rows = np.unique(self.rows[finite[least.ineqlin.marginals < -1e-9] % len(self.rows)])
            names = " and ".join(f"{self.quantity} {row}" for row in rows[:8])
            raise InputError(f"the state bounds contradict each other: no state keeps those on {names}. Widen one.")
