"""Fit a law for a finite horizon: gather optimal trajectories until following the nearest one is near-optimal.

Along a constraint or before a sharp terminal cost, the optimal gains change by orders of magnitude within a few
steps. A network cannot follow that in time, but each trajectory's own Riccati recursion does.
"""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from ..._types import Array
from ...controller.trajectories import TrajectoryLaw
from ...optimisation.directions import value_expansions
from ...optimisation.gap import gap
from ...optimisation.guesses import first_guesses, simple_policies
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, joined_optima, optimise, tracking
from ...reduction.basis import empty_basis
from ...runtime.collective import dealt_out
from ...runtime.stopping import OutOfTime
from ...simulation.paths import paths
from ...simulation.plant import Plant
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts, costs_to_go, roll_out
from ..closed_loops import on_surrogate
from ..design import Design, controller_for, ending_for
from ..task import Task
from .finishing import ADVICE, NOTE

_CHECKPOINT = "trajectories"


@dataclass(frozen=True)
class TrajectoryOptions:
    """The effort of the fit, which is counted and not timed, so that it repeats.

    Attributes:
        most_trajectories: the law's size grows with them, while its gap falls only about as their spacing squared.
        most_numbers: in the law, which limits the trajectories of a long horizon. 12 MB still compile as C.
        rounds: each adds an equal share of the trajectories, from the closed loops of the law so far.
        late_share: of a round's trajectories begin part-way, from perturbed states. They teach the way back.
        perturbation: of those states, as a share of the difference between two initial conditions.
        done_below: the fit ends once every fresh closed loop of a round has a smaller gap.
        tolerance: of the optimiser, relative to the cost.
        iterations: of the optimiser. Stiff penalties need many more than a smooth problem.
        euclidean_share: the weight of the plain distance in the search for the nearest, beside that of the cost.
        reach: `contains` extends this many times the largest distance between neighbouring trajectories.
    """

    most_trajectories: int = 640
    most_numbers: int = 1_500_000
    rounds: int = 4
    late_share: float = 0.2
    perturbation: float = 0.15
    done_below: float = 2e-4
    tolerance: float = 1e-5
    iterations: int = 60
    euclidean_share: float = 0.1
    reach: float = 1.5


@dataclass(frozen=True, eq=False)
class _Library:
    """Optimal runs, indexed by step and run, with their cost to go and its slope in the state.

    `forms` has half the mean Hessian of that cost at each step.
    """

    states: Array
    controls: Array
    gains: Array
    values: Array
    slopes: Array
    forms: Array

    @classmethod
    def of(cls, plant: Plant, optima: Optima) -> Self:
        runs, problem = optima.runs, plant.problem
        to_go = costs_to_go(plant, runs) * np.exp(problem.discount * problem.times[:-1, None])
        values = np.vstack([to_go, problem.last_costs(runs.states[-1].T)])
        slopes, forms = value_expansions(plant, runs, optima.gains)
        return cls(runs.states, runs.controls, optima.gains, values, np.nan_to_num(slopes), np.nan_to_num(forms))

    def __len__(self) -> int:
        return self.states.shape[1]

    def joined(self, other: Self) -> Self:
        """With the other's runs too. Before one of those begins, the first run stands in for it."""
        first = len(self.states) - len(other.states)
        arrays = {}
        for name in ("states", "controls", "gains", "values", "slopes"):
            own = getattr(self, name)
            stand_ins = np.repeat(own[:first, :1], len(other), axis=1)
            arrays[name] = np.concatenate([own, np.concatenate([stand_ins, getattr(other, name)])], axis=1)
        return replace(self, **arrays)


def _metrics(library: _Library, options: TrajectoryOptions) -> Array:
    """For each step a matrix that maps deviations to vectors whose length says how much they matter.

    That is mostly the length in the Hessian of the cost to go. The runs' spread at that step has about the length 1.
    """
    deviations = library.states - library.states.mean(axis=1, keepdims=True)
    covariances = deviations.swapaxes(1, 2) @ deviations / len(library)
    covariances += 1e-4 * covariances[0]  # late in the horizon all runs may have become one
    identity = np.eye(deviations.shape[2])

    def normalised(forms: Array) -> Array:
        spreads = np.einsum("kij,kij->k", np.broadcast_to(forms, covariances.shape), covariances)
        return forms / np.where(spreads > 0, spreads, 1)[:, None, None]

    weights, axes = np.linalg.eigh(normalised(library.forms) + options.euclidean_share * normalised(identity))
    return axes * np.sqrt(weights.clip(0))[:, None]


def _reach(library: _Library, metrics: Array, options: TrajectoryOptions) -> Array:
    """At each step, how far from the nearest run a state still counts as covered."""
    reach = np.empty(len(metrics))
    for step, landmarks in enumerate((library.states - library.states[:, :1]) @ metrics):
        squares = (landmarks**2).sum(axis=1)
        distances = squares[:, None] + squares - 2 * landmarks @ landmarks.T
        to_the_neighbour = np.sort(distances, axis=1)[:, min(1, len(library) - 1)]
        reach[step] = np.sqrt(max(to_the_neighbour.max(), 0))
    return options.reach * reach.clip(min=0.5)  # runs that lie close together still have gains round them


class _Fit:
    """Collective. It works in the surrogate's coordinates."""

    def __init__(self, task: Task, training: Training, options: TrajectoryOptions) -> None:
        self._task = task
        self._training = training
        self._options = options
        self._plant = training.surrogate.plant_for_many_runs
        problem = self._plant.problem
        numbers_a_run = len(problem.times) * (problem.model.size + 1) * (problem.model.inputs + 2)
        affordable = min(options.most_trajectories, options.most_numbers // numbers_a_run)
        if task.plant.work.is_expensive:
            affordable = min(affordable, options.rounds * len(training.optima))
        self.starts_a_round = max(affordable // options.rounds, 8)

    def law(self, library: _Library, projector: Array, centre: Array, is_final: bool) -> TrajectoryLaw:
        """For the states whose coordinates are `projector @ (y - centre)`. Unless it `is_final`, it covers none."""
        problem = self._plant.problem
        metrics = _metrics(library, self._options)
        return TrajectoryLaw(
            projector=projector,
            centre=centre,
            step=np.array(problem.typical_step),
            metrics=metrics,
            reach=_reach(library, metrics, self._options) if is_final else np.zeros(len(metrics)),
            lower=problem.controls.lower,
            upper=problem.controls.upper,
            **vars(library),
        )

    def _policy(self, library: _Library, first: int = 0) -> Policy:
        """The law so far, for runs that begin at the step `first`."""
        size = self._plant.problem.model.size
        times = self._plant.problem.times
        law = self.law(library, np.eye(size), np.zeros(size), is_final=False)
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

    def first_library(self, earlier: list[Design]) -> _Library:
        """From the training's optima, or from an earlier law's closed loop where that lies in a cheaper basin."""
        plant = self._plant
        known = self._training.optima
        policies = [on_surrogate(self._training, design.controller).policy for design in earlier]

        def work(some: Array) -> Optima:
            guesses = known[some]
            for policy in policies:
                guesses.keep_cheaper(roll_out(plant, policy, guesses.states[0]))
            return self._optimised(plant, guesses)

        parts, order = dealt_out(self._task.comm, work, len(known))
        optima = joined_optima(parts)[order]
        return self._task.comm.bcast(_Library.of(plant, optima[optima.runs.costs < np.inf]))

    def _added(self, library: _Library, plant: Plant, optima: Optima) -> _Library:
        finite = optima[optima.runs.costs < np.inf]
        return library.joined(self._task.comm.bcast(_Library.of(plant, finite))) if len(finite.runs) else library

    def _starts(self, number: int, count: int, random: np.random.Generator) -> Array:
        """The training starts that have no run yet, then new ones."""
        initial_conditions, surrogate = self._task.initial_conditions, self._training.surrogate
        waiting = initial_conditions.starts[len(self._training.optima) + (number - 1) * count :][:count]
        return np.vstack([surrogate.project(waiting), initial_conditions.drawn_as(surrogate.project, random, count)])[
            :count
        ]

    def next_library(self, library: _Library, number: int) -> tuple[_Library, Array]:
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
        differences = (starts - random.permutation(starts))[:late_count]
        perturbed = self._task.comm.bcast(plant.problem.admitted(passed + options.perturbation * differences))
        rest = plant.from_step(first)
        late_optima = self._from_guesses(rest, perturbed, [self._policy(library, first)])[1]
        return self._added(library, rest, late_optima), gap(costs[finite], optima.runs.costs[finite])


def design(task: Task, training: Training, earlier: list[Design]) -> Design:
    """The law for the plant's own states. Raises `OutOfTime` if not even its first trajectories fit the time limit."""
    options = TrajectoryOptions()
    checkpoints = task.checkpoints
    problem = task.problem
    fit = _Fit(task, training, options)
    basis = training.surrogate.basis
    kept = checkpoints.kept_fit(_CHECKPOINT) if checkpoints else None
    task.progress.say("resuming the fit from the checkpoint" if kept else "gathering optimal trajectories")

    stoppable = checkpoints.stoppable() if checkpoints else nullcontext(lambda: None)
    with stoppable as stop_if_asked, task.progress.stage("solve"):
        if kept is None:
            with task.making():
                library = fit.first_library(earlier)
                rounds = 0
                is_done = False
        else:
            library = _Library(*(kept[field.name] for field in fields(_Library)))
            rounds, is_done = int(kept["rounds"]), bool(kept["is_done"])
        with suppress(OutOfTime), task.making():
            while not is_done:
                library, gaps = fit.next_library(library, rounds + 1)
                rounds += 1
                usual, high = np.quantile(np.minimum(gaps, 1e3), [0.5, 0.9]) if gaps.size else (np.inf, np.inf)
                task.progress.say(
                    f"  fit {rounds} on the surrogate: median gap {usual:.3%}; one in ten over {high:.2%}"
                )
                is_done = rounds == options.rounds or bool(gaps.size and gaps.max() < options.done_below)
                if checkpoints:
                    checkpoints.keep_fit(_CHECKPOINT, vars(library) | {"rounds": rounds, "is_done": is_done})
                stop_if_asked()

    law = task.comm.bcast(fit.law(library, np.ascontiguousarray(basis.projector), basis.centre, is_final=True))
    record = {"rounds": rounds, "starts_a_round": fit.starts_a_round, "closed_loop_rounds": 0, "layers": []}
    return Design(
        ending_for(controller_for(law, problem.controls), problem),
        empty_basis(problem.model.size),
        ADVICE,
        facts={"resumed": kept is not None, "fit": record | {"trajectories": len(library)}},
        used={"modes": len(basis.projector)},
        notes=(NOTE,),
    )
