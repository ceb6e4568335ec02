"""The constraints, and the bounds on a control whose changes are chosen, as a smooth penalty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...problem.arrays import dense
from ...problem.constraints import Constraints
from ...problem.problem import Problem


@dataclass(frozen=True)
class PenaltyOptions:
    """The shape of the penalty. Widths and excesses are shares of a constraint's scale.

    Attributes:
        width: the penalty sets in gently over this on either side, so that the optimiser sees it coming.
        back_off: the design tightens each constraint by this, and lets an optimal run use it up. With less, the
            penalty would be too stiff for a grid or a network to follow.
        width_for_a_deadline: a finite horizon's law follows optimal runs by their own gains. It can take a penalty
            that leaves them no excess, and so needs no back-off.
        noise_deviations: of one step's diffusion, which no control can answer within that step. A step goes
            farther once in 300,000.
        share_on_the_control: of the excess of a constraint that the control moves at once, which the penalty sees.
            The safeguard keeps such a one exactly, and a stiff penalty on it would stall the optimiser.
    """

    width: float = 6e-3
    back_off: float = 2e-3
    width_for_a_deadline: float = 1e-3
    noise_deviations: float = 4.5
    share_on_the_control: float = 0.15


class Term(NamedTuple):
    """Some rows of a penalty, with their excesses over the tightened constraints, one row a step.

    Attributes:
        points: the states at which they are taken.
        is_at_the_end: whether those are the steps' next states.
        entries: of the constraint function; None for the linear rows.
    """

    rows: Array
    excess: Array
    points: Array
    is_at_the_end: bool
    entries: Array | None


@dataclass(frozen=True, eq=False)
class Penalty:
    """The square of each excess, rounded over its entry of `widths`. The methods take steps, one a row.

    Its rows are those of the `constraints`, then the bounds of a control whose changes are chosen.

    Attributes:
        faces: with `offsets`, the excesses of the linear rows, from (state, control).
        shares: of each row's excess, which it sees.
        margins: by which each row is tightened.
        allowed: the excess over the tightened constraints that an optimal run may have.
        is_continuous: whether a control acts on all states of its step, and not only on the first.
    """

    constraints: Constraints | None
    faces: Array
    offsets: Array
    shares: Array
    margins: Array
    widths: Array
    allowed: float
    is_continuous: bool

    def __len__(self) -> int:
        return len(self.margins)

    @cached_property
    def _function_rows(self) -> Array:
        constraints = self.constraints
        return np.arange(0) if constraints is None else np.arange(len(constraints.faces.offset), constraints.count)

    @cached_property
    def _linear_rows(self) -> Array:
        return np.setdiff1d(np.arange(len(self)), self._function_rows)

    def terms(self, states: Array, controls: Array, next_states: Array) -> Iterator[Term]:
        """A row on the state is taken at the step's end; one on the control too, at each end that the control meets."""
        rows = self._linear_rows
        if rows.size:
            excess = np.hstack([next_states, controls]) @ self.faces.T + self.offsets
            yield Term(rows, excess + self.margins[rows], next_states, True, None)
        if self.constraints is None or self.constraints.function is None:
            return
        moved = self.constraints.moved_by_control
        for points, is_taken, is_at_the_end in (
            (next_states, ~moved, True),
            (next_states, moved & self.is_continuous, True),
            (states, moved, False),
        ):
            if is_taken.any():
                rows = self._function_rows[is_taken]
                excess = self.constraints.of_the_function(points.T, controls.T)[is_taken].T * self.shares[rows]
                yield Term(rows, excess + self.margins[rows], points, is_at_the_end, np.flatnonzero(is_taken))

    def depends_on_control(self, term: Term) -> bool:
        """Whether the term is of entries of the constraint function that the control moves."""
        if term.entries is None or self.constraints is None:
            return False
        return bool(self.constraints.moved_by_control[term.entries[0]])

    def normals(self, term: Term, controls: Array, steps: Array) -> Array:
        """The derivatives of a term's excesses in (state, control), for these steps. One matrix may serve all."""
        if term.entries is None or self.constraints is None:
            return self.faces
        normals = self.constraints.function_normals(term.points[steps].T, controls[steps].T)
        return normals[:, term.entries] * self.shares[term.rows, None]

    def of(self, term: Term, derivative: int) -> Array:
        """The penalty on each of a term's excesses, or its first or second `derivative`."""
        widths = self.widths[term.rows]
        within = np.minimum(np.maximum(term.excess + widths, 0), 2 * widths)
        beyond = np.maximum(term.excess - widths, 0)
        if derivative == 2:
            return within / widths
        if derivative == 1:
            return within * within / (2 * widths) + 2 * beyond
        return within * within * within / (6 * widths) + beyond * (beyond + 2 * widths)

    def excess(self, states: Array, controls: Array, next_states: Array) -> Array:
        """For each step, the excess of each row over its tightened constraint."""
        largest = np.full((len(states), len(self)), -np.inf)
        for term in self.terms(states, controls, next_states):
            largest[:, term.rows] = np.maximum(largest[:, term.rows], term.excess)
        return largest


def _linear_faces(problem: Problem) -> tuple[Array, Array]:
    """The faces and offsets of the state bounds; and of the control's bounds, if its changes are chosen."""
    size = problem.model.size
    inputs = problem.model.inputs
    controls = problem.controls
    faces = [np.empty((0, size + inputs))]
    offsets = [np.empty(0)]
    if problem.constraints is not None:
        faces.append(np.pad(dense(problem.constraints.faces.matrix), ((0, 0), (0, inputs))))
        offsets.append(problem.constraints.faces.offset)
    if controls.max_slew is not None:
        scales = problem.control_scales / 2
        rows = np.eye(inputs, size + inputs, size) / scales[:, None]
        faces += [-rows, rows]
        offsets += [controls.lower / scales, -controls.upper / scales]
    is_finite = np.isfinite(np.concatenate(offsets))
    return np.vstack(faces)[is_finite], np.concatenate(offsets)[is_finite]


def room_for_noise(problem: Problem, options: PenaltyOptions) -> Array:
    """For each constraint, how far the diffusion of one step may move the state across it."""
    constraints = problem.constraints
    assert constraints is not None
    if problem.diffusion is None:
        return np.zeros(constraints.count)
    points = np.column_stack([problem.target, problem.initial_state])
    controls = np.column_stack([problem.rest_control] * 2)
    forces = problem.diffusion(points)
    faces = dense(constraints.faces.matrix)
    normals = np.broadcast_to(faces, (2, *faces.shape))
    if constraints.function is not None:
        normals = np.concatenate([normals, constraints.function_normals(points, controls)[..., : len(points)]], axis=1)
    across = np.linalg.norm(normals @ forces.transpose(2, 0, 1), axis=2).max(axis=0)
    return options.noise_deviations * np.sqrt(problem.typical_step) * across


def room_at(penalty: Penalty, equilibria: Array, size: int) -> Array:
    """How far each row can be tightened further before it reaches one of the `equilibria`: rows of (state, control)."""
    states, controls = np.hsplit(equilibria, [size])
    return -penalty.excess(states, controls, states).max(axis=0)


def penalty_of(problem: Problem, equilibria: Array, options: PenaltyOptions) -> Penalty:
    """The penalty of a small problem, which may have to rest at any of the `equilibria`."""
    constraints = problem.constraints
    faces, offsets = _linear_faces(problem)
    count = len(faces) + (0 if constraints is None else len(constraints.function_scales))
    margins = np.zeros(count)
    shares = np.ones(count)
    has_deadline = problem.terminal_cost is not None
    allowed = 0.0 if has_deadline else options.back_off
    if constraints is not None:
        if constraints.function is not None and constraints.function.is_traced:
            shares[np.flatnonzero(constraints.depends_on_control)] = options.share_on_the_control
        margins[: constraints.count] = allowed + room_for_noise(problem, options)
    untightened = Penalty(
        constraints, faces, offsets, shares, 0 * margins, margins, allowed, problem.stepping == "accurate"
    )
    room = room_at(untightened, equilibria, problem.model.size)

    # Neither the margin nor the rounding may reach an equilibrium, or the plant would stop short of it.
    margins = np.minimum(margins * (shares == 1), np.where(room >= 0, room / 2, 0.25))
    widths = np.clip(room - margins, 1e-9, options.width)
    if has_deadline:
        widths = np.full(count, options.width_for_a_deadline)
    return replace(untightened, margins=margins, widths=widths)
