"""The laws that have been made for one plant, ranked by the same closed loops."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..controller.stages import Levelling
from ..optimisation.training import Training
from ..runtime.stopping import OutOfTime
from ..simulation.rollouts import Rollouts
from .closed_loops import costs_of
from .design import Design, Unseen
from .scoring import TIE, is_clearly_cheaper, is_no_worse, meets_the_goal, score_of
from .task import Task
from .trial import Outcome, try_out
from .value_correction import with_corrected_value

_GAVE_WAY = "The Riccati law is in charge everywhere, since it does better over the training initial conditions."
_CORRECTION_SHARE = 0.85  # of the time limit, after which the value is left as it is
_CLEARLY_BETTER = 0.85  # times a cheaper law's score, which a more expensive one has to beat
_WORTH_MORE_EFFORT = 5.0  # times the best score


@dataclass(frozen=True, eq=False)
class _Candidate:
    """`outcome` is from the problem's own start and the unseen ones."""

    design: Design
    outcome: Outcome


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %" if share >= 1e-5 else "under 0.001 %"


class Candidates:
    """Collective. `fallback` is the Riccati law's design, if there is one. `remarks` say why others were not made."""

    def __init__(self, task: Task, training: Training, fallback: Design | None) -> None:
        self._task = task
        self._training = training
        self._fallback = fallback
        self._candidates: list[_Candidate] = []
        self._costs: dict[Design, Array] = {}
        self.remarks: list[str] = []

    @property
    def designs(self) -> list[Design]:
        """All so far, the fallback first."""
        others = [candidate.design for candidate in self._candidates if candidate.design is not self._fallback]
        return others if self._fallback is None else [self._fallback, *others]

    def _training_costs(self, design: Design) -> Array:
        if design not in self._costs:
            starts = self._training.initial_conditions.starts
            self._costs[design] = costs_of(self._task, self._training, design.controller, starts, only_to_choose=True)
        return self._costs[design]

    def _best_known_runs(self, design: Design) -> Rollouts:
        improved = (other.optima for other in reversed([*self.designs, design]) if other.optima)
        return next(improved, self._training.optima)

    def add(self, design: Design) -> None:
        """Try a design from the problem's own start and the unseen ones."""
        task = self._task
        starts = np.vstack([task.problem.initial_state, task.initial_conditions.unseen])
        known = self._best_known_runs(design)[:1]
        outcome = try_out(
            task, self._training, design.controller, starts, known, on_full_model=True, explores=not self._candidates
        )
        self._candidates.append(_Candidate(design, outcome))
        task.progress.say(self._described(self._candidates[-1]))

    def _outcome(self, candidate: _Candidate) -> Outcome:
        """Against the best that any candidate led to."""
        return candidate.outcome.against([other.outcome for other in self._candidates])

    def _gaps(self, candidate: _Candidate) -> Array:
        gaps = self._outcome(candidate).gaps
        return gaps if gaps.size else np.array([np.inf])

    def _score(self, candidate: _Candidate) -> float:
        return score_of(self._gaps(candidate), self._task.problem.has_other_starts)

    def _meets_the_goal(self, candidate: _Candidate) -> bool:
        return self._task.traits.has_optima and meets_the_goal(
            self._gaps(candidate), self._task.problem.has_other_starts
        )

    def _loses_to_the_fallback(self, design: Design) -> bool:
        if self._fallback is None or design is self._fallback:
            return False
        costs = self._training_costs(design)
        fallback = self._training_costs(self._fallback)
        if self._task.traits.is_regulation:
            return not is_no_worse(costs, fallback)
        # Only a regulation's value can be corrected, so elsewhere a near tie goes to the law with the truer value.
        return is_clearly_cheaper(fallback, costs, are_random=self._task.problem.diffusion is not None)

    def _described(self, candidate: _Candidate) -> str:
        law = f"the {candidate.design.controller.law.kind} law"
        gaps = self._gaps(candidate).clip(0)
        if not self._task.traits.has_optima:
            return f"{law} costs {candidate.outcome.costs.mean():.4g} on average"
        has_other_starts = self._task.problem.has_other_starts
        typical = (
            f"a median gap of {_percent(np.median(gaps))}" if has_other_starts else f"a gap of {_percent(gaps[0])}"
        )
        if gaps.max() == np.inf:
            return f"{law} has {typical} and blows up from {np.sum(gaps == np.inf)} initial condition(s)"
        return f"{law} has {typical} and at worst {_percent(gaps.max())}"

    def _best(self) -> _Candidate:
        """The fallback gives way to any law that is no worse than it; a later law has to be clearly better."""
        eligible = [
            candidate
            for candidate in self._candidates
            if candidate.design.converged and not self._loses_to_the_fallback(candidate.design)
        ]
        if not eligible and self._fallback is not None:
            self.add(self._fallback)
            return self._candidates[-1]
        best, *others = eligible or self._candidates
        for other in others:
            is_clearly_better = self._score(other) < _CLEARLY_BETTER * self._score(best) - TIE
            if best.design is self._fallback or self._meets_the_goal(other) or is_clearly_better:
                best = other
        return best

    @property
    def is_finished(self) -> bool:
        """Whether no further law need be tried."""
        best = self._best()
        problem = self._task.problem
        # A grid's cells blur a bound, which the optimal runs of a finite horizon keep exactly.
        if problem.has_penalty and problem.terminal_cost is not None and self._task.traits.has_optima:
            return any(candidate.design.controller.law.kind == "fitted" for candidate in self._candidates)
        return self._meets_the_goal(best) or self._score(best) <= best.design.unbeaten_below

    def try_harder(self) -> None:
        """Synthesisers that stopped early, in the hope that a later one would do better, go on."""
        for candidate in list(self._candidates):
            is_promising = self._score(candidate) <= _WORTH_MORE_EFFORT * self._score(self._best())
            if candidate.design.with_more_effort and is_promising and not self.is_finished:
                self.add(candidate.design.with_more_effort())

    def chosen(self) -> Design:
        """The best design, with the reason for it."""
        best = self._best()
        goal = "meets the goal" if self._meets_the_goal(best) else "is the best found"
        reasons = [f"{self._described(best)}, which {goal}"]
        for other in self._candidates:
            if other is not best:
                loses = self._loses_to_the_fallback(other.design)
                remark = ", and loses to the Riccati law over the training initial conditions" if loses else ""
                reasons.append(self._described(other) + remark)
        return self._reported(best, "; ".join([*reasons, *self.remarks]))

    def as_asked(self, design: Design) -> Design:
        """The user's own choice. For a regulation it is reported even if it has to give way to the fallback."""
        fallback = self._fallback
        if fallback and self._task.traits.is_regulation and design.converged and self._loses_to_the_fallback(design):
            kept = design.giving_way or fallback
            advice = kept.advice._replace(value=fallback.advice.value)
            design = replace(kept, advice=advice, notes=(*kept.notes, _GAVE_WAY), optima=design.optima)
        if not self._task.settings.baselines:
            return self._finished(design)
        self.add(design)
        return self._reported(self._candidates[-1], "as asked")

    def _finished(self, design: Design) -> Design:
        """The design with its gaps from the training starts, and its value corrected by their costs."""
        task = self._task
        training = self._training
        starts = self._training.initial_conditions.starts
        design = replace(design, with_more_effort=None)
        if not task.traits.has_optima:
            return design
        if task.problem.constants and task.traits.is_regulation:
            levelled = design.controller.with_stages(Levelling(np.array(task.problem.constants)))
            design = replace(design, controller=levelled)
        outcome = try_out(task, training, design.controller, starts, self._best_known_runs(design), on_full_model=False)
        design = replace(design, surrogate_gaps=tuple(outcome.gaps.tolist()), training_costs=outcome.costs)
        if task.settings.chosen_law == "grid" and _GAVE_WAY not in design.notes:
            return design  # the value of a grid that the user chose stays that of its equation
        if task.traits.is_regulation:
            with task.progress.stage("closed_loop"), suppress(OutOfTime), task.clock.until(_CORRECTION_SHARE):
                return with_corrected_value(task, training, design)
        return design

    def _reported(self, candidate: _Candidate, reason: str) -> Design:
        task = self._task
        outcome = self._outcome(candidate)
        unseen = Unseen(
            starts=task.initial_conditions.unseen,
            origin=task.initial_conditions.origin,
            on_full_model=self._training.surrogate.is_whole or task.plant.affords(len(outcome.costs)),
            costs=outcome.costs[1:],
            least=outcome.least[1:] if task.traits.has_optima else None,
        )
        return replace(self._finished(candidate.design), reason=reason, unseen=unseen)
