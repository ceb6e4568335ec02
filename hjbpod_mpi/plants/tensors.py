"""A surrogate's quadratic tensor for a few runs at a time, which is where the time of a flow's law goes."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..linalg.tiles import aligned, multiply
from ..problem.quadratic_terms import QuadraticTensor
from ..runtime.compiled import kernel
from ..runtime.processor import VECTOR_BYTES
from ..runtime.rows import blocks


@kernel("void(f4[:, ::1], f4[:, ::1])", "void(f8[:, ::1], f8[:, ::1])")
def _pair_products(states: Array, products: Array) -> None:
    """Of each row of `states` with itself and with each later one."""
    size, count = states.shape
    pair = 0
    for first in range(size):
        for second in range(first, size):
            for column in range(count):
                products[pair, column] = states[first, column] * states[second, column]
            pair += 1


class TiledTensor(QuadraticTensor):
    """For columns of states, which it takes in blocks that fill the processor's vectors and stay in cache."""

    @cached_property
    def _lanes(self) -> int:
        return VECTOR_BYTES // self.tensor.itemsize

    def evaluate(self, states: Array) -> Array:
        rates = np.empty(states.shape, self.tensor.dtype)
        for part in blocks(0, states.shape[1], 2 * self._lanes):
            count = part.stop - part.start
            block = np.zeros((len(states), count + -count % self._lanes), rates.dtype)
            block[:, :count] = states[:, part]
            products = aligned((self._packed.shape[1], block.shape[1]), rates.dtype)
            _pair_products(block, products)
            rates[:, part] = multiply(self._packed, products)[:, :count]
        return rates

    def column_jacobians(self, states: Array) -> Array:
        size, count = states.shape
        jacobians = aligned((count, size, size), self.tensor.dtype)
        multiply(2 * states.T, self.tensor, out=jacobians.swapaxes(0, 1))
        return jacobians
