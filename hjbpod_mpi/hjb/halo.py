"""The values that a rank reads: its own, and those of other ranks that its nodes lead to."""

import numpy as np

from .._types import Array, Comm
from ..runtime.libraries import petsc


class ForeignNodes:
    """Collects the nodes outside a rank's range that its stencils touch."""

    def __init__(self, owned: slice) -> None:
        self._owned = owned
        self._start, self._marks = 0, np.zeros(0, dtype=bool)

    def add(self, vertices: Array) -> None:
        foreign = vertices[(vertices < self._owned.start) | (vertices >= self._owned.stop)]
        if not foreign.size:
            return
        if not self._marks.size:
            self._start = int(foreign.min())
        before = max(0, self._start - int(foreign.min()))
        after = max(0, int(foreign.max()) + 1 - self._start - len(self._marks))
        if before or after:
            self._start, self._marks = self._start - before, np.pad(self._marks, (before, after))
        self._marks[foreign - self._start] = True

    def indices(self) -> Array:
        return self._start + np.flatnonzero(self._marks)


class Halo:
    """`window[i]` is the value at node `start + i`; only the owned and the foreign entries are ever filled.

    Keeping the grid's numbering lets kernels step to a neighbour by adding a stride. `vector` is a PETSc
    vector that shares its memory with `own`.
    """

    def __init__(self, owned: slice, foreign: Array, comm: Comm, margin: int = 0) -> None:
        PETSc = petsc(comm)
        self.start = int(foreign.min(initial=owned.start)) - margin
        self.offset = owned.start - self.start
        self.window = np.zeros(int(foreign.max(initial=owned.stop - 1)) + 1 + margin - self.start)
        self.own = self.window[self.offset : owned.stop - self.start]
        self.vector = PETSc.Vec().createWithArray(self.own, size=(len(self.own), PETSc.DECIDE), comm=comm)
        self._received = PETSc.Vec().createSeq(len(foreign), comm=PETSc.COMM_SELF)
        self._places = foreign - self.start
        sources = PETSc.IS().createGeneral(foreign.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.vector, sources, self._received, None)
        sources.destroy()

    def exchange(self) -> None:
        self._scatter.scatter(self.vector, self._received)
        self.window[self._places] = self._received.array_r

    def interpolate(self, vertices: Array, weights: Array) -> Array:
        return np.einsum("ij,ij->i", self.window[vertices - self.start], weights)

    def destroy(self) -> None:
        for held in (self._scatter, self._received, self.vector):
            held.destroy()
