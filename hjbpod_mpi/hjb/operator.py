"""What the solver needs of the Bellman operator on one rank's nodes, with or without matrices."""

import numpy as np

from .._types import Array, Comm
from ..grids import Grid
from ..runtime.collective import on_root
from .halo import Halo
from .nodes import LocalNodes, partition_for
from .partition import Partition
from .schemes import Scheme


def shared_partition(scheme: Scheme, grid: Grid, comm: Comm) -> Partition:
    return on_root(comm, lambda: partition_for(scheme, grid, comm.size))


class Operator:
    comm: Comm
    nodes: LocalNodes
    halo: Halo

    def sweep(self, best: Array, policy: Array) -> None:
        """Write the minimum over all controls, for the values in the halo, and its minimisers."""
        raise NotImplementedError

    def destroy(self) -> None:
        self.halo.destroy()

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Slots in the halo, weights and costs for some rows of one part, each under its own control number."""
        raise NotImplementedError

    def exchange(self) -> None:
        self.halo.exchange()

    def totals(self, part: slice, controls: Array) -> Array:
        """The Bellman expression on one part, under a control number for each node."""
        slots, weights, costs = self.under(part, np.arange(len(controls)), controls)
        return costs + self.nodes.scheme.discount_factor * self.halo.interpolate(slots, weights)
