"""Accurate steps of a dense surrogate that is too large for adaptive ones, for many runs in each matrix product.

A surrogate is checked against its plant, so its substeps need no error control. Their number is found once, on its
snapshots. Each is one of Cox and Matthews's exponential Runge-Kutta method of order 4. With pointwise terms and a
quadratic cost, `fixed_kernel.py` takes the same steps in machine code.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..linalg.phi import DensePhi
from ..linalg.tiles import multiply
from ..problem.arrays import without_rounding
from ..problem.expansion import linearised_rate
from ..problem.model import Model
from ..problem.problem import Problem
from .dense import fixed_step
from .exact import Exact
from .native import NativeStep
from .stepping import LocalModel, Stepper
from .tiled_terms import tiled

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # of substeps that are tried, from few to many
_NEGLIGIBLE = 1e-18  # smaller relative entries of a flow are set to zero
_SHARING = 4  # the most substeps in one group
_MOST_ITERATIONS = 15  # derivatives are of a lower order than the steps
_OPTIMISERS_WORK = 2e11  # multiply-adds for a run
_TOLERANCE = 5e-4  # the relative error of a step
_MOST_STATES = 0.9  # share of the sampled states that must meet it
_SAMPLES = 64  # states on which the counts are tried


def _remainder(problem: Problem, linear: Array) -> Model:
    """The model, less `linear` times the offset from the target."""
    assert isinstance(problem.model, Model)
    model = problem.model
    left = problem.model.operator - linear
    source = linear @ problem.target + (0 if model.source is None else model.source)
    rest = Model(left if left.any() else sparse.csr_array(left), model.input, source=source)
    rest.terms = [tiled(term, model.size) for term in model.terms]
    rest.couplings = model.couplings
    return rest


def _entries(term: Any) -> int:
    return sum(part.size for part in vars(term).values() if isinstance(part, np.ndarray))


def _in_single_precision(part: Any) -> Any:
    """A copy of a model or a term."""
    single = copy.copy(part)
    for name, value in vars(part).items():
        if getattr(value, "dtype", None) == np.float64:
            setattr(single, name, value.astype(np.float32))
    return single


class FixedSubsteps(Stepper):
    """For a model without a mass matrix. `samples` has states that it will meet, one a column.

    If it `is_whole`, it may be too costly to optimise on, and its users must heed `most_iterations`.
    """

    accuracy = 1e-4

    def __init__(self, problem: Problem, samples: Array, is_whole: bool = False) -> None:
        self._problem = problem
        self._target = problem.target[:, None]
        self._at_target = Exact(problem)
        self._linear = np.nan_to_num(linearised_rate(problem)[:, : problem.model.size], posinf=0, neginf=0)
        self._rest = _remainder(problem, self._linear)
        self._kept: dict[float, tuple[Array, ...]] = {}
        count = self._fewest_substeps(samples[:, :: 1 + samples.shape[1] // _SAMPLES])
        size = problem.model.size
        in_terms = sum(map(_entries, self._rest.terms))
        self._longest = problem.typical_step / count
        self.work = count * (9 * size**2 + 4 * in_terms)
        halfway, half, whole, _, weights = self._flows(without_rounding(self._longest))
        flows = np.hstack([halfway, half, whole, weights])
        self._native = fixed_step(problem, self._linear, flows, problem.typical_step, count)
        iteration = (len(problem.times) - 1) * (4 * count + 6) * size**3
        self.most_iterations = (
            min(_MOST_ITERATIONS, int(_OPTIMISERS_WORK / iteration)) if is_whole else _MOST_ITERATIONS
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_native": None}  # without addresses

    def native(self, step: float) -> NativeStep | None:
        if abs(step / self._problem.typical_step - 1) > 1e-9:
            return None
        return self._native

    @cached_property
    def _rough(self) -> "FixedSubsteps":
        rough = copy.copy(self)
        rough._rest = _in_single_precision(self._rest)
        rough._target = self._target.astype(np.float32)
        rough._kept = {}
        rough._native = self._native
        rough._rest.terms = [_in_single_precision(term) for term in self._rest.terms]
        return rough

    def rough(self) -> "FixedSubsteps":
        """In single precision, which is twice as fast."""
        return self if self._target.dtype == np.float32 else self._rough

    def _fewest_substeps(self, states: Array) -> int:
        problem = self._problem
        step = self._problem.typical_step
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
        phi = DensePhi(self._linear, None)
        identity = np.eye(len(self._linear))
        half = phi.matrices(length / 2)[0]
        first, second, third = phi.matrices(length)
        weights = np.hstack([first - 3 * second + 4 * third, 2 * second - 4 * third, 4 * third - second])
        flows = identity + half @ self._linear, half, identity + first @ self._linear, first, weights
        # Products with numbers next to the least that a float holds take a hundred times as long.
        return tuple(np.where(abs(f) > _NEGLIGIBLE * abs(f).max(), f, 0).astype(self._target.dtype) for f in flows)

    def _count(self, step: float) -> int:
        return int(np.ceil(step / self._longest - 1e-6))

    def _substep(self, offsets: Array, controls: Array, length: float) -> tuple[list[Array], Array]:
        """The four stages' points and the end, as offsets from the target."""
        halfway, half, whole, _, weights = self._flows(without_rounding(length))

        def forcing(points: Array) -> Array:
            return self._rest.rate(points + self._target, controls)

        drifted = halfway @ offsets
        first = forcing(offsets)
        early = drifted + half @ first
        second = forcing(early)
        late = drifted + half @ second
        third = forcing(late)
        last = halfway @ early + half @ (2 * third - first)
        fourth = forcing(last)
        return [offsets, early, late, last], whole @ offsets + weights @ np.vstack([first, second + third, fourth])

    def _halfway(self, offsets: Array, controls: Array, ends: Array, length: float) -> Array:
        """Between two offsets. The error of an exponential Euler step grows with the square of its length."""
        halfway, half, whole, first, _ = self._flows(without_rounding(length))
        forcing = self._rest.rate(offsets + self._target, controls)
        error_at_the_end: Array = ends - whole @ offsets - first @ forcing
        return halfway @ offsets + half @ forcing + error_at_the_end / 4

    def _back_through(
        self, points: list[Array], controls: Array, length: float, at_middle: Array, at_end: Array
    ) -> tuple[Array, Array]:
        """From gradients in a substep's middle and end to those in its start and control."""
        halfway, half, whole, _, weights = (flow.T for flow in self._flows(without_rounding(length)))
        by_control = np.zeros_like(controls)

        def through(stage: int, cotangent: Array) -> Array:
            by_point, by_input = self._rest.vjp(cotangent, points[stage] + self._target, controls)
            by_control[:] += by_input
            return by_point

        first, inner, fourth = np.vsplit(weights @ at_end, 3)
        last = through(3, fourth)
        pushed = half @ last
        late = through(2, inner + 2 * pushed) + at_middle / 2
        early = through(1, inner + half @ late) + at_middle / 2 + halfway @ last
        return through(0, first - pushed + half @ early) + halfway @ (early + late) + whole @ at_end, by_control

    def _simpson(self, number: int, length: float) -> Array:
        return length / 6 * np.array([1, 4, 1]) * np.exp(-self._problem.discount * length * (number + np.arange(3) / 2))

    def _path(
        self, states: Array, controls: Array, step: float, count: int, ends: Array | None = None
    ) -> tuple[list[list[Array]], list[Array], Array]:
        """Each substep's stages; and the states that the cost is taken at, with their weights.

        If the `ends` of the step are known, the last substep takes one rate in place of four, and has no stages.
        """
        controls = controls.astype(self._target.dtype)
        weights = np.zeros(2 * count + 1)
        stages = []
        nodes = [(states - self._problem.target[:, None]).astype(controls.dtype)]
        for number in range(count):
            if ends is not None and number == count - 1:
                end = (ends - self._problem.target[:, None]).astype(controls.dtype)
                nodes += self._halfway(nodes[-1], controls, end, step / count), end
            else:
                points, end = self._substep(nodes[-1], controls, step / count)
                stages.append(points)
                nodes += (points[1] + points[2]) / 2, end
            weights[2 * number : 2 * number + 3] += self._simpson(number, step / count)
        return stages, [node + self._problem.target[:, None] for node in nodes], weights

    def _advance(self, states: Array, controls: Array, step: float, count: int) -> tuple[Array, Array]:
        _, nodes, weights = self._path(states, controls, step, count)
        running = self._problem.cost.evaluate(np.hstack(nodes), np.tile(controls, len(nodes)))
        return nodes[-1], weights @ running.reshape(len(nodes), -1)

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        if native := self.native(step):
            return native(states, controls)
        columns = states.reshape(len(states), -1), controls.reshape(len(controls), -1)
        next_states, costs = self._advance(*columns, step, self._count(step))
        return next_states.reshape(states.shape), costs.reshape(states.shape[1:])

    def _tangents(self, states: Array, controls: Array, length: float) -> tuple[Array, Array]:
        """Of the middle and the end of a substep in (state, control), with the Jacobian frozen at `states`."""
        halfway, half, whole, first, _ = self._flows(without_rounding(length))
        size = len(states)
        slopes = self._rest.column_jacobians(states.astype(half.dtype), controls.astype(half.dtype))
        bend, forces = (slope.astype(half.dtype, copy=False) for slope in slopes)
        middle = multiply(half, np.concatenate([bend, forces], axis=2))
        middle[:, :, :size] += halfway
        forcing = multiply(bend, middle)
        forcing[:, :, size:] += forces
        end = multiply(first, forcing)
        end[:, :, :size] += whole
        return middle, end

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        """By the exponential midpoint rule, in single precision. A few substeps in a row share one Jacobian."""
        rough = self.rough()
        if rough is not self:
            return rough.linearise(states, controls, next_states, step)
        size = len(states)
        count = self._count(step)
        shared = max(some for some in range(1, _SHARING + 1) if count % some == 0)
        _, nodes, weights = self._path(states, controls, step, count, next_states)
        in_states, in_controls = (
            (slope.reshape(len(slope), len(nodes), -1) * weights[:, None]).transpose(1, 2, 0).astype(np.float32)
            for slope in self._problem.cost.gradients(np.hstack(nodes), np.tile(controls, len(nodes)))
        )
        costates = in_states[-1]
        by_control = in_controls.sum(axis=0)
        tangents = None
        for number in reversed(range(count)):
            if number % shared == shared - 1:
                middle, end = self._tangents(nodes[2 * number + 2 - shared], controls, step / count)
            slopes = (in_states[2 * number + 1, :, None] @ middle + costates[:, None] @ end)[:, 0]
            costates = slopes[:, :size] + in_states[2 * number]
            by_control = by_control + slopes[:, size:]
            if tangents is None:
                tangents = end
            else:
                later = tangents
                tangents = multiply(tangents[:, :, :size], end)
                tangents[:, :, size:] += later[:, :, size:]
        assert tangents is not None
        return tangents.astype(float), np.hstack([costates, by_control], dtype=float)

    def adjoints(
        self, costates: Array, weights: Array, states: Array, controls: Array, next_states: Array, step: float
    ) -> tuple[Array, Array]:
        count = self._count(step)
        kind = self._target.dtype
        stages, nodes, shares = self._path(states, controls, step, count)
        in_states, in_controls = (
            np.hsplit((np.outer(shares, weights).ravel() * slope).astype(kind), len(nodes))
            for slope in self._problem.cost.gradients(np.hstack(nodes), np.tile(controls, len(nodes)))
        )
        costates = costates.astype(kind)
        by_control = np.sum(in_controls, axis=0)
        for number in reversed(range(count)):
            at_nodes = in_states[2 * number + 1], costates + in_states[2 * number + 2]
            costates, through = self._back_through(stages[number], controls.astype(kind), step / count, *at_nodes)
            by_control += through
        return costates + in_states[0], by_control

    def curvature(self, step: float) -> tuple[Array, Array]:
        return self._at_target.curvature(step)

    def local_model(self, step: float) -> LocalModel:
        return self._at_target.local_model(step)
