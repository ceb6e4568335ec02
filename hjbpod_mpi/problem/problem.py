"""An optimal control problem: model, cost, controls, start and time grid."""

import copy
from typing import Any, Self

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_matrix, as_vector, dense, fraction, positive_number, shape_text
from .controls import ControlBox, ControlList, ControlSet
from .cost import AnyCost, FunctionCost, QuadraticCost
from .model import AnyModel, FunctionModel, Model

_MOST_STEPS = 1_000_000


def _time_grid(step: float | None, horizon: float | None, times: Any) -> Array:
    if times is not None:
        if step is not None or horizon is not None:
            raise InputError("give either times, or step and horizon, not both.")
        grid = as_vector(times, "times")
        if len(grid) < 2 or grid[0] != 0 or np.any(np.diff(grid) <= 0):
            raise InputError("times must start at 0 and increase, so that every step is positive.")
        return grid
    step, horizon = positive_number(step, "step"), positive_number(horizon, "horizon")
    if not 1 - 1e-9 <= horizon / step <= _MOST_STEPS:
        raise InputError(f"horizon / step is {horizon / step:.3g}; change them to give 1 to {_MOST_STEPS:,} steps.")
    return np.append(step * np.arange(np.ceil(horizon / step - 1e-9)), horizon)


def as_rows(value: Any, name: str, width: int) -> Array:
    """One vector of `width` entries a row, transposed if that is the only way it fits."""
    matrix = as_matrix(value, name)
    if width not in matrix.shape:
        raise InputError(f"{name} must hold vectors of {width} entries, but is {shape_text(matrix)}.")
    return dense(matrix if matrix.shape[1] == width else matrix.T)


class Problem:
    """Minimise the integral of `exp(-discount t) cost(y, u)` over all time, from `initial_state`.

    Simulations run on `times`, or up to `horizon` in steps of `step`. `stepping` is "semi-implicit"
    (the operator implicit, the rest explicit; the default for a `Model`) or "implicit" (Newton).
    `other_starts` lists further initial states that the controller must serve, one a row; without it
    they are variations of `initial_state`. `noise` disturbs the closed loop, as in `simulate`; the
    controller is computed without it. `coordinates` places the unknowns in figures.
    """

    def __init__(
        self,
        model: AnyModel,
        cost: AnyCost,
        controls: ControlSet,
        initial_state: Any,
        *,
        discount: float,
        step: float | None = None,
        horizon: float | None = None,
        times: Any = None,
        stepping: str | None = None,
        other_starts: Any = None,
        noise: float = 0.0,
        coordinates: Any = None,
        name: str = "problem",
    ) -> None:
        for value, argument, kinds in (
            (model, "model", (Model, FunctionModel)),
            (cost, "cost", (QuadraticCost, FunctionCost)),
            (controls, "controls", (ControlBox, ControlList)),
        ):
            if not isinstance(value, kinds):
                raise InputError(f"{argument} must be a {kinds[0].__name__} or a {kinds[1].__name__}.")
        if isinstance(controls, ControlList) and model.inputs == 1 and len(controls.values) == 1:
            controls = ControlList(controls.values.ravel())
        if len(controls.lower) != model.inputs:
            raise InputError(
                f"input has {model.inputs} column(s), but the controls have {len(controls.lower)} entries each. "
                "Give one bound or value for each input."
            )
        allowed = ("semi-implicit", "implicit") if isinstance(model, Model) else ("implicit",)
        if stepping not in (None, *allowed):
            raise InputError(f"stepping must be {' or '.join(allowed)} for this model, not {stepping!r}.")
        self.model = model
        self.cost = cost.fitted_to(model.size, model.inputs)
        self.controls = controls
        self.initial_state = as_vector(initial_state, "initial_state", model.size)
        self.discount = positive_number(discount, "discount")
        self.times = _time_grid(step, horizon, times)
        self.stepping = stepping or allowed[0]
        self.other_starts = None if other_starts is None else as_rows(other_starts, "other_starts", model.size)
        self.coordinates = None if coordinates is None else as_rows(coordinates, "coordinates", model.size)
        self.noise = fraction(noise, "noise")
        self.name = str(name)

    @property
    def target(self) -> Array:
        return self.cost.target

    @property
    def rest_control(self) -> Array:
        """The admissible control nearest to none."""
        return self.controls.nearest(np.zeros(self.model.inputs))

    @property
    def typical_step(self) -> float:
        return float(np.median(np.diff(self.times)))

    def replaced(self, **checked: Any) -> Self:
        problem = copy.copy(self)
        vars(problem).update(checked)
        return problem
