"""Where to put the nodes of a tensor grid."""

import math
from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..errors import InputError
from .tensor import TensorGrid

_LONGEST_AXIS = 5_000_000  # nodes


def shape_for_spacing(lower: Array, upper: Array, spacing: float | Array) -> tuple[int, ...]:
    with np.errstate(over="ignore"):
        return tuple(max(2, math.ceil(min(cells, 1e18)) + 1) for cells in ((upper - lower) / spacing).tolist())


def uniform_grid(lower: Array, upper: Array, shape: Sequence[int]) -> TensorGrid:
    if max(shape) > _LONGEST_AXIS:
        raise InputError(
            f"a grid of {math.prod(shape):.3g} nodes is too big for memory and for PETSc's indices: an axis may "
            f"have {_LONGEST_AXIS:,} nodes. Use a larger spacing, or fewer nodes."
        )
    return TensorGrid([np.linspace(*axis) for axis in zip(lower, upper, shape, strict=True)])


def graded_axis(low: float, high: float, count: int, centre: float, core: float) -> Array:
    """Nodes that are evenly spaced within `core` of `centre`, and spread in proportion to distance beyond.

    `centre` is itself a node where it lies inside, so that a state at rest there is not smeared.
    """
    count = min(count, _LONGEST_AXIS)
    start, end = np.arcsinh((np.array([low, high]) - centre) / core)
    places = np.linspace(start, end, count)
    if start < 0 < end and count > 2:
        below = int(np.clip(round(-start / (end - start) * (count - 1)), 1, count - 2))
        places = np.concatenate([np.linspace(start, 0, below + 1)[:-1], np.linspace(0, end, count - below)])
    axis = centre + core * np.sinh(places)
    axis[[0, -1]] = low, high
    return axis


def share_nodes(needs: Array, budget: int, least: int = 5) -> tuple[int, ...]:
    """Counts for the axes, with cells in proportion to `needs` and a product of at most `budget`."""
    least = max(2, min(least, int(budget ** (1 / len(needs)) + 1e-9)))
    low = 0.0
    high = math.log(budget)

    def counts(log_scale: float) -> list[int]:
        return [max(least, int(need * math.exp(log_scale)) + 1) for need in (needs / needs.max()).tolist()]

    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if math.prod(counts(middle)) <= budget else (low, middle)
    return tuple(counts(low))
