"""By how much runs exceed the state bounds."""

import numpy as np

from .._types import Array
from ..problem.problem import Problem
from ..runtime.histories import by_parts
from ..simulation.plant import Trajectory
from ..simulation.rollouts import Rollouts

ALLOWED_EXCESS = 5e-3  # of a bound's range; a penalty cannot promise less


def excess_of(problem: Problem, run: Trajectory) -> tuple[float, str]:
    """The run's largest excess, as a share of its bound's range; and that bound in words."""
    bounds = problem.state_bounds
    if bounds is None or len(run.states) < 2:
        return 0.0, ""
    shares = by_parts(lambda states: bounds.excess(states.T).max(axis=0), run.states[1:])
    largest = max(float(shares.max()), 0.0) if run.cost < np.inf else np.inf
    return largest, bounds.broken_by(run.states[1 + shares.argmax()])


def excesses_of(problem: Problem, runs: Rollouts) -> Array:
    """The largest excess of each run; infinite for one that failed."""
    largest = np.zeros(len(runs))
    if problem.state_bounds is not None:
        for states in runs.states[1:]:
            largest = np.maximum(largest, problem.state_bounds.excess(states.T).max(axis=0))
    return np.where(runs.costs < np.inf, largest, np.inf)
