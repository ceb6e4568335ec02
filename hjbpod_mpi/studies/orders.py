"""Observed orders of convergence along a series of refinements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

_ORDER_RANGE = (-6.1, 8.0)  # in which an observed order of convergence is sought


def order_from_three(steps: Sequence[float], results: Sequence[Any]) -> float | None:
    """The `p` for which `result = limit + C step**p` fits three results, compared in the maximum norm."""
    coarse, middle, fine = steps
    first, second = (float(np.abs(np.subtract(results[k], results[k + 1])).max()) for k in (0, 1))
    if not (coarse > middle > fine and first > 0 and second > 0):
        return None

    def misfit(order: float) -> float:
        return np.log(((coarse / middle) ** order - 1) / (1 - (fine / middle) ** order) * second / first)

    low, high = _ORDER_RANGE
    return float(brentq(misfit, low, high, xtol=1e-6)) if misfit(low) * misfit(high) < 0 else None


def order_from_two(steps: Sequence[float], errors: Sequence[float | None]) -> float | None:
    coarse, fine = errors
    if coarse is None or fine is None or min(coarse, fine) <= 0 or steps[0] == steps[1]:
        return None
    return float(np.log(coarse / fine) / np.log(steps[0] / steps[1]))
