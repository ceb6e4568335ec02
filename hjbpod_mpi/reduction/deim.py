"""Discrete empirical interpolation: evaluate a pointwise term at a few entries only."""

import numpy as np
from scipy.linalg import qr

from .._types import Array, Comm
from ..errors import InputError
from ..problem.nonlinearity import Pointwise
from ..runtime.rows import max_over_ranks, owned_rows
from .pod import compute_basis
from .snapshots import Snapshots

_SAMPLES = 150


def _sample_points(coordinates: Array) -> Array:
    """Snapshots, and points of the wider box round them, since a grid evaluates the term there too."""
    random = np.random.default_rng(0)
    low, high = coordinates.min(axis=1, keepdims=True), coordinates.max(axis=1, keepdims=True)
    around = low + (high - low) * random.uniform(-0.25, 1.25, (len(coordinates), _SAMPLES))
    return np.hstack([coordinates[:, random.permutation(coordinates.shape[1])[:_SAMPLES]], around])


def interpolated(
    term: Pointwise, inner: Array, outer: Array, offset: Array, coordinates: Array, points: int, comm: Comm
) -> Pointwise:
    """`outer @ function(offset + inner @ x)` from at most `points` entries, chosen by pivoted QR."""
    rows = owned_rows(len(inner), comm)
    with np.errstate(all="ignore"):
        values = term._function(offset[rows, None] + inner[rows] @ _sample_points(coordinates))
    unusable = max_over_ranks(~np.isfinite(values).all(axis=0), comm) > 0
    if unusable.all():
        raise InputError("the pointwise function is NaN or infinite on the reduced space. Check its domain.")
    values[:, unusable] = 0
    if not comm.allreduce(int(values.any())):
        return term._between(inner[:1], 0 * outer[:, :1], offset[:1])
    modes = compute_basis(Snapshots(values, len(inner)), comm, energy=1 - 1e-13, at_most=points).modes
    entries = comm.bcast(qr(modes.T, mode="r", pivoting=True)[1][: modes.shape[1]])
    return term._between(inner[entries], np.linalg.solve(modes[entries].T, (outer @ modes).T).T, offset[entries])
