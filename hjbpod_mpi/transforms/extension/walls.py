"""Bounds on states, and on a control whose changes are chosen, as a smooth penalty."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...problem.arrays import dense
from ...problem.problem import Problem

# All are shares of a bound's range.
ROUNDED_OVER = 3e-3  # on either side of it: the penalty sets in gently, so that the optimiser sees it coming
_ALLOWED = 1e-3  # the excess of an optimal run; for less, the penalty would be too stiff for a network to follow
# A finite horizon's law follows optimal runs by their own gains. It can take a penalty that leaves them no excess.
_ROUNDED_FOR_A_DEADLINE = 1e-3
_NOISE_DEVIATIONS = 3.0  # of one step's diffusion, by which a wall is moved in


@dataclass(frozen=True, eq=False)
class Walls:
    """`faces @ (x, u) + offsets` are the shares of their ranges by which a state and a control pass their bounds.

    The penalty on each is its square, rounded over its entry of `widths`. It is to be so stiff that no optimal run
    has an excess above `allowed`.
    """

    faces: Array
    offsets: Array
    widths: Array
    allowed: float

    def excess(self, points: Array) -> Array:
        """A row of excesses for each row of (state, control)."""
        return points @ self.faces.T + self.offsets

    def penalty(self, excess: Array, derivative: int) -> Array:
        """The penalty on each excess, or its first or second `derivative`."""
        within = np.minimum(np.maximum(excess + self.widths, 0), 2 * self.widths)
        beyond = np.maximum(excess - self.widths, 0)
        if derivative == 2:
            return within / self.widths
        if derivative == 1:
            return within * within / (2 * self.widths) + 2 * beyond
        return within * within * within / (6 * self.widths) + beyond * (beyond + 2 * self.widths)


def _faces(problem: Problem) -> tuple[Array, Array]:
    """The faces and offsets of the finite bounds."""
    size = problem.model.size
    inputs = problem.model.inputs
    bounds = problem.state_bounds
    controls = problem.controls
    faces = [np.empty((0, size + inputs))]
    offsets = [np.empty(0)]

    def add(rows: Array, lower: Array, upper: Array, ranges: Array) -> None:
        faces.extend([-rows / ranges[:, None], rows / ranges[:, None]])
        offsets.extend([lower / ranges, -upper / ranges])

    if bounds is not None:
        rows = np.pad(dense(bounds.matrix), ((0, 0), (0, inputs)))
        add(rows, bounds.lower - bounds.offset, bounds.upper - bounds.offset, bounds.ranges)
    if controls.max_slew is not None:
        add(np.eye(inputs, size + inputs, size), controls.lower, controls.upper, problem.control_scales)
    is_finite = np.isfinite(np.concatenate(offsets))
    return np.vstack(faces)[is_finite], np.concatenate(offsets)[is_finite]


def _room_for_noise(problem: Problem, faces: Array) -> Array:
    """How far the noise of one step moves the state across each face. No control can answer it within that step."""
    if problem.diffusion is None:
        return np.zeros(len(faces))
    forces = problem.diffusion(np.column_stack([problem.target, problem.initial_state]))
    across = np.linalg.norm(np.tensordot(faces[:, : problem.model.size], forces, 1), axis=1).max(axis=1)
    return _NOISE_DEVIATIONS * np.sqrt(problem.typical_step) * across


def walls_of(problem: Problem, equilibria: Array) -> Walls:
    """The walls of a small problem. `equilibria` are rows of (state, control) at which it may have to rest."""
    faces, offsets = _faces(problem)
    room = -(equilibria @ faces.T + offsets).max(axis=0)
    # A wall is never moved more than half the way to an equilibrium within it, or a quarter of the range.
    shifts = np.minimum(_room_for_noise(problem, faces), np.where(room >= 0, room / 2, 0.25))
    if problem.terminal_cost is not None:
        return Walls(faces, offsets + shifts, np.full(len(faces), _ROUNDED_FOR_A_DEADLINE), 0.0)
    # The penalty must not reach an equilibrium, or the plant would stop short of it.
    return Walls(faces, offsets + shifts, np.clip(room - shifts, 1e-9, ROUNDED_OVER), _ALLOWED)
