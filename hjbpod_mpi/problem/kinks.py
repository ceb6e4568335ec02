"""Kinks of a running cost at the cheapest control, as in |u|."""

import numpy as np

from .._types import Array
from .cost import FunctionCost
from .problem import Problem

_PERTURBATIONS = (1e-4, 1e-5)  # the wide and the narrow increment, as shares of an input's range
_ROUNDING = 1e-6  # share of the cost below which a difference of slopes is noise


def kinks_of(problem: Problem) -> Array | None:
    """For each input, the factor of `|u - rest_control|` in the cost; None if all are 0."""
    if not isinstance(problem.cost, FunctionCost):
        return None
    rest = problem.rest_control
    scales = problem.control_scales
    box = problem.controls
    inside = (rest > box.lower + _PERTURBATIONS[0] * scales) & (rest < box.upper - _PERTURBATIONS[0] * scales)
    states = np.tile(problem.initial_state[:, None], len(rest))

    def costs(perturbation: float) -> Array:
        return problem.cost.evaluate(states, rest[:, None] + np.diag(perturbation * scales * inside))

    wide, narrow = (
        (costs(perturbation) + costs(-perturbation) - 2 * costs(0)) / (2 * perturbation)
        for perturbation in _PERTURBATIONS
    )
    is_kink = (narrow > wide / 2) & (narrow > _ROUNDING * np.abs(costs(0))) & (narrow > 0)
    return np.where(is_kink, narrow / scales, 0) if is_kink.any() else None
