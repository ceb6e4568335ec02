"""Move the directions of a learnt step's nonlinear terms to where they fit best.

A plant's own terms need not act on single entries: a spring acts on a difference of two. And over a step they act on
states in its middle, which are combinations of all entries.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from .._types import Array
from ..problem.ridges import powers_less_one
from ..runtime.stopping import stop_if_due


@dataclass(frozen=True)
class DirectionOptions:
    """The effort of the search.

    Attributes:
        steps: recorded ones that it fits.
        work: multiply-adds for all iterations, about two seconds' worth.
        iterations: the fewest and the most.
        ridge: over the trace of the normal equations. It keeps two terms from cancelling each other.
        split: the distance between the two halves of a term that is split.
    """

    steps: int = 3000
    work: float = 2e10
    iterations: tuple[int, int] = (25, 200)
    ridge: float = 1e-10
    split: float = 0.02


class _Fit(NamedTuple):
    """`gradient` is the misfit's in the directions, and `factors` are Cholesky's of the normal equations."""

    misfit: float
    gradient: Array
    coefficients: Array
    factors: tuple[Array, bool]


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class DirectionSearch:
    """By variable projection: the coefficients are solved for at each trial of the directions, which are rows.

    Args:
        variables: on which the directions act. This and the next two have a column for each step.
        linear: the features that stay as they are.
        wanted: what is to be predicted.
        weights: of the steps.
    """

    def __init__(self, variables: Array, linear: Array, wanted: Array, weights: Array) -> None:
        self._options = DirectionOptions()
        chosen = np.random.default_rng(0).permutation(len(weights))[: self._options.steps]
        self._weights = weights[chosen]
        self._variables = variables[:, chosen]
        # The linear features are projected out, so that only what they miss is fitted.
        self._span = np.linalg.svd(linear[:, chosen] * self._weights, full_matrices=False)[2]
        self._wanted = self._beyond_the_linear(wanted[:, chosen] * self._weights)

    def _beyond_the_linear(self, rows: Array) -> Array:
        return rows - rows @ self._span.T @ self._span

    def _fit(self, directions: Array, powers: Array) -> _Fit:
        arguments = directions @ self._variables
        slopes = powers_less_one(arguments, powers) * self._weights
        terms = self._beyond_the_linear(slopes * arguments)
        gram = terms @ terms.T
        ridge = self._options.ridge * gram.trace() + 1e-300
        factors = cho_factor(gram + ridge * np.eye(len(gram)))
        coefficients = cho_solve(factors, terms @ self._wanted.T)
        misses = self._wanted - coefficients.T @ terms
        misfit = np.sum(misses**2) + ridge * np.sum(coefficients**2) + 1e-300
        gradient = -2 * powers[:, None] * ((coefficients @ misses * slopes) @ self._variables.T)
        return _Fit(misfit, gradient, coefficients, factors)

    def tuned(self, directions: Array, powers: Array) -> Array:
        """The directions of these terms, moved until the misfit is least."""

        def logarithm_of_the_misfit(flat: Array) -> tuple[float, Array]:
            stop_if_due()
            given = flat.reshape(directions.shape)
            units = _unit(given)
            fit = self._fit(units, powers)
            across = fit.gradient - units * np.sum(fit.gradient * units, axis=1, keepdims=True)
            return float(np.log(fit.misfit)), (across / fit.misfit / np.linalg.norm(given, axis=1)[:, None]).ravel()

        an_iteration = len(self._weights) * len(directions) * (len(directions) / 2 + 7 * len(self._variables) + 100)
        effort = {"maxfun": int(np.clip(self._options.work / an_iteration, *self._options.iterations)), "maxcor": 30}
        found = minimize(logarithm_of_the_misfit, directions.ravel(), jac=True, method="L-BFGS-B", options=effort)
        return _unit(found.x.reshape(directions.shape))

    def regrown(self, directions: Array, powers: Array) -> tuple[Array, Array]:
        """The half of the terms that does most. Each is split in two, and gets a third whose power is higher by 2."""
        fit = self._fit(directions, powers)
        loss_without = np.sum(fit.coefficients**2, axis=1) / cho_solve(fit.factors, np.eye(len(powers))).diagonal()
        kept = np.argsort(-loss_without, kind="stable")[: (len(powers) + 1) // 2]
        apart = self._options.split * np.random.default_rng(1).standard_normal(directions[kept].shape)
        directions = np.vstack([directions[kept], _unit(directions[kept] + apart), directions[kept]])
        powers = np.concatenate([powers[kept], powers[kept], powers[kept] + 2])
        ascending = np.argsort(powers, kind="stable")
        return directions[ascending], powers[ascending]
