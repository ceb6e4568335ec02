"""The optimum of a model whose every run is costly, and whose runs must not be copied."""

from typing import NamedTuple

import numpy as np

from ..reduction.surrogate import Surrogate
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy
from ..simulation.rollouts import rollouts_of
from .directions import Direction, preconditioned_direction
from .trajectories import tracking

_TOLERANCE = 1e-4  # a two-hundredth of the gap that is called poor
_EXPENSIVE_TOLERANCE = 1e-3  # each iteration takes seconds
_MOST_ITERATIONS = 6  # on the full model, each of which takes a run and its adjoint
_ENOUGH = 0.6  # of the promised decrease; a step that brings less went too far
_LEAST_SHARE = 0.2  # of the full step


class Optimum(NamedTuple):
    """`promised` is the decrease that one more step is expected to bring."""

    trajectory: Trajectory
    promised: float
    converged: bool
    iterations: int


def _step(
    plant: Plant, run: Trajectory, surrogate: Surrogate, direction: Direction
) -> tuple[Trajectory, Policy] | None:
    """A cheaper run along the direction, with its law; None if none is found.

    The surrogate's curvature may be far too low. A step that falls short is therefore tried once more, as far as the
    lowest point of the parabola that has the promised slope and the full step's cost.
    """
    promised = direction.promised[0]
    points = surrogate.project(run.states)[:, None]

    def taken(share: float) -> tuple[Trajectory, Policy]:
        controls = run.controls + share * direction.changes[:, 0]
        law = tracking(surrogate.problem, points, controls, direction.gains, 0, surrogate.basis)
        return plant.run(law, strict=False), law

    best = taken(1.0)
    saved = run.cost - best[0].cost
    if saved < _ENOUGH * promised:
        shorter = taken(max(promised / (2 * promised - saved), _LEAST_SHARE))
        best = min(best, shorter, key=lambda trial: trial[0].cost)
    return best if best[0].cost < run.cost else None


def _descent(plant: Plant, run: Trajectory, surrogate: Surrogate, tolerance: float) -> tuple[Optimum, Policy | None]:
    """Also the law that led to the last run, unless that is the given one."""
    law = None
    for iteration in range(1, _MOST_ITERATIONS + 1):
        with np.errstate(all="ignore"):
            direction = preconditioned_direction(plant, surrogate, rollouts_of(run), np.full(1, 1e-9), None)
        promised = float(direction.promised[0])
        if promised <= tolerance * abs(run.cost):
            return Optimum(run, promised, True, iteration), law
        better = _step(plant, run, surrogate, direction)
        if better is None:
            break
        run, law = better
    return Optimum(run, promised, False, iteration), law


def optimum_near(plant: Plant, run: Trajectory, surrogate: Surrogate) -> Optimum:
    """From the replay of an accurate surrogate's optimum, one adjoint pass on the plant usually confirms it.

    The search takes rough steps. Its result counts if the plant's own steps pay the same for it; else they go on.
    """
    tolerance = _EXPENSIVE_TOLERANCE if plant.work.is_expensive else _TOLERANCE
    rough = plant.rough()
    found, law = _descent(rough, run, surrogate, tolerance)
    if rough.stepper is plant.stepper or (law is None and found.converged):
        return found
    if law is not None:
        rough_cost = found.trajectory.cost
        found = found._replace(trajectory=run)  # frees the rough run first
        replayed = plant.run(law, strict=False)
        run = min(run, replayed, key=lambda trajectory: trajectory.cost)
        if abs(replayed.cost - rough_cost) <= tolerance * abs(rough_cost):
            return found._replace(trajectory=run)
    return _descent(plant, run, surrogate, tolerance)[0]
