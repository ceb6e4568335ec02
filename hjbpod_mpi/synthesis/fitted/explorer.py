"""The starts of each round of a fit, and the optimal runs from them."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...optimisation.basins import by_growing_horizon, roughly_optimised
from ...optimisation.guesses import first_guesses, simple_policies
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, joined_optima, optimise, tracking
from ...problem.model import FunctionModel
from ...reduction.basis import Basis
from ...runtime.collective import dealt_out, on_each
from ...simulation.plant import Plant
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts, costs_to_go, roll_out
from ..closed_loops import on_surrogate
from ..task import Design, Task
from .detours import cheapest_detours

_TOLERANCE = 1e-4
_FIRST_ITERATIONS, _LATER_ITERATIONS = 20, 8
_ROUGH_EFFORT = 1e-3, 4  # the tolerance and iterations that will do while the law is far worse than that
_SETTLED, _SETTLED_RUNS = 1e-4, 0.95  # the runs are cut where this share of the cost is left in that share of them
_DEAR_TOLERANCE, _DEAR_SETTLED = 1e-3, 3e-3
_SPARE_STEPS, _FEWEST_STEPS = 1.2, 10
_WORK_A_ROUND, _FEWEST_STARTS = 1.5e6, 48
_COMPILED_ACCURATE_WORK, _NUMPY_WORK, _ONE_BY_ONE_WORK = 2, 12, 20  # times that of a semi-implicit step
_VALUE_STARTS_FACTOR, _MOST_VALUE_STARTS = 6, 1500
_ASTRAY_A_START, _EARLY_SHARE = 3, 0.5  # the second of the steps
_NEAR_REST, _HEADROOM = 1e-2, 2.0  # times the Riccati value of a start, and the largest on an optimal run
_WATERSHED_SHARE, _SCREENED = 0.5, 6  # of the starts of a round; and how many are drawn for each of those
_DECIDED = 0.05  # with this share of the cost left, a run has chosen its basin
_OTHER_BASIN, _RARE = 0.05, 0.01  # a detour that saves this share has found one; and a share of the starts
_SCREENED_BY_DETOURS, _SCREENING_DETOURS = 10, 6  # starts for each that is taken, and detours from each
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
    problem, model = plant.problem, plant.problem.model
    work = (len(problem.times) - 1) * (1 + (model.size + model.inputs) ** 3 / 8000)
    native = plant.stepper.native(problem.typical_step)
    if native and not native.calls_back:
        return _WORK_A_ROUND / work / (_COMPILED_ACCURATE_WORK if problem.stepping == "accurate" else 1)
    if not problem.is_linear_quadratic and not problem.has_matrix_steps:
        work *= _NUMPY_WORK
    if isinstance(model, FunctionModel) and not model.function.takes_columns(
        problem.initial_state, problem.rest_control
    ):
        work *= _ONE_BY_ONE_WORK
    return _WORK_A_ROUND / work


class Explorer:
    """Works on the surrogate, over a horizon that ends where the Riccati value can stand for the rest."""

    def __init__(
        self, task: Task, training: Training, local: LocalLaw, earlier: list[Design], most_starts: int
    ) -> None:
        self._task, self._comm, self._family, self._local = task, task.comm, training.family, local
        self._surrogate = surrogate = training.surrogate
        self.training = surrogate.project(training.family.starts)
        self._earlier_laws = [
            on_surrogate(training, design.controller).policy for design in earlier if design.basis.modes.size
        ]
        is_dear = task.problem.has_dear_steps  # then so are the surrogate's, and the fit makes do with less
        self._tolerance = _DEAR_TOLERANCE if surrogate.plant.stepper.work else _TOLERANCE
        known = next((design.optima for design in reversed(earlier) if design.optima), training.optima)
        known = known[known.costs < np.inf]
        to_go = np.vstack([costs_to_go(surrogate.plant, known), np.zeros(len(known))])
        left = np.quantile(np.abs(to_go) / (np.abs(known.costs) + 1e-300), _SETTLED_RUNS, axis=1)
        settled = np.argmax(left <= (_DEAR_SETTLED if is_dear else _SETTLED))
        steps = self._comm.bcast(min(max(int(_SPARE_STEPS * settled), _FEWEST_STEPS), len(known.controls)))
        self.plant = surrogate.plant_for_many_runs.shortened(steps)
        decided = self._comm.bcast(max(int(np.argmax(left <= _DECIDED)), _FEWEST_STEPS))
        self._opening = self.plant.shortened(min(decided, steps))
        most_starts = _FEWEST_STARTS if is_dear else most_starts
        self.count = self._comm.bcast(int(np.clip(affordable_starts(self.plant), _FEWEST_STARTS, most_starts)))
        final = np.exp(-task.problem.discount * task.problem.times[steps]) * local.value(known.states[steps].T)
        cut = Rollouts(known.states[: steps + 1], known.controls[:steps], known.costs - to_go[steps] + final)
        parts, order = dealt_out(self._comm, lambda some: self._optimised(cut[some], self._tolerance, 1), len(cut))
        self._basins = training.basins
        self._highest = _HEADROOM * np.abs(local.value(known.states.reshape(-1, known.states.shape[2]).T)).max()
        self._known = joined_optima(parts)[order]

    def _optimised(self, guesses: Rollouts, tolerance: float, iterations: int) -> Optima:
        return optimise(
            self.plant, guesses, tolerance, iterations, None, self._local.value, self._task.progress.update, True
        )

    def _following_the_nearest(self, starts: Array) -> Policy:
        """A known optimum's feedback keeps a start near it in the same basin."""
        known, form = self._known.runs, self._local.value.form
        offsets = starts[:, None] - known.states[0]
        nearest = np.einsum("skn,skn->sk", offsets @ form, offsets).argmin(axis=1)
        return tracking(self.plant.problem, known.states, known.controls[:, nearest], self._known.gains, nearest)

    def drawn(self, random: np.random.Generator, count: int) -> Array:
        """New starts."""
        return self._family.drawn_as(self._surrogate.project, random, count)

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

    def _near_a_watershed(self, random: np.random.Generator, count: int) -> Array:
        """The starts among many from which two resting places cost most nearly the same. There the control jumps."""
        drawn, terminal = self.drawn(random, _SCREENED * count), self._local.value

        def work(some: Array) -> Array:
            runs = (roll_out(self.plant, law, drawn[some], terminal) for law in self._basins.laws)
            least, second = np.sort(
                [optimise(self.plant, r, _TOLERANCE, 1, None, terminal).runs.costs for r in runs], 0
            )[:2]
            return second / least

        ratios, order = dealt_out(self._comm, work, len(drawn))
        return drawn[np.argsort(np.concatenate(ratios)[order], kind="stable")[:count]]

    def _savings(self, law: Policy, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """New starts, and the share of the law's cost that a detour saves from each."""
        drawn, own = self.drawn(random, count), random.spawn(self._comm.size)[self._comm.rank]

        def work(some: Array) -> Array:
            return cheapest_detours(self._opening, law, drawn[some], _SCREENING_DETOURS, own).savings

        savings, order = dealt_out(self._comm, work, count)
        return drawn, np.concatenate(savings)[order]

    def _in_wrong_basins(self, law: Policy, random: np.random.Generator, count: int) -> Array:
        """The starts among many from which a detour saves the most."""
        drawn, savings = self._savings(law, random, _SCREENED_BY_DETOURS * count)
        return drawn[np.argsort(-savings, kind="stable")[:count]]

    def misses_basins(self, law: Policy) -> bool:
        savings = self._savings(law, np.random.default_rng([self._task.settings.seed, 28]), self.count)[1]
        return bool(np.mean(savings > _OTHER_BASIN) > _RARE)

    def _starts(self, number: int, hard: Array, doubted: Policy | None) -> tuple[Array, int, int]:
        """The problem's own, other training starts in turn, new ones, variations of `hard`, and close calls.

        Those are found by the laws of the resting places, or else by detours from a `doubted` law.
        """
        total, close = self.count if number else self.count // 2, hard[:0]
        random, part = np.random.default_rng([self._task.settings.seed, 5, number]), 4
        if self._basins.laws and number:
            close = self._near_a_watershed(random, int(_WATERSHED_SHARE * total))
        elif doubted is not None:
            close, part = self._in_wrong_basins(doubted, random, int(_WATERSHED_SHARE * total)), 8
        turn, again = min(len(self.training) - 1, self.count // part), total // part if len(hard) else 0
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
        problem, random = self.plant.problem, np.random.default_rng([self._task.settings.seed, 27, number])
        usual = np.abs(self._known.runs.controls - problem.rest_control).max(axis=0).mean(axis=0)
        errors = usual * random.random((count, 1)) * random.standard_normal((count, len(usual)))
        heeded, ends = random.random((count, 1)), _MISLED_SHARE * len(problem.times) * random.random((count, 1))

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

    def _optima(self, starts: Array, law: Policy | None, detours: int) -> tuple[Array, Optima]:
        """What the law pays (without one: the earlier laws), and the optima from the best guess."""
        terminal, following = self._local.value, self._following_the_nearest(starts)
        simple = simple_policies(self.plant, self._local)
        loops = [roll_out(self.plant, one, starts, terminal) for one in (self._earlier_laws if law is None else [law])]
        realised = np.min([np.full(len(starts), np.inf), *(runs.costs for runs in loops)], axis=0)
        policies = [following, *(simple if law is None else simple[-1:])]
        guesses = first_guesses(self.plant, policies, starts, terminal, loops)
        effort = self._tolerance, _FIRST_ITERATIONS if law is None else _LATER_ITERATIONS
        if detours and law is not None:
            random, effort = np.random.default_rng([self._task.settings.seed, 25, self._comm.rank]), _ROUGH_EFFORT
            best = cheapest_detours(self._opening, law, starts, detours, random)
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

    def explore(self, number: int, law: Policy | None, hard: Array, detours: int = 0) -> Round:
        starts, trained, fresh = self._starts(number, hard, law if detours else None)
        if self._task.problem.sensors is not None:
            steering = law or self._local.clipped(self.plant.problem.controls)
            starts = np.vstack([starts, self._misled(steering, len(starts) // 2, number)])
        mine = np.arange(self._comm.rank, len(starts), self._comm.size)
        realised, optima = on_each(self._comm, lambda: self._optima(starts[mine], law, detours))
        costs = np.empty((2, len(starts)))
        own = mine, [realised, optima.runs.costs - np.where(optima.converged, optima.promised, 0)]
        for numbers, part in self._comm.allgather(own):
            costs[:, numbers] = part
        finite = optima.runs.costs < np.inf
        return Round(starts, trained, fresh, costs[0], costs[1], optima[finite], mine[finite])
