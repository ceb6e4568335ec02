"""Sweeps that skip what is unlikely to change the policy. They prove nothing; a sweep over everything follows."""

import numpy as np

from ..._types import Array
from ...runtime.rows import blocks, max_over_ranks
from ..operator import Operator
from ..stencils import BATCH
from .matrix_free import MatrixFree

_WORTH_PRUNING = 3  # times as many controls as neighbours
_STIRRED = 0.01  # of the last sweep's largest change
_SPAN = 4 * BATCH


def _neighbours(places: Array) -> Array:
    """A column for each control: its own number, then those one level down and up in each input, or its own again."""
    numbers = {tuple(place): number for number, place in enumerate(places.tolist())}
    moves = [0 * places[0], *(sign * unit for unit in np.eye(places.shape[1], dtype=int) for sign in (-1, 1))]
    return np.array([[numbers.get(tuple(p), k) for k, p in enumerate((places + move).tolist())] for move in moves])


class PrunedSweeps:
    """`visited` holds the values at each node's last visit. A sweep updates it and the policy, and gives the largest
    change."""

    def __init__(self, operator: MatrixFree) -> None:
        self._operator = operator
        self._controls = operator.nodes.scheme.controls
        self._places = np.array([np.unique(column, return_inverse=True)[1] for column in self._controls.T], np.int16)
        self._neighbours = _neighbours(self._places.T)
        self._nearby = np.ascontiguousarray(self._controls[self._neighbours].transpose(0, 2, 1))

    def _visit(self, span: slice, chosen: Array, everything: bool, visited: Array, policy: Array) -> float:
        if not chosen.size:
            return 0.0
        points = self._operator.nodes.points(span)
        if len(chosen) > len(points.T) / 2 and not everything:  # picking them out would take longer
            rows: Array | slice = span
        else:
            rows = span.start + chosen
            points = points.take(chosen, axis=1)
        tried = self._controls[:, :, None] if everything else self._nearby.take(policy[rows], axis=2)
        visited[rows], layers = self._operator.minimum(points, tried)
        layers = layers.astype(np.intp)
        policy[rows] = layers if everything else self._neighbours.take(layers * len(self._controls) + policy[rows])
        return np.abs(visited[rows] - self._operator.halo.own[rows]).max()

    def where_stirred(self, visited: Array, policy: Array, last_change: float, floor: float) -> float:
        """Of the nodes whose value has moved. Where many have, they try only the neighbours of their control."""
        operator = self._operator
        values = self._operator.halo.own
        largest = 0.0
        operator.exchange()
        for span in blocks(0, len(values), _SPAN):
            stirred = np.flatnonzero(~(np.abs(values[span] - visited[span]) <= max(_STIRRED * last_change, floor)))
            everything = len(stirred) * len(self._controls) <= (span.stop - span.start) * len(self._neighbours) / 2
            largest = max(largest, self._visit(span, stirred, everything, visited, policy))
        return float(max_over_ranks(largest, operator.comm))

    def where_rough(self, visited: Array, policy: Array) -> float:
        """Of the nodes at which the policy skips a level: there a control far from the present one may be best."""
        operator = self._operator
        shape = self._operator.nodes.shape
        rough = np.zeros(shape, bool)
        for levels in (places.take(policy).reshape(shape) for places in self._places):
            for axis in range(len(shape)):
                jumps = np.abs(np.diff(levels, axis=axis)).swapaxes(0, axis) > 1
                marks = rough.swapaxes(0, axis)
                marks[1:] |= jumps
                marks[:-1] |= jumps
        operator.exchange()
        spans = blocks(0, len(policy), _SPAN)
        changes = [self._visit(span, np.flatnonzero(rough.ravel()[span]), True, visited, policy) for span in spans]
        return float(max_over_ranks(max(changes, default=0.0), operator.comm))


def pruned_sweeps(operator: Operator) -> PrunedSweeps | None:
    """They pay where next states are computed again for each sweep."""
    scheme = operator.nodes.scheme
    worthwhile = len(scheme.controls) >= _WORTH_PRUNING * (1 + 2 * scheme.controls.shape[1])
    return PrunedSweeps(operator) if worthwhile and isinstance(operator, MatrixFree) and not scheme.separable else None
