"""The states that a grid has to serve."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array, Comm
from ...reduction.basis import Basis
from ...reduction.snapshots import Snapshots, trapezoidal_weights
from ...runtime.rows import held_rows, sum_over_ranks
from ...simulation.rollouts import Rollouts


@dataclass(frozen=True, eq=False)
class Samples:
    """States of the surrogate, one a column. The basis follows the weights; the box holds all the states."""

    states: Array
    weights: Array
    rates: Array
    rate_weights: Array

    def __add__(self, other: "Samples") -> "Samples":
        return Samples(*(np.hstack(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True)))

    def weighted_as(self, given: Snapshots, basis: Basis, comm: Comm) -> "Samples":
        """With the user's snapshots, projected on the surrogate's `basis`, in charge of the weights."""
        local_rows = basis.projector[:, held_rows(len(given.rows), comm)]
        states = sum_over_ranks(local_rows @ given.rows, comm) - (basis.projector @ basis.centre)[:, None]
        weights = np.ones(states.shape[1]) if given.weights is None else given.weights
        unweighted = replace(self, weights=0 * self.weights, rate_weights=0 * self.rate_weights)
        return unweighted + Samples(states, weights / weights.sum(), states[:, :0], weights[:0])


def samples_of(runs: Rollouts, times: Array, weighting: str, discount: float) -> Samples:
    """The first run, from the problem's own start, counts for a third. `weighting` is the setting `weights`."""
    in_time = np.ones(len(times)) if weighting == "unit" else trapezoidal_weights(times)
    if weighting == "auto":
        in_time = in_time * np.exp(-discount * times)
    weights = np.tile(in_time / in_time.sum(), (len(runs), 1))
    weights[0] *= max(1, (len(runs) - 1) / 2)
    states = runs.states.T
    rates = np.diff(states, axis=2) / np.diff(times)
    size = len(states)
    return Samples(states.reshape(size, -1), weights.ravel(), rates.reshape(size, -1), weights[:, 1:].ravel())
