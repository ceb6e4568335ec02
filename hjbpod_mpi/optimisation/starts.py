"""The initial states that a controller is trained on."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._types import Array
from ..errors import SimulationError
from ..problem.cost import QuadraticCost
from ..problem.problem import Problem
from ..runtime.collective import on_each
from ..runtime.rows import gather_rows, owned_rows
from ..simulation.plant import Plant, open_loop

_VARIATION = 0.35  # of the start's distance from the target
_DEAR, _LEAST_SHARE = 4.0, 0.05
SCALES = (1.3, -1.3, 0.7, -0.7, 1.0, -1.0, 1.15, -0.85)


def _affordable_share(problem: Problem, offset: Array, shape: Array) -> float:
    """Ripples that the model does not smooth out can cost far more than the start, and would rule the training."""
    if not isinstance(problem.cost, QuadraticCost):
        return 1.0
    usual, price = (float(vector @ problem.cost.weigh(vector)) for vector in (offset, shape))
    return max(np.sqrt(usual / price), _LEAST_SHARE) if price > _DEAR * usual > 0 else 1.0


def varied_starts(
    plant: Plant, random: np.random.Generator, variation: float = _VARIATION, scales: Sequence[float] = SCALES
) -> Array:
    """The start mirrored about the target, scaled, and disturbed by noise that the model has smoothed."""
    problem = plant.problem
    target, size, units = problem.target, problem.model.size, problem.scales
    offset = problem.initial_state - target
    amplitude = np.linalg.norm(offset / units) or np.sqrt(size)
    smoothing_steps = max(3, len(problem.times) // 50)

    # Backward Euler steps take out the ripples that a wave equation would keep.
    smoother = Plant(problem.replaced(stepping="implicit"), plant.comm) if problem.stepping == "accurate" else plant

    def drifted(start: Array) -> Array:
        latest = start

        def visit(index: int, _: Array, arrival: Array) -> bool:
            nonlocal latest
            latest = arrival
            return index + 1 >= smoothing_steps

        smoother.march(open_loop(problem.rest_control), start, visit)
        return latest

    noises = units * random.standard_normal((len(scales), size))
    nudged = np.vstack([target, target + 1e-3 * amplitude * noises / np.sqrt(size)])

    def smoothed(chosen: Array) -> Array:
        ends = np.full((len(chosen), size), np.nan)
        for end, start in zip(ends, nudged[chosen], strict=True):
            with suppress(SimulationError):
                end[:] = drifted(start)
        return ends

    if plant.comm is not None and smoother.runs_alone:
        comm = plant.comm
        ends = gather_rows(on_each(comm, lambda: smoothed(np.arange(len(nudged))[owned_rows(len(nudged), comm)])), comm)
    else:
        ends = smoothed(np.arange(len(nudged)))
    starts = [target - offset]
    for scale, noise, end in zip(scales, noises, ends[1:], strict=True):
        shape = noise if np.isnan(end[0] + ends[0, 0]) else end - ends[0]
        shape *= amplitude / (np.linalg.norm(shape / units) or 1.0)
        starts.append(target + scale * offset + variation * _affordable_share(problem, offset, shape) * shape)
    return problem.wrapped(np.array(starts))
