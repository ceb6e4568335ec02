"""The Bellman operator without matrices: steps and interpolation are done again in each sweep."""

from collections.abc import Sequence

import numpy as np

from ..._types import Array, Comm
from ...errors import InputError
from ...grids import Grid, TensorGrid
from ...runtime.collective import on_each
from .. import kernels
from ..nodes import LocalNodes
from ..operator import Operator
from ..partition import Partition
from ..schemes import Scheme, Transitions
from .window import Window


class MatrixFree(Operator):
    """Takes the minimum in compiled code, from a halo that PETSc exchanges once a sweep."""

    def __init__(self, scheme: Scheme, grid: Grid, partition: Partition, comm: Comm) -> None:
        if not isinstance(grid, TensorGrid):
            raise InputError("matrix-free operators need a tensor grid. Use operators = 'assembled' with vertices.")
        self.comm = comm
        self.nodes = on_each(comm, lambda: LocalNodes(scheme, grid, partition, comm.rank, keep=True))
        self._window = window = Window(self.nodes, comm)
        self.halo = window.halo
        self._fused = scheme.compiled.minimiser(window.grid, window.values) if scheme.compiled else None

    def under(self, part: slice, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        points, costs = self.nodes.under(part, rows, controls)
        return *self._window.locate(points), costs

    def exchange(self) -> None:
        self._window.exchange()

    def totals(self, part: slice, controls: Array) -> Array:
        if self._fused is None:
            return super().totals(part, controls)
        return self._fused(self.nodes.points(part), self.nodes.scheme.controls.T.take(controls, axis=1)[None])[0]

    def _minimum(self, next_states: Transitions) -> Sequence[Array]:
        best = np.empty(next_states.costs.shape[1])
        layers = np.zeros(next_states.costs.shape[1], np.int16)
        grid = self._window.stencils.compiled or ()
        values = self._window.values
        kernels.minimise(*next_states, self.nodes.scheme.discount_factor, *grid, values, best, layers)
        return best, layers

    def minimum(self, points: Array, controls: Array) -> Sequence[Array]:
        """Over the layers of controls that `Scheme.move_layers` takes, and the layers that give it."""
        if self._fused is None:
            return self._minimum(self.nodes.scheme.move_layers(points, controls))
        return self._fused(points, controls)

    def sweep(self, best: Array, policy: Array) -> None:
        self.exchange()
        for part in self.nodes.parts():
            if self._fused is None:
                best[part], policy[part] = self._minimum(self.nodes.next_states(part))
            else:
                best[part], policy[part] = self._fused(self.nodes.points(part), self.nodes.scheme.controls[:, :, None])
