"""Controls for the nodes inside a target set."""

import numpy as np

from ..._types import Array, Comm
from ...hjb.stencils import BATCH
from ...runtime.collective import on_each
from ...runtime.rows import blocks, held_rows
from .equation import Equation


def lead_inwards(equation: Equation, policy: Array, comm: Comm) -> None:
    """All controls tie at those nodes, yet states just outside interpolate them. Each gets the one that goes deepest.

    `policy` has this rank's rows in the grid's order, the same number for each node, and is changed in place.
    """
    level = equation.reduced.target_set
    if level is None:
        return
    scheme = equation.scheme
    rows_a_node = comm.allreduce(len(policy)) // equation.grid.size
    by_node = policy.reshape(-1, rows_a_node, policy.shape[1])
    first = held_rows(len(by_node), comm).start

    def lead() -> None:
        for part in blocks(0, len(by_node), BATCH):
            points = equation.grid.nodes(first + np.arange(part.start, part.stop))
            inside = np.flatnonzero(level(points) <= 0)
            if inside.size:
                depths = [level(scheme.move(points[:, inside], control)[0]) for control in scheme.controls]
                by_node[part.start + inside] = scheme.controls[np.argmin(depths, axis=0), None]

    on_each(comm, lead)
