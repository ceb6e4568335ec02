"""Points -> vertices and weights. Loads with NumPy alone."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from .tensor import TensorGrid
from .triangulated import TriangulatedGrid

Grid: TypeAlias = TensorGrid | TriangulatedGrid


def describe_shape(shape: Sequence[int]) -> str:
    total = f"{math.prod(shape):,} nodes"
    return total if len(shape) == 1 else f"{' x '.join(map(str, shape))} = {total}"
