"""Sweeps that skip what is unlikely to change the policy. They prove nothing; a sweep over everything follows."""

import numpy as np

from .._types import Array
from ..runtime.rows import blocks, max_over_ranks
from .operators import MatrixFree, Operator
from .stencils import BLOCK

_WORTH_PRUNING = 3  # times as many controls as neighbours
_STIRRED = 0.01  # of the last sweep's largest change
_SPAN = 16 * BLOCK


def _neighbours(controls: Array) -> Array:
    """A column for each control: its own number, then those one level down and up in each input, or its own again."""
    places = np.array([np.unique(column, return_inverse=True)[1] for column in controls.T]).T
    numbers = {tuple(place): number for number, place in enumerate(places.tolist())}
    moves = [0 * places[0], *(sign * unit for unit in np.eye(places.shape[1], dtype=int) for sign in (-1, 1))]
    return np.array([[numbers.get(tuple(p), k) for k, p in enumerate((places + move).tolist())] for move in moves])


class PrunedSweeps:
    """Visits only nodes whose value has moved since their last visit. Where many have, they try only the
    neighbours of their control."""

    def __init__(self, operator: MatrixFree) -> None:
        self._operator, self._controls = operator, operator.nodes.scheme.controls
        self._neighbours = _neighbours(self._controls)
        self._nearby = np.ascontiguousarray(self._controls[self._neighbours].transpose(0, 2, 1))

    def sweep(self, visited: Array, policy: Array, last_change: float, floor: float) -> float:
        """`visited` holds the values at each node's last visit. Updates it and `policy`; gives the largest change."""
        operator, values, largest = self._operator, self._operator.halo.own, 0.0
        operator.halo.exchange()
        for span in blocks(0, len(values), _SPAN):
            stirred = np.flatnonzero(~(np.abs(values[span] - visited[span]) <= max(_STIRRED * last_change, floor)))
            everything = len(stirred) * len(self._controls) <= (span.stop - span.start) * len(self._neighbours) / 2
            points = operator.nodes.points(span) if stirred.size else np.empty(0)
            for part in blocks(0, len(stirred), BLOCK):
                rows, some = span.start + stirred[part], points.take(stirred[part], axis=1)
                tried = self._controls[:, :, None] if everything else self._nearby.take(policy[rows], axis=2)
                best, layers = np.empty(len(rows)), np.zeros(len(rows), np.int16)
                operator.minimise(operator.nodes.scheme.move_layers(some, tried), best, layers)
                policy[rows] = layers if everything else self._neighbours[layers, policy[rows]]
                largest, visited[rows] = max(largest, np.abs(best - values[rows]).max()), best
        return float(max_over_ranks(largest, operator.comm))


def pruned_sweeps(operator: Operator) -> PrunedSweeps | None:
    """They pay where arrivals are computed again for each sweep."""
    scheme = operator.nodes.scheme
    worthwhile = len(scheme.controls) >= _WORTH_PRUNING * (1 + 2 * scheme.controls.shape[1])
    return PrunedSweeps(operator) if worthwhile and isinstance(operator, MatrixFree) and not scheme.separable else None
