"""The states along a run of a large model, in a file. A rank holds only the few that it is working on."""

import mmap
import os
import tempfile
from collections.abc import Callable, Iterator

import numpy as np

from .._types import Array
from ..errors import InputError
from .rows import blocks

IN_A_FILE_FROM = 4_000_000  # entries
_ENTRIES_AT_ONCE = 1_000_000


def new_history(steps: int, size: int) -> Array:
    if steps * size < IN_A_FILE_FROM:
        return np.empty((steps, size))
    try:
        with tempfile.TemporaryFile(dir=os.environ.get("HJBPOD_SCRATCH") or None) as file:
            # Claimed now, since a mapped file that finds its disk full kills the process.
            getattr(os, "posix_fallocate", lambda descriptor, _, length: os.ftruncate(descriptor, length))(
                file.fileno(), 0, 8 * steps * size
            )
            return np.ndarray((steps, size), buffer=mmap.mmap(file.fileno(), 0))
    except OSError as error:
        raise InputError(
            f"no room for the {8e-9 * steps * size:.1f} GB of a run's states ({error.strerror}). Set HJBPOD_SCRATCH to "
            "a folder with more, or use a longer time step."
        ) from None


def release(states: Array) -> None:
    """Let go of the pages that were touched, if the states are in a file; they stay readable."""
    owner: object = states
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap):
        owner.madvise(mmap.MADV_DONTNEED)


def parts_of(states: Array) -> Iterator[slice]:
    """Ranges of rows, to be worked on one after another."""
    for part in blocks(0, len(states), max(_ENTRIES_AT_ONCE // max(states[:1].size, 1), 1)):
        yield part
        release(states)


def by_parts(work: Callable[[Array], Array], states: Array) -> Array:
    """`work(states)`, for a function that treats each row alone."""
    return np.concatenate([work(states[part]) for part in parts_of(states)]) if len(states) else work(states)
