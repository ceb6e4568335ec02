"""Closed loops of a whole controller by the thousand, and how each of them ends."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..plants.exact import Exact
from ..problem.sensors import whole_state
from ..problem.traced import MOST_TRACED
from ..reduction.surrogate import Surrogate
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks, runs_at_once
from ..simulation.asymptotics import MOST_HORIZONS, NEAR, Ending, Watch, lengths
from ..simulation.excess import excesses_of
from ..simulation.paths import paths
from ..simulation.plant import Plant
from ..simulation.rollouts import Rollouts
from ..synthesis.compiled_controller import with_machine_code
from ..synthesis.task import Task
from .scenarios import Scenarios, from_starts, is_noisy, joined_scenarios

_HORIZONS_IN_MOTION = 2  # for which runs are followed that are not meant to settle
_RUNS_TOGETHER = 128  # the fewest in a block, if there is room
_STATES_A_RUN = 6  # that are kept of each closed loop, early ones densely

# The work of one step of one closed loop is counted in units of about 0.1 microseconds.
_OF_A_LAW = 40.0  # a network, or a search in a table
_MULTIPLY_ADDS_A_UNIT = 300.0  # in products of dense matrices


class Failure(IntEnum):
    """How a closed loop fails. One that fails in several ways counts as the first of them.

    It is followed no further than the horizon in which it breaks a constraint.
    """

    NONE = 0
    DIVERGES = 1
    BREAKS_A_CONSTRAINT = 2
    MISSES_THE_TARGET_SET = 3
    DOES_NOT_SETTLE = 4
    RESTS_ELSEWHERE = 5


@dataclass(frozen=True, eq=False)
class Outcomes:
    """An entry for each scenario.

    Attributes:
        failures: a `Failure`.
        excesses: the largest over a constraint.
        visited: a few scenarios that the closed loop passes through, the first of each run first; or none.
    """

    failures: Array
    excesses: Array
    visited: Scenarios

    def visited_by(self, chosen: Array) -> Scenarios:
        """What the runs with these marks passed through."""
        return self.visited[np.repeat(chosen, _STATES_A_RUN)]


def _observers_multiply_adds(controller: Controller) -> float:
    """In one step of one closed loop."""
    if controller.filter is None:
        return 0.0
    estimated = len(controller.filter.prior)
    return estimated**2 * (4 * estimated + 100 * len(controller.filter.sensing))


class _Loops:
    """A controller with its memory for each of some runs, which can go on from one horizon to the next."""

    def __init__(
        self, testbed: "Testbed", controller: Controller, scenarios: Scenarios, noise: np.random.Generator | None
    ) -> None:
        self._testbed = testbed
        self._controller = controller
        self._scenarios = scenarios
        self._noise = noise
        self._first_time = 0.0
        self._previous = scenarios.previous.copy()
        self._numbers = np.arange(len(scenarios))
        filter = controller.filter
        if filter is not None:
            self._expected = np.tile(filter.prior, (len(scenarios), 1))
            self._covariances = filter.prior_covariance

    def go_on_with(self, numbers: Array, time: float = 0.0) -> None:
        """From now on, the rows of states are those of these runs, and steps count from this time."""
        self._first_time = time
        kept = np.searchsorted(self._numbers, numbers)
        self._numbers = numbers
        self._previous = self._previous[kept]
        self._scenarios = self._scenarios[kept]
        if self._controller.filter is not None:
            self._expected = self._expected[kept]
            self._covariances = self._covariances[kept] if self._covariances.ndim > 2 else self._covariances

    def _through_the_sensors(self, states: Array, time: float) -> Array:
        filter = self._controller.filter
        assert filter is not None
        sensors = self._testbed.task.problem.sensors or whole_state(states.shape[1])
        readings = (sensors.matrix @ states.T).T if self._noise is None else sensors.read(states, self._noise)
        estimates, covariances = filter.corrected(self._expected, self._covariances, readings)
        is_lost = ~np.isfinite(estimates.sum(axis=1) + covariances.sum(axis=(-1, -2)))
        if is_lost.any():  # lest one run spoil the others
            estimates = np.where(is_lost[:, None], filter.prior, estimates)
            covariances = np.where(is_lost[:, None, None], filter.prior_covariance, covariances)
        controls = self._controller.for_estimates(estimates, self._previous, self._scenarios.set_point, time)
        self._previous = filter.tempered(estimates, controls)
        self._expected, self._covariances = filter.predicted(estimates, covariances, self._previous)
        return np.where(is_lost[:, None], np.nan, self._previous)

    def __call__(self, index: int, points: Array) -> Array:
        states = self._testbed.lift(points)
        time = self._first_time + self._testbed.plant.problem.times[index]
        if self._controller.filter is not None:
            return self._through_the_sensors(states, time)
        controls = self._controller(states, previous=self._previous, set_point=self._scenarios.set_point, time=time)
        self._previous = np.where(np.isfinite(controls), controls, self._previous)
        return controls


@dataclass(frozen=True, eq=False)
class Testbed:
    """The plant of a task, or the `model` that stands in for it. Scenarios are in its own states."""

    __test__ = False  # its name would make pytest collect it

    task: Task
    model: Surrogate | None = None

    @cached_property
    def plant(self) -> Plant:
        return self.task.plant.on_its_own() if self.model is None else self.model.plant_for_many_runs

    @property
    def name(self) -> str:
        """What the verdict calls it."""
        return self.task.plant_name if self.model is None else "surrogate"

    def lift(self, points: Array) -> Array:
        """The task's states, for rows of its own."""
        return points if self.model is None else self.model.lift(points)

    def project(self, states: Array) -> Array:
        """Its own states, for rows of the task's."""
        return states if self.model is None else self.model.project(states)

    def is_compiled(self, controller: Controller) -> bool:
        """Whether it is the plant itself, small, and never calls back into Python; and no observer outweighs it."""
        has_large_observer = _observers_multiply_adds(controller) > _OF_A_LAW * _MULTIPLY_ADDS_A_UNIT
        is_small = self.plant.problem.model.size <= MOST_TRACED
        return self.model is None and is_small and self.plant.slowness <= 2 and not has_large_observer

    def work_of_a_loop(self, controller: Controller) -> float:
        """Over one horizon, in the units above."""
        work = self.plant.work
        multiply_adds = work.dense_products + 3 * controller.size * min(controller.law.size, work.states, 32)
        if isinstance(self.plant.stepper, Exact):
            multiply_adds += 3 * work.states**2
        multiply_adds += _observers_multiply_adds(controller)
        a_step = _OF_A_LAW + work.entries_a_step * self.plant.slowness + multiply_adds / _MULTIPLY_ADDS_A_UNIT
        return work.steps * a_step * (1 + (self.plant.problem.constraints is not None))

    def _rests_well(self, runs: Rollouts, scenarios: Scenarios) -> Array:
        """Whether each run ends at its set point; or else where it costs no more than the end of the first run.

        Without a discount no rest may cost more than the target does, since it is paid for for ever.
        """
        problem = self.plant.problem
        points = problem.set_points
        if points is not None:
            offsets = (points.matrix @ runs.states[-1].T).T + points.offset - scenarios.set_points
            return np.abs(offsets).max(axis=1) <= NEAR * (points.upper - points.lower).max()
        at_the_end = problem.cost.evaluate(runs.states[-1].T, runs.controls[-1].T)
        at_the_start = problem.cost.evaluate(scenarios.starts.T, scenarios.previous.T)
        least = at_the_end[0]
        if not problem.discount:
            least = np.fmin(least, problem.cost.evaluate(problem.target, problem.rest_control))
        return at_the_end - least <= NEAR**2 * (np.maximum(at_the_start, at_the_start[0]) - least)

    def _without_noise(self, controller: Controller, scenarios: Scenarios) -> tuple[Array, Array, Rollouts]:
        """The failures apart from constraints, the excesses, and the first horizon. Runs go on until they settle."""
        plant = self.plant.without_diffusion()
        problem = plant.problem
        loops = _Loops(self, controller, scenarios, None)
        first = runs = paths(plant, loops, scenarios.starts)
        excesses = excesses_of(plant, runs)
        if problem.ends and not problem.recedes:
            has_missed = ~problem.has_arrived(runs.states[-1].T) & (problem.terminal_cost is None)
            return np.where(has_missed, Failure.MISSES_THE_TARGET_SET, Failure.NONE), excesses, first

        last = runs.last_steps()
        watch = Watch(problem, len(scenarios), float(lengths(problem, problem.initial_state - problem.target)))

        def undecided(numbers: Array, runs: Rollouts) -> Array:
            """A run that has broken a constraint has failed, unless it is run again with noise. The first goes on."""
            going = watch.see(numbers, runs)
            return going if is_noisy(self.task.problem) else going[(excesses[going] == 0) | (going == 0)]

        going = undecided(np.arange(len(scenarios)), runs)
        while going.size:
            is_meant_to_move = problem.recedes and 0 in going
            if len(watch.costs) >= (_HORIZONS_IN_MOTION if is_meant_to_move else MOST_HORIZONS):
                break
            loops.go_on_with(going, len(watch.costs) * problem.times[-1])
            runs = paths(plant, loops, watch.ends[going])
            excesses[going] = np.maximum(excesses[going], excesses_of(plant, runs))
            last[going] = runs.last_steps()
            going = undecided(going, runs)
        return self._failures(watch, self._rests_well(last, scenarios)), excesses, first

    def _failures(self, watch: Watch, rests_well: Array) -> Array:
        """Without one equilibrium, the problem's own run shows what runs are meant to do. They may drift for free."""
        endings = watch.endings
        failures = np.full(len(endings), Failure.NONE)
        if not self.plant.problem.recedes:
            failures[endings == Ending.MOVING] = Failure.DOES_NOT_SETTLE
            failures[(endings == Ending.ELSEWHERE) & ~rests_well] = Failure.RESTS_ELSEWHERE
        elif endings[0] == Ending.DIVERGES:  # a product may be meant to pile up
            return failures
        elif watch.behaviour(0).settles:
            failures[(endings == Ending.MOVING) & ~rests_well] = Failure.DOES_NOT_SETTLE
        failures[endings == Ending.DIVERGES] = Failure.DIVERGES
        return failures

    def _of_a_block(self, controller: Controller, scenarios: Scenarios, seed: tuple[int, ...], keeps: bool) -> Outcomes:
        plant = self.plant
        problem = plant.problem
        # The problem's own run goes first. It shows where the plant is meant to rest.
        scenarios = joined_scenarios([from_starts(problem, problem.initial_state[None]), scenarios])
        is_noisy_here = is_noisy(self.task.problem)
        # Without noise all runs from one start are the same.
        are_alike = is_noisy_here and not np.ptp(np.hstack(list(vars(scenarios).values())), axis=0).any()
        each = np.zeros(len(scenarios), int) if are_alike else np.arange(len(scenarios))
        with np.errstate(all="ignore"):
            failures, excesses, runs = self._without_noise(controller, scenarios[:1] if are_alike else scenarios)
            failures = failures[each]
            excesses = excesses[each]
            if is_noisy_here:
                of_sensors, of_plant = np.random.default_rng(seed).spawn(2)
                loops = _Loops(self, controller, scenarios, of_sensors)
                runs = paths(plant, loops, scenarios.starts, *seed, random=of_plant if problem.noise else None)
                excesses = excesses_of(plant, runs)
                if problem.target_set is not None and problem.terminal_cost is None:
                    failures = np.where(problem.has_arrived(runs.states[-1].T), 0, Failure.MISSES_THE_TARGET_SET)
        failures[(excesses > 0) & (failures != Failure.DIVERGES)] = Failure.BREAKS_A_CONSTRAINT
        failures[excesses == np.inf] = Failure.DIVERGES
        return Outcomes(failures[1:], excesses[1:], _visited(runs[1:], scenarios[1:]) if keeps else scenarios[:0])

    @np.errstate(all="ignore")
    def states_of(self, controller: Controller, scenarios: Scenarios) -> Array:
        """The closed loops over one horizon, by step and run, without noise or observer. Not collective."""
        loops = _Loops(self, with_machine_code(controller.replaced(filter=None)), scenarios, None)
        return paths(self.plant.without_diffusion(), loops, scenarios.starts).states

    def run(self, controller: Controller, scenarios: Scenarios, *seed: int, keeps_states: bool = False) -> Outcomes:
        """A closed loop for each scenario, through the controller's observer if it has one. Collective."""
        comm = self.task.comm
        problem = self.plant.problem
        controller = with_machine_code(controller)
        entries_a_run = len(problem.times) * problem.model.size + 8 * controller.size
        if controller.filter is not None:
            entries_a_run += 4 * controller.filter.prior_covariance.size
        # A step of few runs takes no longer than one of a single run, so those stay together.
        at_once = max(-(-len(scenarios) // max(comm.size, 2)), _RUNS_TOGETHER)
        at_once = min(at_once, runs_at_once(entries_a_run))
        parts = list(blocks(0, len(scenarios), at_once))

        def work(some: Array) -> list[Outcomes]:
            seeds = [(self.task.settings.seed, *seed, int(number)) for number in some]
            return [self._of_a_block(controller, scenarios[parts[one[-1]]], one, keeps_states) for one in seeds]

        by_rank, order = dealt_out(comm, work, len(parts))
        flat = [outcomes for some in by_rank for outcomes in some]
        found = [flat[number] for number in order]
        return Outcomes(
            np.concatenate([np.empty(0, int), *(outcomes.failures for outcomes in found)]),
            np.concatenate([np.empty(0), *(outcomes.excesses for outcomes in found)]),
            joined_scenarios([scenarios[:0], *(outcomes.visited for outcomes in found)]),
        )


def _visited(runs: Rollouts, scenarios: Scenarios) -> Scenarios:
    """The start of each run, and some later states. Those differ from run to run, so that together they cover all."""
    shares = np.random.default_rng(0).random((len(runs), _STATES_A_RUN)) ** 3
    steps = (shares * len(runs.controls)).astype(int)
    steps[:, 0] = 0
    numbers = np.repeat(np.arange(len(runs)), _STATES_A_RUN)
    steps = steps.ravel()
    previous = np.where(steps[:, None] > 0, runs.controls[steps - 1, numbers], scenarios.previous[numbers])
    return replace(scenarios[numbers], starts=runs.states[steps, numbers], previous=np.nan_to_num(previous))


def testbed_for(task: Task, model: Surrogate | None, controller: Controller, work: float, loops: int) -> Testbed | None:
    """The plant itself if so many `loops` on it fit the `work`; else its reduced `model`, if that is less work.

    None for a plant whose steps need all ranks, and that has no such model.
    """
    on_the_plant = None if task.plant.is_large else Testbed(task)
    if model is None or model.is_whole:
        return on_the_plant
    if on_the_plant is not None and loops * on_the_plant.work_of_a_loop(controller) <= work:
        return on_the_plant
    testbeds = [testbed for testbed in (on_the_plant, Testbed(task, model)) if testbed is not None]
    return min(testbeds, key=lambda testbed: testbed.work_of_a_loop(controller))
