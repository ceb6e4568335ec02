"""Fit a law for a finite horizon: gather optimal trajectories until following the nearest one is near-optimal.

Along a constraint or before a sharp terminal cost, the optimal gains change by orders of magnitude within a few
steps. A network cannot follow that in time, but each trajectory's own Riccati recursion does.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...controller.trajectories import TrajectoryLaw
from ...optimisation.gap import gap
from ...optimisation.guesses import first_guesses, simple_policies
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, joined_optima, optimise, tracking
from ...reduction.basis import empty_basis
from ...runtime.collective import dealt_out
from ...simulation.paths import paths
from ...simulation.plant import Plant
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts, roll_out
from ..closed_loops import on_surrogate
from ..design import Design, controller_for, ending_for
from ..task import Task
from .driver import in_rounds
from .finishing import ADVICE, NOTE
from .library import Library, TrajectoryOptions, metrics_of, reach_of


class Gathered(NamedTuple):
    """Where the fit stands after so many rounds."""

    library: Library
    rounds: int
    is_done: bool


class TrajectoryFit:
    """A `Fit` that works in the surrogate's coordinates. `earlier` are the designs that were made before it."""

    name = "trajectories"

    def __init__(self, task: Task, training: Training, earlier: list[Design], options: TrajectoryOptions) -> None:
        self._earlier = earlier
        self._task = task
        self._training = training
        self._options = options
        self._plant = training.surrogate.plant_for_many_runs
        problem = self._plant.problem
        numbers_a_run = len(problem.times) * (problem.model.size + 1) * (problem.model.inputs + 2)
        affordable = min(options.most_trajectories, options.most_numbers // numbers_a_run)
        if task.plant.work.is_expensive:
            affordable = min(affordable, options.rounds * len(training.optima))
        self.starts_a_round = self._affordable(affordable // options.rounds)

    def _affordable(self, runs: int) -> int:
        """Of so many in a round."""
        slowness = max(self._plant.slowness, self._plant.problem.slowness_within)
        return max(int(runs * min(1, self._options.slow_plant / slowness)), 8)

    def law(self, library: Library, projector: Array, centre: Array, is_final: bool) -> TrajectoryLaw:
        """For the states whose coordinates are `projector @ (y - centre)`. Unless it `is_final`, it covers none."""
        problem = self._plant.problem
        metrics = metrics_of(library, self._options)
        return TrajectoryLaw(
            projector=projector,
            centre=centre,
            step=np.array(problem.typical_step),
            metrics=metrics,
            reach=reach_of(library, metrics, self._options) if is_final else np.zeros(len(metrics)),
            lower=problem.controls.lower,
            upper=problem.controls.upper,
            **vars(library),
        )

    def _own_law(self, library: Library) -> TrajectoryLaw:
        size = self._plant.problem.model.size
        return self.law(library, np.eye(size), np.zeros(size), is_final=False)

    def _policy(self, library: Library, first: int = 0) -> Policy:
        """The law so far, for runs that begin at the step `first`."""
        times = self._plant.problem.times
        law = self._own_law(library)
        return lambda index, x: law.control(np.column_stack([x, np.full(len(x), times[first + index])]))

    def _optimised(self, plant: Plant, guesses: Rollouts) -> Optima:
        options = self._options
        return optimise(plant, guesses, options.tolerance, options.iterations, report=self._task.progress.update)

    def _from_guesses(self, plant: Plant, starts: Array, policies: list[Policy]) -> tuple[Array, Optima]:
        """The costs of the first policy, and the optimal runs from the cheapest guess."""

        def work(some: Array) -> tuple[Array, Optima]:
            loops = roll_out(plant, policies[0], starts[some])
            others = [*policies[1:], *simple_policies(plant, self._training.local)]
            return loops.costs, self._optimised(plant, first_guesses(plant, others, starts[some], known=[loops]))

        parts, order = dealt_out(self._task.comm, work, len(starts))
        costs, optima = zip(*parts, strict=True)
        return np.concatenate(costs)[order], joined_optima(optima)[order]

    def _first_optima(self) -> Optima:
        """The finite ones, from the training's optima, or from an earlier law's closed loop in a cheaper basin."""
        plant = self._plant
        known = self._training.optima
        policies = [on_surrogate(self._training, design.controller).policy for design in self._earlier]

        def work(some: Array) -> Optima:
            guesses = known[some]
            for policy in policies:
                guesses.keep_cheaper(roll_out(plant, policy, guesses.states[0]))
            return self._optimised(plant, guesses)

        parts, order = dealt_out(self._task.comm, work, len(known))
        optima = joined_optima(parts)[order]
        return optima[optima.runs.costs < np.inf]

    def _first_library(self) -> Library:
        """Of the runs from the training starts."""
        return self._task.comm.bcast(Library.of(self._plant, self._first_optima()))

    def _perturbed(self, passed: Array, starts: Array, random: np.random.Generator) -> Array:
        """States off the closed loops. Half of them get other parameters, since those may change or be misjudged."""
        problem = self._plant.problem
        differences = (starts - random.permutation(starts))[: len(passed)]
        perturbed = problem.admitted(passed + self._options.perturbation * differences)
        family = problem.family
        if family is not None:
            perturbed[:, family.places] = passed[:, family.places]
            others = random.permutation(starts)[: len(passed) : 2]
            perturbed[::2, family.places[: family.count]] = others[:, family.places[: family.count]]
        return self._task.comm.bcast(perturbed)

    def _added(self, library: Library, plant: Plant, optima: Optima) -> Library:
        finite = optima[optima.runs.costs < np.inf]
        return library.joined(self._task.comm.bcast(Library.of(plant, finite))) if len(finite.runs) else library

    def _starts(self, number: int, count: int, random: np.random.Generator) -> Array:
        """The training starts that have no run yet, then new ones."""
        initial_conditions, surrogate = self._task.initial_conditions, self._training.surrogate
        waiting = initial_conditions.starts[len(self._training.optima) + (number - 1) * count :][:count]
        starts = np.vstack([surrogate.project(waiting), initial_conditions.drawn_as(surrogate.project, random, count)])
        family = self._plant.problem.family
        if family is not None:  # uniform draws leave the corners of the box bare, and a law extrapolates badly
            places = family.places[: family.count]
            lowest, highest = starts[:, places].min(axis=0), starts[:, places].max(axis=0)
            middle = (lowest + highest) / 2
            stretched = middle + self._options.parameter_stretch * (starts[:, places] - middle)
            starts[:, places] = stretched.clip(lowest, highest)
        return starts[:count]

    def _next_library(self, library: Library, number: int) -> tuple[Library, Array]:
        """After the round with this `number`, counted from 1; and the gaps of the law that it began with."""
        options = self._options
        plant = self._plant
        seed = self._task.settings.seed
        random = np.random.default_rng([seed, 52, number])
        late_count = int(options.late_share * self.starts_a_round)
        starts = self._starts(number, self.starts_a_round - late_count, random)
        # Where the nearest run lies in a poor basin, the problem's own shows the way out.
        like_the_own = tracking(plant.problem, library.states, library.controls[:, 0], library.gains, 0)
        costs, optima = self._from_guesses(plant, starts, [self._policy(library), like_the_own])
        finite = optima.runs.costs < np.inf
        library = self._added(library, plant, optima)

        first = len(library.controls) * number // (options.rounds + 1)
        passed = paths(plant, self._policy(library), starts[:late_count], seed, number).states[first]
        perturbed = self._perturbed(passed, starts, random)
        rest = plant.from_step(first)
        late_optima = self._from_guesses(rest, perturbed, [self._policy(library, first)])[1]
        return self._added(library, rest, late_optima), gap(costs[finite], optima.runs.costs[finite])

    def first_state(self) -> Gathered:
        return Gathered(self._first_library(), 0, False)

    def next_state(self, state: Gathered, stop_if_asked: Callable[[], None]) -> Gathered:
        number = state.rounds + 1
        library, gaps = self._next_library(state.library, number)
        usual, high = np.quantile(np.minimum(gaps, 1e3), [0.5, 0.9]) if gaps.size else (np.inf, np.inf)
        self._task.progress.say(f"  fit {number} on the surrogate: median gap {usual:.3%}; one in ten over {high:.2%}")
        is_near_optimal = bool(gaps.size and gaps.max() < self._options.done_below)
        return Gathered(library, number, is_near_optimal or number == self._options.rounds)

    def is_finished(self, state: Gathered) -> bool:
        return state.is_done

    def arrays(self, state: Gathered) -> dict[str, Any]:
        return vars(state.library) | {"rounds": state.rounds, "is_done": state.is_done}

    def restored(self, arrays: dict[str, Array]) -> Gathered:
        library = Library(*(arrays[field.name] for field in fields(Library)))
        return Gathered(library, int(arrays["rounds"]), bool(arrays["is_done"]))

    def offer(self, state: Gathered) -> None:
        """Nothing: only a trial shows whether it beats the earlier laws."""


def design(task: Task, training: Training, earlier: list[Design], kind: type[TrajectoryFit] = TrajectoryFit) -> Design:
    """The law for the plant's own states. Raises `OutOfTime` if not even its first trajectories fit the time limit."""
    problem = task.problem
    fit = kind(task, training, earlier, TrajectoryOptions())
    basis = training.surrogate.basis
    task.progress.say("gathering optimal trajectories")
    with task.progress.stage("solve"):
        (library, rounds, _), is_resumed = in_rounds(task, fit)
    law = task.comm.bcast(fit.law(library, np.ascontiguousarray(basis.projector), basis.centre, is_final=True))
    record = {"rounds": rounds, "starts_a_round": fit.starts_a_round, "closed_loop_rounds": 0, "layers": []}
    return Design(
        ending_for(controller_for(law, problem.controls), problem),
        empty_basis(problem.model.size),
        ADVICE,
        facts={"resumed": is_resumed, "fit": record | {"trajectories": len(library)}},
        used={"modes": len(basis.projector)},
        notes=(NOTE,),
    )
