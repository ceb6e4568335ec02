"""Pick a few points that stand for many."""

import numpy as np

from .._types import Array


def farthest_first(points: Array, count: int) -> list[int]:
    """Up to `count` rows, each the farthest from the origin and from those before it."""
    chosen: list[int] = []
    distances = np.linalg.norm(points, axis=1)
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
