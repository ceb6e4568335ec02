"""Discrete empirical interpolation: evaluate a pointwise term at a few entries only."""

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..problem.nonlinearity import Pointwise
from ..runtime.rows import blocks, max_over_ranks, owned_rows, sum_over_ranks
from .gram import InnerProduct
from .pod import local_modes
from .snapshots import Snapshots

_SAMPLES = 150  # random states round the snapshots, at which the nonlinear term is sampled
_CANDIDATES = 8000  # entries of a large model among which the points are chosen


def _sample_points(coordinates: Array) -> Array:
    """Snapshots, and points of the wider box round them, since a grid evaluates the term there too."""
    random = np.random.default_rng(0)
    low = coordinates.min(axis=1, keepdims=True)
    high = coordinates.max(axis=1, keepdims=True)
    around = low + (high - low) * random.uniform(-0.25, 1.25, (len(coordinates), _SAMPLES))
    return np.hstack([coordinates[:, random.permutation(coordinates.shape[1])[:_SAMPLES]], around])


def _pivots(modes: Array, first_row: int, comm: Comm) -> tuple[list[int], Array]:
    """The rows that a pivoted QR picks from row-distributed modes, and the modes at those rows."""
    # A slight slope settles ties, as in symmetric problems, the same way on any number of ranks.
    favour = 1 + 1e-3 / np.sqrt(1 + first_row + np.arange(len(modes)))
    left = np.einsum("ij,ij->i", modes, modes)
    entries = []
    picked = []
    directions = np.empty((0, modes.shape[1]))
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


def _candidates(inner: Array) -> Array:
    """All entries, or some: half of them evenly, and half where the modes are large."""
    if len(inner) <= _CANDIDATES:
        return np.arange(len(inner))
    sizes = np.einsum("ij,ij->i", inner, inner)
    shares = np.cumsum(sizes + sizes.mean())
    marks = (np.arange(_CANDIDATES) + np.random.default_rng(0).random(_CANDIDATES)) / _CANDIDATES
    return np.unique(np.searchsorted(shares, marks * shares[-1]))


def interpolated(
    term: Pointwise, inner: Array, outer: Array, offset: Array, coordinates: Array, points: int, comm: Comm
) -> Pointwise:
    """`outer @ function(offset + inner @ x)` from at most `points` entries, chosen by pivoted QR."""
    samples = _sample_points(coordinates)
    candidates = comm.bcast(_candidates(inner))
    rows = owned_rows(len(candidates), comm)

    def sampled(entries: Array | slice) -> Array:
        with np.errstate(all="ignore"):
            return term.function(offset[entries, None] + inner[entries] @ samples)

    values = np.asfortranarray(sampled(candidates[rows]))
    unusable = max_over_ranks(~np.isfinite(values).all(axis=0), comm) > 0
    if unusable.all():
        raise InputError("the pointwise function is NaN or infinite on the reduced space. Check its domain.")
    values[:, unusable] = 0
    if not comm.allreduce(int(values.any())):
        return term.between(inner[:1], 0 * outer[:, :1], offset[:1])
    product = InnerProduct(None, len(values), comm)
    modes, _ = local_modes(Snapshots(values, len(candidates)), product, None, 1 - 1e-13, at_most=points)
    picked, at_entries = _pivots(modes, rows.start, comm)
    entries = candidates[picked]
    if len(candidates) == len(inner):
        weights = np.linalg.solve(at_entries.T, sum_over_ranks(outer[:, rows] @ modes, comm).T).T
    else:  # the weights still answer for every entry
        mine = owned_rows(len(inner), comm)
        wanted = np.zeros((len(outer), samples.shape[1]))
        for part in blocks(mine.start, mine.stop, 256):
            wanted += outer[:, part] @ sampled(part)
        wanted = sum_over_ranks(wanted, comm)
        usable = np.isfinite(wanted).all(axis=0) & ~unusable
        weights = np.linalg.lstsq(sampled(entries)[:, usable].T, wanted[:, usable].T, rcond=1e-13)[0].T
    return term.between(inner[entries], weights, offset[entries])
