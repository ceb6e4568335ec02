"""A model that brings its own stepper, with the step's cost and derivatives."""

from typing import Any

import numpy as np

from .._types import Array
from ..codegen.symbols import Symbols, refuse
from .functions import ColumnFunction
from .model import StepModel


class _NextStates(ColumnFunction):
    def __init__(self, stepper: Any, size: int, step: float) -> None:
        super().__init__(lambda y, u: stepper.advance(y, u, step)[0], "the model", (size,), trusted=True)
        self._stepper = stepper
        self._step = step
        self.is_traced = True

    def __call__(self, states: Array, controls: Array) -> Array:
        if isinstance(states, Symbols):
            refuse("a stepper has no tape")
        return self.function(states, controls)

    def jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        whole = self._stepper.linearise(states, controls, self(states, controls), self._step)[0]
        return whole[:, :, : len(states)], whole[:, :, len(states) :]


class SteppedModel(StepModel):
    """The problem's cost only describes that of `stepper`, near the target."""

    is_ours = True

    def __init__(self, stepper: Any, size: int, inputs: int, step: float, periods: Array | None = None) -> None:
        super().__init__(function := _NextStates(stepper, size, step), size, inputs)
        self.stepper = stepper
        self.function = function
        self.step = step
        self._periods = np.zeros(size) if periods is None else periods

    def stepping_by(self, stepper: Any) -> "SteppedModel":
        return SteppedModel(stepper, self.size, self.inputs, self.step, self._periods)
