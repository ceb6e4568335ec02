"""Refuse a collective call whose ranks were given different things."""

import zlib
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm
from ..errors import InputError
from .rows import blocks_of_rows

_ROUNDING = 1e-10  # the relative difference that two ranks' arrays may have


def _signature(value: Any) -> Array:
    """A few numbers that differ where values do. The last is their scale."""
    if isinstance(value, list | tuple) and not all(np.isscalar(part) for part in value):
        return sum((np.cos(k) * _signature(part) for k, part in enumerate(value)), np.array([len(value), 0.0, 0.0]))
    is_sparse = sparse.issparse(value)
    value = sparse.csr_array(value) if is_sparse else value
    array = value.data if is_sparse else np.asarray(value)
    if array.dtype.kind not in "biufc":
        return np.array([zlib.crc32(repr(value).encode()) if array.dtype.kind == "U" else value is None, 0.0, 0.0])
    found = np.array([np.polyval(np.shape(value) or [0], np.pi), 0.0, 0.0])
    rows = np.atleast_1d(array)
    for part in blocks_of_rows(len(rows), rows[:1].size):
        entries = np.nan_to_num((rows[part].real + 2.0 * rows[part].imag).ravel(), posinf=np.pi, neginf=-np.e)
        weights = np.cos(part.start + np.arange(len(entries)) + (value.indices[part] / 3 if is_sparse else 0))
        found[1:] += weights @ entries, np.linalg.norm(entries)
    return found


def require_same(parts: dict[str, Any], comm: Comm) -> None:
    """Collective. Each part is a text, a number, an array or a list of such; they may differ by rounding."""
    if comm.size == 1:
        return
    first, *others = comm.allgather({name: _signature(value) for name, value in parts.items()})
    for rank, theirs in enumerate(others, 1):
        for name in first | theirs:
            ours = first.get(name, np.full(3, np.nan))
            found = theirs.get(name, np.full(3, np.nan))
            if not np.all(np.abs(ours - found) <= _ROUNDING * abs(ours[2]) * np.array([0, 1, 1])):
                raise InputError(
                    f"ranks 0 and {rank} differ in {name}, but a collective call needs the same on all. Seed whatever "
                    "is drawn at random, or make it on one rank and broadcast it. A state that is split among the "
                    "ranks needs a DistributedModel."
                )
