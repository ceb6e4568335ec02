"""What becomes of closed loops in the long run. No optimum enters: it may diverge too."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .._types import Array
from ..problem.controls import ControlList
from ..problem.problem import Problem
from ..runtime.histories import by_parts, parts_of
from ..runtime.rows import blocks, runs_at_once
from .plant import Plant, Trajectory
from .policies import Policy
from .rollouts import Rollouts, roll_out

NEAR = 0.05  # of the largest distance from the target
MOST_HORIZONS = 8  # for which a closed loop is followed
_LAST_PART = 10  # a run is near if it stays so over its last tenth


@dataclass(frozen=True)
class SettlingOptions:
    """What counts as settling, and what as diverging. Distances are shares of a run's largest from the target.

    Attributes:
        still: over half a horizon, for a run to be at rest.
        chatter: times a step's move, which is allowed besides: a list of controls cannot keep a state stiller.
        runaway: times the largest distance in the first horizon, from which a run diverges.
        trend: horizons, over which a slow drift has to keep its sign. Fewer would take an oscillation for one.
    """

    still: float = 0.005
    chatter: float = 3.0
    runaway: float = 10.0
    trend: int = 4


class Ending(StrEnum):
    AT_TARGET = "at the target"
    ELSEWHERE = "at rest elsewhere"
    SLOWING = "settling slowly"
    MOVING = "keeps moving"
    DIVERGES = "diverges"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Behaviour:
    """`costs` has one for each horizon that was followed, discounted to the start; `end` is the state after them.

    `reach` is the largest distance from the target in the first, and `saturated` the share of the last at a bound.
    """

    ending: Ending
    costs: list[float]
    end: Array
    reach: float
    saturated: float

    @property
    def settles(self) -> bool:
        return self.ending in (Ending.AT_TARGET, Ending.ELSEWHERE, Ending.SLOWING)


def lengths(problem: Problem, differences: Array) -> Array:
    """Over the last axis. Every entry counts, whether the cost sees it or not."""
    differences = differences if problem.turns is None else problem.turns.shortest(differences)
    return np.sqrt(np.einsum("...i,...i,i", differences, differences, (problem.energy_roots / problem.scales) ** 2))


def distances_from(problem: Problem, states: Array, point: Array) -> Array:
    return by_parts(lambda some: lengths(problem, some - point), states)


def last_part(values: Array) -> Array:
    return values[len(values) - 1 - len(values) // _LAST_PART :]


def ends_much_nearer(problem: Problem, run: Trajectory, other: Trajectory) -> bool:
    """Whether the run ends less than half as far from the target as the other."""
    near, far = (distances_from(problem, last_part(one.states), problem.target).max() for one in (run, other))
    return bool(near < far / 2)


class Watch:
    """Follows some runs, a horizon at a time. Each public array has an entry for each run.

    Attributes:
        endings: as far as they show.
        ends: the last states.
        reach: the largest distance from the target in the first horizon, or `least_reach` if that is more.
        saturated: the share of the last horizon in which a control was at a bound.
        costs: a row for each horizon, discounted to the start; NaN once a run is no longer followed.
    """

    def __init__(self, problem: Problem, count: int, least_reach: float = 0.0) -> None:
        self._problem = problem
        self._distances = np.empty((0, count))  # the largest in each horizon
        self._speeds = np.empty((0, count))  # the root mean square of the steps
        self.endings = np.full(count, Ending.UNKNOWN, object)
        self.ends = np.empty((count, problem.model.size))
        self.reach = np.full(count, least_reach)
        self.saturated = np.ones(count)
        self.costs = np.empty((0, count))

    def _appended(self, rows: Array, numbers: Array, values: Array) -> Array:
        row = np.full(rows.shape[1], np.nan)
        row[numbers] = values
        return np.vstack([rows, row])

    def _trends(self, numbers: Array) -> Array:
        options = SettlingOptions()
        endings = np.full(len(numbers), Ending.UNKNOWN, object)
        if len(self.costs) < options.trend:
            return endings
        distances = self._distances[-options.trend :, numbers]
        speeds = self._speeds[-options.trend :, numbers]
        slows_steadily = np.all(np.diff(speeds, axis=0) < 0, axis=0) & (speeds[-1] < 0.99 * speeds[0])
        endings[:] = Ending.MOVING
        endings[np.all(distances[1:] > 1.005 * distances[:-1], axis=0)] = Ending.DIVERGES
        endings[slows_steadily | (speeds[-1] < self._speeds[1, numbers] / 3)] = Ending.SLOWING
        return endings

    def _chatter(self, runs: Rollouts, moves: Array) -> Array:
        """How far a list of controls, which keeps switching, must move each state."""
        if not isinstance(self._problem.controls, ControlList):
            return np.zeros(len(runs))
        late = runs.controls[len(runs.controls) // 2 :]
        return SettlingOptions().chatter * last_part(moves).max(axis=0) * np.any(late != late[-1:], axis=(0, 2))

    def see(self, numbers: Array, runs: Rollouts) -> Array:
        """Take the next horizon of the runs with these numbers. Gives those whose end is not certain yet."""
        options = SettlingOptions()
        problem = self._problem
        bounds = problem.controls
        states = runs.states
        distances = distances_from(problem, states, problem.target)
        steps = [lengths(problem, states[1:][part] - states[part]) for part in parts_of(states[1:])]
        moves = np.concatenate(steps or [np.zeros((1, len(runs)))])
        if not len(self.costs):
            self.reach = np.maximum(self.reach, distances.max(axis=0))
        reach = self.reach[numbers]
        discount = np.exp(-problem.discount * problem.times[-1] * len(self.costs))
        self.costs = self._appended(self.costs, numbers, runs.costs * np.where(runs.costs < np.inf, discount, 1))
        self._distances = self._appended(self._distances, numbers, distances.max(axis=0))
        self._speeds = self._appended(self._speeds, numbers, np.sqrt(np.mean(moves**2, axis=0)))

        chatter = self._chatter(runs, moves)
        late_drift = distances_from(problem, states[len(states) // 2 :], states[-1]).max(axis=0)
        is_still = late_drift <= options.still * reach + chatter
        is_near = last_part(distances).max(axis=0) <= NEAR * reach + np.minimum(chatter, reach / 2)
        diverges = (runs.costs == np.inf) | (distances.max(axis=0) > options.runaway * reach)
        endings = self._trends(numbers)
        endings[is_still] = Ending.ELSEWHERE
        endings[is_near] = Ending.AT_TARGET
        endings[diverges] = Ending.DIVERGES
        self.endings[numbers] = endings
        self.ends[numbers] = states[-1]

        is_used = distances[:-1] > 0  # a rollout puts a run that has failed on the target
        is_at_a_bound = (runs.controls <= bounds.lower) | (runs.controls >= bounds.upper)
        saturated = np.sum(is_used & np.any(is_at_a_bound & (bounds.lower < bounds.upper), axis=2), axis=0)
        self.saturated[numbers] = np.where(is_used.any(axis=0), saturated / is_used.sum(axis=0).clip(1), 1)
        return numbers[~(is_still | is_near | diverges)]

    def behaviour(self, number: int) -> Behaviour:
        """Of one run."""
        costs = self.costs[:, number]
        followed = costs[~np.isnan(costs)].tolist()
        reach = float(self.reach[number])
        return Behaviour(self.endings[number], followed, self.ends[number].copy(), reach, float(self.saturated[number]))


def behaviours_from(
    plant: Plant, law: Policy, starts: Array, horizons: int = MOST_HORIZONS, first: Rollouts | None = None
) -> list[Behaviour]:
    """Each run goes on until its end is certain, for at most so many horizons. `first` holds one start's first."""
    problem = plant.problem
    behaviours: list[Behaviour] = []
    for part in blocks(0, len(starts), runs_at_once(problem.model.size * len(problem.times))):
        runs = roll_out(plant, law, starts[part]) if first is None else first
        watch = Watch(problem, len(runs))
        going = watch.see(np.arange(len(runs)), runs)
        while going.size and len(watch.costs) < horizons:
            going = watch.see(going, roll_out(plant, law, watch.ends[going]))
        behaviours += map(watch.behaviour, range(len(runs)))
    return behaviours
