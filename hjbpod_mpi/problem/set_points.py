"""Set points that may change while a controller runs."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._types import Array, Matrix
from ..errors import InputError
from .arrays import as_vector
from .cost import AnyCost, QuadraticCost


@dataclass(frozen=True, eq=False)
class SetPoints:
    """For the outputs `matrix @ y + offset`. `usual` is the cost's `output_target`."""

    lower: Array
    upper: Array
    usual: Array
    matrix: Matrix
    offset: Array

    def for_coordinates(self, modes: Array, centre: Array) -> Self:
        return replace(self, matrix=self.matrix @ modes, offset=self.matrix @ centre + self.offset)


def checked_set_points(given: Any, cost: AnyCost) -> SetPoints:
    if not isinstance(cost, QuadraticCost) or cost.output is None or not cost.aims_at_outputs:
        raise InputError("set_point_range needs a QuadraticCost with output and output_target. Give those two.")
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputError("set_point_range must be a pair: the lowest and the highest set point.")
    usual = cost.output @ cost.target
    lower, upper = (
        as_vector(np.full(len(usual), side) if np.isscalar(side) else side, "each side of set_point_range", len(usual))
        for side in given
    )
    slack = 1e-9 * np.maximum(np.abs(lower), np.abs(upper)) + 1e-12
    if np.any((usual < lower - slack) | (usual > upper + slack)) or np.all(lower == upper):
        raise InputError(
            f"set_point_range runs from {lower.tolist()} to {upper.tolist()}, but must be an interval that holds the "
            f"output_target, {usual.round(12).tolist()}. Put the lowest first, and widen it."
        )
    return SetPoints(lower, upper, usual.clip(lower, upper), cost.output, np.zeros(len(usual)))
