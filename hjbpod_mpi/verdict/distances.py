"""Sizes of states and distances between trajectories, in the norm that the cost defines."""

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.law import Trace
from ..problem.cost import QuadraticCost
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..reduction.snapshots import trapezoidal_weights
from ..runtime.histories import by_parts, parts_of, release
from ..simulation.plant import Trajectory

_PROJECTED_STATES = 200  # of a run, at which the projection error is measured


def norms(problem: Problem, differences: Array) -> Array:
    """Of rows, in the state weight's norm (for the built-in cases, that of L2); Euclidean for a function cost."""
    if isinstance(problem.cost, QuadraticCost):
        return np.sqrt(problem.cost.squared_lengths(differences.T).clip(0))
    return np.linalg.norm(differences, axis=1)


def distances_to_target(problem: Problem, run: Trajectory) -> Array:
    return by_parts(lambda states: norms(problem, states - problem.target), run.states)


def final_distance(problem: Problem, run: Trajectory) -> float:
    return float(norms(problem, run.states[-1:] - problem.target)[0])


def trajectory_distance(
    problem: Problem, run: Trajectory, other: Trajectory | None, basis: Basis | None = None
) -> float | None:
    """In L2 over time; `other` is lifted by `basis` if one is given. None unless both runs are finite."""
    if other is None or np.inf in (run.cost, other.cost):
        return None
    if not other.times.size:
        return 0.0
    if len(other.times) != len(run.times):  # they reached a target set
        return None
    sizes = []
    for part in parts_of(run.states):
        others = basis.lift(other.states[part].T).T if basis else other.states[part]
        sizes.append(norms(problem, run.states[part] - others))
        release(other.states)
    return float(np.sqrt(trapezoidal_weights(run.times) @ np.concatenate(sizes) ** 2))


def traced(controller: Controller, run: Trajectory) -> Trace:
    """Of the states at which a control was chosen."""
    states, times = run.states[:-1], run.times[:-1]
    previous = np.vstack([controller.first_control, run.controls])[:-1]
    traces = [controller.trace(states[part], previous[part], times[part]) for part in parts_of(states)]
    return Trace(*map(np.concatenate, zip(*(traces or [controller.trace(states, previous, times)]), strict=True)))


def missed_by(basis: Basis, states: Array, centre: Array | float, units: Array) -> float:
    """The rows' largest distance from the modes' span through `centre`, over their largest from it; in `units`."""
    orthonormal = np.linalg.qr(basis.modes / units[:, None])[0]

    def lengths(some: Array) -> Array:
        rows = (some - centre) / units
        return np.linalg.norm([rows - (rows @ orthonormal) @ orthonormal.T, rows], axis=2).T

    missed, whole = by_parts(lengths, states).max(axis=0)
    return float(missed / (whole or 1.0))


def projection_error(basis: Basis, run: Trajectory, units: Array) -> float:
    """The share of a run's states that the basis misses, as `missed_by` has it; 0 for a law without modes."""
    if not basis.modes.size:
        return 0.0
    return missed_by(basis, run.states[:: 1 + len(run.states) // _PROJECTED_STATES], basis.centre, units)
