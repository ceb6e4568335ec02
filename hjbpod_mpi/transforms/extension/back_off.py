"""Raise the penalty, and tighten the constraints, until some optimal runs keep the true ones along their steps."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...errors import SimulationError
from ...optimisation.basins import in_each_others_basins
from ...optimisation.discounted import holding_or_discounted_law
from ...optimisation.guesses import (
    MOST_ITERATIONS,
    TOLERANCE,
    first_guesses,
    shared_runs,
    simple_policies,
    with_deadline_guesses,
)
from ...optimisation.initial_conditions import InitialConditions
from ...optimisation.trajectories import optimise, tracking
from ...runtime.collective import on_root
from ...simulation.excess import step_excesses
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts, roll_out
from ...synthesis.task import Task
from .extended import ExtendedPlant
from .guessing import prepared_for_guesses
from .penalty import room_at


@dataclass(frozen=True)
class BackOffOptions:
    """How the penalty is tuned.

    Attributes:
        starts: whose optimal runs decide. The safeguard takes care of rarer ones.
        softest: the stiffness of the first optimisation, over a guess's cost. Runs may pass through the constraints
            into a better basin, but not so far that the model means nothing there.
        first_stiffness: times the usual cost of those runs. An excess of a few per cent of its scale then costs as
            much as the run, and the optimiser still finds its way from them.
        most_doublings: of the stiffness.
        most_tightenings: of the constraints, each by what the runs exceed them within a step.
        yielding: the most of an excess that a change may leave. With more, no control keeps that constraint.
        negligible: an excess within a step that is left to the safeguard.
    """

    starts: int = 16
    softest: float = 0.05
    first_stiffness: float = 5.0
    most_doublings: int = 14
    most_tightenings: int = 4
    yielding: float = 0.9
    negligible: float = 3e-4


class _Pilot:
    """Optimal runs from a few starts, which follow each change of the penalty. Collective."""

    def __init__(self, task: Task, extended: ExtendedPlant, options: BackOffOptions) -> None:
        self._task = task
        plant = Plant(extended.problem)
        self._starts = InitialConditions(plant, task.settings.seed, task.comm).starts[: options.starts]
        self._local = on_root(task.comm, lambda: holding_or_discounted_law(plant))
        self._simple = simple_policies(plant, self._local)
        self.runs = first_guesses(plant, self._simple, self._starts)
        softest = Plant(extended.with_penalty(options.softest * self.usual_cost()).problem)
        self.runs = self._optimised(softest, first_guesses(softest, self._simple, self._starts), False)

    def usual_cost(self) -> float:
        """Of its runs."""
        costs = self.runs.costs[self.runs.costs < np.inf]
        if not costs.size:
            raise SimulationError(
                "the plant blows up from every initial condition, under every control that was tried. Relax the "
                "constraints."
            )
        return self._task.comm.bcast(float(np.quantile(np.abs(costs), 0.75)) or 1.0)

    def _optimised(self, plant: Plant, guesses: Rollouts, explores: bool) -> Rollouts:
        task = self._task

        def work(some: Array) -> Rollouts:
            chosen = with_deadline_guesses(plant, self._simple[-1], guesses[some]) if explores else guesses[some]
            return optimise(plant, chosen, 10 * TOLERANCE, MOST_ITERATIONS // 2, report=task.progress.update).runs

        return shared_runs(task.comm, work, len(guesses))

    def follow(self, extended: ExtendedPlant, explores: bool = False) -> None:
        """Optimise again for this penalty. If it `explores`, other basins are tried too."""
        plant = Plant(extended.problem)
        gains = np.zeros((*self.runs.controls.shape, self._starts.shape[1]))
        if self._local is not None:
            gains -= self._local.gain
        following = tracking(plant.problem, self.runs.states, self.runs.controls, gains)
        self.runs = self._optimised(plant, roll_out(plant, following, self._starts), explores)
        if explores:
            self.runs = in_each_others_basins(plant, self.runs, self._task.comm)

    def penalised_excess(self, extended: ExtendedPlant) -> Array:
        """Of its runs, the same on all ranks."""
        return self._task.comm.bcast(extended.penalised_excess(self.runs))

    def excess_within_steps(self, extended: ExtendedPlant) -> Array:
        """For each constraint, its largest true excess in the runs that keep it where the penalty looks."""
        penalty = extended.stepper.penalty
        true = step_excesses(extended.padded, *(rows.T for rows in extended.steps_of(self.runs)))
        by_run = true.reshape(len(true), -1, len(self.runs)).max(axis=1).T
        seen = self.penalised_excess(extended)
        is_feasible = (self.runs.costs < np.inf) & np.all(seen <= penalty.allowed + penalty.widths, axis=1)
        unseen = by_run - np.maximum(seen - penalty.margins, 0)[:, : len(true)]
        largest = unseen[is_feasible].max(axis=0, initial=0)
        return self._task.comm.bcast(np.pad(largest, (0, len(penalty) - len(true))) * (penalty.shares == 1))


def _stiff_enough(pilot: _Pilot, extended: ExtendedPlant, options: BackOffOptions) -> ExtendedPlant:
    """The penalty doubles until the runs keep the constraints, apart from those that no longer yield to it."""
    is_finite = pilot.runs.costs < np.inf
    usual_cost = pilot.usual_cost()
    excess = np.full(len(is_finite), np.inf)
    for doublings in range(options.most_doublings):
        extended = extended.with_penalty(options.first_stiffness * usual_cost * 2**doublings)
        pilot.follow(extended, explores=doublings == 0)
        before = excess
        excess = pilot.penalised_excess(extended).max(axis=1)
        yields = (excess > extended.stepper.penalty.allowed) & (excess < options.yielding * before)
        if not np.any(yields & is_finite):
            break
    return extended


def _tight_enough(pilot: _Pilot, extended: ExtendedPlant, options: BackOffOptions) -> ExtendedPlant:
    """The penalty sees only the ends of steps, so a constraint is tightened by what the runs exceed it between."""
    if extended.padded.problem.constraints is None or extended.padded.problem.stepping != "accurate":
        return extended
    excess = pilot.excess_within_steps(extended)
    for _ in range(options.most_tightenings):
        if excess.max() <= options.negligible:
            break
        penalty = extended.stepper.penalty
        room = room_at(penalty, extended.equilibria, extended.base.problem.model.size)
        more = np.minimum(excess, np.where(room >= 0, room / 2, np.inf))
        widths = np.where(room >= 0, np.clip(room - more, 1e-9, penalty.widths), penalty.widths)
        tighter = replace(penalty, margins=penalty.margins + more, widths=widths)
        tightened = extended.with_penalty(extended.stepper.stiffness, tighter)
        pilot.follow(tightened)
        left = pilot.excess_within_steps(tightened)
        if left.max() > options.yielding * excess.max():
            break
        extended = tightened
        excess = left
    return extended


def with_tuned_penalty(task: Task, extended: ExtendedPlant) -> tuple[ExtendedPlant, Rollouts]:
    """The plant with a penalty under which its optimal runs keep the constraints; and some of those. Collective."""
    options = BackOffOptions()
    with task.progress.stage("snapshots"):
        extended = prepared_for_guesses(extended, task.comm)
        pilot = _Pilot(task, extended, options)
        return _tight_enough(pilot, _stiff_enough(pilot, extended, options), options), pilot.runs
