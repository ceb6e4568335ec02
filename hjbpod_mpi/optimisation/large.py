"""The optimum of a model whose every run is costly, and whose runs must not be copied."""

from typing import NamedTuple

import numpy as np

from ..reduction.surrogate import Surrogate
from ..simulation.plant import Plant, Trajectory
from ..simulation.rollouts import rollouts_of
from .directions import preconditioned_direction
from .trajectories import tracking

_TOLERANCE = 1e-4  # a two-hundredth of the gap that is called poor
_EXPENSIVE_TOLERANCE = 1e-3  # each iteration takes half a minute
_MOST_ITERATIONS = 6  # on the full model, each of which takes a run and its adjoint
_SHARES = (1.0, 0.3)  # of the full step


class Optimum(NamedTuple):
    """`promised` is the decrease that one more step is expected to bring."""

    trajectory: Trajectory
    promised: float
    converged: bool
    iterations: int


def optimum_near(plant: Plant, run: Trajectory, surrogate: Surrogate) -> Optimum:
    """From the replay of an accurate surrogate's optimum, one adjoint pass on the plant usually confirms it."""
    for iteration in range(1, _MOST_ITERATIONS + 1):
        with np.errstate(all="ignore"):
            changes, gains, _, (promised,) = preconditioned_direction(
                plant, surrogate, rollouts_of(run), np.full(1, 1e-9), None
            )
        if promised <= (_EXPENSIVE_TOLERANCE if plant.work.is_expensive else _TOLERANCE) * abs(run.cost):
            return Optimum(run, float(promised), True, iteration)
        points = surrogate.project(run.states)[:, None]
        laws = (
            tracking(surrogate.problem, points, run.controls + s * changes[:, 0], gains, 0, surrogate.basis)
            for s in _SHARES
        )
        trials = (plant.run(law, strict=False) for law in laws)
        better = next((trial for trial in trials if trial.cost < run.cost), None)
        if better is None:
            break
        run = better
    return Optimum(run, float(promised), False, iteration)
