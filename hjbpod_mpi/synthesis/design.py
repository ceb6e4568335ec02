"""What a way of making a law gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.law import Law, Limits
from ..controller.stages import Ending
from ..controller.storage import law_from
from ..problem.controls import ControlList, ControlSet
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..simulation.rollouts import Rollouts

_SECTION_POINTS = 120  # along an axis of the report's figure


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
    """Initial conditions that were kept out of training, and the law's cost from each.

    `least` is the least cost that is known from each, or None for a problem without optima.
    """

    starts: Array
    origin: str
    on_full_model: bool
    costs: Array
    least: Array | None


@dataclass(frozen=True, eq=False)
class Design:
    """A controller, and what only its maker knows of it.

    Attributes:
        basis: the law's modes.
        facts: entries for the summary.
        used: entries for the summary's settings.
        reason: why this law was chosen.
        last_word: why no other kind of law need be tried, if none does.
        unbeaten_below: a score at which no later kind of law need be tried.
        is_laid_on_the_state: whether it is a grid over a plant's few states, which more starts would not change.
        is_optimal: whether it is the exact answer from every state whose run reaches no bound.
        is_optimal_on_surrogate: the same, if only for the surrogate.
        giving_way: this design with the Riccati law in charge everywhere.
        with_more_effort: offered by a maker that stopped early.
        optima: the training's optimal runs, improved on the way.
        surrogate_gaps: from each training start that has a finite run, the problem's own first.
        training_costs: from all training starts.
        reduced: the problem that a grid was laid on, in the coordinates of `basis`.
        minimising_law: a grid's other feedback, which minimises afresh at each state.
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
    unbeaten_below: float = -1.0
    is_laid_on_the_state: bool = False
    is_optimal: bool = False
    is_optimal_on_surrogate: bool = False
    giving_way: "Design | None" = None
    with_more_effort: "Callable[[], Design] | None" = None
    optima: Rollouts | None = None
    unseen: Unseen | None = None
    surrogate_gaps: tuple[float, ...] = ()
    training_costs: Array = field(default_factory=lambda: np.empty(0))
    reduced: Problem | None = None
    minimising_law: Callable[[Array], Array] | None = None
    section: Section | None = None

    @property
    def converged(self) -> bool:
        return self.facts.get("converged", True)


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
    """A controller with no stages."""
    choices = controls.values if isinstance(controls, ControlList) else np.empty((0, len(controls.lower)))
    return Controller(law, Limits(controls.lower, controls.upper, choices))


def ending_for(controller: Controller, problem: Problem) -> Controller:
    """The controller with the stage of a problem that ends. With a terminal cost, the law's last entry is the time."""
    if not problem.ends:
        return controller
    horizon = np.inf if problem.terminal_cost is None else problem.times[-1]
    horizon = problem.recedes * problem.typical_step or horizon
    return controller.with_stages(Ending(*map(np.array, (horizon, problem.typical_step, problem.recedes > 0))))


def as_if_loaded(controller: Controller) -> Controller:
    """The controller without the kernels that a solve lends its law, so that saving and loading changes no digit."""
    return controller.replaced(law=law_from(controller.law.arrays() | vars(controller.limits)))
