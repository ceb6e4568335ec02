"""How a user's PETSc vectors are split among the ranks. PETSc itself is never imported."""

import mmap
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ._types import Array
from .errors import InputError

NUMBERING = "numbering"  # the attribute of a Vec that gives each of its own entries a global number
_SAME_RANKS = (0, 1)  # MPI_IDENT and MPI_CONGRUENT, which have these values in every MPI


def is_petsc(value: Any) -> bool:
    """Whether it is a PETSc object."""
    return any(kind.__module__.startswith("petsc4py") for kind in type(value).__mro__)


def is_vector(value: Any) -> bool:
    """Whether it is a PETSc `Vec`."""
    return is_petsc(value) and hasattr(value, "getArray")


def have_the_same_ranks(comm: Any, other: Any) -> bool:
    """Of two mpi4py communicators."""
    return type(comm).Compare(comm, other) in _SAME_RANKS


def let_go(array: Array) -> None:
    """Drop the pages that were read of a mapped array. It stays readable, and no longer counts as a rank's memory."""
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap):
        owner.madvise(mmap.MADV_DONTNEED)


def _numbers_on_a_grid(grid: Any) -> Array:
    """Of a DMDA's own entries in the natural order: fields fastest, then x, y and z."""
    numbers = np.zeros(1, np.int64)
    axes = [((0, grid.getDof()), grid.getDof()), *zip(grid.getRanges(), grid.getSizes(), strict=True)]
    for (first, stop), size in reversed(axes):
        numbers = (size * numbers[:, None] + np.arange(first, stop)).ravel()
    return numbers


class Layout:
    """The split of vectors like one. Making it is collective.

    Attributes:
        comm: their mpi4py communicator.
        size: their global length.
        numbers: the place of each of this rank's entries in the *natural order*, which no split changes.
        split: empty if such an order is known. Otherwise the ranks' lengths, for which alone the order holds.
    """

    def __init__(self, like: Any) -> None:
        if not is_vector(like) or not like:
            raise InputError(f"like must be a PETSc Vec with the layout of the state, not {like!r:.60}.")
        self._like = like.duplicate()
        self.comm = like.getComm().tompi4py()
        self.size: int = like.getSize()
        self.own = slice(*like.getOwnershipRange())
        self.split = np.empty(0, int)
        self.numbers = np.arange(self.own.start, self.own.stop)
        mesh = like.query("__PETSc_dm")  # `getDM` of petsc4py 3.18 frees the mesh twice
        if like.getAttr(NUMBERING) is not None:
            self.numbers = self._checked_numbers(np.asarray(like.getAttr(NUMBERING)))
        elif mesh is not None and mesh.getType() == "da":
            self.numbers = _numbers_on_a_grid(mesh)
        elif mesh is not None or self._has_ghosts():
            self.split = np.array(self.comm.allgather(len(self.numbers)))

    def _has_ghosts(self) -> bool:
        if self._like.getType() != "mpi":
            return False
        with self._like.localForm() as local:
            return bool(local)

    def _checked_numbers(self, numbers: Array) -> Array:
        is_sound = numbers.shape == self.numbers.shape and numbers.dtype.kind in "iu"
        is_sound = is_sound and bool(np.all((numbers >= 0) & (numbers < self.size)))
        if all(self.comm.allgather(is_sound)):
            self.numbers = numbers.astype(np.int64)
            if all(self.comm.allgather(bool(self.in_natural_order(np.ones(len(numbers))).all()))):
                return self.numbers
        raise InputError(f"the {NUMBERING} of like must give each own entry another number from 0 to {self.size - 1}.")

    @cached_property
    def is_natural(self) -> bool:
        """Whether the vectors' own order is the natural one. Collective."""
        return all(self.comm.allgather(np.array_equal(self.numbers, np.arange(self.own.start, self.own.stop))))

    def in_natural_order(self, entries: Array) -> Array:
        """This rank's range `own` of a vector in the natural order, from its own `entries`. Collective."""
        if self.is_natural:
            return entries
        ordered = self._like.duplicate()
        ordered.set(0.0)
        ordered.setValues(self.numbers.astype(self._like.getOwnershipRanges().dtype), entries)
        ordered.assemble()
        found = ordered.array_r.copy()
        ordered.destroy()
        return found

    def mismatch(self, vector: Any, name: str) -> str:
        """Why this rank cannot take a vector as one of these; empty if it can. Other ranks may find otherwise."""
        if not is_vector(vector) or not vector:
            return f"{name} must be a PETSc Vec, not {vector!r:.60}."
        if not have_the_same_ranks(vector.getComm().tompi4py(), self.comm):
            return f"{name} lives on another communicator than like. Make it with like.duplicate()."
        if vector.getSize() != self.size:
            return f"{name} has {vector.getSize():,} entries, but like has {self.size:,}. Give the global vector."
        if slice(*vector.getOwnershipRange()) != self.own:
            return f"{name} is split among the ranks in another way than like. Make it with like.duplicate()."
        return ""

    def entries_of(self, value: Any, name: str, unbounded: bool = False) -> Array:
        """This rank's entries of a Vec, of a number for all, or of an array in the natural order. Collective."""
        fault = self.mismatch(value, name)
        entries = np.empty(0) if fault else value.array_r.copy()
        if not is_petsc(value) and np.asarray(value).dtype.kind in "biuf" and np.size(value) in (1, self.size):
            fault = ""
            entries = np.broadcast_to(np.ravel(value), self.size)[self.numbers].astype(float)
        if not fault and not np.isfinite(entries.clip(-1, 1) if unbounded else entries).all():
            fault = f"{name} holds {'NaN' if unbounded else 'NaN or infinity'}. Replace it with a number."
        for found in filter(None, self.comm.allgather(fault)):
            raise InputError(found)
        return entries

    def vector(self, entries: Array) -> Any:
        """A new Vec with these as this rank's entries. Collective."""
        vector = self._like.duplicate()
        vector.array[:] = entries
        return vector

    def summed(self, local: Any) -> Array:
        """The sum of an array over the ranks, in one reduction."""
        own = np.array(local, dtype=float, order="C")
        total = np.empty_like(own)
        self.comm.Allreduce(own, total)
        return total

    def norm(self, entries: Array) -> float:
        """The Euclidean one of the whole vector. Collective."""
        return float(np.sqrt(self.summed(entries @ entries)))


class Vectors(Sequence):
    """The states of a run. Each is made when it is asked for, as a new Vec; that is collective."""

    def __init__(self, layout: Layout, entries: Callable[[int], Array], count: int) -> None:
        self._layout = layout
        self._entries = entries
        self._steps = range(count)

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, chosen: Any) -> Any:
        if isinstance(chosen, slice):
            return [self[step] for step in self._steps[chosen]]
        return self._layout.vector(self._entries(self._steps[chosen]))
