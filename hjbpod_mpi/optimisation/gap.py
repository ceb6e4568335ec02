"""The gap, or relative suboptimality: by what share a cost exceeds the best that is known."""

from typing import Any

import numpy as np

_SMALL_COST = 0.01  # share of the usual cost below which a cost is too small to divide by


def gap(costs: Any, best: Any, small_cost: float = _SMALL_COST) -> Any:
    """`(costs - best) / |best|`, for one cost or for those from several initial conditions.

    Of several, one whose best cost is below the share `small_cost` of their median counts as if it cost that much.
    An initial condition next to the equilibrium would otherwise rule every mean and maximum.
    """
    return (costs - best) / gap_scales(best, small_cost)


def gap_scales(best: Any, small_cost: float = _SMALL_COST) -> Any:
    """The costs that gaps are relative to."""
    sizes = np.abs(best)
    finite = np.atleast_1d(sizes)[np.isfinite(np.atleast_1d(sizes))]
    floor = small_cost * np.median(finite) if finite.size else 0.0
    return np.maximum(sizes, floor or 1.0)
