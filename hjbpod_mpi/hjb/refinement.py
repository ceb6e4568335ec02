"""Minimisers between the control levels."""

from collections.abc import Sequence

import numpy as np

from .._types import Array
from ..runtime.collective import on_each
from .operator import Operator


def refined_controls(operator: Operator, policy: Array, levels: Sequence[Array]) -> Array:
    """Move each input to the lowest point of the parabola through the three levels nearest to its best.

    A kink of the cost is taken out of the parabola and added afterwards, so a minimiser can lie exactly on it.
    """
    nodes = operator.nodes
    counts = [len(values) for values in levels]
    controls = nodes.scheme.controls[policy]
    rests, kinks = nodes.scheme.kinks or np.zeros((2, len(levels)))
    for part in nodes.parts():
        best = policy[part].astype(np.int64)
        for axis, (values, place) in enumerate(zip(levels, np.unravel_index(best, counts), strict=True)):
            if len(values) < 3:
                continue
            middle = np.clip(place, 1, len(values) - 2)
            stride = int(np.prod(counts[axis + 1 :]))
            totals = [operator.totals(part, best + (middle + offset - place) * stride) for offset in (-1, 0, 1)]
            low = values[middle - 1]
            centre = values[middle]
            high = values[middle + 1]
            rest, kink = rests[axis], kinks[axis]
            if kink:
                totals = [
                    total - kink * np.abs(at - rest) for total, at in zip(totals, (low, centre, high), strict=True)
                ]
            slope = (totals[1] - totals[0]) / (centre - low)
            curvature = ((totals[2] - totals[1]) / (high - centre) - slope) / (high - low)
            convex = curvature > 0
            lowest = (low + centre) / 2 - slope / (2 * np.where(convex, curvature, 1))
            if kink:
                reach = kink / (2 * np.where(convex, curvature, 1))
                lowest = rest + np.sign(lowest - rest) * np.maximum(np.abs(lowest - rest) - reach, 0) + 0.0
            controls[part, axis] = np.where(convex, np.clip(lowest, low, high), values[place])
    return controls


def minimisers(operator: Operator, policy: Array, levels: Sequence[Array] | None) -> Array:
    """Collective. The controls with the numbers of the last sweep's `policy`, refined if there are `levels`."""
    if levels is None:
        return operator.nodes.scheme.controls.take(policy, axis=0)
    operator.exchange()
    return on_each(operator.comm, lambda: refined_controls(operator, policy, levels))
