"""Reaction-advection-diffusion on the unit square, with two actuators."""

import numpy as np
import scipy.sparse as sparse

from .. import ControlBox, InputError, Model, Polynomial, Problem, QuadraticCost
from .one_dimensional import first_difference, second_difference

_FINEST_MESH = 2000  # nodes along a side


def reaction_2d(mesh: int = 50) -> Problem:
    """`w_t = 0.05 Lap w - (0.2, 0.1) . grad w + 2 (w - w^3) + b1 u1 + b2 u2` on `mesh` x `mesh` inner nodes."""
    if not isinstance(mesh, int) or not 5 <= mesh <= _FINEST_MESH:
        raise InputError(f"mesh must be a whole number from 5 to {_FINEST_MESH}, not {mesh!r}.")
    spacing = 1 / (mesh + 1)
    x, y = (axis.ravel() for axis in np.meshgrid(*[spacing * np.arange(1, mesh + 1)] * 2, indexing="ij"))
    diffusion = 0.05 * second_difference(mesh, spacing)
    slope = first_difference(mesh, spacing)
    operator = sparse.kronsum(diffusion - 0.1 * slope, diffusion - 0.2 * slope, format="csr")
    actuators = [np.exp(-((x - at_x) ** 2 + (y - at_y) ** 2) / 0.04) for at_x, at_y in ((0.3, 0.35), (0.65, 0.6))]
    return Problem(
        Model(operator, np.column_stack(actuators), nonlinearity=Polynomial([0, 2, 0, -2])),
        QuadraticCost(spacing**2, 0.01), ControlBox([-3, -3], [3, 3]), np.sin(np.pi * x) * np.sin(np.pi * y),
        discount=1, step=0.05, horizon=3, stepping="semi-implicit", coordinates=[x, y], name="reaction-2d",
    )  # fmt: skip
