"""The order in which to solve a policy's equations.

A controlled state heads for its resting point, so most nodes lie on no cycle: once all that they read is known, one
visit settles them. Only a core round the resting point has to be iterated on.
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Array
from . import relaxation
from .operator import Operator

_SLAB = 256  # rows, where the grid has no planes
_WORTH_A_ROUND = 0.002  # of all nodes
_MOST_ROUNDS = 30  # of exchange between the ranks


class Order(NamedTuple):
    """Ranges of places in `rows`, as `gauss_seidel` takes them, with an exchange among the ranks before each.

    The two `core` passes are repeated. Then each pass of the `rest` reads only what is settled.
    """

    rows: Array
    core: list[Array]
    rest: list[Array]
    core_rows: Array
    core_share: float


def _there_and_back(cuts: Array) -> list[Array]:
    """With both orders of the slabs, that follows the flow in four directions, and finds a slab in cache."""
    first = cuts[:-1]
    stop = cuts[1:]
    one = np.ones(len(cuts) - 1, np.int64)
    ranges = np.column_stack([first, stop, one, stop - 1, first - 1, -one]).reshape(-1, 3)
    return [ranges, ranges[::-1].copy()]


def order_of(operator: Operator, columns: Array) -> Order:
    """Collective. Peels off the nodes that no remaining one reads; a round ends where that takes other ranks."""
    halo, nodes = operator.halo, operator.nodes
    readers = np.zeros(len(halo.window), np.int32)
    rows = np.empty(nodes.count, np.uint32)
    ends = [0]
    peeled = 0
    relaxation.count_readers(columns, halo.offset, readers)
    for _ in range(_MOST_ROUNDS if operator.comm.size > 1 else 1):
        halo.add_to_owners(readers)
        ends.append(relaxation.peel(columns, halo.offset, readers, rows, ends[-1]))
        before = peeled
        peeled = operator.comm.allreduce(ends[-1])
        if peeled - before <= _WORTH_A_ROUND * nodes.grid.size:
            break
    core = rows[ends[-1] :]
    core[:] = np.flatnonzero(readers[halo.offset :][: nodes.count] >= 0)
    slab = max(math.prod(nodes.shape[1:]), 1) if len(nodes.shape) > 1 else _SLAB
    cuts = ends[-1] + np.unique(np.searchsorted(core, np.arange(0, nodes.count + slab, slab, dtype=np.uint32)))
    rest = [np.array([[stop - 1, start - 1, -1]]) for start, stop in zip(ends, ends[1:], strict=False)]
    return Order(rows, _there_and_back(cuts), rest[::-1], core, 1 - peeled / nodes.grid.size)
