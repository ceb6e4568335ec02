"""A surrogate's nonlinear terms for many columns at once, which is where the time of a fit goes."""

from functools import cached_property

import numpy as np

from .._types import Array
from ..linalg.tiles import aligned, aligned_copy, multiply
from ..problem.nonlinearity import ExpandedTerm, Pointwise
from ..problem.quadratic_terms import QuadraticTensor
from ..runtime.compiled import kernel
from ..runtime.rows import blocks

_MOST_FACTORS = 2_000_000  # numbers that are kept for the Jacobians of a pointwise term
_STATES_AT_ONCE = 24  # whose products then stay in cache


@kernel("void(f4[:, ::1], f4[:, ::1])", "void(f8[:, ::1], f8[:, ::1])")
def _pair_products(states: Array, products: Array) -> None:
    """For each row: of each entry with itself and with each later one."""
    size = states.shape[1]
    for row in range(len(states)):
        pair = 0
        for first in range(size):
            factor = states[row, first]
            later = states[row, first:]
            written = products[row, pair:]
            for k in range(len(later)):
                written[k] = factor * later[k]
            pair += len(later)


class TiledTensor(QuadraticTensor):
    """The processor's vectors run along a rate, and not across the states, so that a few states cost little."""

    @cached_property
    def _by_product(self) -> Array:
        return aligned_copy(self._packed.T)

    def evaluate(self, states: Array) -> Array:
        rates = np.empty(states.shape, self.tensor.dtype)
        for part in blocks(0, states.shape[1], _STATES_AT_ONCE):
            rows = np.array(states.T[part], rates.dtype, order="C")
            products = aligned((len(rows), len(self._by_product)), rates.dtype)
            _pair_products(rows, products)
            rates[:, part] = multiply(products, self._by_product).T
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
