"""A controller with its slowest parts as machine code. A stored one needs NumPy alone, and takes longer a run."""

from dataclasses import replace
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
from ..controller.prediction import Prediction, TracedStep
from ..controller.stages import Safeguard
from .fitted.assembly import SinglePrecisionLaw

_MOST_OPERATIONS = 4000  # of a safeguard's step by matrices; beyond, they are faster in BLAS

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


def with_machine_code(controller: Controller) -> Controller:
    """The same controller for closed loops by the thousand. Its networks round as in the C of single precision."""
    if type(controller.law) is FittedLaw:
        controller = controller.replaced(law=SinglePrecisionLaw.from_arrays(controller.law.arrays()))
    safeguard = controller.stage(Safeguard)
    return controller if safeguard is None else controller.with_stages(_CompiledSafeguard(**vars(safeguard)))
