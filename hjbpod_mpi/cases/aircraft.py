"""Stall recovery of the F-8 Crusader: three states, and cubic in the control."""

import numpy as np

from .. import ControlBox, FunctionModel, Problem, QuadraticCost
from .._types import Array


def _flight(y: Array, u: Array) -> Array:
    attack, pitch, rate = y
    tail = u[0]
    square = attack * attack
    lift = (
        (1 - square - 0.088 * attack) * rate
        + (-0.877 + 0.47 * attack + 3.846 * square) * attack
        - 0.019 * pitch * pitch
    )
    moment = -0.396 * rate - (4.208 + 0.47 * attack + 3.564 * square) * attack
    lift += (-0.215 + 0.28 * square + (0.47 * attack + 0.63 * tail) * tail) * tail
    moment += (-20.967 + 6.265 * square + (46 + 61.4 * tail) * tail) * tail
    return np.array([lift, rate, moment])


def aircraft() -> Problem:
    """The model and weights of Garrard and Jordan (Automatica 13, 1977), as given in N. Corbin's PPR code.

    The start is an angle of attack of 27 degrees; the bounds, time step and discount are ours.
    """
    return Problem(
        FunctionModel(_flight, size=3), QuadraticCost(0.125, 0.5), ControlBox(-0.2, 0.2), [np.radians(27), 0, 0],
        discount=0.1, step=0.04, horizon=12, stepping="implicit", name="aircraft",
    )  # fmt: skip
