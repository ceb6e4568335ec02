"""A plant's steps with the additions: the control before and the parameters are states, and a bound is a cost."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...codegen.graph import Untraceable
from ...codegen.tracing import trace
from ...controller.stages import Extension
from ...plants.native import NativeStep
from ...plants.stepping import FurtherCurvature, LocalModel, PullBack, Stepper, as_columns, chunks_of, pulled_back
from ...plants.wrapping import wrapped_step
from ...problem.problem import Problem
from .penalty import Penalty, Term

_NO_ROOM = 1e-9  # before a constraint; it only keeps a barrier finite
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

    With a slew limit the law's output is the change of the control, whose bounds are then penalised.
    """

    base: Stepper
    padded: Problem
    of_shift: Array
    extension: Extension
    slew_weight: Array
    penalty: Penalty
    stiffness: float

    @property
    def accuracy(self) -> float:  # type: ignore[override]
        return self.base.accuracy

    def __reduce__(self) -> tuple[Any, ...]:
        return Extended, tuple(getattr(self, field.name) for field in fields(self))  # without addresses

    def rough(self) -> "Extended":
        return self._rough

    @cached_property
    def _rough(self) -> "Extended":
        base = self.base.rough()
        return self if base is self.base else replace(self, base=base)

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

    def of_the_base(self, states: Array, outputs: Array, next_states: Array) -> tuple[Array, Array, Array]:
        """Steps, one a row, as the states, controls and next states of the `padded` problem."""
        size = self._sizes[0]
        parts = self._parts(states, outputs)
        reached = np.hstack([next_states[:, :size] + parts.rest[:, :size], parts.padded[:, size:]])
        return parts.padded, parts.controls, reached

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        if states.ndim == 1:
            next_states, costs = self.advance(states[:, None], controls[:, None], step)
            return next_states[:, 0], costs[0]
        parts = self._parts(states.T, controls.T)
        reached, costs = self.base.advance(parts.padded.T, parts.controls.T, step)
        next_states, costs = self._after_the_base(states.T, parts, reached.T, costs, step)
        return next_states.T, costs

    def _after_the_base(
        self, states: Array, parts: _Parts, reached: Array, costs: Array, step: float
    ) -> tuple[Array, Array]:
        """The next states and the costs, from those of the base; for rows."""
        size, first, _ = self._sizes
        next_states = states.copy()
        next_states[:, :size] = reached[:, :size] - parts.rest[:, :size]
        if self.extension.remembers:
            changes = parts.controls - parts.previous
            next_states[:, size:first] = (parts.controls - parts.rest[:, size:]) * self.extension.previous_units
            costs = costs + ((changes @ self.slew_weight) * changes).sum(axis=1) / step
        if self.stiffness:
            for term in self.penalty.terms(parts.padded[:, :size], parts.controls, reached[:, :size]):
                costs = costs + self.stiffness * self.penalty.of(term, 0).sum(axis=1)
            costs = costs + np.abs(parts.wanted - parts.controls) @ self._overshoot_price
        return next_states, costs

    def native(self, step: float) -> NativeStep | None:
        """Only for the step that the controller holds, so that uneven times do not compile one for each."""
        return self._native if abs(step / self.extension.step - 1) < 1e-9 else None

    @cached_property
    def _native(self) -> NativeStep | None:
        """None if the base or a constraint has no machine code, or if the formulas are too long."""
        step = float(self.extension.step)
        inner = self.base.native(step)
        if inner is None:
            return None

        def before(state: Array, output: Array) -> Array:
            parts = self._parts(state[None], output[None])
            return np.append(parts.padded, parts.controls)

        def after(state: Array, output: Array, reached: Array, cost: Array) -> Array:
            parts = self._parts(state[None], output[None])
            return np.append(*self._after_the_base(state[None], parts, reached[None], cost, step))

        sizes = self._sizes[2], len(self.slew_weight)
        try:
            return wrapped_step(inner, trace(before, *sizes), trace(after, *sizes, self.padded.model.size, 1))
        except Untraceable:
            return None

    def _tangents(self, parts: _Parts) -> tuple[Array, Array, Array, Array]:
        """In (state, output), for each row: of the rest, of the control before, of the control wanted, and of the
        padded state apart from what the control and the coordinates add."""
        extension = self.extension
        size, first, end = self._sizes
        inputs = parts.controls.shape[1]
        units = extension.steady.halves / extension.parameter_unit
        of_parameters = np.eye(end - first, end + inputs, first) * units[:, None]
        by_parameters = extension.steady.slopes(parts.parameters) if end > first else np.empty((1, size + inputs, 0))
        rest = by_parameters @ of_parameters
        previous = rest[:, size:]
        if extension.remembers:
            previous = previous + np.eye(inputs, end + inputs, size) / extension.previous_units[:, None]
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
        jacobians[:, :size] = whole[:, :size] - rest[:, :size]
        jacobians[:, first:] = np.eye(end - first, end + inputs, first)
        if extension.remembers:
            jacobians[:, size:first] = (applied - rest[:, size:]) * extension.previous_units[:, None]
            by_change = 2 / step * ((parts.controls - parts.previous) @ self.slew_weight)
            slopes = slopes + (by_change[:, None] @ (applied - previous))[:, 0]
        if self.stiffness:
            overshoot = (np.sign(parts.wanted - parts.controls) * self._overshoot_price)[:, None]
            slopes = slopes + (overshoot @ wanted)[:, 0]
            at_start = np.broadcast_to(np.eye(size, end + inputs) + rest[:, :size], whole[:, :size].shape)
            for term in self.penalty.terms(parts.padded[:, :size], parts.controls, reached[:, :size]):
                weights = self.stiffness * self.penalty.of(term, 1)
                near = np.flatnonzero(weights.any(axis=1))
                if near.size:
                    gradients = weights[near, None] @ self.penalty.normals(term, parts.controls, near)
                    of_points = whole[near, :size] if term.is_at_the_end else at_start[near]
                    slopes[near] += (gradients[..., :size] @ of_points + gradients[..., size:] @ applied[near])[:, 0]
        return jacobians, slopes

    def pull_backs(self, states: Array, controls: Array, step: float) -> Iterator[PullBack]:
        """Many steps are linearised at once, since the additions take as long for a few columns as for thousands."""
        for part in reversed(chunks_of(states, controls, 0, len(controls))):
            starts, held, ends = as_columns(states, controls, part)
            derivatives = self.linearise(starts, held, ends, step)
            by_step = (np.split(array, part.stop - part.start)[::-1] for array in derivatives)
            yield from (partial(pulled_back, dynamics, slopes) for dynamics, slopes in zip(*by_step, strict=True))

    def curvature(self, step: float) -> tuple[Array, Array]:
        return 2 * self.local_model(step).cost[:-1, :-1], np.zeros((self._sizes[2],) * 2)

    def _plain_tangents(self, states: Array) -> Array:
        """The derivative of `plain`, for each row."""
        size, first, end = self._sizes
        extension = self.extension
        tangents = np.zeros((len(states), len(extension.steady.usual), end))
        tangents[:, :first, :first] = np.diag(1 / np.append(np.ones(size), extension.previous_units))
        if end > first:
            units = extension.steady.halves / extension.parameter_unit
            tangents[:, :, first:] = extension.steady.slopes(self.parameters(states)) * units
        return tangents

    def _step_tangents(self, states: Array, outputs: Array, next_states: Array, is_at_the_end: bool) -> Array:
        """For each column, the derivative in (state, output) of the plant's state at one end and of its control."""
        size = self._sizes[0]
        rest, _, wanted, _ = self._tangents(self._parts(states.T, outputs.T))
        of_states = np.eye(size, wanted.shape[2])
        if is_at_the_end:
            unpenalised = replace(self, stiffness=0.0)
            of_states = unpenalised.linearise(states, outputs, next_states, float(self.extension.step))[0][:, :size]
        of_states = of_states + rest[:, :size]
        return np.concatenate([of_states, np.broadcast_to(wanted, (len(of_states), *wanted.shape[1:]))], axis=1)

    def curvature_along(self, states: Array, controls: Array, next_states: Array) -> FurtherCurvature:
        """Gauss and Newton's for the penalty."""
        return self._across_constraints(
            states, controls, next_states, lambda term: self.stiffness * self.penalty.of(term, 2)
        )

    def barriers_along(self, states: Array, controls: Array, next_states: Array, weights: Array) -> FurtherCurvature:
        """Together with the penalty's own, it is at most that of a constraint which is broken."""

        def bends_of(term: Term) -> Array:
            room = np.maximum(-term.excess, _NO_ROOM)
            return np.minimum(weights[:, None] / room**2, self.stiffness * (2 - self.penalty.of(term, 2)))

        return self._across_constraints(states, controls, next_states, bends_of)

    def _across_constraints(
        self, states: Array, controls: Array, next_states: Array, bends_of: Callable[[Term], Array]
    ) -> FurtherCurvature:
        """The curvature of functions of the constraints' excesses, whose second derivatives `bends_of` gives."""
        if not self.stiffness:
            return FurtherCurvature()
        size, _, end = self._sizes
        count = states.shape[1]
        width = end + len(controls)
        points, applied, reached = self.of_the_base(states.T, controls.T, next_states.T)
        at_start = None
        at_end = np.zeros((count, end, end))
        for term in self.penalty.terms(points[:, :size], applied, reached[:, :size]):
            bends = bends_of(term)
            near = np.flatnonzero(bends.any(axis=1))
            if not near.size:
                continue
            normals = self.penalty.normals(term, applied, near)
            if self.penalty.depends_on_control(term):
                steps = states[:, near], controls[:, near], next_states[:, near]
                normals = normals @ self._step_tangents(*steps, term.is_at_the_end)
                found = at_start = np.zeros((count, width, width)) if at_start is None else at_start
            else:
                normals = normals @ self._plain_tangents(next_states.T[near])
                found = at_end
            found[near] += (normals * bends[near, :, None]).transpose(0, 2, 1) @ normals
        return FurtherCurvature(at_start, at_end)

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
        remembered = held * extension.previous_units[:, None] if extension.remembers else held[:0]
        moves = [dynamics[:size] @ into - rest[:size], remembered]
        cost = into.T @ cost @ into + (wanted - previous).T @ self.slew_weight @ (wanted - previous) / step
        return LocalModel(np.vstack([*moves, np.zeros((end - first, end + inputs + 1))]), cost)
