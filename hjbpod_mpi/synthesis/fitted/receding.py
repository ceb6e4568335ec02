"""Fit a law that goes on for ever where there is no one equilibrium, from the early part of long optimal runs.

That part does not feel the runs' end. Its steps are filed by their place in the period, which is one step long if
nothing depends on the time. The law follows the nearest of those at its own place, by that one's gains.
"""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...optimisation.gap import gap
from ...optimisation.guesses import roughly_optimised, shared_runs
from ...optimisation.receding import by_receding_horizon
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, joined_optima
from ...runtime.collective import dealt_out
from ...simulation.paths import paths
from ...simulation.policies import Policy, open_loop
from ...simulation.rollouts import Rollouts, joined, roll_out
from ..design import Design
from ..task import Task
from .library import BY_RUN, Library, TrajectoryOptions
from .trajectories import TrajectoryFit


@dataclass(frozen=True)
class RecedingOptions:
    """The effort of the fit.

    Attributes:
        horizons: over which each run is optimised. Only the first goes into the law.
        optimised_steps: of all runs of a round, so far as `runs` allows.
        runs: the fewest and the most in a round.
        steps_in_the_law: over all places in the period. A call searches those of one place.
        least_a_place: however long the period is.
        passes: in which a round's steps are chosen, each time where the law so far is most wrong.
        late_share: as for a finite horizon. Here such runs also lead on to where the plant stays in the long run.
        untrusted_gap: a closed loop that is this far above its own optimum says nothing of the best basin.
        searched_runs: from such starts, at a time, which predictive control makes. The others are left out.
        own_searches: from the problem's own start, of which the cheapest is taken.
    """

    horizons: int = 2
    optimised_steps: int = 40_000
    runs: tuple[int, int] = (32, 240)
    steps_in_the_law: int = 6000
    least_a_place: int = 200
    passes: int = 4
    late_share: float = 0.5
    untrusted_gap: float = 0.1
    searched_runs: int = 12
    own_searches: int = 4


class RecedingFit(TrajectoryFit):
    """Its libraries have a row for each place in the period, and then the first again."""

    def __init__(self, task: Task, training: Training, earlier: list[Design], options: TrajectoryOptions) -> None:
        super().__init__(task, training, earlier, options)
        self._receding = receding = RecedingOptions()
        problem = self._plant.problem
        self._period = problem.recedes
        self._horizon = len(problem.times) - 1
        self._long = self._plant.lengthened(receding.horizons)
        runs = receding.optimised_steps / (receding.horizons * self._horizon)
        self.starts_a_round = self._affordable(int(np.clip(runs, *receding.runs)))
        numbers_a_step = (problem.model.size + 1) * (problem.model.inputs + 2)
        wanted = max(receding.steps_in_the_law // self._period, receding.least_a_place)
        a_place = min(wanted, options.most_numbers // (numbers_a_step * (self._period + 1)))
        self._a_pass = 1 + a_place // ((1 + 2 * options.rounds) * receding.passes)

    def _policy(self, library: Library, first: int = 0) -> Policy:
        """The law so far, for runs that begin at the step `first`."""
        law = self._own_law(library)
        step = self._plant.problem.typical_step

        def policy(index: int, states: Array) -> Array:
            time = (first + index) % self._period * step
            return law.control(np.column_stack([states, np.full(len(states), time)]))

        return policy

    def _by_place(self, runs: Library, first: int, steps: int) -> Library:
        """The first so many `steps` of runs that begin at the step `first`. Where places have fewer, some repeat."""
        period = self._period
        earliest = (np.arange(period + 1) - first) % period
        rows = earliest[:, None] + period * np.arange(-(-steps // period))
        rows = np.where(rows < steps, rows, earliest[:, None])
        arrays = {name: getattr(runs, name)[rows] for name in BY_RUN}
        # The value is the cost over one horizon, however much of the run is left.
        problem = self._plant.problem
        later = np.minimum(rows + self._horizon, len(runs.values) - 1)
        arrays["values"] = arrays["values"] - np.exp(-problem.discount * problem.times[-1]) * runs.values[later]
        arrays = {name: array.reshape(period + 1, -1, *array.shape[3:]) for name, array in arrays.items()}
        forms = runs.forms[rows].mean(axis=1)
        # Steps at one place are whole periods apart, which must not count as a deviation.
        family = problem.family
        for clock in () if family is None else family.clock:
            for array in (arrays["states"], arrays["gains"], arrays["slopes"], forms, forms.swapaxes(1, 2)):
                array[..., clock] = 0
        return Library(**arrays | {"controls": arrays["controls"][:-1], "gains": arrays["gains"][:-1]}, forms=forms)

    def _with_the_telling(self, library: Library, offered: Library, random: np.random.Generator) -> Library:
        """With those of the offered steps at which its control is most wrong, and by chance some others."""
        scales = self._plant.problem.control_scales
        for _ in range(self._receding.passes):
            policy = self._policy(library)
            wanted = [policy(place, offered.states[place]) for place in range(self._period)]
            errors = np.linalg.norm((wanted - offered.controls) / scales, axis=2)
            errors = np.minimum(errors, np.quantile(errors, 0.98))  # or a jump of the control would draw them all
            chosen = np.argsort(-errors * random.random(errors.shape), axis=1)[:, : self._a_pass]
            library = library.joined(offered.picked(np.vstack([chosen, chosen[:1]])))
        return library

    def _searched(self, starts: Array, policy: Policy) -> Rollouts:
        seeds = 1000 * self._task.settings.seed + np.arange(len(starts))

        def work(some: Array) -> Rollouts:
            return by_receding_horizon(self._long, policy, starts[some], seeds[some])

        return shared_runs(self._task.comm, work, len(starts))

    def _finished(self, guesses: Rollouts) -> Optima:
        parts, order = dealt_out(self._task.comm, lambda some: self._optimised(self._long, guesses[some]), len(guesses))
        return joined_optima(parts)[order]

    def _long_optima(self, starts: Array, policy: Policy) -> Optima:
        """Those that can be trusted. Runs from unlike basins would tear the law between them."""
        plant, comm = self._long, self._task.comm
        loops = shared_runs(comm, lambda some: roll_out(plant, policy, starts[some]), len(starts))
        rough = shared_runs(comm, lambda some: roughly_optimised(plant, loops[some]), len(starts))
        with np.errstate(invalid="ignore"):
            is_trusted = gap(loops.costs, rough.costs) <= self._receding.untrusted_gap
        searched = np.flatnonzero(~is_trusted)[: self._receding.searched_runs]
        if searched.size:
            found = self._searched(starts[searched], policy)
            found.keep_cheaper(rough[searched])
            rough[searched] = found
        return self._finished(rough[np.union1d(np.flatnonzero(is_trusted), searched)])

    def _filed(self, library: Library, optima: Optima, first: int, random: np.random.Generator) -> Library:
        finite = optima[optima.runs.costs < np.inf]
        if not len(finite.runs):
            return library
        offered = self._by_place(Library.of(self._long, finite), first, self._horizon)
        return self._task.comm.bcast(self._with_the_telling(library, offered, random.spawn(1)[0]))

    def _first_library(self) -> Library:
        """The first half of the training's optima leads the guesses for longer ones. The problem's own comes first."""
        comm = self._task.comm
        short = self._first_optima()
        trusted = max(self._horizon // 2, self._period)
        of_the_short = comm.bcast(self._by_place(Library.of(self._plant, short), 0, trusted))
        guide = self._policy(of_the_short)
        starts = short.runs.states[0]
        at_rest = open_loop(self._plant.problem.idle_control)  # the guide would lead every search into its own basin
        searched = self._searched(np.repeat(starts[:1], self._receding.own_searches, axis=0), at_rest)
        candidates = self._finished(joined([searched, roll_out(self._long, guide, starts[:1])]))
        if candidates.runs.costs.min() == np.inf:
            return of_the_short
        own = candidates[[candidates.runs.costs.argmin()]]
        library = comm.bcast(self._by_place(Library.of(self._long, own), 0, self._horizon))
        random = np.random.default_rng([self._task.settings.seed, 53])
        others = starts[np.any(starts != starts[0], axis=1)]
        return self._filed(library, self._long_optima(others, guide), 0, random) if len(others) else library

    def _next_library(self, library: Library, number: int) -> tuple[Library, Array]:
        """After the round with this `number`, counted from 1; and the gaps of the law that it began with."""
        seed = self._task.settings.seed
        random = np.random.default_rng([seed, 52, number])
        late_count = int(self._receding.late_share * self.starts_a_round)
        starts = self._starts(number, self.starts_a_round - late_count, random)
        policy = self._policy(library)
        optima = self._long_optima(starts, policy)
        finite = optima[optima.runs.costs < np.inf].runs
        least = finite.costs - finite.costs_to_go[self._horizon]
        gaps = gap(roll_out(self._plant, policy, finite.states[0]).costs, least)
        library = self._filed(library, optima, 0, random)

        # Early steps densely, since there the runs differ most.
        first = int(random.integers(self._period))
        passed = paths(self._long, self._policy(library), starts[:late_count], seed, number).states
        periods = (len(passed) - 1 - first) // self._period * random.random(late_count) ** 3
        passed = passed[first + self._period * periods.astype(int), np.arange(late_count)]
        perturbed = self._perturbed(passed, starts, random)
        late_optima = self._long_optima(perturbed, self._policy(library, first))
        return self._filed(library, late_optima, first, random), gaps
