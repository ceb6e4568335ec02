"""The starts of each round of a fit, and the optimal runs from them."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...optimisation.guesses import by_growing_horizon, first_guesses, roughly_optimised, simple_policies
from ...optimisation.initial_conditions import VARIED_SHARE
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, joined_optima, optimise, tracking
from ...reduction.basis import Basis
from ...runtime.collective import dealt_out, on_each
from ...simulation.plant import Plant
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts, costs_to_go, roll_out
from ..closed_loops import on_surrogate
from ..design import Design
from ..task import Task
from .restarts import cheapest_restarts

_TOLERANCE = 1e-4  # of an optimal run, relative to its cost
_FIRST_ITERATIONS = 20  # of the optimiser, from the simple laws
_LATER_ITERATIONS = 8  # from a fitted law's closed loop
_ROUGH_EFFORT = 1e-3, 4  # the tolerance and iterations that will do while the law is far worse than that
_SETTLED = 1e-4  # runs are cut where this share of the cost is left
_SETTLED_RUNS = 0.95  # in this share of them
_EXPENSIVE_TOLERANCE = 1e-3  # in place of `_TOLERANCE`, for an expensive plant
_EXPENSIVE_SETTLED = 3e-3  # likewise
_SPARE_STEPS = 1.2  # the length of a cut run, over the steps that settling takes
_FEWEST_STEPS = 10  # of a cut run
_WORK_A_ROUND = 1.5e6  # it sets the starts of a round; in semi-implicit steps
_FEWEST_STARTS = 48  # of a round
_VALUE_STARTS_FACTOR = 6  # closed loops for the value's fit, over the starts of a round
_MOST_VALUE_STARTS = 1500  # such closed loops
_ASTRAY_A_START = 3  # states of each closed loop from which a further run is optimised
_EARLY_SHARE = 0.5  # of the steps, among which they lie
_NEAR_REST = 1e-2  # share of a start's Riccati value below which a state teaches nothing
_HEADROOM = 2.0  # times the largest Riccati value on an optimal run, above which a state is out of range
_WATERSHED_SHARE = 0.5  # of a round's starts lie near the border between two basins
_SCREENED = 6  # starts that are drawn for each of those
_DECIDED = 0.05  # with this share of the cost left, a run has chosen its basin
_OTHER_BASIN = 0.05  # a restart that saves this share of the cost has found one
_RARE = 0.01  # share of the starts up to which other basins are ignored
_SCREENED_BY_RESTARTS = 10  # starts that are drawn for each that is taken
_SCREENING_RESTARTS = 6  # restarts from each of them
_MISLED_SHARE = 0.8  # of the steps, at most
_JITTER = 0.2  # of the way from a hard start to a new one


@dataclass(frozen=True, eq=False)
class Round:
    """For each start, what the law paid and the least that was found; infinite if nothing finite was.

    The first `trained` starts are training starts, and those from `fresh` on were chosen to be hard.
    `optima` are this rank's finite ones, from the starts with the numbers `mine`.
    """

    starts: Array
    trained: int
    fresh: int
    realised: Array
    least: Array
    optima: Optima
    mine: Array


def affordable_starts(plant: Plant) -> float:
    """How many runs can be optimised in one round."""
    problem = plant.problem
    work = (len(problem.times) - 1) * (1 + (problem.model.size + problem.model.inputs) ** 3 / 8000)
    return _WORK_A_ROUND / work / plant.slowness


class Explorer:
    """Works on the surrogate, over a horizon that ends where the Riccati value can stand for the rest."""

    def __init__(
        self, task: Task, training: Training, local: LocalLaw, earlier: list[Design], most_starts: int
    ) -> None:
        self._task = task
        self._comm = task.comm
        self._initial_conditions = training.initial_conditions
        self._local = local
        self._surrogate = surrogate = training.surrogate
        self.training = surrogate.project(training.initial_conditions.starts)
        self._earlier_laws = [
            on_surrogate(training, design.controller).policy for design in earlier if design.basis.modes.size
        ]
        is_expensive = task.plant.work.is_expensive  # then so are the surrogate's, and the fit makes do with less
        self._tolerance = _EXPENSIVE_TOLERANCE if surrogate.plant.stepper.work else _TOLERANCE
        known = next((design.optima for design in reversed(earlier) if design.optima), training.optima)
        known = known[known.costs < np.inf]
        to_go = np.vstack([costs_to_go(surrogate.plant, known), np.zeros(len(known))])
        left = np.quantile(np.abs(to_go) / (np.abs(known.costs) + 1e-300), _SETTLED_RUNS, axis=1)
        settled = np.argmax(left <= (_EXPENSIVE_SETTLED if is_expensive else _SETTLED))
        steps = self._comm.bcast(min(max(int(_SPARE_STEPS * settled), _FEWEST_STEPS), len(known.controls)))
        self.plant = surrogate.plant_for_many_runs.shortened(steps)
        decided = self._comm.bcast(max(int(np.argmax(left <= _DECIDED)), _FEWEST_STEPS))
        self._opening = self.plant.shortened(min(decided, steps))
        most_starts = _FEWEST_STARTS if is_expensive else most_starts
        self.count = self._comm.bcast(int(np.clip(affordable_starts(self.plant), _FEWEST_STARTS, most_starts)))
        final = np.exp(-task.problem.discount * task.problem.times[steps]) * local.value(known.states[steps].T)
        cut = Rollouts(known.states[: steps + 1], known.controls[:steps], known.costs - to_go[steps] + final)
        parts, order = dealt_out(self._comm, lambda some: self._optimised(cut[some], self._tolerance, 1), len(cut))
        self._basins = training.basins
        self.basin_laws = training.basins.laws
        self._highest = _HEADROOM * np.abs(local.value(known.states.reshape(-1, known.states.shape[2]).T)).max()
        self._known = joined_optima(parts)[order]

    def _optimised(self, guesses: Rollouts, tolerance: float, iterations: int) -> Optima:
        return optimise(
            self.plant, guesses, tolerance, iterations, None, self._local.value, self._task.progress.update, True
        )

    def _following_the_nearest(self, starts: Array) -> Policy:
        """A known optimum's feedback keeps a start near it in the same basin."""
        known = self._known.runs
        form = self._local.value.form
        offsets = starts[:, None] - known.states[0]
        nearest = np.einsum("skn,skn->sk", offsets @ form, offsets).argmin(axis=1)
        return tracking(self.plant.problem, known.states, known.controls[:, nearest], self._known.gains, nearest)

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """New starts."""
        return self._initial_conditions.drawn_as(self._surrogate.project, random, count)

    def spacing(self, basis: Basis) -> float:
        """The usual distance from a start of a round to the nearest other one, over its own length, in `basis`."""
        starts = self.drawn(np.random.default_rng([self._task.settings.seed, 22]), self.count)
        points = basis.project(starts.T).T
        squares = np.sum(points**2, axis=1)
        distances = np.sqrt(np.partition(squares[:, None] + squares - 2 * points @ points.T, 1)[:, 1].clip(0))
        return self._comm.bcast(float(np.median(distances / (np.sqrt(squares) + 1e-300))))

    def starts_for_the_value(self) -> Array:
        """More than for a round, since they need no optimising."""
        random = np.random.default_rng([self._task.settings.seed, 12])
        count = min(_VALUE_STARTS_FACTOR * self.count, _MOST_VALUE_STARTS)
        return np.vstack([self.training[: self.count], self.drawn(random, count)])

    def near_a_border(self, random: np.random.Generator, count: int) -> Array:
        """The starts among many from which two resting places cost most nearly the same. There the control jumps."""
        drawn = self.drawn(random, _SCREENED * count)
        terminal = self._local.value

        def work(some: Array) -> Array:
            runs = (roll_out(self.plant, law, drawn[some], terminal) for law in self._basins.laws)
            least, second = np.sort(
                [optimise(self.plant, r, _TOLERANCE, 1, None, terminal).runs.costs for r in runs], 0
            )[:2]
            return second / least

        ratios, order = dealt_out(self._comm, work, len(drawn))
        return drawn[np.argsort(np.concatenate(ratios)[order], kind="stable")[:count]]

    def _savings(self, law: Policy, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """New starts, and the share of the law's cost that a restart saves from each."""
        drawn = self.drawn(random, count)
        own = random.spawn(self._comm.size)[self._comm.rank]

        def work(some: Array) -> Array:
            return cheapest_restarts(self._opening, law, drawn[some], _SCREENING_RESTARTS, own).savings

        savings, order = dealt_out(self._comm, work, count)
        return drawn, np.concatenate(savings)[order]

    def _in_wrong_basins(self, law: Policy, random: np.random.Generator, count: int) -> Array:
        """The starts among many from which a restart saves the most."""
        drawn, savings = self._savings(law, random, _SCREENED_BY_RESTARTS * count)
        return drawn[np.argsort(-savings, kind="stable")[:count]]

    def misses_basins(self, law: Policy) -> bool:
        savings = self._savings(law, np.random.default_rng([self._task.settings.seed, 28]), self.count)[1]
        return bool(np.mean(savings > _OTHER_BASIN) > _RARE)

    def _starts(self, number: int, hard: Array, doubted: Policy | None) -> tuple[Array, int, int]:
        """The problem's own, other training starts in turn, new ones, variations of `hard`, and close calls.

        Those are found by the laws of the resting places, or else by restarts from a `doubted` law.
        """
        total = self.count if number else self.count // 2
        close = hard[:0]
        random = np.random.default_rng([self._task.settings.seed, 5, number])
        part = 4
        if self._basins.laws and number:
            close = self.near_a_border(random, int(_WATERSHED_SHARE * total))
        elif doubted is not None:
            close = self._in_wrong_basins(doubted, random, int(_WATERSHED_SHARE * total))
            part = 8
        turn = min(len(self.training) - 1, self.count // part)
        again = total // part if len(hard) else 0
        others = np.roll(self.training[1:], -number * turn, axis=0)[:turn]
        new = self.drawn(random, total - turn - len(close))
        repeated = hard[np.arange(again) % max(len(hard), 1)]
        last = new[len(new) - again :]
        last[:] = repeated + _JITTER * random.random((again, 1)) ** 3 * (last - repeated)
        return np.vstack([self.training[0], others, new, close]), 1 + turn, 1 + total - again - len(close)

    def _misled(self, law: Policy, count: int, number: int) -> Array:
        """States of closed loops whose control is off, as it is while an observer's estimate is wrong.

        No optimal run comes by them, so a law that had not seen them could do anything there.
        """
        problem = self.plant.problem
        random = np.random.default_rng([self._task.settings.seed, 27, number])
        usual = np.abs(self._known.runs.controls - problem.rest_control).max(axis=0).mean(axis=0)
        errors = usual * random.random((count, 1)) * random.standard_normal((count, len(usual)))
        heeded = random.random((count, 1))
        ends = _MISLED_SHARE * len(problem.times) * random.random((count, 1))

        def misled(index: int, states: Array) -> Array:
            wrong = (
                problem.rest_control
                + heeded * (law(index, states) - problem.rest_control)
                + errors * np.exp(-3 * index / ends)
            )
            return problem.controls.nearest(wrong)

        runs = roll_out(self.plant, misled, self.drawn(random, count))
        states = runs.states[ends[:, 0].astype(int), np.arange(count)]
        return self._comm.bcast(states[(runs.costs < np.inf) & (np.abs(self._local.value(states.T)) < self._highest)])

    def _optima(self, starts: Array, law: Policy | None, restarts: int) -> tuple[Array, Optima]:
        """What the law pays (without one: the earlier laws), and the optima from the best guess."""
        terminal = self._local.value
        following = self._following_the_nearest(starts)
        simple = simple_policies(self.plant, self._local)
        loops = [roll_out(self.plant, one, starts, terminal) for one in (self._earlier_laws if law is None else [law])]
        realised = np.min([np.full(len(starts), np.inf), *(runs.costs for runs in loops)], axis=0)
        policies = [following, *(simple if law is None else simple[-1:])]
        guesses = first_guesses(self.plant, policies, starts, terminal, loops)
        effort = self._tolerance, _FIRST_ITERATIONS if law is None else _LATER_ITERATIONS
        if restarts and law is not None:
            random = np.random.default_rng([self._task.settings.seed, 25, self._comm.rank])
            effort = _ROUGH_EFFORT
            best = cheapest_restarts(self._opening, law, starts, restarts, random)
            guesses.keep_cheaper(roll_out(self.plant, best.taken_by(law), starts, terminal))
        for policy in self._basins.laws:
            guesses.keep_cheaper(
                roughly_optimised(self.plant, roll_out(self.plant, policy, starts, terminal), terminal)
            )
        if self._basins.growing:
            guesses.keep_cheaper(by_growing_horizon(self.plant, simple[-1], starts, terminal))
        return realised, self._optimised(guesses, *effort)

    def astray(self, law: Policy, starts: Array, number: int) -> Array:
        """States that the law reaches from starts where it does badly. No optimal run shows the way from there."""
        states = roll_out(self.plant, law, starts).states
        heights = np.abs(self._local.value(states.reshape(-1, starts.shape[1]).T)).reshape(states.shape[:2])
        in_range = np.logical_and.accumulate((heights < self._highest) & (heights >= _NEAR_REST * heights[0]))
        shares = np.random.default_rng([self._task.settings.seed, 21, number]).random((_ASTRAY_A_START, len(starts)))
        last = np.minimum(in_range.sum(axis=0), _EARLY_SHARE * len(states))
        return self._comm.bcast(
            states[(shares * last).astype(int), np.arange(len(starts))].reshape(-1, starts.shape[1])
        )

    def explore(self, number: int, law: Policy | None, hard: Array, restarts: int = 0) -> Round:
        starts, trained, fresh = self._starts(number, hard, law if restarts else None)
        if self._task.problem.sensors is not None:
            steering = law or self._local.clipped(self.plant.problem.controls)
            starts = np.vstack([starts, self._misled(steering, len(starts) // 2, number)])
        vary = self._task.problem.vary
        if vary is not None:  # they are learnt from, but some are hopeless, so they do not count in the score
            random = np.random.default_rng([self._task.settings.seed, 29, number])
            some = self._surrogate.lift(random.permutation(starts)[: int(VARIED_SHARE * len(starts))])
            starts = np.vstack([starts, self._surrogate.project(vary(random, some))])
        mine = np.arange(self._comm.rank, len(starts), self._comm.size)
        realised, optima = on_each(self._comm, lambda: self._optima(starts[mine], law, restarts))
        costs = np.empty((2, len(starts)))
        own = mine, [realised, optima.runs.costs - np.where(optima.converged, optima.promised, 0)]
        for numbers, part in self._comm.allgather(own):
            costs[:, numbers] = part
        finite = optima.runs.costs < np.inf
        return Round(starts, trained, fresh, costs[0], costs[1], optima[finite], mine[finite])
