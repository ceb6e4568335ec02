"""Try the ways of making a law from cheap to dear, judge each by the same closed loops, and stop at a good one."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..controller.riccati import RiccatiLaw
from ..errors import InputError, SimulationError, SurrogateError
from ..optimisation.family import Family
from ..optimisation.linearisation import Linearisation, can_be_linearised_whole
from ..optimisation.training import Training
from ..problem.controls import ControlList
from ..reduction.growth import describe_unreachable
from ..runtime.stopping import OutOfTime
from ..simulation.rollouts import Rollouts
from . import riccati, unheld
from .closed_loops import costs_of
from .fitted import rounds
from .grid import tuning
from .models import linearise, train_on_the_family
from .scoring import TIE, is_no_worse, meets_the_goal, score_of
from .task import Design, Made, Task, Unseen
from .trial import Outcome, try_out
from .value_correction import with_corrected_value

# It also gets the Riccati law and the earlier designs. A text in place of a design says why there is none.
Maker = Callable[[Task, Training, RiccatiLaw | None, list[Design]], Design | str]

FLOOR = "riccati"
MAKERS: dict[str, Maker] = {"grid": tuning.design, "fitted": rounds.design}

_GAVE_WAY = "The Riccati law is in charge everywhere, since it does better over the training starts."
_CORRECTION_SHARE = 0.85  # of the time limit
_CLEARLY_BETTER = 0.85
_WORTH_MORE_EFFORT = 5.0  # times the best score


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`outcome` is from the problem's own start and the unseen ones."""

    design: Design
    outcome: Outcome

    @property
    def kind(self) -> str:
        return self.design.controller.law.kind


class _Search:
    def __init__(self, task: Task, training: Training, floor: Design | None) -> None:
        self._task, self._training, self._has_family = task, training, task.problem.has_family
        self._floor = floor
        self._candidates: list[_Candidate] = []
        self._costs: dict[Design, Array] = {}
        self.remarks: list[str] = []

    def _training_costs(self, design: Design) -> Array:
        if design not in self._costs:
            self._costs[design] = costs_of(self._task, self._training, design.controller, self._training.family.starts)
        return self._costs[design]

    @property
    def designs(self) -> list[Design]:
        return [*filter(None, [self._floor]), *(c.design for c in self._candidates if c.design is not self._floor)]

    def _known(self, design: Design) -> Rollouts:
        found = (other.optima for other in reversed([*self.designs, design]) if other.optima)
        return next(found, self._training.optima)

    def add(self, design: Design) -> None:
        task, training = self._task, self._training
        starts = np.vstack([task.problem.initial_state, training.family.unseen])
        outcome = try_out(
            task, training, design.controller, starts, self._known(design)[:1], True, not self._candidates
        )
        self._candidates.append(_Candidate(design, outcome))
        task.progress.say(f"the {self._figures(self._candidates[-1])}")

    def _gaps(self, candidate: _Candidate) -> Array:
        """Against the best that any candidate led to."""
        gaps = candidate.outcome.against([other.outcome for other in self._candidates]).gaps
        return gaps if gaps.size else np.array([np.inf])

    def _score(self, candidate: _Candidate) -> float:
        return score_of(self._gaps(candidate), self._has_family)

    def _meets_the_goal(self, candidate: _Candidate) -> bool:
        return meets_the_goal(self._gaps(candidate), self._has_family)

    def _is_below_the_floor(self, design: Design) -> bool:
        if self._floor is None or design is self._floor:
            return False
        return not is_no_worse(self._training_costs(design), self._training_costs(self._floor))

    def _figures(self, candidate: _Candidate) -> str:
        gaps = self._gaps(candidate).clip(0)
        typical = (
            f"a median gap of {_percent(np.median(gaps))}" if self._has_family else f"a gap of {_percent(gaps[0])}"
        )
        worst = (
            f"blows up from {np.sum(gaps == np.inf)} start(s)"
            if gaps.max() == np.inf
            else f"at worst {_percent(gaps.max())}"
        )
        return f"{candidate.kind} law has {typical} and {worst}"

    def best(self) -> _Candidate:
        """The floor gives way to any law that is no worse than it; a dearer law has to be clearly better."""
        eligible = [c for c in self._candidates if c.design.converged and not self._is_below_the_floor(c.design)]
        if not eligible and self._floor is not None:
            self.add(self._floor)
            return self._candidates[-1]
        best, *others = eligible or self._candidates
        for other in others:
            if (
                best.design is self._floor
                or self._meets_the_goal(other)
                or self._score(other) < _CLEARLY_BETTER * self._score(best) - TIE
            ):
                best = other
        return best

    @property
    def is_finished(self) -> bool:
        best = self.best()
        return self._meets_the_goal(best) or self._score(best) <= best.design.unbeaten_below

    def try_harder(self) -> None:
        """Makers that stopped early, in the hope that a later one would do better, go on."""
        for candidate in list(self._candidates):
            promising = self._score(candidate) <= _WORTH_MORE_EFFORT * self._score(self.best())
            if candidate.design.with_more_effort and promising and not self.is_finished:
                self.add(candidate.design.with_more_effort())

    def chosen(self) -> Design:
        best = self.best()
        others = [
            f"the {self._figures(other)}"
            + ", and loses to the Riccati law over the training starts" * self._is_below_the_floor(other.design)
            for other in self._candidates
            if other is not best
        ]
        goal = "meets the goal" if self._meets_the_goal(best) else "is the best found"
        return self._reported(best, "; ".join([f"the {self._figures(best)}, which {goal}", *others, *self.remarks]))

    def as_asked(self, design: Design) -> Design:
        """The user's own choice is solved and reported even if it has to give way to the floor."""
        if self._floor is not None and design.converged and self._is_below_the_floor(design):
            kept = design.giving_way or self._floor
            design = replace(
                kept,
                advice=kept.advice._replace(value=self._floor.advice.value),
                notes=(*kept.notes, _GAVE_WAY),
                optima=design.optima,
            )
        if not self._task.settings.baselines:
            return self._with_training_gaps(design)
        self.add(design)
        return self._reported(self._candidates[-1], "as asked")

    def _with_training_gaps(self, design: Design) -> Design:
        outcome = try_out(
            self._task, self._training, design.controller, self._training.family.starts, self._known(design), False
        )
        design = replace(
            design,
            surrogate_gaps=tuple(outcome.gaps.tolist()),
            training_costs=outcome.costs,
            lost_starts=tuple(self._training.family.starts[~outcome.recoverable]),
            with_more_effort=None,
        )
        if self._task.settings.chosen_law == "grid" and _GAVE_WAY not in design.notes:
            return replace(design, value_is_as_asked=True)
        with self._task.progress.stage("closed_loop"), suppress(OutOfTime), self._task.clock.until(_CORRECTION_SHARE):
            return with_corrected_value(self._task, self._training, design)
        return design

    def _reported(self, candidate: _Candidate, reason: str) -> Design:
        outcome, training = candidate.outcome.against([other.outcome for other in self._candidates]), self._training
        on_full_model = training.surrogate.is_whole or self._task.plant.affords(len(outcome.costs))
        unseen = Unseen(
            training.family.unseen, training.family.origin, on_full_model, outcome.costs[1:], outcome.least[1:]
        )
        return replace(self._with_training_gaps(candidate.design), reason=reason, unseen=unseen)


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %" if share >= 1e-5 else "under 0.001 %"


def _among_the_kinds(task: Task, training: Training, law: RiccatiLaw | None, floor: Design | None) -> Design:
    asked, found = task.settings.chosen_law, _Search(task, training, floor)
    for name, make in MAKERS.items():
        if asked not in ("auto", name):
            continue
        try:
            # Without a floor the first law is made whatever it takes, since there would be nothing to return.
            design = make(task if found.designs else task.without_a_limit(), training, law, found.designs)
        except (SurrogateError, OutOfTime) as error:
            if isinstance(error, SurrogateError) and (floor is None or asked == name):
                raise
            design = str(error)
            if asked == name:
                break
        if isinstance(design, str) and asked == name:
            raise InputError(f"law = {asked!r} cannot be made: {design}. Leave law out.")
        if isinstance(design, str):
            found.remarks.append(f"no {name} law was made, since {design}")
            continue
        if asked == name:
            return found.as_asked(design)
        found.add(design)
        # A fit follows the optima of the box, which a finite set cannot.
        if found.is_finished or isinstance(task.problem.controls, ControlList):
            break
    if asked != "auto" and floor is not None:
        return found.as_asked(floor)
    with suppress(OutOfTime):
        found.try_harder()
    return found.chosen()


def _from_the_floor(task: Task, family: Family, training: Training | None, linearisation: Linearisation) -> Made:
    asked, law = task.settings.chosen_law, riccati.full_riccati_law(task, linearisation, family)
    if law is None and asked == FLOOR:
        raise InputError(f"law = {asked!r} cannot be made: {riccati.NO_LAW}. Leave law out.")
    floor = None if law is None else riccati.design(task, law, family, training)
    if law is not None and floor is not None:
        task.offer(floor.controller)
        if asked != "grid" and unheld.is_too_unstable_to_reduce(task, linearisation):
            return unheld.design(task, family, linearisation, law, floor)
        if floor.last_word and asked in ("auto", FLOOR):
            return Made(replace(floor, reason=floor.last_word), training, linearisation)
    try:
        with task.making() if floor else nullcontext():
            training = training or train_on_the_family(task, family)
    except (SurrogateError, OutOfTime) as error:
        if floor is None or asked != "auto" and isinstance(error, SurrogateError):
            raise
        warnings = (f"Only the Riccati law was tried: {error}".removesuffix(".") + ".",)
        return Made(replace(floor, reason="no other law could be made", warnings=warnings), None, linearisation)
    return Made(_among_the_kinds(task, training, law, floor), training, linearisation)


def search(task: Task, family: Family) -> Made:
    """No design that it gives is worse than the Riccati law over the training starts."""
    training = None if can_be_linearised_whole(task.problem) else train_on_the_family(task, family)
    linearisation = linearise(task, training)
    assert linearisation is not None
    try:
        made = _from_the_floor(task, family, training, linearisation)
    except SimulationError as error:
        if not (rates := linearisation.unreachable.rates.tolist()):
            raise
        raise SimulationError(f"{error} {describe_unreachable(rates)}") from None
    if (local := linearisation.riccati) and local.unheld:
        return made._replace(design=replace(made.design, warnings=(local.unheld, *made.design.warnings)))
    return made
