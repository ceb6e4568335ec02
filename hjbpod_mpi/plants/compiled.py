"""A stepper that takes its steps in machine code, and leaves to a general one what that cannot do."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .._types import Array
from ..codegen.tape import Tape
from .native import NativeStep
from .stepping import LocalModel, Stepper
from .substeps import FINE, ROUGH, Precision

NativeSteps: TypeAlias = Callable[[float, Precision], NativeStep | None]  # for a step of any length

_KEPT_STEPS = 4  # step lengths whose machine code is cached


class CompiledStepper(Stepper):
    """Neither its `general` stepper nor its `natives` are made before they are needed."""

    def __init__(
        self, general: Callable[[], Stepper], natives: Callable[[], NativeSteps | None], accuracy: float
    ) -> None:
        self._makers = (general, natives)
        self.accuracy = accuracy
        self._precision = FINE
        self._kept: dict[float, NativeStep | None] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        kept = {"_precision": self._precision, "most_iterations": self.most_iterations}
        return CompiledStepper, (*self._makers, self.accuracy), kept  # without addresses

    @cached_property
    def _general(self) -> Stepper:
        return self._makers[0]()

    @cached_property
    def _natives(self) -> NativeSteps | None:
        return self._makers[1]()

    def at_precision(self, precision: Precision, accuracy: float) -> "CompiledStepper":
        """With looser substeps, which leave the relative noise `accuracy` in a run's cost."""
        stepper = CompiledStepper(lambda: self._general.rough(), lambda: self._natives, accuracy)
        stepper._precision = precision
        return stepper

    @cached_property
    def _rough(self) -> Stepper:
        return self.at_precision(ROUGH, self.accuracy)

    def rough(self) -> Stepper:
        return self._rough if self.accuracy and self._precision != ROUGH else self

    def native(self, step: float) -> NativeStep | None:
        for length, native in self._kept.items():
            if abs(length - step) <= 1e-9 * step:
                return native
        if len(self._kept) >= _KEPT_STEPS:
            self._kept.popitem()
        return self._kept.setdefault(step, self._natives and self._natives(step, self._precision))

    def advance(self, states: Array, controls: Array, step: float) -> tuple[Array, Array]:
        native = self.native(step)
        if native is None:
            return self._general.advance(states, controls, step)
        next_states, costs = native(states, controls)
        if native.declines and np.isnan(costs.sum()):
            if states.ndim == 1:
                return self._general.advance(states, controls, step)
            left = np.isnan(costs)
            next_states[:, left], costs[left] = self._general.advance(states[:, left], controls[:, left], step)
        return next_states, costs

    def linearise(self, states: Array, controls: Array, next_states: Array, step: float) -> tuple[Array, Array]:
        size, count = states.shape
        native = self.native(step)
        if native is None or size + 1 not in native.derives:
            return self._general.linearise(states, controls, next_states, step)
        derivatives = np.empty((count, size + 1, size + len(controls)))
        native(states, controls, derivatives)
        if not np.isfinite(derivatives.sum()):  # such as that of a square root at 0
            left = np.flatnonzero(~np.isfinite(derivatives.sum(axis=(1, 2))))
            found = self._general.linearise(states[:, left], controls[:, left], next_states[:, left], step)
            derivatives[left, :size], derivatives[left, size] = found
        return derivatives[:, :size], derivatives[:, size]

    def adjoint(
        self, costate: Array, weight: float, state: Array, control: Array, next_state: Array, step: float
    ) -> tuple[Array, Array]:
        size = len(state)
        native = self.native(step)
        gradient = np.full(len(state) + len(control), np.nan)
        if native is not None and 1 in native.derives:
            gradient[:size], gradient[size] = costate, weight
            native(state, control, gradient[None, None])
        elif native is not None:
            (dynamics,), (slope,) = self.linearise(state[:, None], control[:, None], next_state[:, None], step)
            gradient = costate @ dynamics + weight * slope
        if np.isfinite(gradient.sum()):
            return gradient[:size], gradient[size:]
        return self._general.adjoint(costate, weight, state, control, next_state, step)

    def adjoints(
        self, costates: Array, weights: Array, states: Array, controls: Array, next_states: Array, step: float
    ) -> tuple[Array, Array]:
        size, count = states.shape
        native = self.native(step)
        if native is not None and 1 in native.derives:
            gradients = np.empty((count, 1, size + len(controls)))
            gradients[:, 0, :size], gradients[:, 0, size] = costates.T, weights
            native(states, controls, gradients)
            return gradients[:, 0, :size].T, gradients[:, 0, size:].T
        adjoints = self._general.adjoints if native is None else super().adjoints
        return adjoints(costates, weights, states, controls, next_states, step)

    def curvature(self, step: float) -> tuple[Array, Array]:
        return self._general.curvature(step)

    def local_model(self, step: float) -> LocalModel:
        return self._general.local_model(step)

    def tape(self, step: float) -> Tape | None:
        return self._general.tape(step)
