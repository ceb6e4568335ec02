"""Sizes of states and distances between trajectories, in the norm that the cost defines."""

import numpy as np

from .._types import Array
from ..problem.cost import QuadraticCost
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..reduction.snapshots import trapezoidal_weights
from ..simulation.plant import Trajectory


def _norm(problem: Problem, difference: Array) -> float:
    """The state weight's norm (for the built-in cases, that of L2); Euclidean for a function cost."""
    weighted = problem.cost.weigh(difference) if isinstance(problem.cost, QuadraticCost) else difference
    return max(float(difference @ weighted), 0.0) ** 0.5


def distances_to_target(problem: Problem, run: Trajectory) -> Array:
    return np.array([_norm(problem, state - problem.target) for state in run.states])


def trajectory_distance(
    problem: Problem, run: Trajectory, other: Trajectory | None, basis: Basis | None = None
) -> float | None:
    """In L2 over time; `other` is lifted by `basis` if one is given. None unless both runs are finite."""
    if other is None or np.inf in (run.cost, other.cost):
        return None
    if not other.times.size:
        return 0.0
    pairs = zip(run.states, other.states, strict=True)
    squares = [_norm(problem, state - (basis.lift(x) if basis else x)) ** 2 for state, x in pairs]
    return float(np.sqrt(trapezoidal_weights(run.times) @ squares))


def missed_by(basis: Basis, deviations: Array, units: Array) -> float:
    """The rows' largest distance from the span of the modes, over their largest length; in `units`."""
    orthonormal, rows = np.linalg.qr(basis.modes / units[:, None])[0], deviations / units
    missed = np.array([np.linalg.norm(row - orthonormal @ (row @ orthonormal)) for row in rows])
    return float(missed.max() / (np.linalg.norm(rows, axis=1).max() or 1.0))
