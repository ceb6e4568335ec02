"""Products with the functions `h phi_k(h T)`, k = 1, 2, 3, of a model's linear part `T = mass^-1 jacobian`.

The sum of `h phi_k(h T) v_k` is `w(h)`, where `w' = T w + v_1 + v_2 s + v_3 s^2 / 2`, `s = t / h` and `w(0) = 0`.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..problem.arrays import dense, without_rounding
from .linear import factorise

_SMALL_NORM = 0.125  # to which the matrix is scaled before its Taylor series is summed
_TAYLOR_TERMS = 8  # they reach rounding error at that norm
_KEPT_ENTRIES = 100_000_000  # numbers in the matrices that are cached for several steps
_SERIES_NORM = 12.0  # the largest for which a series is applied to a vector in one part
_MOST_TERMS = 160  # of that series
_NEGLIGIBLE = 1e-10  # the relative size of the term at which it ends


class DensePhi:
    """As matrices, by a series for a short step that is then doubled. The vectors are rates times the mass."""

    def __init__(self, jacobian: Matrix, mass: Matrix) -> None:
        self._unmass = None if mass is None else np.linalg.inv(dense(mass))
        self._operator = dense(jacobian) if self._unmass is None else self._unmass @ dense(jacobian)
        self._norm = float(np.abs(self._operator).sum(axis=1).max())
        self._kept: dict[float, Array] = {}

    def matrices(self, step: float) -> Array:
        key = without_rounding(step)
        if key not in self._kept:
            doublings = max(0, math.ceil(math.log2(self._norm * step / _SMALL_NORM))) if self._norm else 0
            short = step / 2**doublings * self._operator
            identity = np.eye(len(self._operator))
            third = identity / math.factorial(_TAYLOR_TERMS + 3)
            for order in range(_TAYLOR_TERMS + 2, 2, -1):
                third = short @ third + identity / math.factorial(order)
            second = short @ third + identity / 2
            first = short @ second + identity
            change = short @ first  # the exponential less the identity
            for _ in range(doublings):
                third = (change @ third + 2 * third + second + first / 2) / 8
                second = (change @ second + 2 * second + first) / 4
                first = first + change @ first / 2
                change = 2 * change + change @ change
            if len(self._kept) * 3 * identity.size > _KEPT_ENTRIES:
                self._kept.popitem()
            matrices = step * np.array([first, second, third])
            self._kept[key] = matrices if self._unmass is None else matrices @ self._unmass
        return self._kept[key]

    def combine(self, step: float, vectors: Sequence[Array | None]) -> Array:
        first, *rest = (m @ v for m, v in zip(self.matrices(step), vectors, strict=False) if v is not None)
        return sum(rest, first)

    def transposed(self, step: float, costate: Array, count: int) -> Array:
        """`costate` times each of the first `count` functions."""
        return costate @ self.matrices(step)[:count]


class SeriesPhi:
    """By Taylor series with sparse products. `norm` estimates that of `T`; the work grows with `norm * step`."""

    def __init__(self, jacobian: Matrix, mass: Matrix, norm: float, scales: Array) -> None:
        self._forward = sparse.csr_array(jacobian)
        self._backward = sparse.csr_array(jacobian.T)
        self._mass = None if mass is None else factorise(mass)
        self._norm = norm
        self._scales = scales[:, None]

    def _integrate(self, transpose: bool, step: float, vectors: Sequence[Array | None]) -> Array:
        jacobian, units = (self._backward, 1 / self._scales) if transpose else (self._forward, self._scales)
        given = [(order, vector) for order, vector in enumerate(vectors) if vector is not None]
        parts = max(1, math.ceil(self._norm * step / _SERIES_NORM))
        total = np.zeros_like(given[0][1])
        for part in range(parts):
            term = total
            for n in range(_MOST_TERMS):
                rate = jacobian @ term
                for order, vector in given:
                    if n <= order:  # the forcing's own Taylor term about the start of this part
                        factor = part ** (order - n) / parts**order / math.factorial(order - n) / math.factorial(n)
                        rate += factor * vector
                term = (rate if self._mass is None else self._mass.solve(rate, transpose)) * (step / parts / (n + 1))
                total = total + term
                if n % 4 == 3 and not np.abs(term / units).max() > _NEGLIGIBLE * np.abs(total / units).max():
                    break
        return total

    def combine(self, step: float, vectors: Sequence[Array | None]) -> Array:
        return self._integrate(False, step, vectors)

    def transposed(self, step: float, costate: Array, count: int) -> Array:
        alone = [np.outer(costate, unit) for unit in np.eye(count)]
        return self._integrate(True, step, alone).T
