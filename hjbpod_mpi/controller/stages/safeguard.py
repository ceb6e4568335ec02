"""The stage that changes a control as little as it can, so that the constraints hold."""

from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, Self

import numpy as np

from ..._types import Array
from ...codegen.tape import Tape
from ..law import Limits
from ..prediction import Prediction, prediction_from
from .stage import Feedback, Signals, Stage

# The C of this stage reads these too.
NEWTON_STEPS = 5  # of a correction. It is exact after one for a linear plant, unless another constraint takes over.
PROJECTIONS = 8  # onto linearised constraints, in each of them; enough for the corners of a few inputs
INCREMENT = 1e-3  # of an input's range, for differences; large enough for single precision
HASTE = 2.0  # times its present rate: a constraint that even this would not reach needs no look ahead


def _peaks(earlier: Array, middle: Array, later: Array) -> Array:
    """The vertices of the parabolas through values at equal intervals, where those are peaks between them."""
    rise = later - earlier
    bend = 2 * middle - earlier - later
    return np.where(np.abs(rise) < 2 * bend, middle + rise * rise / (8 * bend), -np.inf)


@dataclass(frozen=True, eq=False)
class Safeguard(Stage):
    """Predicts the step on a small model, and then `lookahead` further steps under each of the `backups`.

    A control is safe if every constraint is kept along its step, and afterwards by some backup. Each constraint may
    have its own, so a control is changed only where hardly any later one could make up for it. docs/formats.md says
    what each array means. The private methods take rows.
    """

    prefix = "safeguard_"

    model: Prediction
    function: Tape | None
    projector: Array
    centre: Array
    faces: Array
    offsets: Array
    function_scales: Array
    on_control: Array
    margins: Array
    is_continuous: Array
    substeps: Array
    lookahead: Array
    backups: Array
    lower: Array
    upper: Array
    choices: Array
    units: Array
    most_change: Array
    disturbances: Array
    step: Array
    horizon: Array

    def excess(self, points: Array, controls: Array) -> Array:
        """Of each constraint, for rows of the model's states. It is infinite where it is not defined."""
        coordinates = points[:, : len(self.projector)]
        excess = coordinates @ self.faces.T + self.offsets
        if self.function is not None:
            values = self.function(np.hstack([coordinates, controls]).T).T
            excess = np.hstack([excess, values / self.function_scales])
        return np.where(np.isnan(excess), np.inf, excess)

    def along_a_step(self, points: Array, controls: Array) -> tuple[Array, Array, Array]:
        """The next states, the excesses there, and the largest on the way."""
        excesses = [self.excess(points, controls)] if self.substeps > 1 else []
        for _ in range(int(self.substeps)):
            points = self.model.advance(points, controls)
            excesses.append(self.excess(points, controls))
        between = map(_peaks, excesses, excesses[1:], excesses[2:])
        return points, excesses[-1], reduce(np.maximum, [*excesses[-int(self.substeps) :], *between])

    def _under_the_backups(self, points: Array, controls: Array, steps_left: Array) -> Array:
        """For each constraint, the least over the backups of its largest excess in the next steps.

        A backup is followed only until it has turned the excess round. Held for longer, any one control would fail on
        a plant that swings back, and the state could not come near the constraint at all.
        """
        count = len(points)
        goals = np.repeat(self.backups, count, axis=0)
        points, controls, steps_left = (
            np.tile(array, (len(self.backups), 1)) for array in (points, controls, steps_left[:, None])
        )
        largest = np.full((len(points), len(self.margins)), -np.inf)
        before = largest
        has_turned = np.zeros(largest.shape, bool)
        for step in range(int(min(self.lookahead, steps_left.max()))):
            earlier = controls
            if self.most_change.size:
                controls = np.minimum(np.maximum(goals, controls - self.most_change), controls + self.most_change)
            else:
                controls = goals
            points, last, excess = self.along_a_step(points, controls)
            largest = np.where((step < steps_left) & ~has_turned, np.maximum(largest, excess), largest)
            has_turned |= (last < before) & np.all(controls == earlier, axis=1, keepdims=True)
            before = last
        return largest.reshape(len(self.backups), count, -1).min(axis=0)

    def _shortfalls(self, points: Array, controls: Array, steps_left: Array) -> Array:
        """By how much each control misses the margin of each constraint; at most 0 if it is safe."""
        first = self.excess(points, controls)
        next_points, last, largest = self.along_a_step(points, controls)
        if self.function is not None:
            largest = np.where(self.on_control, np.maximum(first, largest) if self.is_continuous else first, largest)
        if self.lookahead:
            extrapolated = last + HASTE * self.lookahead * np.maximum(last - first, 0)
            near = np.flatnonzero(np.any((extrapolated + self.margins > 0) & ~self.on_control, axis=1))
            if near.size:
                ahead = self._under_the_backups(next_points[near], controls[near], steps_left[near])
                # Where every backup blows up, they say nothing.
                largest[near] = np.maximum(largest[near], np.where(self.on_control | (ahead == np.inf), -np.inf, ahead))
        return largest + self.margins

    def _worst(self, shortfalls: Array) -> Array:
        """At most 0 for a control that keeps half of every margin. That is enough after a correction."""
        return (shortfalls - self.margins / 2).max(axis=-1)

    def _with_slopes(self, points: Array, controls: Array, steps_left: Array) -> tuple[Array, Array]:
        """The shortfalls, and their slopes in each input, per unit. A difference leads away from the upper bound."""
        count, inputs = controls.shape
        increments = np.where(controls + INCREMENT * self.units > self.upper, -INCREMENT, INCREMENT)
        tried = controls[:, None] + np.eye(inputs + 1, inputs) * increments[:, None] * self.units
        tries = inputs + 1
        found = self._shortfalls(points.repeat(tries, 0), tried.reshape(-1, inputs), steps_left.repeat(tries))
        found = found.reshape(count, tries, -1)
        shortfalls = found[:, -1]
        slopes = (found[:, :-1] - shortfalls[:, None]) / increments[:, :, None]
        return shortfalls, np.where(np.isfinite(slopes), slopes, 0).swapaxes(1, 2)

    def _projected(self, controls: Array, shortfalls: Array, slopes: Array, lower: Array, upper: Array) -> Array:
        """Again and again onto the worst of the linearised constraints, by the inputs that are not at a bound."""
        rows = np.arange(len(controls))
        moved = controls
        for _ in range(PROJECTIONS):
            expected = shortfalls + (slopes @ ((moved - controls) / self.units)[:, :, None])[:, :, 0]
            is_free = np.where(slopes > 0, moved[:, None] > lower[:, None], moved[:, None] < upper[:, None])
            free_slopes = slopes * is_free
            squares = (free_slopes**2).sum(axis=2)
            expected = np.where((squares > 0) & (expected > self.margins / 4), expected, 0)
            worst = expected.argmax(axis=1)
            if not expected.any():
                break
            lengths = expected[rows, worst] / np.where(squares > 0, squares, 1)[rows, worst]
            moved = np.clip(moved - lengths[:, None] * free_slopes[rows, worst] * self.units, lower, upper)
        return moved

    def newton_step(self, points: Array, controls: Array, steps_left: Array, lower: Array, upper: Array) -> Array:
        """From rows of controls towards safe ones between `lower` and `upper`."""
        return self._projected(controls, *self._with_slopes(points, controls, steps_left), lower, upper)

    def _corrected(
        self, points: Array, controls: Array, steps_left: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """Newton's method from unsafe controls. Gives the best that it met, and their shortfalls."""
        if self.most_change.size and self.lookahead:
            # It first aims at a control that could be held. One that is only just safe must be followed by a backup at
            # the full rate, which takes many steps to undo.
            holding = replace(self, most_change=0 * self.most_change)
            controls = holding.newton_step(points, controls, steps_left, lower, upper)
        shortfalls, slopes = self._with_slopes(points, controls, steps_left)
        best = controls.copy()
        least = shortfalls.copy()
        rows = np.arange(len(controls))
        for _ in range(NEWTON_STEPS):
            moved = self._projected(controls, shortfalls, slopes, lower[rows], upper[rows])
            has_moved = np.any(moved != controls, axis=1)
            rows = rows[has_moved]
            controls = moved[has_moved]
            if not rows.size:
                break
            shortfalls, slopes = self._with_slopes(points[rows], controls, steps_left[rows])
            # By their sum, so that one constraint which no control keeps does not excuse the others.
            is_better = shortfalls.clip(0).sum(axis=1) < least[rows].clip(0).sum(axis=1)
            best[rows[is_better]] = controls[is_better]
            least[rows[is_better]] = shortfalls[is_better]
            is_unsafe = self._worst(shortfalls) > 0
            rows, controls, shortfalls, slopes = (array[is_unsafe] for array in (rows, controls, shortfalls, slopes))
            if not rows.size:
                break
        return best, least

    def _chosen(self, points: Array, controls: Array, steps_left: Array) -> tuple[Array, Array]:
        """From a list: the nearest safe member, or else the one that falls short the least. And its shortfalls."""
        count = len(self.choices)
        members = np.tile(self.choices, (len(points), 1))
        shortfalls = self._shortfalls(points.repeat(count, 0), members, steps_left.repeat(count))
        shortfalls = shortfalls.reshape(len(points), count, -1)
        distances = (((controls[:, None] - self.choices) / self.units) ** 2).sum(axis=2)
        best = np.lexsort((distances, shortfalls.clip(0).sum(axis=2)), axis=1)[:, 0]
        return self.choices[best], shortfalls[np.arange(len(points)), best]

    def safe(self, points: Array, wanted: Array, previous: Array, time: Any) -> tuple[Array, Array]:
        """For rows of the model's states: the controls that are to be applied, and their shortfalls."""
        controls = np.array(Limits(self.lower, self.upper, self.choices).nearest(wanted))
        steps_left = np.full(len(points), np.inf)
        if self.horizon < np.inf:
            steps_left[:] = np.rint((self.horizon - np.ravel(time)) / self.step) - 1
        with np.errstate(all="ignore"):
            shortfalls = self._shortfalls(points, controls, steps_left)
            unsafe = np.flatnonzero(shortfalls.max(axis=1) > 0)
            arguments = points[unsafe], controls[unsafe], steps_left[unsafe]
            if unsafe.size and self.choices.size:
                controls[unsafe], shortfalls[unsafe] = self._chosen(*arguments)
            elif unsafe.size:
                before = np.broadcast_to(previous, controls.shape)[unsafe]
                reach = self.most_change if self.most_change.size else np.inf
                lower, upper = (np.clip(before + change, self.lower, self.upper) for change in (-reach, reach))
                controls[unsafe], shortfalls[unsafe] = self._corrected(*arguments, lower, upper)
        return controls, shortfalls

    def _safe(self, inner: Feedback, states: Array, signals: Signals) -> tuple[Array, Array, Array]:
        """For each state, as rows: the model's state, the control to apply, and its shortfalls."""
        wanted = np.atleast_2d(inner.control(states, signals))
        size = len(self.projector)
        points = np.zeros((len(wanted), size + int(self.disturbances)))
        points[:, :size] = (states - self.centre) @ self.projector.T
        if signals.estimates is not None:
            points[:, size:] = signals.estimates[..., size : points.shape[1]]
        return points, *self.safe(points, wanted, signals.previous, signals.time)

    def control(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        controls = self._safe(inner, states, signals)[1]
        return controls[0] if states.ndim == 1 and len(controls) == 1 else controls

    def covers(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        """Only states that keep the constraints, and have a control that goes on keeping them."""
        covered = inner.covers(states, signals)
        if not covered.any():
            return covered
        points, controls, shortfalls = self._safe(inner, states, signals)
        largest = np.maximum(self._worst(shortfalls), self.excess(points, controls).max(axis=1))
        return covered & (largest <= 1e-9).reshape(covered.shape)

    def arrays(self) -> dict[str, Array]:
        own = {self.prefix + field.name: getattr(self, field.name) for field in fields(self)[2:]}
        function = {} if self.function is None else self.function.arrays(self.prefix + "function_")
        return own | function | self.model.arrays(self.prefix + "model_")

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        has_function = cls.prefix + "function_code" in arrays
        function = Tape.from_arrays(arrays, cls.prefix + "function_") if has_function else None
        model = prediction_from(arrays, cls.prefix + "model_")
        return cls(model, function, *(arrays[cls.prefix + field.name] for field in fields(cls)[2:]))
