"""Try a controller from some starts, against the best that is found from each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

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
from ..simulation.rollouts import Rollouts, costs_only, roll_out
from .closed_loops import costs_of, on_surrogate
from .fitted.receding import RecedingOptions
from .task import Task

_NEAR_ENOUGH = 5e-3  # to the optimum of the box, so that no listed run is sought
_MOST_BEAMS = 6  # a rank
_FEW_UNKNOWNS = 4  # then many guesses cost little more than one


@dataclass(frozen=True, eq=False)
class Outcome:
    """For each start, the cost of a law, and the least that is known.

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


class _Trial:
    """A controller's closed loops on the surrogate, and the optima from the same starts. It takes one rank's share.

    The optimiser starts from the closed loop or, for the first starts, from the `known` runs if those are better.
    If it `explores`, it also starts from guesses that owe nothing to the controller, and may lie in another basin.
    """

    def __init__(
        self, task: Task, training: Training, controller: Controller, starts: Array, known: Rollouts, explores: bool
    ) -> None:
        self._task = task
        self._training = training
        self._law = on_surrogate(training, controller)
        self._starts = starts
        self._points = training.surrogate.project(starts)
        self._known = known
        self._explores = explores
        self._plant = training.surrogate.plant_for_many_runs
        self._terminal = training.terminal
        self._simple_laws = simple_policies(training.surrogate.plant, training.local)

    def _closed_loops(self, some: Array) -> Rollouts:
        return roll_out(self._plant, self._law.policy, self._points[some], self._terminal)

    def _optimised(self, guesses: Rollouts) -> Optima:
        report = self._task.progress.update
        return optimise(self._plant, guesses, TOLERANCE, MOST_ITERATIONS, None, self._terminal, report)

    def _or_the_known(self, loops: Rollouts, some: Array) -> Rollouts:
        """The closed loops, but for those that a known run beats."""
        problem = self._task.problem
        best = loops.copy()
        rows = np.flatnonzero(some < len(self._known))
        known = self._known[some[rows]]
        if self._terminal is not None:
            known.costs[:] += np.exp(-problem.discount * problem.times[-1]) * self._terminal(known.states[-1].T)
        if len(known):
            known.keep_cheaper(loops[rows])
            best[rows] = known
        return best

    def _guesses(self, best: Rollouts, points: Array) -> list[Rollouts]:
        """Sets of runs, each of which is optimised. `best` is the first, and is bettered in place."""
        task = self._task
        plant = self._plant
        terminal = self._terminal
        basins = self._training.basins
        others = []
        if self._explores:
            is_tiny = plant.problem.model.size <= _FEW_UNKNOWNS
            if basins.unrelated or (is_tiny and not task.problem.is_linear_quadratic):
                best.keep_cheaper(
                    from_unrelated_guesses(plant, self._simple_laws[-1], points, task.settings.seed, terminal)
                )
            others = [roll_out(plant, law, points, terminal) for law in basins.laws]
            if guesses_are_cheap(plant):
                others.append(by_growing_horizon(plant, self._simple_laws[-1], points, terminal))
            if task.problem.has_other_starts and not task.plant.work.is_expensive:
                return [best, first_guesses(plant, self._simple_laws, points, terminal), *others]
        lost = np.flatnonzero(best.costs == np.inf)
        if lost.size:
            best[lost] = first_guesses(plant, self._simple_laws, points[lost], terminal)
        return [best, *others]

    def _replayed(self, optima: Optima, starts: Array) -> Array:
        """The full model's costs for following the surrogate's optima."""
        surrogate = self._training.surrogate
        runs = optima.runs

        def following(part: slice) -> Policy:
            return tracking(surrogate.problem, runs.states, runs.controls[:, part], optima.gains, part, surrogate.basis)

        return costs_only(self._task.plant, following, starts, surrogate.for_full_states(self._terminal))

    def _least_listed(self, relaxed: Optima, realised: Array) -> Array:
        """On the surrogate, with the controls of the list alone."""
        plant = self._training.surrogate.plant
        least = np.minimum(realised, rounded_costs(plant, relaxed, self._terminal))
        with np.errstate(invalid="ignore"):
            doubtful = np.flatnonzero(least - relaxed.runs.costs > _NEAR_ENOUGH * np.abs(relaxed.runs.costs))
        for run in doubtful[:_MOST_BEAMS]:
            found = beam_cost(plant, relaxed.runs.states[0, run], self._law.value, self._terminal)
            least[run] = min(least[run], found)
        return least

    def costs(self, some: Array, on_full_model: bool) -> Array:
        """For the starts with these numbers: a row of the closed loops' costs, and one of the least that was found."""
        loops = self._closed_loops(some)
        least = np.full(len(some), np.inf)
        for guesses in self._guesses(self._or_the_known(loops, some), self._points[some]):
            optima = self._optimised(guesses)
            found = optima.runs.costs
            if isinstance(self._task.problem.controls, ControlList):
                found = self._least_listed(optima, loops.costs)
            elif on_full_model:
                found = self._replayed(optima, self._starts[some])
            least = np.minimum(least, found)
        return np.array([loops.costs, least])


class _RecedingTrial(_Trial):
    """Without an equilibrium, an optimum would profit from an end that is none. So it is computed over more than one
    horizon, and only the first counts."""

    def _within_the_horizon(self, runs: Rollouts) -> Array:
        costs = runs.costs.copy()
        finite = costs < np.inf
        costs[finite] -= runs[finite].costs_to_go[len(self._task.problem.times) - 1]
        return costs

    def costs(self, some: Array, on_full_model: bool) -> Array:
        self._plant = self._training.surrogate.plant_for_many_runs.lengthened(RecedingOptions.horizons)
        points = self._points[some]
        loops = self._closed_loops(some)
        realised = self._within_the_horizon(loops)
        candidates = self._guesses(loops, points)

        # A closed loop that is far above a known run may rest on a saddle, which the optimiser would not leave.
        rows = np.flatnonzero(some < len(self._known))
        with np.errstate(invalid="ignore"):
            beaten = rows[gap(realised[rows], self._known.costs[some[rows]]) > RecedingOptions.untrusted_gap]
        if beaten.size:
            candidates.append(loops.copy())
            candidates[-1][beaten] = by_receding_horizon(
                self._plant, self._simple_laws[-1], points[beaten], some[beaten]
            )
        best, *others = (self._optimised(guesses).runs for guesses in candidates)
        for other in others:
            best.keep_cheaper(other)
        return np.array([realised, self._within_the_horizon(best)])


def try_out(
    task: Task,
    training: Training,
    controller: Controller,
    starts: Array,
    known: Rollouts,
    on_full_model: bool,
    explores: bool = False,
) -> Outcome:
    """The controller's costs, beside the optima; for a problem without optima, beside themselves. Collective.

    Args:
        known: the best runs so far from the first of the `starts`.
        on_full_model: whether the costs are to be the full model's, where that takes little time.
        explores: whether to look for optima in other basins than the controller's.
    """
    terminal = training.terminal
    if not task.traits.has_optima:
        costs = costs_of(task, training, controller, starts, terminal)
        return Outcome(costs, costs)
    on_full_model = on_full_model and not training.surrogate.is_whole and task.plant.affords(len(starts))
    kind = _RecedingTrial if task.problem.recedes else _Trial
    trial = kind(task, training, controller, starts, known, explores)
    with task.progress.stage("closed_loop"):
        parts, order = dealt_out(task.comm, partial(trial.costs, on_full_model=on_full_model), len(starts))
        costs, least = np.hstack(parts)[:, order]
        if on_full_model:
            reduced = costs
            costs = costs_of(task, training, controller, starts, terminal)
            if isinstance(task.problem.controls, ControlList):  # feedback cannot follow it, so the saving carries over
                least = least + np.where(np.isfinite(costs + reduced), costs - reduced.clip(max=1e300), 0)
    return Outcome(costs, np.minimum(costs, least))
