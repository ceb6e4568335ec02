"""Points -> vertices and weights. Loads with NumPy alone."""

from typing import TypeAlias

from .tensor import TensorGrid
from .triangulated import TriangulatedGrid

Grid: TypeAlias = TensorGrid | TriangulatedGrid
