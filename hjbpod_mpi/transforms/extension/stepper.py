"""A plant's steps with the additions: the control before and the parameters are states, and a bound is a cost."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...controller.stages import Extension
from ...plants.stepping import LocalModel, Stepper
from ...problem.problem import Problem
from .walls import Walls

_OVERSHOOT = 0.01  # of its range, by which a control whose changes are chosen may pass its bounds here


class _Parts(NamedTuple):
    """Of rows of states and of the law's outputs. `wanted` is the control before it is clipped."""

    parameters: Array
    rest: Array
    previous: Array
    wanted: Array
    controls: Array
    padded: Array


@dataclass(frozen=True, eq=False)
class Extended(Stepper):
    """For the states of `extension`. `base` steps the `padded` problem, and `stiffness` weighs the penalties.

    With a slew limit the law's output is the change of the control, whose bounds are then walls.
    """

    base: Stepper
    padded: Problem
    of_shift: Array
    extension: Extension
    slew_weight: Array
    walls: Walls
    stiffness: float

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.base.accuracy

    def rough(self) -> "Extended":
        return replace(self, base=self.base.rough())

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """Where the coordinates end, where the parameters begin, and where they end."""
        size = len(self.extension.periods)
        first = size + len(self.extension.previous_units)
        return size, first, first + len(self.extension.steady.lower)

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        controls = self.padded.controls
        more = _OVERSHOOT * self.padded.control_scales
        return controls.lower - more, controls.upper + more

    @cached_property
    def _overshoot_price(self) -> Array:
        """It carries the penalty's slope on, beyond where the control is clipped."""
        return self.stiffness * 2 * _OVERSHOOT / self.padded.control_scales

    def parameters(self, states: Array) -> Array:
        return states[..., self._sizes[1] :] * (self.extension.steady.halves / self.extension.parameter_unit)

    def _parts(self, states: Array, outputs: Array) -> _Parts:
        extension = self.extension
        size, first, _ = self._sizes
        parameters = self.parameters(states)
        rest = extension.steady(parameters)
        previous = rest[:, size:] + (states[:, size:first] / extension.previous_units if extension.remembers else 0)
        wanted = controls = outputs
        if extension.most_change.size:
            wanted = previous + outputs
            controls = np.minimum(np.maximum(wanted, self._limits[0]), self._limits[1])
        padded = states[:, :size] + rest[:, :size]
        if parameters.size:
            moved = rest - extension.steady.usual
            disturbances = parameters[:, len(extension.set_point) :]
            padded = np.hstack([padded, moved[:, :size] @ self.of_shift.T, disturbances, controls - moved[:, size:]])
        return _Parts(parameters, rest, previous, wanted, controls, padded)

    def plain(self, states: Array) -> Array:
        """The plant's coordinates, and the control before if it is a state; for rows."""
        size, first, _ = self._sizes
        extension = self.extension
        points = extension.steady(self.parameters(states))
        points[:, :size] += states[:, :size]
        if extension.remembers:
            points[:, size:] += states[:, size:first] / extension.previous_units
        return points

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        if states.ndim == 1:
            next_states, costs = self.advance(states[:, None], controls[:, None], step)
            return next_states[:, 0], costs[0]
        size, first, _ = self._sizes
        parts = self._parts(states.T, controls.T)
        next_states = states.T.copy()
        reached, costs = self.base.advance(parts.padded.T, parts.controls.T, step)
        next_states[:, :size] = reached[:size].T - parts.rest[:, :size]
        if self.extension.remembers:
            changes = parts.controls - parts.previous
            next_states[:, size:first] = (parts.controls - parts.rest[:, size:]) * self.extension.previous_units
            costs = costs + np.einsum("ij,ij->i", changes @ self.slew_weight, changes) / step
        if self.stiffness and len(self.walls.faces):
            excess = self.walls.excess(np.hstack([reached[:size].T, parts.controls]))
            costs = costs + self.stiffness * self.walls.penalty(excess, 0).sum(axis=1)
            costs = costs + np.abs(parts.wanted - parts.controls) @ self._overshoot_price
        return next_states.T, costs

    def _tangents(self, parts: _Parts) -> tuple[Array, Array, Array, Array]:
        """In (state, output), for each row: of the rest, of the control before, of the control wanted, and of the
        padded state apart from what the control and the coordinates add."""
        extension = self.extension
        size, first, end = self._sizes
        inputs = parts.controls.shape[1]
        of_parameters = (
            np.eye(end - first, end + inputs, first) * (extension.steady.halves / extension.parameter_unit)[:, None]
        )
        rest = (
            extension.steady.slopes(parts.parameters) if end > first else np.empty((1, size + inputs, 0))
        ) @ of_parameters
        previous = rest[:, size:] + (
            np.eye(inputs, end + inputs, size) / extension.previous_units[:, None] if extension.remembers else 0
        )
        wanted = np.eye(inputs, end + inputs, end) + previous * bool(extension.most_change.size)
        disturbances = np.broadcast_to(
            of_parameters[len(extension.set_point) :], (len(rest), extension.disturbances, end + inputs)
        )
        padded = np.concatenate([rest[:, :size], self.of_shift @ rest[:, :size], disturbances, -rest[:, size:]], axis=1)
        return rest, previous, wanted, padded[:, : parts.padded.shape[1]]

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        size, first, end = self._sizes
        parts = self._parts(states.T, controls.T)
        extension = self.extension
        count, inputs = parts.controls.shape
        width = parts.padded.shape[1]
        reached = np.hstack([next_states[:size].T + parts.rest[:, :size], parts.padded[:, size:]])
        moves, slopes = self.base.linearise(parts.padded.T, parts.controls.T, reached.T, step)
        base = np.concatenate(
            [np.broadcast_to(moves[:, :size], (count, size, width + inputs)), slopes[:, None]], axis=1
        )
        rest, previous, wanted, padded = self._tangents(parts)
        applied = wanted * (parts.wanted == parts.controls)[:, :, None]
        by_control = base[:, :, width:] + (base[:, :, width - inputs : width] if end > first else 0)
        whole = by_control @ applied
        whole[:, :, :size] += base[:, :, :size]
        whole[:, :, first:end] += base[:, :, :width] @ padded[:, :, first:end]
        jacobians = np.zeros((count, end, end + inputs))
        slopes = whole[:, size]
        jacobians[:, :size], jacobians[:, first:] = (
            whole[:, :size] - rest[:, :size],
            np.eye(end - first, end + inputs, first),
        )
        if extension.remembers:
            jacobians[:, size:first] = (applied - rest[:, size:]) * extension.previous_units[:, None]
            slopes = (
                slopes
                + (2 / step * ((parts.controls - parts.previous) @ self.slew_weight)[:, None] @ (applied - previous))[
                    :, 0
                ]
            )
        if self.stiffness and len(self.walls.faces):
            excess = self.walls.excess(np.hstack([reached[:, :size], parts.controls]))
            pushes = (self.stiffness * self.walls.penalty(excess, 1) @ self.walls.faces)[:, None]
            overshoot = (np.sign(parts.wanted - parts.controls) * self._overshoot_price)[:, None]
            slopes = (
                slopes
                + (pushes[:, :, :size] @ whole[:, :size] + pushes[:, :, size:] @ applied + overshoot @ wanted)[:, 0]
            )
        return jacobians, slopes

    def curvature(self, step: float) -> tuple[Array, Array]:
        return 2 * self.local_model(step).cost[:-1, :-1], np.zeros((self._sizes[2],) * 2)

    def curvature_along(self, next_states: Array) -> Array | None:
        if not self.stiffness or not len(faces := self.walls.faces):
            return None
        size, first, end = self._sizes
        extension = self.extension
        rows = next_states.T
        bends = self.stiffness * self.walls.penalty(self.walls.excess(self.plain(rows)), 2)
        found = np.zeros((len(rows), end, end))
        near = np.flatnonzero(bends.any(axis=1))
        if near.size:
            normals = np.zeros((len(near), len(faces), end))
            normals[:, :, :first] = faces[:, :first] / np.append(np.ones(size), extension.previous_units)
            if end > first:
                normals[:, :, first:] = (
                    faces
                    @ extension.steady.slopes(self.parameters(rows[near]))
                    * (extension.steady.halves / extension.parameter_unit)
                )
            found[near] = (normals * bends[near, :, None]).transpose(0, 2, 1) @ normals
        return found

    def local_model(self, step: float) -> LocalModel:
        if step not in self._local_models:
            self._local_models[step] = self._local_model(step)
        return self._local_models[step]

    @cached_property
    def _local_models(self) -> dict[float, LocalModel]:
        return {}

    def _local_model(self, step: float) -> LocalModel:
        """The parameters vanish here after a step. About the rest that belongs to them, that changes no law or value,
        and it leaves no mode that cannot be moved."""
        size, first, end = self._sizes
        extension = self.extension
        inputs = len(self.slew_weight)
        parts = self._parts(np.zeros((1, end)), np.zeros((1, inputs)))
        rest, previous, wanted, padded = (np.pad(tangent[0], ((0, 0), (0, 1))) for tangent in self._tangents(parts))
        previous[:, -1] = extension.steady.usual[size:]
        wanted[:, -1] = previous[:, -1] * bool(extension.most_change.size)
        padded[:size, :size] += np.eye(size)
        if end > first:
            padded[-inputs:] += wanted
            padded[-inputs:, -1] -= previous[:, -1]
        into = np.vstack([padded, wanted, np.eye(1, end + inputs + 1, end + inputs)])
        dynamics, cost = self.base.local_model(step)
        held = wanted - rest[size:] - np.outer(previous[:, -1], into[-1])
        moves = [
            dynamics[:size] @ into - rest[:size],
            (held * extension.previous_units[:, None]) if extension.remembers else held[:0],
        ]
        cost = into.T @ cost @ into + (wanted - previous).T @ self.slew_weight @ (wanted - previous) / step
        return LocalModel(np.vstack([*moves, np.zeros((end - first, end + inputs + 1))]), cost)
