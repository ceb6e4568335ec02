"""Accurate steps of a dense surrogate that is too large for compiled ones, for many runs in each matrix product.

A surrogate is checked against its plant, so its substeps need no error control. Their number is found once, on its
snapshots. Each is one of Cox and Matthews's exponential Runge-Kutta method of order 4.
"""

import numpy as np

from .._types import Array
from ..linalg.phi import DensePhi
from ..problem.arrays import without_rounding
from ..problem.problem import Problem
from .exact import Exact
from .stepping import LocalModel, Stepper

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
_TOLERANCE, _MOST_STATES, _SAMPLES = 5e-4, 0.9, 64  # the relative error of a step, from that share of the samples


class FixedSubsteps(Stepper):
    """For a model without a mass matrix. `samples` has states that it will meet, one a column."""

    accuracy, most_iterations = 1e-4, 15  # derivatives are of a lower order than the steps

    def __init__(self, problem: Problem, samples: Array) -> None:
        self._problem, self._target, self._at_target = problem, problem.target[:, None], Exact(problem)
        self._linear = np.nan_to_num(problem.linearised_rate()[:, : problem.model.size], posinf=0, neginf=0)
        self._kept: dict[float, tuple[Array, ...]] = {}
        self._longest = problem.typical_step / self._fewest_substeps(samples[:, :: 1 + samples.shape[1] // _SAMPLES])

    def _fewest_substeps(self, states: Array) -> int:
        problem, step = self._problem, self._problem.typical_step
        controls = np.random.default_rng(0).uniform(*problem.working_box, (states.shape[1], problem.model.inputs)).T
        with np.errstate(all="ignore"):
            for count in _COUNTS:
                coarse, fine = (self._advance(states, controls, step, n)[0] for n in (count, 2 * count))
                errors = np.linalg.norm(coarse - fine, axis=0) / np.linalg.norm(fine - self._target, axis=0)
                if np.mean(errors <= _TOLERANCE) >= _MOST_STATES:
                    break
        return count

    def _flows(self, length: float) -> tuple[Array, ...]:
        if length not in self._kept:
            self._kept = dict(list(self._kept.items())[-3:]) | {length: self._flows_over(length)}
        return self._kept[length]

    def _flows_over(self, length: float) -> tuple[Array, ...]:
        """For half a substep and for a whole one: the exponential and `h phi_1`. Then the weights of the stages."""
        phi, identity = DensePhi(self._linear, None), np.eye(len(self._linear))
        half, (first, second, third) = phi.matrices(length / 2)[0], phi.matrices(length)
        weights = np.hstack([first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second])
        return identity + half @ self._linear, half, identity + first @ self._linear, first, weights

    def _count(self, step: float) -> int:
        return int(np.ceil(step / self._longest - 1e-6))

    def _substep(self, offsets: Array, controls: Array, length: float) -> tuple[Array, Array]:
        """The middle and the end, as offsets from the target."""
        halfway, half, whole, _, weights = self._flows(without_rounding(length))

        def forcing(points: Array) -> Array:
            return self._problem.model.rate(points + self._target, controls) - self._linear @ points

        drifted, first = halfway @ offsets, forcing(offsets)
        second = forcing(early := drifted + half @ first)
        third = forcing(late := drifted + half @ second)
        fourth = forcing(halfway @ early + half @ (2 * third - first))
        return (early + late) / 2, whole @ offsets + weights @ np.vstack([first, second + third, fourth])

    def _simpson(self, number: int, length: float) -> Array:
        return length / 6 * np.array([1, 4, 1]) * np.exp(-self._problem.discount * length * (number + np.arange(3) / 2))

    def _advance(self, states: Array, controls: Array, step: float, count: int) -> tuple[Array, Array]:
        points, weights = [states - self._target], np.zeros(2 * count + 1)
        for number in range(count):
            points += self._substep(points[-1], controls, step / count)
            weights[2 * number : 2 * number + 3] += self._simpson(number, step / count)
        running = self._problem.cost.evaluate(np.hstack(points) + self._target, np.tile(controls, len(points)))
        return points[-1] + self._target, weights @ running.reshape(len(points), -1)

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        columns = states.reshape(len(states), -1), controls.reshape(len(controls), -1)
        next_states, costs = self._advance(*columns, step, self._count(step))
        return next_states.reshape(states.shape), costs.reshape(states.shape[1:])

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        """By the exponential midpoint rule on the same substeps, in single precision."""
        (size, columns), problem, count = states.shape, self._problem, self._count(step)
        halfway, half, whole, first = (f.astype(np.float32) for f in self._flows(without_rounding(step / count))[:4])
        offsets, slopes = states - self._target, np.zeros((columns, size + len(controls)))
        tangents = np.eye(size, size + len(controls), dtype=np.float32)
        for number in range(count):
            middle, end = self._substep(offsets, controls, step / count)
            by_state, by_control = problem.model.column_jacobians(middle + self._target, controls)
            bend, pushes = (by_state - self._linear).astype(np.float32), by_control.astype(np.float32)
            at_nodes = [tangents]
            for flow, phi in ((halfway, half), (whole, first)):
                forcing = bend @ at_nodes[-1]
                forcing[:, :, size:] += pushes
                at_nodes.append(flow @ tangents + phi @ forcing)
            for weight, node, moved in zip(
                self._simpson(number, step / count), (offsets, middle, end), at_nodes, strict=True
            ):
                in_state, in_control = problem.cost.gradients(node + self._target, controls)
                slopes += weight * (in_state.T[:, None].astype(np.float32) @ moved)[:, 0]
                slopes[:, size:] += weight * in_control.T
            offsets, tangents = end, at_nodes[-1]
        return np.broadcast_to(tangents, (columns, size, slopes.shape[1])).astype(float), slopes

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        (dynamics,), (slope,) = self.linearise(state[:, None], control[:, None], next_state[:, None], step)
        gradient = costate @ dynamics + weight * slope
        return gradient[: len(state)], gradient[len(state) :]

    def curvature(self, step: float) -> tuple[Array, Array]:
        return self._at_target.curvature(step)

    def local_model(self, step: float) -> LocalModel:
        return self._at_target.local_model(step)
