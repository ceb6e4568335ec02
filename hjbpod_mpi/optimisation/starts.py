"""The initial states that a controller is trained on."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._types import Array
from ..errors import SimulationError
from ..problem.cost import QuadraticCost
from ..problem.problem import Problem
from ..runtime.collective import on_each
from ..runtime.rows import gather_rows, owned_rows
from ..simulation.asymptotics import lengths
from ..simulation.plant import Plant
from ..simulation.policies import open_loop

_VARIATION = 0.35  # of the start's distance from the target
_COSTLY = 4.0  # times the start's own running cost, from which a disturbance of it is scaled down
_LEAST_SHARE = 0.05  # that is left of such a disturbance
SCALES = (1.3, -1.3, 0.7, -0.7, 1.0, -1.0, 1.15, -0.85)  # multiples of the start's offset from the target


def _affordable_share(problem: Problem, offset: Array, shape: Array) -> float:
    """Ripples that the model does not smooth out can cost far more than the start, and would rule the training."""
    if not isinstance(problem.cost, QuadraticCost):
        return 1.0
    usual, price = (float(vector @ problem.cost.weigh(vector)) for vector in (offset, shape))
    return max(np.sqrt(usual / price), _LEAST_SHARE) if price > _COSTLY * usual > 0 else 1.0


def varied_starts(
    plant: Plant, random: np.random.Generator, variation: float = _VARIATION, scales: Sequence[float] = SCALES
) -> Array:
    """The start mirrored about the target, scaled, and disturbed by noise that the model has smoothed."""
    problem = plant.problem
    target = problem.target
    size = problem.model.size
    units = problem.scales
    offset = problem.initial_state - target
    amplitude = np.linalg.norm(offset / units) or np.sqrt(size)
    smoothing_steps = max(3, len(problem.times) // 50)

    # Backward Euler steps take out the ripples that a wave equation would keep.
    smoother = Plant(problem.replaced(stepping="implicit"), plant.comm) if problem.stepping == "accurate" else plant

    def drifted(start: Array) -> Array:
        stretches = smoother.shortened(smoothing_steps).march(open_loop(problem.rest_control), start)
        (last,) = deque(stretches, maxlen=1)
        return last.next_states[-1]

    noises = random.standard_normal((len(scales), size))
    noises *= units

    def smoothed(numbers: range) -> Array:
        """The target is number 0, and the others are perturbed by a noise each."""
        ends = np.full((len(numbers), size), np.nan)
        for end, number in zip(ends, numbers, strict=True):
            with suppress(SimulationError):
                end[:] = drifted(target + 1e-3 * amplitude * noises[number - 1] / np.sqrt(size) if number else target)
        return ends

    numbers = range(1 + len(scales))
    comm = plant.comm
    if comm is not None and smoother.runs_alone:
        starts = gather_rows(on_each(comm, lambda: smoothed(numbers[owned_rows(len(numbers), comm)])), comm)
    else:
        starts = smoothed(numbers)
    for scale, noise, end in zip(scales, noises, starts[1:], strict=True):  # each start takes the place of its end
        shape = noise if np.isnan(end[0] + starts[0, 0]) else end - starts[0]
        shape *= amplitude / (np.linalg.norm(shape / units) or 1.0)
        end[:] = target + scale * offset + variation * _affordable_share(problem, offset, shape) * shape
    starts[0] = target - offset
    return problem.admitted(problem.wrapped(starts))


def extreme_rows(problem: Problem, starts: Array, count: int) -> Array:
    """The numbers of so many starts, those farthest from the mean of all, with each entry in units of its spread."""
    spread = starts.std(axis=0)
    offsets = (starts - starts.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return np.argsort(-lengths(problem, offsets * problem.scales), kind="stable")[:count]


def moved_out(problem: Problem, starts: Array, share: float) -> Array:
    """The starts, farther from their mean by this share. Constants, such as parameters, stay in their range."""
    offsets = starts - starts.mean(axis=0)
    offsets[:, starts.shape[1] - problem.constants :] = 0
    return starts + share * offsets
