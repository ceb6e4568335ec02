"""Spend a simulator's calls: on random controls first, and then on following the optima of the model so far."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .._types import Array
from ..errors import InputError, SimulationError
from ..optimisation.attempts import COST_AGREEMENT, following
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.guesses import optima_from
from ..problem.controls import ControlBox, ControlList
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from ..simulation.policies import Policy, feedback, open_loop
from .learnt import Learner, Learnt, problem_on, resting_control
from .simulator import CHECKING_CALLS, FEW_RANKS, Job, Simulated, Simulator
from .softening import Softening


@dataclass(frozen=True)
class ExplorationOptions:
    """How a simulator's calls are spent.

    Attributes:
        verdict_share: of the calls are kept back for the verdict.
        own_runs: of the verdict from the initial state: the controller and the baselines.
        adjoint_runs: more, which follow an adjoint towards the plant's own optimum.
        most_unseen: starts that are kept out of the learning. Each costs the verdict two closed loops.
        enough_to_spare: listed starts, from which some are kept out.
        fewest_learning_calls: a budget that leaves fewer is refused.
        most_learning_calls: however large the budget is, since the regression takes longer and gains little.
        random_share: of the learning calls go to random controls, which alone show what each input does.
        first_calls: of those. A simulator that is easy to learn is spared the rest.
        close: a difference in cost between simulator and model, below which no more random runs are made.
        random_runs: the most among which those calls are divided.
        fewest_random_runs: to which two are added for each start. Every fifth is kept out of the fit.
        most_random_runs: also where runs end early, or the budget allows more whole ones.
        shortest: steps of a run, so that a rollout says more than a single step does.
        at_once: runs, whose starts every rank holds.
        amplitudes: the range of those of random controls, over the usual size of a control.
        roughness: of the white noise on a random control, in the same unit.
        dither: on a law's control, in the same unit.
        strayed: times the costliest start's cost. A model of states beyond that would be worse everywhere else.
        rounds: of runs that follow the optima of the model so far.
        fewest_followed: runs in such a round.
        most_followed: runs in such a round.
        settled: of an optimal run's cost is left where following it ends.
        extra_snapshots: drawn starts, which cost no call and show where the modes have to reach.
        extra_entries: the most numbers in those.
        random_until: the share of the time limit at which the random runs end.
        learning_until: that at which all learning ends, so that the design and the verdict have the rest.
    """

    verdict_share: float = 1 / 3
    own_runs: int = 4
    adjoint_runs: int = 2
    most_unseen: int = 6
    enough_to_spare: int = 8
    fewest_learning_calls: int = 100
    most_learning_calls: int = 30_000
    random_share: float = 0.5
    first_calls: int = 2400
    close: float = 0.01
    random_runs: int = 40
    fewest_random_runs: int = 12
    most_random_runs: int = 200
    shortest: int = 8
    at_once: int = 64
    amplitudes: tuple[float, ...] = (0.2, 2.0)
    roughness: float = 0.2
    dither: float = 0.05
    strayed: float = 25.0
    rounds: int = 3
    fewest_followed: int = 4
    most_followed: int = 16
    settled: float = 3e-3
    extra_snapshots: int = 64
    extra_entries: float = 4e6
    random_until: float = 0.15
    learning_until: float = 0.3


class Exploration:
    """Collective. `problem` is the task's without the `unseen` starts.

    A verdict may take `verdict_runs`, from the own start and the `judged` ones: the unseen, or else those given.
    """

    def __init__(self, simulator: Simulator) -> None:
        task = self._task = simulator.task
        self.simulator = simulator
        options = self._options = ExplorationOptions()
        problem = task.as_written.problem
        self._learner = Learner(task.settings, task.comm, task.progress)
        self._runs: list[Simulated] = []
        self._drawn = 0
        self._batches = 0
        self._softening = Softening()
        self.models_relearnt = 0  # after a trial of a controller
        self.problem = problem
        self.unseen = np.empty((0, problem.model.size))
        others = problem.other_starts
        if problem.sampler is not None:
            self.unseen = problem.drawing(
                task.comm, lambda: problem.sampled_starts(self._random(30), options.most_unseen)
            )
        elif others is not None:
            others = self._random(30).permutation(others)
            spared = min(len(others) // 4, options.most_unseen) * (len(others) >= options.enough_to_spare)
            self.unseen = others[:spared]
            self.problem = problem.replaced(other_starts=others[spared:])
        steps = len(problem.times) - 1
        self._checking_calls = CHECKING_CALLS + max(task.comm.size - FEW_RANKS, 0)
        budget = simulator.budget - self._checking_calls
        self.judged = self.unseen if len(self.unseen) or others is None else others[: options.most_unseen]
        self.origin = "sampler" if problem.sampler else "other_starts" if len(self.unseen) else "given"
        wanted = options.own_runs + 2 * len(self.judged) + 2 * (problem.sensors is not None)
        self.verdict_runs = int(np.clip(options.verdict_share * simulator.budget // steps, 1, wanted))
        self._verdict_calls = self.verdict_runs * steps
        if simulator.has_adjoint and self.verdict_runs > options.own_runs:
            self._verdict_calls += options.adjoint_runs * steps
        if budget - self._verdict_calls < options.fewest_learning_calls:
            raise InputError(
                f"max_plant_calls is {simulator.budget:,}, but one closed loop takes {steps:,} calls, and learning "
                f"{options.fewest_learning_calls + CHECKING_CALLS} at the very least. Raise it, or shorten the horizon."
            )
        spare = budget - self._verdict_calls
        second_trial = 1.5 * self._verdict_calls * (spare >= 3.5 * self._verdict_calls)
        self._learning_calls = int(min(spare - second_trial, options.most_learning_calls))

    @property
    def _spent(self) -> int:
        """Without the check of a resumed solve, so that it asks for the same runs."""
        return self.simulator.calls - self.simulator.checking_calls

    def _random(self, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([self._task.settings.seed, *numbers])

    def _starts(self, first: int, count: int) -> Array:
        """The simulator is never started from a state that we made up."""
        problem = self.problem
        if problem.sampler is None:
            return problem.given_starts[np.arange(first, first + count) % len(problem.given_starts)]
        return problem.drawing(self._task.comm, lambda: problem.sampled_starts(self._random(31, first), count))

    def _next_starts(self, count: int) -> Array:
        """The problem's own comes first."""
        first = self._drawn + 1
        self._drawn = self._drawn + count - 1
        return np.vstack([self.problem.initial_state, self._starts(first, count - 1)])

    @cached_property
    def _some_starts(self) -> Array:
        """They cost no call, and show where the modes have to reach."""
        options = self._options
        count = int(np.clip(options.extra_entries / self.problem.model.size, 2, options.extra_snapshots))
        return np.unique(np.vstack([self.problem.initial_state, self._starts(0, count)]), axis=0)

    def _excess(self, state: Array) -> float:
        problem = self.problem
        here, least = (problem.cost.evaluate(point, problem.rest_control) for point in (state, problem.target))
        return float(here - least)

    @cached_property
    def _highest_cost(self) -> float:
        return max(map(self._excess, self._some_starts))

    @cached_property
    def strayed_from(self) -> float:
        """The cost of a state that is so far off that a model of it would be the worse everywhere else."""
        least = float(self.problem.cost.evaluate(self.problem.target, self.problem.rest_control))
        return least + self._options.strayed * self._highest_cost if self._highest_cost > 0 else np.inf

    @property
    def _usual_controls(self) -> Array:
        if isinstance(self.problem.controls, ControlList):  # weaker ones would all be rounded to one member
            return self.problem.controls.upper - self.problem.controls.lower
        return self._affordable_controls / self._softening.divisor

    @cached_property
    def _affordable_controls(self) -> Array:
        """Half the range, or what costs as much as the costliest start does, if that is less."""
        problem = self.problem
        lower, upper = self.problem.working_box
        rest = problem.rest_control
        halves = (upper - lower) / 2
        prices = [problem.cost.evaluate(problem.target, rest + move) for move in np.diag(halves)]
        prices = np.array(prices) - problem.cost.evaluate(problem.target, rest)
        is_costly = (prices > self._highest_cost) & (self._highest_cost > 0)
        return halves * np.sqrt(np.where(is_costly, self._highest_cost, 1) / np.where(is_costly, prices, 1))

    def _smooth_controls(self, number: int, steps: int) -> Policy:
        """With a time scale and an amplitude of the run's own; and a rough part, which no state can explain."""
        options = self._options
        random = self._random(32, self._batches, number)
        problem = self.problem
        least = 1, options.amplitudes[0]
        most = max(steps / 8, 2), options.amplitudes[1]
        width, amplitude = np.exp(random.uniform(np.log(least), np.log(most)))
        smooth, rough = random.standard_normal((2, steps, problem.model.inputs))
        smooth = gaussian_filter1d(smooth, width, axis=0) * (2 * np.sqrt(np.pi) * width) ** 0.5
        roughness = options.roughness if isinstance(problem.controls, ControlBox) else 1.0  # rounding would take it out
        forces = amplitude * self._usual_controls * (smooth + roughness * rough) / 2
        return open_loop(problem.controls.nearest(resting_control(problem) + forces))

    def _dithered(self, law: Policy, number: int, steps: int) -> Policy:
        """Under feedback alone, what the input does could not be told from what the state does."""
        noise = self._random(33, self._batches, number).standard_normal((steps, self.problem.model.inputs))
        forces = self._options.dither * self._usual_controls * noise
        return lambda index, state: self.problem.controls.nearest(law(index, state) + forces[index])

    def _run(self, starts: Array, laws: list[Policy], steps: int, needed: int, until: float) -> list[Simulated]:
        pairs = enumerate(zip(starts, laws, strict=True))
        jobs = [
            Job(f"{self._batches}-{number}", start, law, steps, self.strayed_from) for number, (start, law) in pairs
        ]
        with self._task.progress.stage("snapshots"):
            runs = self.simulator.run(jobs, needed, until)
        self._runs = self._runs + runs
        self.problem = self.simulator.task.as_written.problem.replaced(other_starts=self.problem.other_starts)
        self._batches = self._batches + 1
        return runs

    def _learnt(self) -> Learnt:
        if sum(run.usable > 0 for run in self._runs) < 3:
            reason = next((run.failure for run in self._runs if run.failure), "its state grew fivefold in one step")
            raise SimulationError(
                f"nearly all runs of the simulator failed at their first step: {reason}. Check its function, the "
                "initial conditions and the bounds of the controls."
            )
        return self._learner.learn(self.problem, self.simulator.recordings(self._runs), self._some_starts)

    def _at_random(self, calls: int) -> None:
        """From many starts, the runs are many and short. Calls that are left by runs which end early make more."""
        options = self._options
        problem = self.problem
        until = self._spent + calls
        starts = np.inf if problem.sampler else len(problem.given_starts)
        wanted = min(options.fewest_random_runs + 2 * starts, options.random_runs)
        steps = int(min(max(calls / wanted, options.shortest), len(problem.times) - 1))
        self._task.progress.say(f"exploring the simulator: runs of {steps} steps under random controls")
        while (
            count := min((until - self._spent) // steps, options.most_random_runs - len(self._runs), options.at_once)
        ) > 0:
            laws = [self._smooth_controls(k, steps) for k in range(count)]
            needed = options.fewest_random_runs - len(self._runs)
            runs = self._run(self._next_starts(count), laws, steps, needed, options.random_until)
            if len(runs) < count:
                break
            self._softening.learn_from([run.usable for run in runs], steps)

    def _following_optima(self, learnt: Learnt, calls: int) -> float:
        """Gives the largest relative difference between the costs on the simulator and on the model."""
        options = self._options
        task = self._task
        longest = len(self.problem.times) - 1
        count = int(np.clip(2 * calls // longest, options.fewest_followed, options.most_followed))
        starts = self._next_starts(count)
        model = Surrogate(problem_on(learnt, self.problem.without_slew_weight(), task.comm), learnt.basis)
        with task.progress.stage("snapshots"):
            local = on_root(task.comm, lambda: holding_or_discounted_law(model.plant))
            optima = optima_from(model.plant, local, model.project(starts), task.comm, task.progress)
        finite = optima.runs[optima.runs.costs < np.inf]
        steps = min(calls // count, longest)
        if len(finite):
            left = np.abs(finite.costs_to_go) > options.settled * np.abs(finite.costs)
            steps = task.comm.bcast(min(max(int(left.sum(axis=0).max()), options.shortest), steps))
        laws = [
            self._dithered(following(model, optima, k), k, steps) if cost < np.inf else self._smooth_controls(k, steps)
            for k, cost in enumerate(optima.runs.costs)
        ]
        runs = self._run(starts, laws, steps, 0, options.learning_until)
        short = model.plant.shortened(steps)
        pairs = zip(laws[: len(runs)], model.project(starts), strict=False)
        promised = np.array([short.run(model.policy(law), point, strict=False).cost for law, point in pairs])
        with np.errstate(all="ignore"):
            differences = np.abs([run.cost for run in runs] - promised) / np.abs(promised)
        return task.comm.bcast(float(np.nan_to_num(differences, nan=np.inf, posinf=np.inf).max(initial=0)))

    def learn(self) -> Learnt:
        """It stops early once the simulator costs what the model promises."""
        options = self._options
        task = self._task
        at_random = int(options.random_share * self._learning_calls)
        so_far = min(options.first_calls, at_random)
        self._at_random(so_far)
        self.simulator.check_its_memory()
        learnt = self._learnt()
        for left in range(options.rounds, 0, -1):
            calls = min((self._learning_calls - self._spent - (at_random - so_far)) // left, so_far)
            if calls < options.fewest_followed * options.shortest or not task.clock.has_time_for(
                1 - options.learning_until
            ):
                continue
            mismatch = self._following_optima(learnt, calls)
            found = f"costs up to {mismatch:.2%} more or less" if mismatch < np.inf else "strays from some"
            task.progress.say(f"  following its optima, the simulator {found}")
            if mismatch > options.close and so_far < at_random:
                more = min(so_far, at_random - so_far)
                self._at_random(more)
                so_far += more
            learnt = self._learnt()
            if mismatch <= COST_AGREEMENT:
                break
        return learnt

    def learn_again(self, controller: Callable[[Array], Array], tried: list[Simulated]) -> Learnt | None:
        """With the runs that were `tried`, and more closed loops; None unless calls are left for another verdict."""
        simulator = self.simulator
        steps = len(self.problem.times) - 1
        calls = simulator.budget - self._checking_calls - self._spent - self._verdict_calls
        if calls < 0 or not self._task.clock.has_time_for(0.7):
            return None
        self._runs += tried
        self.models_relearnt += 1
        count = min(calls // steps, self._options.most_followed)
        if count:
            laws = [self._dithered(feedback(controller), number, steps) for number in range(count)]
            self._run(self._next_starts(count), laws, steps, 0, 0.4)
        return self._learnt()
