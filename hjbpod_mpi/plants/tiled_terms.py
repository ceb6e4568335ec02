"""A surrogate's nonlinear terms for many columns at once, which is where the time of a fit goes."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..linalg.tiles import aligned, aligned_copy, multiply
from ..problem.nonlinearity import ExpandedTerm, Pointwise
from ..problem.quadratic_terms import QuadraticTensor
from ..runtime.compiled import kernel
from ..runtime.processor import VECTOR_BYTES
from ..runtime.rows import blocks

_MOST_FACTORS = 2_000_000  # numbers that are kept for the Jacobians of a pointwise term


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


class TiledPointwise(Pointwise):
    """Its Jacobian is linear in the function's slopes, so one product gives it for all columns."""

    def __init__(self, term: Pointwise, size: int) -> None:
        vars(self).update(vars(term))
        self._size = size

    @cached_property
    def _factors(self) -> Array:
        return aligned_copy(self.jacobian_factors(self._size).reshape(-1, self._size**2))

    def column_jacobians(self, states: Array) -> Array:
        size, count = states.shape
        slopes = self.slopes(states).astype(self._factors.dtype, copy=False)
        return multiply(slopes.T, self._factors).reshape(count, size, size)


def tiled(term: ExpandedTerm, size: int) -> ExpandedTerm:
    """The same term of a model of that size, in the form that is fastest for many columns."""
    if isinstance(term, QuadraticTensor):
        return TiledTensor(term.tensor)
    if isinstance(term, Pointwise) and term.points(size) * term.fields * term.outputs * size**2 <= _MOST_FACTORS:
        return TiledPointwise(term, size)
    return term
