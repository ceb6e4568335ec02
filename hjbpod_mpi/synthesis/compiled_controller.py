"""A controller with its slowest parts as machine code. A stored one needs NumPy alone, and takes longer a run."""

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from .._types import Array
from ..codegen.graph import Untraceable
from ..codegen.native import Compiled
from ..codegen.symbols import inlined
from ..codegen.tape import Tape
from ..codegen.tracing import MOST_OPERATIONS, trace
from ..controller.feedback import Controller
from ..controller.fitted import FittedLaw
from ..controller.prediction import Prediction, RidgeStep, TracedStep
from ..controller.stages import Safeguard
from ..linalg.tiles import multiply
from .fitted.assembly import SinglePrecisionLaw

_MOST_OPERATIONS = 4000  # of a safeguard's step by matrices; beyond, they are faster in BLAS
_MOST_FACTORS = 250_000  # numbers in the Jacobians of an observer's polynomials, which then stay in cache

# Tuning changes a safeguard's margins and lookahead, and leaves its step as it is.
_STEPS: WeakKeyDictionary[Prediction, Compiled | None] = WeakKeyDictionary()


class _Inlined:
    """Stands in for a tape while its caller is traced. Symbols come as one column."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape

    def __call__(self, column: Array) -> Array:
        return inlined(self._tape, column)[:, None]


def _traced_step(safeguard: Safeguard, size: int) -> Compiled | None:
    """`along_a_step` as one formula, if that is short."""
    model = safeguard.model
    symbolic = replace(
        safeguard,
        model=replace(model, tape=_Inlined(model.tape)) if isinstance(model, TracedStep) else model,  # type: ignore[arg-type]
        function=safeguard.function and _Inlined(safeguard.function),  # type: ignore[arg-type]
    )

    def formula(point: Array, control: Array) -> Array:
        return np.hstack(Safeguard.along_a_step(symbolic, point[None], control[None]))

    most = 10 * MOST_OPERATIONS if isinstance(model, TracedStep) else _MOST_OPERATIONS
    try:
        return Compiled(trace(formula, size, len(safeguard.lower), most_operations=most))
    except Untraceable:
        return None


class _CompiledSafeguard(Safeguard):
    def along_a_step(self, points: Array, controls: Array) -> tuple[Array, Array, Array]:
        size = points.shape[1]
        if self.model not in _STEPS:
            _STEPS[self.model] = _traced_step(self, size)
        step = _STEPS[self.model]
        if step is None:
            return super().along_a_step(points, controls)
        outputs = step(points.T, controls.T).T
        end = size + len(self.margins)
        return outputs[:, :size], outputs[:, size:end], outputs[:, end:]


class TiledRidgeStep(RidgeStep):
    """Its derivatives are in single precision. They only carry a covariance forward."""

    @cached_property
    def _factors(self) -> Array:
        """The Jacobian is a combination of these rows: one for each polynomial's slope, and the linear part."""
        size = len(self.dynamics)
        of_slopes = self.outer.T[:, :, None] * self.inner[:, None, :size]
        return np.vstack([of_slopes, self.dynamics[None, :, :size]]).reshape(-1, size**2).astype(np.float32)

    def through_a_substep(self, derivative: Array | None, slopes: Array | None) -> Array:
        size = len(self.dynamics)
        if slopes is None or slopes.ndim == 1 or self.inner.size * size > _MOST_FACTORS:
            return super().through_a_substep(derivative, slopes)
        weights = np.column_stack([slopes, np.ones(len(slopes))]).astype(np.float32)
        jacobians = multiply(weights, self._factors).reshape(-1, size, size)
        return jacobians if derivative is None else multiply(jacobians, derivative)


def with_machine_code(controller: Controller) -> Controller:
    """The same controller for closed loops by the thousand. Its networks round as in the C of single precision."""
    if type(controller.law) is FittedLaw:
        controller = controller.replaced(law=SinglePrecisionLaw.from_arrays(controller.law.arrays()))
    filter = controller.filter
    if filter is not None and type(filter.model) is RidgeStep:
        controller = controller.replaced(filter=replace(filter, model=TiledRidgeStep(**vars(filter.model))))
    safeguard = controller.stage(Safeguard)
    return controller if safeguard is None else controller.with_stages(_CompiledSafeguard(**vars(safeguard)))
