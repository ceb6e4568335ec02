"""The states along a run of a large model, in a file. A rank holds only the few that it is working on."""

import atexit
import mmap
import os
import tempfile
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm
from ..errors import InputError
from .collective import on_each, on_root
from .rows import blocks_of_rows, owned_rows

IN_A_FILE_FROM = 4_000_000  # entries


class _Mapping(mmap.mmap):
    """One whose pages are all in the file, and so can be let go."""

    descriptor: int


def _mapped(descriptor: int, shape: tuple[int, ...], access: int) -> Array:
    mapping = _Mapping(descriptor, 0, access=access)
    mapping.descriptor = os.dup(descriptor)
    weakref.finalize(mapping, os.close, mapping.descriptor)
    return np.ndarray(shape, buffer=mapping)


def _mapping_of(states: Array) -> _Mapping | None:
    owner: object = states
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, _Mapping) else None


def _remove(name: str, is_last_try: bool = False) -> None:
    try:
        os.remove(name)
    except OSError:  # some file systems cannot while it is mapped
        if not is_last_try:
            atexit.register(_remove, name, True)


def _new_file(length: int, cleanup: ExitStack) -> str:
    try:
        descriptor, name = tempfile.mkstemp(prefix=".hjbpod-", dir=os.environ.get("HJBPOD_SCRATCH") or None)
        cleanup.callback(_remove, name)
        cleanup.callback(os.close, descriptor)
        os.ftruncate(descriptor, length)
        if hasattr(os, "posix_fallocate"):  # claimed now: a mapped file that finds its disk full kills the process
            os.posix_fallocate(descriptor, 0, length)
        return name
    except OSError as error:
        raise InputError(
            f"no room for the {1e-9 * length:.1f} GB of a run's states ({error.strerror}). Set HJBPOD_SCRATCH to "
            "a folder with more, or use a longer time step."
        ) from None


class History:
    """For a run that all ranks of `comm` take together. Those on one machine share a file, and each fills its part."""

    def __init__(self, count: int, size: int, comm: Comm) -> None:
        self._machine = None
        self._own = slice(None)
        if count * size < IN_A_FILE_FROM:
            self._states = np.empty((count, size))
            return
        self._machine = machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
        self._own = owned_rows(size, machine)

        def opened(name: str) -> Array:
            with open(name, "r+b") as file:
                return _mapped(file.fileno(), (count, size), mmap.ACCESS_WRITE)

        with ExitStack() as cleanup:  # the name goes once all have mapped the file
            name = on_each(comm, lambda: on_root(machine, lambda: _new_file(8 * count * size, cleanup)))
            self._states = on_each(comm, lambda: opened(name))

    def put(self, first: int, states: Array) -> None:
        self._states[first : first + len(states), self._own] = states[:, self._own]
        release(self._states)

    def finished(self, count: int) -> Array:
        """The first so many states; read-only if they are in a file."""
        if self._machine is None or (mapping := _mapping_of(self._states)) is None:
            return self._states[:count]
        self._machine.Barrier()
        self._machine.Free()
        return _mapped(mapping.descriptor, (count, self._states.shape[1]), mmap.ACCESS_READ)


def editable(states: Array) -> Array:
    """Those of `History.finished` for a user, whose changes must neither reach other ranks nor be let go."""
    mapping = _mapping_of(states)
    if mapping is None:
        return states
    with suppress(OSError):  # larger than the memory, and so left read-only
        return np.ndarray(states.shape, buffer=mmap.mmap(mapping.descriptor, 0, access=mmap.ACCESS_COPY))
    return states


def release(states: Array) -> None:
    """Let go of the pages that were touched, if the states are in a file; they stay readable."""
    mapping = _mapping_of(states)
    if mapping is not None:
        mapping.madvise(mmap.MADV_DONTNEED)


def parts_of(states: Array) -> Iterator[slice]:
    """Ranges of rows, to be worked on one after another."""
    for part in blocks_of_rows(len(states), states[:1].size):
        yield part
        release(states)


def by_parts(work: Callable[[Array], Array], states: Array) -> Array:
    """`work(states)`, for a function that treats each row alone."""
    return np.concatenate([work(states[part]) for part in parts_of(states)]) if len(states) else work(states)
