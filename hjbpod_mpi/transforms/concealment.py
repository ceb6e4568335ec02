"""Parameters that are not measured. The law is made as if they were, and is then always told the same values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from .._types import Array
from ..codegen.graph import Untraceable
from ..codegen.symbols import inlined
from ..codegen.tape import Tape
from ..codegen.tracing import trace
from ..controller.feedback import Controller
from ..controller.prediction import TracedStep
from ..controller.stages import Concealment, Safeguard
from ..problem.controls import all_combinations
from ..problem.parameters import Family
from ..runtime.collective import dealt_out
from ..safety.scenarios import as_stated
from ..safety.testbed import Testbed
from ..simulation.paths import paths
from ..simulation.policies import feedback
from ..synthesis.task import Task
from .transform import Level, Transform

_STREAM = 66  # of random numbers


@dataclass(frozen=True)
class ConcealmentOptions:
    """The search for the values with the least mean cost, and the plants that the safeguard predicts.

    Attributes:
        loops: drawn from the box and the starts, over which the mean is taken.
        candidates: in each round. A round searches half as far from the best as the one before.
        corners_up_to: parameters, for which the safeguard predicts every corner of their box. Beyond, it predicts
            the two ends of each alone.
    """

    loops: int = 96
    candidates: int = 12
    rounds: int = 3
    corners_up_to: int = 3


def _extremes(box: Array, options: ConcealmentOptions) -> Array:
    """States of the hidden parameters, one choice a row."""
    if box.shape[1] <= options.corners_up_to:
        return all_combinations(list(box.T))
    return np.vstack([np.diag(box[0]), np.diag(box[1])])


def _for_each_copy(tape: Tape, size: int, places: Array, extremes: Array) -> Tape:
    """A tape of a state and a control, for several states side by side. Each has its own hidden parameters."""

    def side_by_side(states: Array, control: Array) -> Array:
        outputs = []
        for copy, values in enumerate(extremes):
            state = states[copy * size : (copy + 1) * size].copy()
            state[places] = values
            outputs.append(inlined(tape, state, control))
        return np.concatenate(outputs)

    return trace(side_by_side, len(extremes) * size, tape.inputs - size)


def _for_all(safeguard: Safeguard, family: Family, box: Array, options: ConcealmentOptions) -> Safeguard:
    """The safeguard whose one control must keep the constraints on several plants at once.

    One whose model is no tape stays as it is, and only its margins make up for the parameters.
    """
    size = len(safeguard.projector)
    places = size - len(family.units) + family.hidden - family.first  # the further states are its last
    extremes = _extremes(box, options) * safeguard.projector[places, places]
    copies = len(extremes)
    if not isinstance(safeguard.model, TracedStep):
        return safeguard
    try:
        model = replace(safeguard.model, tape=_for_each_copy(safeguard.model.tape, size, places, extremes))
        function = safeguard.function and _for_each_copy(safeguard.function, size, places, extremes)
    except Untraceable:  # too long
        return safeguard

    def for_each_row(values: Array) -> Array:
        return np.concatenate([np.tile(part, copies) for part in np.split(values, [len(safeguard.offsets)])])

    return replace(
        safeguard,
        model=model,
        function=function,
        projector=np.tile(safeguard.projector, (copies, 1)),
        faces=block_diag(*[safeguard.faces] * copies),
        offsets=np.tile(safeguard.offsets, copies),
        function_scales=np.tile(safeguard.function_scales, copies),
        on_control=for_each_row(safeguard.on_control),
        margins=for_each_row(safeguard.margins),
    )


class Concealing(Transform):
    """Leaves the plant as it is."""

    def __init__(self, task: Task, family: Family) -> None:
        self._family = family
        self._box = family.box[:, family.hidden - family.first]
        super().__init__(task, task)

    def controller(self, inner: Controller, values: Array | None = None) -> Controller:
        """With the nominal values, unless others are given."""
        hidden = self._family.hidden
        return inner.with_stages(Concealment(hidden, np.zeros(len(hidden)) if values is None else values))

    def _cheapest_values(self, testbed: Testbed, inner: Controller, options: ConcealmentOptions) -> Array:
        """Those under which the bare law has the least mean cost."""
        task = self.task
        random = np.random.default_rng([task.settings.seed, _STREAM])
        starts = as_stated(task, testbed.project, random, options.loops).starts
        bare = inner.replaced(stages=[stage for stage in inner.stages if not isinstance(stage, Safeguard)])

        def mean_cost(values: Array) -> float:
            law = feedback(self.controller(bare, values))
            runs = paths(testbed.plant, lambda step, x: law(step, testbed.lift(x)), starts, task.settings.seed)
            return float(runs.costs.mean())

        best = np.zeros(self._box.shape[1])
        for number in range(options.rounds):
            drawn = random.uniform(self._box[0], self._box[1], (options.candidates - 1, len(best)))
            tried = np.vstack([best, best + (drawn - best) / 2**number])
            costs, order = dealt_out(task.comm, lambda some, tried=tried: [*map(mean_cost, tried[some])], len(tried))  # type: ignore[misc]
            best = tried[np.concatenate(costs)[order].argmin()]
        return best

    def level(self, inner: Level) -> Level:
        options = ConcealmentOptions()
        controller = inner.design.controller
        small_loop = inner.small_loop()
        assert small_loop is not None
        model = small_loop[0]
        with self.task.progress.stage("closed_loop"):
            values = self._cheapest_values(Testbed(self.task, model), controller, options)
        safeguard = controller.stage(Safeguard)
        if safeguard is not None:
            controller = controller.with_stages(_for_all(safeguard, self._family, self._box, options))
        controller = self.controller(controller, values)
        design = replace(inner.design, controller=controller)
        return replace(inner, design=design, small_loop=lambda: (model, model.policy(feedback(controller))))


def conceal(task: Task) -> Concealing | None:
    """The transform for a plant with parameters that are not measured; None for any other."""
    family = task.problem.family
    return Concealing(task, family) if family is not None and family.hidden.size else None
