"""A fitted law for a finite horizon: the time is a further state, which is never truncated."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.riccati import RiccatiLaw
from ...optimisation.family import Family
from ...optimisation.guesses import first_guesses
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, optimise
from ...reduction.basis import Basis
from ...runtime.collective import on_each
from ...simulation.plant import Plant
from ...simulation.policies import Policy, open_loop
from ...simulation.rollouts import Rollouts, roll_out
from ..fitted import rounds
from ..fitted.assembly import Correction, fitted_law, quick_law
from ..fitted.examples import (
    Examples,
    correction_scales,
    examples_from,
    fitting_basis,
    joined_examples,
    policy_batches,
    with_time,
)
from ..fitted.explorer import affordable_starts
from ..fitted.finishing import ADVICE, NOTE
from ..fitted.network import new_network, pauses, trained
from ..fitted.value import fitted_value
from ..task import Design, Task, controller_for, ending_for

_ROUNDS, _FEWEST_STARTS = 3, 48
_LATE_BEGINNINGS, _LATEST = 3, 0.8  # groups of runs that begin later than 0, and no later than this share
_TOLERANCE, _ITERATIONS = 1e-4, 20
_SMALL_COST = 0.02  # of the median: a cheaper start counts as if it cost this much
_LENGTH_OF_TIME = 2.0  # of the horizon, for the network
_NUDGE = 0.02  # short, since an example does not say how its control changes with the time


def _first_gain(linear: Controller, basis: Basis) -> RiccatiLaw:
    """The recursion's law at time 0, for the coordinates of `basis` followed by the time."""
    arrays = linear.law.arrays()
    gains, form, projector = arrays["recursion_gains"][0], arrays["recursion_forms"][0], arrays["recursion_projector"]
    projector, centre = np.pad(projector @ basis.modes, ((0, 0), (0, 1))), basis.project(arrays["recursion_centre"])
    gain, centre = -gains[:, :-1] @ projector, np.append(centre, 0)
    return RiccatiLaw(
        gain, gains[:, -1] + gain @ centre, linear.limits.lower, linear.limits.upper, projector, centre,
        form[:-1, :-1], 2 * form[-1, :-1], np.array(form[-1, -1]), np.zeros(()), np.array(False),
    )  # fmt: skip


def _for_full_states(law: RiccatiLaw, outer: Basis) -> RiccatiLaw:
    """`outer` has the time too."""
    gain, centre = law.gain @ outer.projector, outer.lift(law.centre)
    offset = law.offset - law.gain @ law.centre + gain @ centre
    return replace(law, gain=gain, offset=offset, projector=law.projector @ outer.projector, centre=centre)


@dataclass(frozen=True, eq=False)
class _TimedFit:
    """`known` are the optima from the training starts."""

    task: Task
    training: Training
    riccati: RiccatiLaw
    known: Rollouts
    plan: rounds.FitPlan

    def _beginnings(self, family: Family, number: int) -> list[tuple[Plant, Array]]:
        """Plants for what is left of the horizon, each with this rank's starts. Half of all begin at 0."""
        model, comm = self.training.surrogate, self.task.comm
        plant, times = model.plant_for_many_runs, model.problem.times
        random = np.random.default_rng([self.task.settings.seed, 52, number])
        count = comm.bcast(int(np.clip(affordable_starts(plant), _FEWEST_STARTS, self.plan.starts))) // 2
        shares = _LATEST * (np.arange(_LATE_BEGINNINGS) + random.random(_LATE_BEGINNINGS)) / _LATE_BEGINNINGS
        groups = [(0, np.vstack([self.known.states[0], family.drawn_as(model.project, random, count)]))]
        for first in (shares * (len(times) - 1)).astype(int):
            groups.append((first, family.drawn_as(model.project, random, count // _LATE_BEGINNINGS)))
        return [
            (plant.for_problem(plant.problem.replaced(times=times[first:])), starts[comm.rank :: comm.size])
            for first, starts in groups
        ]

    def _policy(self, correction: Correction | None, plant: Plant) -> Policy:
        law, problem = quick_law(self.riccati, correction) if correction else self.riccati, plant.problem
        return lambda index, states: problem.controls.nearest(law.control(with_time(problem, states, index)))

    def _optima(self, plant: Plant, starts: Array, correction: Correction | None) -> Optima:
        """The finite ones. Beside the law's own runs, the nearest known optimum's controls are a guess."""
        known, terminal, steps = self.known, plant.problem.terminal_cost, len(plant.problem.times) - 1
        nearest = np.linalg.norm(starts[:, None] - known.states[0], axis=2).argmin(axis=1)
        policies = [self._policy(correction, plant), open_loop(known.controls[:steps, nearest])]
        guesses = first_guesses(plant, [*policies, open_loop(plant.problem.rest_control)], starts, terminal)  # type: ignore[arg-type]
        found = optimise(plant, guesses, _TOLERANCE, _ITERATIONS, None, terminal, self.task.progress.update, True)  # type: ignore[arg-type]
        return found[found.runs.costs < np.inf]

    def _basis(self, runs: Rollouts) -> Basis:
        problem, comm, size = self.training.surrogate.problem, self.task.comm, runs.states.shape[2]
        states = np.vstack(comm.allgather(runs.states[:: 1 + len(runs.states) // 40].reshape(-1, size)))
        with self.task.progress.stage("pod"):
            basis = fitting_basis(states, self.riccati.form, problem, comm)
        return basis.with_time(problem.times[-1] / _LENGTH_OF_TIME)

    def _examples(self, found: list[tuple[Plant, Optima]], basis: Basis, number: int) -> Examples:
        comm, random = self.task.comm, np.random.default_rng([self.task.settings.seed, 53, number, self.task.comm.rank])
        costs = np.abs(np.concatenate(comm.allgather(np.concatenate([optima.runs.costs for _, optima in found]))))
        least, count = _SMALL_COST * np.median(costs) + 1e-300, 2 + self.plan.examples // len(costs)
        mine = [
            examples_from(plant, self.riccati, basis, optima, 1 / np.abs(optima.runs.costs).clip(least), count, random)
            for plant, optima in found
            if len(optima.runs)
        ]
        return joined_examples([part for parts in comm.allgather(mine) for part in parts])

    def _round(self, family: Family, number: int, last: Correction | None, kept: list[Examples]) -> Correction:
        """Its examples join those that are `kept`."""
        task, plan, limits, seed = self.task, self.plan, self.task.problem.controls, self.task.settings.seed
        with task.progress.stage("snapshots"):
            groups = self._beginnings(family, number)
            found = on_each(task.comm, lambda: [(plant, self._optima(plant, y, last)) for plant, y in groups if len(y)])
            basis = last.basis if last else self._basis(found[0][1].runs)
            kept.append(self._examples(found, basis, number))
        examples = joined_examples(kept)
        if last is None:
            network = new_network((len(basis.projector), *plan.layers, len(limits.lower)), np.random.default_rng(seed))
            last = Correction(basis, correction_scales(examples, limits.lower, limits.upper, np.empty(0)), network)
        batches = policy_batches(examples, self.riccati.gain @ basis.modes, last, limits.lower, limits.upper, _NUDGE)
        effort, pause = (plan.steps, plan.batch, plan.rate / number**0.5), pauses(task, f"fit {number}", plan.steps)
        with task.progress.stage("solve"):
            network = trained(last.network, batches, *effort, (seed, 54, number), task.comm, pause)
        return last._replace(basis=replace(basis, coordinates=examples.points.T.astype(float)), network=network)

    def design(self, family: Family) -> Design:
        task, problem, model = self.task, self.task.problem, self.training.surrogate
        kept, correction = list[Examples](), None
        for number in range(1, _ROUNDS + 1):
            correction = self._round(family, number, correction, kept)
        assert correction is not None
        plant, starts = self._beginnings(family, 0)[0]
        with task.progress.stage("solve"):
            runs = roll_out(plant, self._policy(correction, plant), starts, plant.problem.terminal_cost)
            runs.costs[:] -= self.riccati.constant * np.exp(-problem.discount * problem.times[-1])
            finite, seed = runs[runs.costs < np.inf], task.settings.seed
            value = fitted_value(plant, finite, self.riccati, correction.basis, seed, task.comm)
        basis = correction.basis.within(outer := model.basis.with_time())
        covered = np.pad(family.starts, ((0, 0), (0, 1))), np.append(problem.scales, problem.times[-1])
        law = fitted_law(_for_full_states(self.riccati, outer), correction._replace(basis=basis), value, covered)
        untimed = basis.modes[:-1, :-1], basis.projector[:-1, :-1], basis.centre[:-1]
        return Design(
            ending_for(controller_for(law, problem.controls), problem),
            Basis(*untimed, basis.singular_values, basis.coordinates[:-1]), ADVICE,
            {"fit": {"rounds": _ROUNDS, "starts_a_round": 2 * task.comm.allreduce(len(starts)), "closed_loop_rounds": 0,
                     "layers": list(self.plan.layers)}},
            {"modes": len(basis.projector) - 1}, notes=(NOTE,),
        )  # fmt: skip


def timed_fit(task: Task, family: Family, training: Training, linear: Controller, optima: Rollouts) -> Design:
    """`linear` is the Riccati recursion's law, and `optima` are on the surrogate."""
    task.progress.say("fitting a law of the state and the time")
    riccati = _first_gain(linear, training.surrogate.basis)
    return _TimedFit(task, training, riccati, optima[optima.costs < np.inf], rounds.FitPlan()).design(family)
