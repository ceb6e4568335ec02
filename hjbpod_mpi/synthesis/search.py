"""Try the ways of making a law from cheap to dear, and keep the one whose closed loops are best."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..errors import InputError, SimulationError, SurrogateError
from ..optimisation.groundwork import Groundwork
from ..optimisation.guesses import bettered, shared_runs
from ..reduction.growth import describe_unreachable
from ..simulation.bundle import run_bundle
from . import riccati
from .grid import tuning
from .scoring import gaps_between, is_no_worse
from .task import Design, Task

Maker = Callable[[Task, Groundwork, list[Design]], Design | None]  # also gets the designs made before it

FLOOR = "riccati"
MAKERS: dict[str, Maker] = {FLOOR: riccati.design, "grid": tuning.design}


@dataclass(frozen=True, eq=False)
class _Candidate:
    design: Design
    costs: Array

    @property
    def kind(self) -> str:
        return self.design.controller.law.kind


def _comparison(winner: _Candidate, loser: _Candidate) -> str:
    lost = int(np.sum((loser.costs == np.inf) & (winner.costs < np.inf)))
    if lost:
        return f"the {loser.kind} law blows up from {lost} of the {len(loser.costs)} training starts"
    both = np.isfinite(winner.costs + loser.costs)
    excess = (loser.costs[both].sum() - winner.costs[both].sum()) / (abs(winner.costs[both].sum()) or 1.0)
    return f"over the {len(loser.costs)} training starts the {loser.kind} law costs {100 * excess:+.3f} % beside it"


def _with_gaps(task: Task, groundwork: Groundwork, chosen: Design, designs: list[Design]) -> Design:
    """Its gaps on the surrogate, against the best optima that any maker found."""
    surrogate = groundwork.training.surrogate
    optima = next((design.optima for design in reversed(designs) if design.optima), groundwork.training.optima)

    def steering(_: int, points: Array) -> Array:
        return chosen.controller(surrogate.lift(points))

    with task.progress.stage("closed_loop"):
        starts = optima.states[0]
        runs = shared_runs(task.comm, lambda some: run_bundle(surrogate.plant, steering, starts[some]), len(starts))
        best = bettered(surrogate.plant, optima, runs, task.comm).costs
    return replace(chosen, surrogate_gaps=tuple(gaps_between(runs.costs[best < np.inf], best[best < np.inf]).tolist()))


def search(task: Task, groundwork: Groundwork) -> Design:
    """No design that it gives is worse than the Riccati law over the training starts."""
    asked = task.settings.chosen_law
    floor = MAKERS[FLOOR](task, groundwork, [])
    if floor is not None and (asked == FLOOR or (asked == "auto" and floor.last_word)):
        return replace(floor, reason=floor.last_word or "as asked")
    if asked == FLOOR:
        raise InputError("the linearisation at the target has no Riccati law. Leave law out, or give another target.")

    designs = [] if floor is None else [floor]
    for name, make in MAKERS.items():
        if name != FLOOR and asked in ("auto", name):
            try:
                designs += filter(None, [make(task, groundwork, designs)])
            except SimulationError as error:
                if not (groundwork.has_largest_model and (rates := groundwork.unreachable.rates.tolist())):
                    raise
                raise SimulationError(f"{error} {describe_unreachable(rates)}") from None
            except SurrogateError as error:
                if floor is None or asked != "auto":
                    raise
                return replace(floor, reason="no other law could be made", warnings=(f"No grid was solved: {error}",))
    best, *others = (_Candidate(design, groundwork.costs(design.controller, groundwork.starts)) for design in designs)
    chosen = replace(best.design, reason="there is no Riccati law to compare with")
    for other in others:
        if other.design.converged and is_no_worse(other.costs, best.costs):
            best, chosen = other, replace(other.design, reason=_comparison(other, best))
        elif asked == "auto":
            chosen = replace(best.design, reason=_comparison(best, other))
        else:  # the user's own choice is still solved and reported
            kept = other.design.giving_way if other.design.converged else None
            chosen = replace(kept or other.design, reason="as asked")
            if kept:
                note = f"The Riccati law is in charge everywhere, since {_comparison(best, other)}."
                chosen = replace(chosen, advice=best.design.advice, notes=(*chosen.notes, note))
    return _with_gaps(task, groundwork, chosen, designs)
