"""What a way of making a law is given, and what it gives back."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._types import Array, Comm
from ..controller.ending import Ending
from ..controller.feedback import Controller
from ..controller.law import Law, Limits
from ..controller.reading import Reading
from ..controller.storage import law_from
from ..hjb.checkpoint import Checkpoints
from ..optimisation.linearisation import Linearisation
from ..optimisation.training import Training
from ..problem.controls import ControlList, ControlSet
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..runtime.progress import Progress
from ..runtime.stopping import Clock
from ..settings import Settings
from ..simulation.plant import Plant
from ..simulation.rollouts import Rollouts

_SECTION_POINTS = 120
_MAKING_SHARE = 0.6  # of the time limit


@dataclass(frozen=True, eq=False)
class Task:
    """`plant` runs the tapes of the user's functions, and `as_written` those functions themselves.

    `untraced` has a note for each function without a tape, by its number. `keep` gets the best controller so far.
    """

    plant: Plant
    as_written: Plant
    untraced: dict[int, str]
    settings: Settings
    comm: Comm
    progress: Progress
    clock: Clock
    checkpoints: Checkpoints | None = None
    keep: Callable[[Controller], None] = lambda _: None

    @property
    def problem(self) -> Problem:
        return self.plant.problem

    @property
    def was_cut_short(self) -> bool:
        """Collective: whether time ran out, so that a longer run could go on from the checkpoint."""
        return any(self.comm.allgather(self.clock.ran_out))

    def offer(self, controller: Controller) -> None:
        """Collective. It is what is left of a solve that is interrupted."""
        self.keep(for_users_states(as_if_loaded(controller), self.problem))

    def without_a_limit(self) -> "Task":
        return replace(self, clock=Clock(self.comm))

    def making(self) -> AbstractContextManager[None]:
        """For work on a law, which has to leave time to finish and to judge it."""
        return self.clock.until(_MAKING_SHARE)


class Advice(NamedTuple):
    """What to tell the user if the law is poor, if its basis or its range is too small, or if its value is off."""

    poor: str
    basis: str
    outside: str
    value: str


class Section(NamedTuple):
    """Value and first control over `lines`, which run along the first one or two reduced coordinates."""

    lines: list[Array]
    value: Array
    control: Array


class Unseen(NamedTuple):
    """Starts that were kept out of training, what the law pays from each, and the least that is known."""

    starts: Array
    origin: str
    on_full_model: bool
    costs: Array
    least: Array


@dataclass(frozen=True, eq=False)
class Design:
    """A controller for the full model, and what only its maker knows of it.

    `facts` and `used` are entries for the summary and for its settings. `reduced` is the problem that the law
    was made on, in the coordinates of `basis`. `surrogate_gaps` has one for each start, the problem's own first,
    but for the `lost_starts`, from which no finite run was found. `training_costs` has one for all of them.
    `optima` are the training's, bettered on the way. `last_word` says why no other kind of law need be tried, and
    `reason` why this one was chosen. `giving_way` is this design with the Riccati law in charge everywhere.
    A maker that stopped early offers `with_more_effort`.
    """

    controller: Controller
    basis: Basis
    advice: Advice
    facts: dict[str, Any] = field(default_factory=dict)
    used: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    reason: str = "as asked"
    last_word: str = ""
    unbeaten_below: float = -1.0  # a score at which no later kind of law need be tried
    is_optimal: bool = False
    holds_within_bounds: bool = False  # it is optimal, if only for the surrogate
    value_is_as_asked: bool = False  # that of a grid which the user chose, and so left as it is
    giving_way: "Design | None" = None
    with_more_effort: "Callable[[], Design] | None" = None
    optima: Rollouts | None = None
    unseen: Unseen | None = None
    surrogate_gaps: tuple[float, ...] = ()
    training_costs: Array = field(default_factory=lambda: np.empty(0))
    lost_starts: tuple[Array, ...] = ()
    reduced: Problem | None = None
    minimising_law: Callable[[Array], Array] | None = None
    section: Section | None = None

    @property
    def converged(self) -> bool:
        return self.facts.get("converged", True)


class Made(NamedTuple):
    """A design, and the models that making it happened to need."""

    design: Design
    training: Training | None = None
    linearisation: Linearisation | None = None


def section_through(
    centre: Array, lower: Array, upper: Array, fields: Callable[[Array], tuple[Array, Array]]
) -> Section:
    """`fields` gives value and control for rows of reduced coordinates."""
    shown = min(len(centre), 2)
    lines = [np.linspace(*ends, _SECTION_POINTS) for ends in zip(lower[:shown], upper[:shown], strict=True)]
    points = np.tile(np.clip(centre, lower, upper), (_SECTION_POINTS**shown, 1))
    points[:, :shown] = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, shown)
    value, control = fields(points)
    return Section(lines, *(field.reshape((_SECTION_POINTS,) * shown) for field in (value, control[:, 0])))


def controller_for(law: Law, controls: ControlSet) -> Controller:
    choices = controls.values if isinstance(controls, ControlList) else np.empty((0, len(controls.lower)))
    return Controller(law, Limits(controls.lower, controls.upper, choices))


def ending_for(controller: Controller, problem: Problem) -> Controller:
    """If the problem ends. With a terminal cost, the law's last entry is the time."""
    if problem.terminal_cost is None and problem.target_set is None:
        return controller
    ending = Ending(
        np.array(np.inf if problem.terminal_cost is None else problem.times[-1]), np.array(problem.typical_step)
    )
    return Controller(*controller.parts._replace(ending=ending))


def for_users_states(controller: Controller, problem: Problem) -> Controller:
    """Our own simulations hand a law real states within half a period of the target. Users need not."""
    if problem.periodic is None and not problem.model.is_complex:
        return controller
    periods = np.zeros(problem.model.size) if problem.periodic is None else problem.periodic
    reading = Reading(periods, problem.target, np.array(problem.model.is_complex))
    return Controller(*controller.parts._replace(reading=reading))


def as_if_loaded(controller: Controller) -> Controller:
    """Without the kernels that a solve lends its law, so that saving and loading changes no digit."""
    law = law_from(controller.law.kind, controller.law.arrays() | vars(controller.limits))
    return Controller(*controller.parts._replace(law=law))


def handed_out(design: Design, problem: Problem) -> Design:
    controller, minimising = for_users_states(design.controller, problem), design.minimising_law
    return replace(
        design,
        controller=controller,
        minimising_law=minimising and (lambda state: minimising(controller.checked(state))),
    )
