"""A polynomial term in few variables, stored by its coefficients."""

import math
from itertools import combinations_with_replacement

import numpy as np

from .._types import Array


def monomial_count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


class Monomials:
    """Exactly `outer @ p(offset + inner @ x)`, at a cost that does not depend on the length of `offset`."""

    def __init__(self, polynomial: Array, inner: Array, outer: Array, offset: Array) -> None:
        variables = inner.shape[1]
        factors = [
            combination
            for degree in range(len(polynomial))
            for combination in combinations_with_replacement(range(variables), degree)
        ]
        position = {combination: index for index, combination in enumerate(factors)}
        self._recipe = [(position[combination[:-1]], combination[-1]) for combination in factors[1:]]
        self._exponents = np.array([np.bincount(np.array(f, dtype=int), minlength=variables) for f in factors])
        series = np.polynomial.Polynomial(polynomial)
        derivatives = [series.deriv(order)(offset) for order in range(len(polynomial))]
        self.coefficients = np.column_stack([
            outer @ (derivatives[len(f)] * inner[:, list(f)].prod(axis=1)) / math.prod(map(math.factorial, powers))
            for f, powers in zip(factors, self._exponents, strict=True)
        ])  # fmt: skip

    def evaluate(self, states: Array) -> Array:
        if states.ndim == 1:
            return self.coefficients @ (states**self._exponents).prod(axis=1)
        values = np.empty((len(self._exponents), states.shape[1]))
        values[0] = 1
        for row, (earlier, variable) in zip(values[1:], self._recipe, strict=True):
            np.multiply(values[earlier], states[variable], out=row)
        return self.coefficients @ values

    def jacobian(self, state: Array) -> Array:
        lowered = (self._exponents[:, None, :] - np.eye(len(state), dtype=int)).clip(0)
        return self.coefficients @ (self._exponents * (state**lowered).prod(axis=2))

    def column_jacobians(self, states: Array) -> Array:
        return np.array([self.jacobian(state) for state in states.T])

    def vjp(self, costate: Array, state: Array) -> Array:
        jacobians = self.column_jacobians(state.reshape(len(state), -1))
        return (costate.T.reshape(-1, 1, len(costate)) @ jacobians).reshape(state.T.shape).T
