"""The initial states that a controller is trained on."""

import numpy as np

from .._types import Array
from ..errors import SimulationError
from ..simulation.plant import Plant, open_loop

_VARIATION = 0.35  # of the start's distance from the target
_SCALES = (1.3, -1.3, 0.7, -0.7, 1.0, -1.0, 1.15, -0.85)


def varied_starts(plant: Plant, random: np.random.Generator) -> Array:
    """The start mirrored about the target, scaled, and disturbed by noise that the model has smoothed."""
    problem = plant.problem
    target, size = problem.target, problem.model.size
    offset = problem.initial_state - target
    amplitude = np.linalg.norm(offset) or np.sqrt(size)
    smoothing_steps = max(3, len(problem.times) // 50)

    def drifted(start: Array) -> Array:
        latest = start

        def visit(index: int, _: Array, arrival: Array) -> bool:
            nonlocal latest
            latest = arrival
            return index + 1 >= smoothing_steps

        plant.march(open_loop(problem.rest_control), start, visit)
        return latest

    starts = [target - offset]
    for scale in _SCALES:
        noise = random.standard_normal(size)
        try:
            shape = drifted(target + 1e-3 * amplitude * noise / np.sqrt(size)) - drifted(target)
        except SimulationError:
            shape = noise
        starts.append(target + scale * offset + _VARIATION * amplitude * shape / (np.linalg.norm(shape) or 1.0))
    return np.array(starts)
