"""The models of a family of plants, whose parameters and time are further states."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Matrix
from .arrays import as_square, dense
from .functions import ColumnFunction
from .model import FunctionModel, Model, StepModel
from .parameters import Bound, Family

_MOST_TRACED = 48  # states of a model of matrices, beyond which products with them are faster than a tape


def _entries(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def of_extended_states(function: Bound, family: Family, state: Any, *others: Any) -> Any:
    """A user's function of the plant's state and the `others`, for a state with the further ones."""
    own, parameters, time = family.split(state)
    return function(own, *others, parameters, time)


def _rate(function: Bound, family: Family, state: Any, control: Any) -> list[Any]:
    rates = np.append(np.zeros(family.count), 1 / family.units[family.count :])
    own = of_extended_states(function, family, state, control)
    return [*_entries(own), *(0 * state[-1] + rate for rate in rates)]


def _step(function: Bound, family: Family, state: Any, control: Any) -> list[Any]:
    moves = np.append(np.zeros(family.count), family.whole_steps / family.units[family.count :])
    own = of_extended_states(function, family, state, control)
    return [*_entries(own), *(state[place] + move for place, move in zip(family.places, moves, strict=True))]


def _padded_mass(mass: Matrix, family: Family) -> Matrix:
    return None if mass is None else sparse.block_diag([sparse.csr_array(mass), sparse.eye_array(len(family.units))])


def _padded_jacobian(by_state: Matrix, rate: Callable[[Array], Array], family: Family, state: Array) -> Matrix:
    """With differences in the parameters. The clock never deviates, so its column is left out."""
    further = np.zeros((family.first, len(family.units)))
    for number, increment in enumerate(1e-6 * np.ptp(family.box, axis=0).clip(1e-12)):
        move = increment * (np.arange(len(state)) == family.first + number)
        further[:, number] = (rate(state + move) - rate(state - move))[: family.first] / (2 * increment)
    rows = sparse.hstack([sparse.csr_array(by_state), sparse.csr_array(further)])
    return sparse.csr_array(sparse.vstack([rows, sparse.csr_array((len(family.units), len(state)))]))


def function_family(model: FunctionModel, family: Family) -> FunctionModel:
    """Of a `FunctionModel` or a `StepModel`."""
    function = Bound(model.function.function, 2)
    size = model.size + len(family.units)
    if isinstance(model, StepModel):
        return StepModel(partial(_step, function, family), size, model.inputs)
    rate = partial(_rate, function, family)

    def jacobian(state: Array, control: Array) -> Matrix:
        assert model.jacobian is not None
        by_state = of_extended_states(Bound(model.jacobian, 2), family, state, control)
        by_state = as_square(by_state, "jacobian", model.size)
        return _padded_jacobian(by_state, lambda moved: np.array(rate(moved, control), float), family, state)

    mass = _padded_mass(model.mass, family)
    return FunctionModel(rate, size, model.inputs, mass=mass, jacobian=model.jacobian and jacobian)


class MatrixFamily(FunctionModel):
    """The rate of a `base` model, plus `p[i] * parametric[i] @ y`, plus a `source(p, t)` if there is one."""

    def __init__(
        self, base: Model, parametric: Sequence[Matrix], source: Callable[[Any, Any], Any] | None, family: Family
    ) -> None:
        self.base = base
        self.source_at = source
        self._family = family
        is_small = base.size <= _MOST_TRACED
        self.matrices = [dense(matrix) if is_small else matrix for matrix in parametric]
        size = base.size + len(family.units)
        mass = _padded_mass(base.mass, family)
        super().__init__(self._rates, size, base.inputs, mass=mass, jacobian=self._jacobian)
        self.is_ours = not is_small  # which spares it a trace
        if self.is_ours and source is None:
            self.function = ColumnFunction(self._rates, "the model", (size,), trusted=True)

    def _rates(self, states: Any, controls: Any) -> Any:
        family = self._family
        own, parameters, time = family.split(states)
        rates = self.base.rate(own, controls)
        for parameter, matrix in zip(parameters, self.matrices, strict=False):
            rates = rates + (matrix @ own) * parameter
        if self.source_at is not None:
            rates = rates + self.source_at(parameters, time)
        further = np.append(np.zeros(family.count), 1 / family.units[family.count :])
        return np.concatenate([rates, ((0 * states[family.first :]).T + further).T])

    def _jacobian(self, state: Array, control: Array) -> Matrix:
        own, parameters, _ = self._family.split(state)
        by_state = sparse.csr_array(self.base.jacobians(own, control)[0])
        for parameter, matrix in zip(parameters, self.matrices, strict=False):
            by_state = by_state + parameter * sparse.csr_array(matrix)
        return _padded_jacobian(by_state, lambda moved: self._rates(moved, control), self._family, state)
