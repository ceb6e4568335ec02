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
    """All points, or some: half of them evenly, and half where the modes are large. `inner` is by field and point."""
    points = inner.shape[1]
    if points <= _CANDIDATES:
        return np.arange(points)
    sizes = np.einsum("fij,fij->i", inner, inner)
    shares = np.cumsum(sizes + sizes.mean())
    marks = (np.arange(_CANDIDATES) + np.random.default_rng(0).random(_CANDIDATES)) / _CANDIDATES
    return np.unique(np.searchsorted(shares, marks * shares[-1]))


def interpolated(
    term: Pointwise, inner: Array, outer: Array, offset: Array, coordinates: Array, most_points: int, comm: Comm
) -> Pointwise:
    """`outer @ function(offset + inner @ x)` from at most so many points, which a pivoted QR chooses."""
    samples = _sample_points(coordinates)
    outputs = term.outputs
    inner = inner.reshape(term.fields, -1, inner.shape[1])
    offset = offset.reshape(term.fields, -1)
    outer = outer.reshape(len(outer), outputs, -1)

    def sampled(points: Array | slice) -> Array:
        """The function's values, by output, point and sample."""
        arguments = offset[:, points, None] + inner[:, points] @ samples
        with np.errstate(all="ignore"):
            values = term.function(arguments.reshape(-1, samples.shape[1]))
        return values.reshape(outputs, *arguments.shape[1:])

    def at(points: Array, weights: Array) -> Pointwise:
        return term.between(inner[:, points].reshape(-1, inner.shape[2]), weights, offset[:, points].ravel())

    candidates = comm.bcast(_candidates(inner))
    mine = owned_rows(len(candidates), comm)
    values = sampled(candidates[mine])
    unusable = max_over_ranks(~np.isfinite(values).all(axis=(0, 1)), comm) > 0
    if unusable.all():
        raise InputError("the pointwise function is NaN or infinite on the reduced space. Check its domain.")
    values[:, :, unusable] = 0
    sizes = max_over_ranks(np.abs(values).max(axis=(1, 2), initial=0), comm)
    if not sizes.any():
        return at(candidates[:1], np.zeros((len(outer), outputs)))
    sizes[sizes == 0] = 1
    # A row for each value, point by point. The outputs count alike, whatever their units.
    rows = np.asfortranarray((values / sizes[:, None, None]).swapaxes(0, 1).reshape(-1, samples.shape[1]))
    snapshots = Snapshots(rows, outputs * len(candidates))
    modes, _ = local_modes(snapshots, InnerProduct(None, len(rows), comm), None, 1 - 1e-13, at_most=most_points)
    picked, at_picked = _pivots(modes, outputs * mine.start, comm)
    picked_points, picked_outputs = np.divmod(picked, outputs)
    points, places = np.unique(candidates[picked_points], return_inverse=True)
    if len(candidates) == inner.shape[1]:
        by_row = (outer[:, :, mine] * sizes[:, None]).swapaxes(1, 2).reshape(len(outer), -1)
        of_picked = np.linalg.solve(at_picked.T, sum_over_ranks(by_row @ modes, comm).T).T
    else:  # the weights still answer for every point
        owned = owned_rows(inner.shape[1], comm)
        wanted = np.zeros((len(outer), samples.shape[1]))
        for part in blocks(owned.start, owned.stop, 256):
            wanted += np.tensordot(outer[:, :, part], sampled(part))
        wanted = sum_over_ranks(wanted, comm)
        usable = np.isfinite(wanted).all(axis=0) & ~unusable
        known = sampled(points)[picked_outputs, places] / sizes[picked_outputs, None]
        of_picked = np.linalg.lstsq(known[:, usable].T, wanted[:, usable].T, rcond=1e-13)[0].T
    weights = np.zeros((len(outer), outputs, len(points)))
    weights[:, picked_outputs, places] = of_picked / sizes[picked_outputs]
    return at(points, weights.reshape(len(outer), -1))
