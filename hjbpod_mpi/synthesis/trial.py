"""Try a controller from some starts, against the best that is found from each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..optimisation.basins import from_unrelated_guesses, guesses_are_cheap
from ..optimisation.gap import gap
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE, by_growing_horizon, first_guesses, simple_policies
from ..optimisation.listed import beam_cost, rounded_costs
from ..optimisation.receding import by_receding_horizon
from ..optimisation.training import Training
from ..optimisation.trajectories import Optima, optimise, tracking
from ..problem.controls import ControlList
from ..runtime.collective import dealt_out
from ..simulation.policies import Policy
from ..simulation.rollouts import Rollouts, costs_only, costs_to_go, roll_out
from .closed_loops import costs_of, on_surrogate
from .task import Task

_NEAR_ENOUGH = 5e-3  # to the optimum of the box, so that no listed run is sought
_MOST_BEAMS = 6  # a rank
_MORE_THAN_AN_END_SAVES = 0.1  # a gap to an optimum of one horizon, beyond which other basins are searched
_FEW_UNKNOWNS = 4  # then many guesses cost little more than one


@dataclass(frozen=True, eq=False)
class Outcome:
    """For each start, what a law pays, and the least that is known.

    The Riccati value prices what follows the horizon.
    """

    costs: Array
    least: Array

    @property
    def recoverable(self) -> Array:
        return self.least < np.inf

    @property
    def gaps(self) -> Array:
        """From the recoverable starts."""
        return gap(self.costs[self.recoverable], self.least[self.recoverable])

    def against(self, others: Sequence["Outcome"]) -> "Outcome":
        return Outcome(self.costs, np.min([self.least, *(other.least for other in others)], axis=0))


def _replayed(task: Task, training: Training, optima: Optima, starts: Array) -> Array:
    """What the full model pays for following the surrogate's optima."""
    surrogate = training.surrogate
    terminal = training.terminal
    runs = optima.runs

    def following(part: slice) -> Policy:
        return tracking(surrogate.problem, runs.states, runs.controls[:, part], optima.gains, part, surrogate.basis)

    return costs_only(task.plant, following, starts, surrogate.for_full_states(terminal))


def _least_listed(training: Training, controller: Controller, relaxed: Optima, realised: Array) -> Array:
    """On the surrogate, with the controls of the list alone."""
    surrogate, terminal = training.surrogate, training.terminal
    value = on_surrogate(training, controller).value
    least = np.minimum(realised, rounded_costs(surrogate.plant, relaxed, terminal))
    with np.errstate(invalid="ignore"):
        doubtful = np.flatnonzero(least - relaxed.runs.costs > _NEAR_ENOUGH * np.abs(relaxed.runs.costs))
    for run in doubtful[:_MOST_BEAMS]:
        start = relaxed.runs.states[0, run]
        found = beam_cost(surrogate.plant, start, value, terminal)
        least[run] = min(least[run], found)
    return least


def try_out(
    task: Task,
    training: Training,
    controller: Controller,
    starts: Array,
    known: Rollouts,
    on_full_model: bool,
    explores: bool = False,
) -> Outcome:
    """The controller's costs, beside the optima; for a problem without optima, beside themselves.

    The optimiser starts from the closed loop or, for the first starts, from `known` if that is better.
    If it `explores`, it also starts from guesses that owe nothing to the controller, and may lie in another basin.
    """
    surrogate, terminal = training.surrogate, training.terminal
    if not task.traits.has_optima:
        costs = costs_of(task, training, controller, starts, terminal)
        return Outcome(costs, costs)
    plant = surrogate.plant_for_many_runs
    horizon = len(plant.problem.times) - 1
    if task.problem.recedes:  # the optimum would profit from an end that is none, so only its first horizon counts
        plant = plant.lengthened(2)
        short, known = known, known[:0]
    simple = simple_policies(surrogate.plant, training.local)
    is_listed = isinstance(task.problem.controls, ControlList)
    is_tiny = plant.problem.model.size <= _FEW_UNKNOWNS
    guesses_are_worthwhile = training.basins.unrelated or (is_tiny and not task.problem.is_linear_quadratic)
    on_full_model = on_full_model and not surrogate.is_whole and task.plant.affords(len(starts))

    def within_the_horizon(runs: Rollouts) -> Array:
        costs = runs.costs.copy()
        if len(runs.controls) > horizon:
            costs[costs < np.inf] -= costs_to_go(plant, runs[costs < np.inf])[horizon]
        return costs

    def beaten_by_the_short(some: Array, realised: Array) -> Array:
        """Closed loops that may rest on a saddle, which the optimiser would not leave."""
        rows = np.flatnonzero(some < len(short))
        with np.errstate(invalid="ignore"):
            return rows[gap(realised[rows], short.costs[some[rows]]) > _MORE_THAN_AN_END_SAVES]

    def work(some: Array) -> Array:
        points = surrogate.project(starts)[some]
        guesses = roll_out(plant, on_surrogate(training, controller).policy, points, terminal)
        realised = within_the_horizon(guesses)
        earlier = np.flatnonzero(some < len(known))
        better = known[some[earlier]]
        if terminal is not None:
            better.costs[:] += np.exp(-task.problem.discount * task.problem.times[-1]) * terminal(better.states[-1].T)
        if len(better):
            better.keep_cheaper(guesses[earlier])
            guesses[earlier] = better
        least = np.full(len(some), np.inf)
        over_both = least.copy()
        candidates = to_start_from(guesses, points)
        if task.problem.recedes and (beaten := beaten_by_the_short(some, realised)).size:
            candidates.append(guesses.copy())
            candidates[-1][beaten] = by_receding_horizon(plant, simple[-1], points[beaten], some[beaten])
        for runs in candidates:
            optima = optimise(plant, runs, TOLERANCE, MOST_ITERATIONS, None, terminal, task.progress.update)
            found = optima.runs.costs
            if task.problem.recedes:
                is_better = found < over_both
                over_both = np.minimum(over_both, found)
                least = np.where(is_better, np.inf, least)
                found = np.where(is_better, within_the_horizon(optima.runs), np.inf)
            elif is_listed:
                found = _least_listed(training, controller, optima, realised)
            elif on_full_model:
                found = _replayed(task, training, optima, starts[some])
            least = np.minimum(least, found)
        return np.array([realised, least])

    def to_start_from(best: Rollouts, points: Array) -> list[Rollouts]:
        if explores and guesses_are_worthwhile:
            best.keep_cheaper(from_unrelated_guesses(plant, simple[-1], points, task.settings.seed, terminal))
        others = [roll_out(plant, law, points, terminal) for law in training.basins.laws if explores]
        if explores and guesses_are_cheap(plant):
            others.append(by_growing_horizon(plant, simple[-1], points, terminal))
        if explores and task.problem.has_other_starts and not task.plant.work.is_expensive:
            return [best, first_guesses(plant, simple, points, terminal), *others]
        lost = np.flatnonzero(best.costs == np.inf)
        if lost.size:
            best[lost] = first_guesses(plant, simple, points[lost], terminal)
        return [best, *others]

    with task.progress.stage("closed_loop"):
        parts, order = dealt_out(task.comm, work, len(starts))
        costs, least = np.hstack(parts)[:, order]
        if on_full_model:
            reduced = costs
            costs = costs_of(task, training, controller, starts, terminal)
            if is_listed:  # such runs cannot be followed by feedback, so the saving is carried over
                least = least + np.where(np.isfinite(costs + reduced), costs - reduced.clip(max=1e300), 0)
    return Outcome(costs, np.minimum(costs, least))
