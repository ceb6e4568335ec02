"""The values that a rank reads: its own, and those of other ranks that its nodes lead to."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .._types import Array, Comm
from ..runtime.libraries import petsc

_PAGE = 2**14  # nodes that share one entry of the lookup table


class ForeignNodes:
    """Collects node numbers, with marks for only those pages of them that occur."""

    def __init__(self, total: int) -> None:
        self._rows = np.full(total // _PAGE + 1, -1)
        self._marks = np.zeros((0, _PAGE), bool)

    def add(self, numbers: Array) -> None:
        pages = numbers // _PAGE
        new = np.flatnonzero((np.bincount(pages, minlength=len(self._rows)) > 0) & (self._rows < 0))
        self._rows[new] = len(self._marks) + np.arange(len(new))
        self._marks = np.pad(self._marks, ((0, len(new)), (0, 0))) if new.size else self._marks
        self._marks[self._rows[pages], numbers % _PAGE] = True

    def numbers(self) -> Array:
        """In rising order."""
        pages = np.flatnonzero(self._rows >= 0)
        rows, places = np.nonzero(self._marks[self._rows[pages]])
        return pages[rows] * _PAGE + places


class _Fetcher:
    """Brings the entries with these numbers from a distributed `vector`, which is on the memory of `own`."""

    def __init__(self, own: Array, numbers: Array, comm: Comm) -> None:
        PETSc = petsc(comm)
        self.vector = PETSc.Vec().createWithArray(own, size=(len(own), PETSc.DECIDE), comm=comm)
        self._received = PETSc.Vec().createSeq(len(numbers), comm=PETSc.COMM_SELF)
        sources = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(self.vector, sources, self._received, None)
        sources.destroy()

    def fetch(self) -> Array:
        self._scatter.scatter(self.vector, self._received)
        return self._received.array_r

    def add_back(self, amounts: Array | float) -> None:
        self._received.array[:] = amounts
        self._scatter.scatter(self._received, self.vector, addv=True, mode="reverse")

    def destroy(self) -> None:
        for held in (self._scatter, self._received, self.vector):
            held.destroy()


def values_at(own: Array, numbers: Array, comm: Comm) -> Array:
    """Collective. Those entries of a distributed field, which may have columns."""
    columns = np.atleast_2d(own.T)
    found = np.empty((len(numbers), *own.shape[1:]))
    fetcher = _Fetcher(np.empty(len(own)), numbers, comm)
    for column, result in zip(columns, np.atleast_2d(found.T), strict=True):
        fetcher.vector.array[:] = column
        result[:] = fetcher.fetch()
    fetcher.destroy()
    return found


class Halo:
    """`window` has a slot for each own and each `foreign` node, in the order of their numbers.

    With a `span` of numbers it has one for all of those, and the others stay untouched. `own` is its part from
    `offset` on, and `vector` a PETSc vector that shares that memory.
    """

    def __init__(self, owned: slice, foreign: Array, comm: Comm, span: slice | None = None) -> None:
        self._owned = owned
        self._foreign = foreign
        self._comm = comm
        count = owned.stop - owned.start
        if span is None:
            self.offset = int(np.searchsorted(foreign, owned.start))
            size = count + len(foreign)
            self._foreign_slots = np.r_[: self.offset, self.offset + count : size]
        else:
            self.offset = owned.start - span.start
            size = span.stop - span.start
            self._foreign_slots = foreign - span.start
        self.window = np.zeros(size)
        self.own = self.window[self.offset : self.offset + count]
        self._fetcher = _Fetcher(self.own, foreign, comm)
        self.vector = self._fetcher.vector
        self._fetcher.add_back(1.0)
        self._shared = np.flatnonzero(self.own)  # the own nodes that others read
        self.own[self._shared] = 0

    def exchange(self) -> None:
        self.window[self._foreign_slots] = self._fetcher.fetch()

    def add_to_owners(self, counts: Array) -> None:
        """Collective. Move what `counts` holds in the slots of foreign nodes to their owners' slots."""
        shared = self._shared
        kept = self.own[self._shared]
        self.own[shared] = 0
        self._fetcher.add_back(counts[self._foreign_slots])
        counts[self.offset + shared] += self.own[shared].astype(counts.dtype)
        counts[self._foreign_slots], self.own[shared] = 0, kept

    @contextmanager
    def part(self, slots: Array) -> Iterator[Callable[[], None]]:
        """Collective. Gives an `exchange` for only those of these slots that are foreign."""
        wanted = np.zeros(len(self.window), bool)
        wanted[slots] = True
        slots, numbers = (array[wanted[self._foreign_slots]] for array in (self._foreign_slots, self._foreign))
        fetcher = _Fetcher(self.own, numbers, self._comm)

        def exchange() -> None:
            self.window[slots] = fetcher.fetch()

        yield exchange
        fetcher.destroy()

    def slots(self, numbers: Array) -> Array:
        slots = numbers + (self.offset - self._owned.start)
        if self._foreign.size:
            others = (numbers < self._owned.start) | (numbers >= self._owned.stop)
            slots[others] = self._foreign_slots[np.searchsorted(self._foreign, numbers[others])]
        return slots

    def numbers(self) -> Array:
        """Of each slot."""
        numbers = np.arange(len(self.window)) + (self._owned.start - self.offset)
        numbers[self._foreign_slots] = self._foreign
        return numbers

    def interpolate(self, slots: Array, weights: Array) -> Array:
        return np.einsum("ij,ij->i", self.window[slots], weights)

    def destroy(self) -> None:
        self._fetcher.destroy()
