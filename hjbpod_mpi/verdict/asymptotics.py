"""What becomes of closed loops in the long run. No optimum enters: it may diverge too."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from .._types import Array
from ..problem.controls import ControlList
from ..problem.problem import Problem
from ..runtime.histories import by_parts, parts_of
from ..runtime.rows import blocks
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy
from ..simulation.rollouts import Rollouts, roll_out

NEAR = 0.05  # of the largest distance from the target
MOST_HORIZONS = 8  # for which a closed loop is followed
_LAST_PART = 10  # a run is near if it stays so over its last tenth
_STILL = 0.005  # of that distance, over half a horizon
_CHATTER = 3.0  # times a step's move: a list of controls cannot keep a state stiller
_RUNAWAY = 10.0  # times the largest distance in the first horizon
_TREND = 4  # horizons
_ENTRIES_AT_ONCE = 20_000_000  # numbers in one block of work, which bounds its memory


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


class _Watch:
    """Follows one run, a horizon at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._costs: list[float] = []
        self._distances: list[float] = []  # the largest in each horizon
        self._speeds: list[float] = []  # the root mean square of the steps

    def _trend(self) -> Ending:
        if len(self._costs) < _TREND:
            return Ending.UNKNOWN
        distances = np.array(self._distances[-_TREND:])
        speeds = np.array(self._speeds[-_TREND:])
        if np.all(np.diff(speeds) < 0) and speeds[-1] < 0.99 * speeds[0] or speeds[-1] < self._speeds[1] / 3:
            return Ending.SLOWING
        return Ending.DIVERGES if np.all(distances[1:] > 1.005 * distances[:-1]) else Ending.MOVING

    def see(self, states: Array, controls: Array, cost: float) -> tuple[Behaviour, bool]:
        """The behaviour as far as it shows, and whether that is certain."""
        problem = self._problem
        bounds = self._problem.controls
        distances = distances_from(problem, states, problem.target)
        moves = np.concatenate(
            [lengths(problem, states[1:][part] - states[part]) for part in parts_of(states[1:])] or [np.zeros(1)]
        )
        self._costs.append(
            cost * np.exp(-problem.discount * problem.times[-1] * len(self._costs)) if cost < np.inf else cost
        )
        self._distances.append(float(distances.max()))
        reach = self._distances[0]
        ending = None
        if cost == np.inf or distances.max() > _RUNAWAY * reach:
            ending = Ending.DIVERGES
        else:
            self._speeds.append(float(np.sqrt(np.mean(moves**2))))
            chatter = _CHATTER * last_part(moves).max() * isinstance(bounds, ControlList)
            chatter *= len(np.unique(controls[len(controls) // 2 :], axis=0)) > 1
            if last_part(distances).max() <= NEAR * reach + min(chatter, reach / 2):
                ending = Ending.AT_TARGET
            elif distances_from(problem, states[len(states) // 2 :], states[-1]).max() <= _STILL * reach + chatter:
                ending = Ending.ELSEWHERE
        used = controls[distances[:-1] > 0]  # a rollout puts a run that has failed on the target
        at_bound = np.any(((used <= bounds.lower) | (used >= bounds.upper)) & (bounds.lower < bounds.upper), axis=1)
        saturated = float(at_bound.mean()) if len(at_bound) else 1.0
        return Behaviour(
            ending or self._trend(), list(self._costs), states[-1].copy(), reach, saturated
        ), ending is not None


def behaviours_from(
    plant: Plant, law: Policy, starts: Array, horizons: int = MOST_HORIZONS, first: Rollouts | None = None
) -> list[Behaviour]:
    """Each run goes on until its end is certain, for at most so many horizons. `first` holds one start's first."""
    problem = plant.problem
    behaviours = {}
    for part in blocks(0, len(starts), 1 + _ENTRIES_AT_ONCE // (problem.model.size * len(problem.times))):
        watches = {number: _Watch(problem) for number in range(len(starts))[part]}
        runs = roll_out(plant, law, starts[part]) if first is None else first
        for horizon in range(1, horizons + 1):
            for run, number in enumerate(list(watches)):
                behaviours[number], certain = watches[number].see(
                    runs.states[:, run], runs.controls[:, run], runs.costs[run]
                )
                if certain or horizon == horizons:
                    del watches[number]
            if not watches:
                break
            runs = roll_out(plant, law, np.array([behaviours[number].end for number in watches]))
    return [behaviours[number] for number in range(len(starts))]
