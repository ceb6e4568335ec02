"""What every way of taking a time step offers. The control is held over the step."""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..problem.arrays import dense
from ..problem.model import AnyModel


class LocalModel(NamedTuple):
    """A step linearised at the target. With `z = (y - target, u, 1)`, it ends at `target + motion @ z` and costs
    `z @ cost @ z`."""

    motion: Array
    cost: Array


class Stepper(Protocol):
    """A step's cost is discounted from its own start. `accuracy` is the relative noise in a run's cost."""

    accuracy: float

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array | None]:
        """The arrivals of one state or of columns, and the costs; None where those are the trapezoidal rule's."""

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, arrival: Array, step: float
    ) -> tuple[Array, Array]:
        """The gradient of `costate @ arrival + weight * cost` in state and control; for models of any size."""

    def linearise(self, states: Array, controls: Array, arrivals: Array, step: float) -> tuple[Array, Array]:
        """For each column, the derivatives of the arrival and of the cost in (state, control); for small models.

        A single derivative of the arrival stands for all columns.
        """

    def curvature(self, step: float) -> tuple[Array, Array]:
        """Second derivatives of the cost at the target: in (state, control), and further ones in the arrival."""

    def local_model(self, step: float) -> LocalModel: ...


def times_mass(model: AnyModel, states: Array, transpose: bool = False) -> Array:
    if model.mass is None:
        return states
    return (states.T @ model.mass).T if transpose and model.mass is not model.energy else model.mass @ states


def step_matrix(model: AnyModel, operator: Matrix, step: float) -> Matrix:
    """`mass - step * operator`."""
    if sparse.issparse(operator):
        return (sparse.eye_array(model.size) if model.mass is None else sparse.csr_array(model.mass)) - step * operator
    return (np.eye(model.size) if model.mass is None else dense(model.mass)) - step * operator


def without_rounding(step: float) -> float:
    """Steps of one time grid differ in their last digits; this tells which are the same."""
    return float(f"{step:.9e}")
