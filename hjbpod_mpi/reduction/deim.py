"""Discrete empirical interpolation: evaluate a pointwise term at a few entries only."""

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..problem.nonlinearity import Pointwise
from ..runtime.rows import blocks, max_over_ranks, owned_rows, sum_over_ranks
from .gram import InnerProduct
from .pod import local_modes
from .snapshots import Snapshots

_SAMPLES = 150


def _sample_points(coordinates: Array) -> Array:
    """Snapshots, and points of the wider box round them, since a grid evaluates the term there too."""
    random = np.random.default_rng(0)
    low, high = coordinates.min(axis=1, keepdims=True), coordinates.max(axis=1, keepdims=True)
    around = low + (high - low) * random.uniform(-0.25, 1.25, (len(coordinates), _SAMPLES))
    return np.hstack([coordinates[:, random.permutation(coordinates.shape[1])[:_SAMPLES]], around])


def _pivots(modes: Array, first_row: int, comm: Comm) -> tuple[list[int], Array]:
    """The rows that a pivoted QR picks from row-distributed modes, and the modes at those rows."""
    # A slight slope settles ties, as in symmetric problems, the same way on any number of ranks.
    favour = 1 + 1e-3 / np.sqrt(1 + first_row + np.arange(len(modes)))
    left = np.einsum("ij,ij->i", modes, modes)
    entries, picked, directions = [], [], np.empty((0, modes.shape[1]))
    for _ in range(modes.shape[1]):
        best = int(np.argmax(left * favour)) if len(left) else None
        offer = (-np.inf, 0, None) if best is None else (left[best] * favour[best], first_row + best, modes[best])
        _, entry, row = max(comm.allgather(offer), key=lambda candidate: candidate[0])
        entries.append(entry)
        picked.append(row)
        for _ in range(2):
            row = row - (directions @ row) @ directions
        directions = np.vstack([directions, row / np.linalg.norm(row)])
        left -= (modes @ directions[-1]) ** 2
    return entries, np.array(picked)


def interpolated(
    term: Pointwise, inner: Array, outer: Array, offset: Array, coordinates: Array, points: int, comm: Comm
) -> Pointwise:
    """`outer @ function(offset + inner @ x)` from at most `points` entries, chosen by pivoted QR."""
    rows = owned_rows(len(inner), comm)
    samples = _sample_points(coordinates)
    values = np.empty((rows.stop - rows.start, samples.shape[1]), order="F")
    with np.errstate(all="ignore"):
        for part in blocks(0, samples.shape[1], 16):  # keeps the function's temporaries small
            values[:, part] = term.function(offset[rows, None] + inner[rows] @ samples[:, part])
    unusable = max_over_ranks(~np.isfinite(values).all(axis=0), comm) > 0
    if unusable.all():
        raise InputError("the pointwise function is NaN or infinite on the reduced space. Check its domain.")
    values[:, unusable] = 0
    if not comm.allreduce(int(values.any())):
        return term.between(inner[:1], 0 * outer[:, :1], offset[:1])
    product = InnerProduct(None, len(values), comm)
    modes, _ = local_modes(Snapshots(values, len(inner)), product, None, 1 - 1e-13, at_most=points)
    entries, at_entries = _pivots(modes, rows.start, comm)
    weights = np.linalg.solve(at_entries.T, sum_over_ranks(outer[:, rows] @ modes, comm).T).T
    return term.between(inner[entries], weights, offset[entries])
