"""The one protocol for a plant: states and controls -> the next states, and what the step costs.

Matrices, functions, reduced models and a user's own step are ways to make a `Stepper`. The optimiser, the Riccati law,
the grid, the fit, the observer and the verdict use one, and never ask which. The control is held over a step.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..codegen.tape import Tape
from ..problem.arrays import dense, without_rounding
from ..problem.model import AnyModel
from ..runtime.rows import blocks

if TYPE_CHECKING:
    from .native import NativeStep


ENTRIES_A_CHUNK = 200_000  # of the Jacobians, which then stay in cache

# From the costates after a step of some runs, as columns, to the gradients in its states and controls
PullBack = Callable[[Array], tuple[Array, Array]]


class LocalModel(NamedTuple):
    """A step linearised at the target. With `z = (y - target, u, 1)`, it ends at `target + dynamics @ z` and costs
    `z @ cost @ z`."""

    dynamics: Array
    cost: Array


class FurtherCurvature(NamedTuple):
    """A matrix for each step: in (state, control), and in the next state. None stands for zeros."""

    at_start: Array | None = None
    at_end: Array | None = None

    def plus(self, other: "FurtherCurvature") -> "FurtherCurvature":
        """The sum of the two."""
        pairs = zip(self, other, strict=True)
        return FurtherCurvature(*(a if b is None else b if a is None else a + b for a, b in pairs))


class Stepper(Protocol):
    """A step's cost is discounted from its own start. `accuracy` is the relative noise in a run's cost."""

    accuracy: float
    most_iterations: int = 1000  # of an optimiser; fewer where rough derivatives make late ones useless
    work: float = 0.0  # multiply-adds of a usual step of one run, if they far outweigh NumPy's overhead

    # Every plant:

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        """The next states and the costs, for one state or for columns. A step that fails gives NaN or infinity."""

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        """The gradient of `costate @ next_state + weight * cost` in state and control."""
        columns = state[:, None], control[:, None], next_state[:, None]
        by_state, by_control = self.adjoints(costate[:, None], np.array([weight]), *columns, step)
        return by_state[:, 0], by_control[:, 0]

    def rough(self) -> "Stepper":
        """For runs that only explore: it may let ripples die that would take many substeps to follow."""
        return self

    # Plants that are small enough for dense matrices:

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        """For each column, the derivatives of the next state and of the cost in (state, control).

        A single derivative of the next state stands for all columns.
        """

    def adjoints(
        self, costates: Array, weights: Array, states: Array, controls: Array, next_states: Array, step: float
    ) -> tuple[Array, Array]:
        """`adjoint` for each column, with a weight for each."""
        dynamics, slopes = self.linearise(states, controls, next_states, step)
        return pulled_back(dynamics, weights[:, None] * slopes, costates)

    def pull_backs(self, states: Array, controls: Array, step: float) -> Iterator[PullBack]:
        """`adjoints` with the weight 1 for each step of some runs, the last first. Arrays are by step and run."""
        weights = np.ones(states.shape[1])

        def pull_back(k: int, costates: Array) -> tuple[Array, Array]:
            return self.adjoints(costates, weights, states[k].T, controls[k].T, states[k + 1].T, step)

        return (partial(pull_back, k) for k in reversed(range(len(controls))))

    def curvature(self, step: float) -> tuple[Array, Array]:
        """Second derivatives of the cost at the target: in (state, control), and further ones in the next state."""

    def curvature_along(self, states: Array, controls: Array, next_states: Array) -> FurtherCurvature:
        """For each column, what those two have beyond their values at the target."""
        return FurtherCurvature()

    def barriers_along(self, states: Array, controls: Array, next_states: Array, weights: Array) -> FurtherCurvature:
        """For each column, the curvature of a logarithmic barrier with its weight before each penalised constraint."""
        return FurtherCurvature()

    def local_model(self, step: float) -> LocalModel: ...

    # Plants that can be compiled; the others give None:

    def native(self, step: float) -> "NativeStep | None":
        """`advance` as machine code, for the rollout to call without coming back to Python."""
        return None

    def tape(self, step: float) -> Tape | None:
        """`advance` as a formula, from (state, control) to (next state, cost), if it needs no iteration."""
        return None


def pulled_back(dynamics: Array, slopes: Array, costates: Array) -> tuple[Array, Array]:
    """The gradients in state and control, as columns, from what `Stepper.linearise` gives."""
    gradients = (np.einsum("...i,...ij->...j", costates.T, dynamics) + slopes).T
    return gradients[: len(costates)], gradients[len(costates) :]


def as_columns(states: Array, controls: Array, part: slice) -> list[Array]:
    """The states, controls and next states of some steps of all runs."""
    return [array[part].reshape(-1, array.shape[2]).T for array in (states[:-1], controls, states[1:])]


def chunks_of(states: Array, controls: Array, first: int, stop: int) -> list[slice]:
    """Those steps of some runs, in parts whose derivatives stay in cache."""
    count, size = states.shape[1:]
    return list(blocks(first, stop, 1 + ENTRIES_A_CHUNK // (count * size * (size + controls.shape[2]))))


def equal_steps(times: Array) -> Iterator[tuple[int, int, float]]:
    """The first of each stretch of steps that have one length, the first after it, and that length."""
    steps = np.diff(times)
    first = 0
    if np.ptp(steps) <= 1e-10 * steps[0]:
        yield 0, len(steps), float(steps[0])
        return
    for _, equal in groupby(steps.tolist(), without_rounding):
        count = len(list(equal))
        yield first, first + count, float(steps[first])
        first += count


def times_mass(model: AnyModel, states: Array, transpose: bool = False) -> Array:
    if model.mass is None:
        return states
    return (states.T @ model.mass).T if transpose and model.mass is not model.energy else model.mass @ states


def step_matrix(model: AnyModel, operator: Matrix, step: float) -> Matrix:
    """`mass - step * operator`."""
    if sparse.issparse(operator):
        return (sparse.eye_array(model.size) if model.mass is None else sparse.csr_array(model.mass)) - step * operator
    return (np.eye(model.size) if model.mass is None else dense(model.mass)) - step * operator
