"""Pick a few points that stand for many."""

import numpy as np
from scipy.spatial.distance import cdist

from .._types import Array


def farthest_first(points: Array, count: int) -> list[int]:
    """Up to `count` rows, each the farthest from the origin and from those before it."""
    chosen: list[int] = []
    points = np.ascontiguousarray(points, float)
    squares = np.sum(points**2, axis=1)
    while len(chosen) < count and squares.max() > 0:
        chosen.append(int(squares.argmax()))
        squares = np.minimum(squares, cdist(points[chosen[-1], None], points, "sqeuclidean")[0])
    return chosen
