"""Units in which a problem's states are comparable."""

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order

from .._types import Array, Matrix

_UNBALANCED = 3.0  # ratio of what flows into a state to what flows out
_BALANCED = 1.01  # the ratio at which the balancing ends, once it has begun
_HARMLESS_SPREAD = 16.0  # scales that differ by less are all taken as 1
_MOST_SWEEPS = 3000  # of the balancing
_MOST_WORK = 3e8  # matrix entries that it visits


def _dead_ends(links: sparse.csr_array) -> Array:
    """The states that the outside, the last node, drives and never feels."""
    linked = sparse.csr_array(links > 0)
    driven, felt = (breadth_first_order(graph, links.shape[0] - 1)[0] for graph in (linked.T, linked))
    return np.setdiff1d(driven, felt)


def balancing_scales(
    jacobian: Matrix, drives: Array, effects: Array, slowest_rate: float, offset: Array | None = None
) -> Array:
    """Scales `s` such that each entry of `y / s` is driven about as strongly as it drives the others.

    This is Osborne's balancing, with one more node for the outside, which `drives` each state and feels its
    `effects`. Scales that hardly differ are all given as 1, which leaves a well-scaled model as it is.

    A state that the outside never feels has no balance, and its scale would drift. With `offset`, the size of each
    entry at the start, the outside feels all such states alike, so that a loop through it has the slowest rate.
    """
    links = abs(sparse.csr_array(jacobian))
    own = np.append(links.diagonal(), 0) + slowest_rate
    links = links - sparse.diags_array(links.diagonal())
    scales = np.ones(len(drives))
    # Balancing spreads slowly along a mesh. A cost that sees every state gives their units at once.
    if effects.min() > 0:
        coupling = [
            (links @ s / s).sum() + 2 * np.sqrt((drives / s).sum() * (effects @ s)) for s in (scales, 1 / effects)
        ]
        scales = 1 / effects if coupling[1] < coupling[0] else scales
    outside = np.sqrt((effects @ scales) / (drives / scales).sum()) if effects.any() and drives.any() else 1.0
    links = sparse.csr_array(sparse.block_array([[links, drives[:, None]], [effects[None], None]]))
    scales = np.append(scales, outside)
    allowed = _UNBALANCED
    transposed = links.T.tocsr()
    dead_ends = np.array([], int) if offset is None else _dead_ends(links)
    for _ in range(min(_MOST_SWEEPS, int(_MOST_WORK / (links.nnz + len(own))))):
        inflow = links @ scales / scales + own
        outflow = transposed @ (1 / scales) * scales + own
        if offset is not None and dead_ends.size:
            felt = slowest_rate / (np.linalg.norm(offset / scales[:-1], 1) * scales[-1] or 1.0)
            outflow[dead_ends] += felt / len(dead_ends)
            inflow[-1] += felt
        ratios = inflow / outflow
        if max(ratios[:-1].max(), 1 / ratios[:-1].min()) < allowed:
            break
        # Half of the full correction, since all move at once.
        scales = scales * ratios**0.25
        allowed = _BALANCED
    scales = scales[:-1]
    if not np.isfinite(scales).all() or scales.max() < _HARMLESS_SPREAD * scales.min():
        return np.ones(len(scales))
    return scales / np.exp(np.log(scales).mean())
