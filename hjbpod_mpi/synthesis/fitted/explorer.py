"""The starts of each round of a fit, and the optimal runs from them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...optimisation.gap import gap_scales
from ...optimisation.guesses import by_growing_horizon, first_guesses, roughly_optimised, simple_policies
from ...optimisation.initial_conditions import VARIED_SHARE
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima, joined_optima, optimise, tracking
from ...problem.quadratic import Quadratic
from ...reduction.basis import Basis
from ...runtime.collective import dealt_out, on_each, on_root
from ...simulation.plant import Plant
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts, roll_out
from ..closed_loops import on_surrogate
from ..design import Design
from ..scoring import mean_gaps
from ..task import Task
from .free_runs import states_like
from .restarts import cheapest_restarts

_WORK_A_ROUND = 1.5e6  # it sets the starts of a round; in semi-implicit steps
_ACCURATE_PRODUCTS = 4  # each substep multiplies the derivative by several dense matrices


@dataclass(frozen=True)
class ExplorerOptions:
    """How the starts of a round are drawn, and how well the runs from them are optimised.

    Attributes:
        tolerance: of an optimal run, relative to its cost. The examples' quadratic models take the last step.
        first_iterations: of the optimiser, from the simple laws.
        later_iterations: from a fitted law's closed loop, which is a close guess.
        rough_iterations: likewise, while the law is far off.
        settled: runs are cut where this share of the cost is left, since the Riccati value stands for the rest.
        expensive_settled: in its place, for an expensive plant.
        linear_tail: the share of the cost that may be cut off, if the Riccati value predicts it as exactly as that.
        late_failure: the share of its cost from which a closed loop has failed, if it pays that more beyond the cut.
        settled_runs: the share of the runs that must have got so far. The slowest would double the work.
        spare_steps: a factor on that length, for starts that are slower than the known ones.
        fewest_steps: of a cut run.
        fewest_starts: of a round, however expensive the plant is.
        value_starts: closed loops for the value's fit, over the starts of a round. They need no optimiser.
        most_value_starts: such closed loops.
        own_share: of the starts for the last stages of a fit are the problem's own.
        free_share: of the new starts are states of free runs, if those are like the given ones.
        jitter: of the way from a hard start to a new one, by which it is varied.
        astray_a_start: states of each failed closed loop, from which further runs are optimised.
        early_share: of the steps, among which they lie. Later the run is beyond help.
        near_rest: the share of a start's Riccati value below which a state teaches nothing.
        headroom: times the largest Riccati value on an optimal run, above which a state is out of range.
        border_share: of a round's starts lie near the border between two basins, where a law errs most.
        screened: starts that are drawn for each of those.
        screened_by_restarts: the same, where restarts have to find the borders.
        screening_restarts: from each of them.
        decided: with this share of the cost left, a run has chosen its basin, so a restart can end there.
        other_basin: a restart that saves this share of the cost has found one.
        rare: the share of the starts up to which other basins are ignored.
        misled_share: of the steps, at most, for which a loop follows a wrong estimate of an observer.
    """

    tolerance: float = 1e-3
    first_iterations: int = 10
    later_iterations: int = 8
    rough_iterations: int = 1
    settled: float = 1e-3
    expensive_settled: float = 3e-3
    linear_tail: float = 0.02
    late_failure: float = 0.05
    settled_runs: float = 0.95
    spare_steps: float = 1.2
    fewest_steps: int = 10
    fewest_starts: int = 48
    value_starts: int = 6
    most_value_starts: int = 1500
    own_share: float = 0.03
    free_share: float = 0.8
    jitter: float = 0.2
    astray_a_start: int = 3
    early_share: float = 0.5
    near_rest: float = 1e-2
    headroom: float = 2.0
    border_share: float = 0.5
    screened: int = 6
    screened_by_restarts: int = 6
    screening_restarts: int = 4
    decided: float = 0.05
    other_basin: float = 0.05
    rare: float = 0.003
    misled_share: float = 0.8


@dataclass(frozen=True, eq=False)
class Round:
    """For each start, the cost of the law and the least that was found; infinite if nothing finite was.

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
    products = (problem.model.size + problem.model.inputs) ** 3 / 8000
    if problem.stepping == "accurate" and not problem.model.is_linear:
        products *= _ACCURATE_PRODUCTS
    work = (len(problem.times) - 1) * (1 + products)
    return _WORK_A_ROUND / work / plant.slowness


def _shares_left(runs: Rollouts, quantile: float) -> Array:
    """At each time, the share of its cost that all but the slowest runs have still to pay at most."""
    to_go = np.vstack([runs.costs_to_go, np.zeros(len(runs))])
    return np.quantile(np.abs(to_go) / (np.abs(runs.costs) + 1e-300), quantile, axis=1)


def _riccati_values(local: LocalLaw, runs: Rollouts) -> Array:
    """By step and run."""
    return local.value(runs.states.reshape(-1, runs.states.shape[2]).T).reshape(runs.states.shape[:2])


def late_losses(plant: Plant, law: Policy, runs: Rollouts, terminal: Quadratic) -> Array:
    """What closed loops that were cut short go on to pay above the `terminal` price, where that is a failure; or 0.

    A state that costs little may still be far from rest, and no example shows the law the way from there.
    """
    problem = plant.problem
    ends = runs.states[-1]
    later = roll_out(plant, law, ends, terminal).costs
    losses = np.exp(-problem.discount * problem.times[-1]) * (later - terminal(ends.T))
    return np.where(losses > ExplorerOptions().late_failure * gap_scales(runs.costs), losses, 0)


class Explorer:
    """Works on the surrogate, over a horizon that ends where the Riccati value can stand for the rest."""

    def __init__(
        self, task: Task, training: Training, local: LocalLaw, earlier: list[Design], most_starts: int
    ) -> None:
        self._task = task
        options = self._options = ExplorerOptions()
        self._comm = task.comm
        self._initial_conditions = training.initial_conditions
        self._local = local
        self._surrogate = surrogate = training.surrogate
        self.training = surrogate.project(training.initial_conditions.starts)
        self._earlier_laws = [
            on_surrogate(training, design.controller).policy for design in earlier if design.basis.modes.size
        ]
        is_expensive = task.plant.work.is_expensive  # then so are the surrogate's, and the fit makes do with less
        known = next((design.optima for design in reversed(earlier) if design.optima), training.optima)
        known = known[known.costs < np.inf]
        self.plant = surrogate.plant_for_many_runs
        left = _shares_left(known, options.settled_runs)
        self._highest = options.headroom * np.abs(_riccati_values(local, known)).max()
        self._known = self._for_all_time(known)
        listed = self.training if training.initial_conditions.origin == "other_starts" else self.training[:0]
        self._free_states = on_root(self._comm, lambda: states_like(self.plant, listed))
        negligible = options.expensive_settled if is_expensive else options.settled
        is_linear = (self._mispredicted_shares() <= negligible) & (left <= options.linear_tail)
        settled = np.argmax((left <= negligible) | is_linear)
        wanted = max(int(options.spare_steps * settled), options.fewest_steps)
        steps = self._comm.bcast(min(wanted, len(known.controls)))
        self._is_cut = steps < len(known.controls)
        self.plant = self.plant.shortened(steps)
        decided = self._comm.bcast(max(int(np.argmax(left <= options.decided)), options.fewest_steps))
        self._opening = self.plant.shortened(min(decided, steps))
        most_starts = options.fewest_starts if is_expensive else most_starts
        self.count = self._comm.bcast(int(np.clip(affordable_starts(self.plant), options.fewest_starts, most_starts)))
        self._basins = training.basins
        self.basin_laws = training.basins.laws

    def _for_all_time(self, runs: Rollouts) -> Optima:
        """Optimal runs up to the horizon, once the Riccati value prices what follows it."""
        problem = self.plant.problem
        final = np.exp(-problem.discount * problem.times[-1]) * self._local.value(runs.states[-1].T)
        priced = replace(runs, costs=runs.costs + final)
        parts, order = dealt_out(self._comm, lambda some: self._optimised(priced[some], 1), len(runs))
        return joined_optima(parts)[order]

    def _mispredicted_shares(self) -> Array:
        """At each time, the share of a known run's cost by which the Riccati value misses what is left of it."""
        problem = self.plant.problem
        runs = self._known.runs
        values = np.exp(-problem.discount * problem.times)[:, None] * _riccati_values(self._local, runs)
        to_go = np.vstack([runs.costs_to_go, values[-1]])
        return np.quantile(np.abs(to_go - values) / gap_scales(runs.costs), self._options.settled_runs, axis=1)

    def _optimised(self, guesses: Rollouts, iterations: int) -> Optima:
        tolerance = self._options.tolerance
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
        starts = self._initial_conditions.drawn_as(self._surrogate.project, random, count)
        if len(self._free_states):
            is_free = random.random(len(starts)) < self._options.free_share
            starts[is_free] = random.choice(self._free_states, is_free.sum())
        return starts

    def with_the_own_start(self, starts: Array) -> Array:
        """In place of the first few. Users judge a law by it first, and it often lies at the edge of the others."""
        count = int(self._options.own_share * len(starts))
        return np.vstack([np.tile(self.training[0], (count, 1)), starts[count:]])

    def spacing(self, basis: Basis) -> float:
        """The usual distance from a start of a round to the nearest other one, over its own length, in `basis`."""
        starts = self.drawn(np.random.default_rng([self._task.settings.seed, 22]), self.count)
        points = basis.project(starts.T).T
        squares = np.sum(points**2, axis=1)
        distances = np.sqrt(np.partition(squares[:, None] + squares - 2 * points @ points.T, 1)[:, 1].clip(0))
        return self._comm.bcast(float(np.median(distances / (np.sqrt(squares) + 1e-300))))

    def starts_for_the_value(self) -> Array:
        """More than for a round, since they need no optimising."""
        options = self._options
        random = np.random.default_rng([self._task.settings.seed, 12])
        count = min(options.value_starts * self.count, options.most_value_starts)
        return np.vstack([self.training[: self.count], self.drawn(random, count)])

    def saving(self, before: Policy, after: Policy) -> float:
        """The share of the mean cost that the law `after` saves on the one `before`, from new starts."""
        starts = self.with_the_own_start(self.starts_for_the_value())[self._comm.rank :: self._comm.size]

        def costs() -> list[Array]:
            return [roll_out(self.plant, law, starts, self._local.value).costs for law in (before, after)]

        gap_before, gap_after = mean_gaps(*np.hstack(self._comm.allgather(on_each(self._comm, costs))))
        return gap_before - gap_after

    def near_a_border(self, random: np.random.Generator, count: int) -> Array:
        """The starts among many from which two resting places cost most nearly the same. There the control jumps."""
        options = self._options
        drawn = self.drawn(random, options.screened * count)
        terminal = self._local.value

        def work(some: Array) -> Array:
            runs = (roll_out(self.plant, law, drawn[some], terminal) for law in self._basins.laws)
            least, second = np.sort(
                [optimise(self.plant, r, options.tolerance, 1, None, terminal).runs.costs for r in runs], 0
            )[:2]
            return second / least

        ratios, order = dealt_out(self._comm, work, len(drawn))
        return drawn[np.argsort(np.concatenate(ratios)[order], kind="stable")[:count]]

    def _savings(self, law: Policy, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """New starts, and the share of the law's cost that a restart saves from each."""
        drawn = self.drawn(random, count)
        own = random.spawn(self._comm.size)[self._comm.rank]

        def work(some: Array) -> Array:
            return cheapest_restarts(self._opening, law, drawn[some], self._options.screening_restarts, own).savings

        savings, order = dealt_out(self._comm, work, count)
        return drawn, np.concatenate(savings)[order]

    def _in_wrong_basins(self, law: Policy, random: np.random.Generator, count: int) -> Array:
        """The starts among many from which a restart saves the most."""
        drawn, savings = self._savings(law, random, self._options.screened_by_restarts * count)
        return drawn[np.argsort(-savings, kind="stable")[:count]]

    def misses_basins(self, law: Policy) -> bool:
        options = self._options
        savings = self._savings(law, np.random.default_rng([self._task.settings.seed, 28]), self.count)[1]
        return bool(np.mean(savings > options.other_basin) > options.rare)

    def _starts(self, number: int, hard: Array, doubted: Policy | None) -> tuple[Array, int, int]:
        """The problem's own, other training starts in turn, new ones, variations of `hard`, and close calls.

        Those are found by the laws of the resting places, or else by restarts from a `doubted` law.
        """
        options = self._options
        total = self.count if number else self.count // 2
        close = hard[:0]
        random = np.random.default_rng([self._task.settings.seed, 5, number])
        part = 4
        if self._basins.laws and number:
            close = self.near_a_border(random, int(options.border_share * total))
        elif doubted is not None:
            close = self._in_wrong_basins(doubted, random, int(options.border_share * total))
            part = 8
        turn = min(len(self.training) - 1, self.count // part)
        again = total // part if len(hard) else 0
        others = np.roll(self.training[1:], -number * turn, axis=0)[:turn]
        new = self.drawn(random, total - turn - len(close))
        repeated = hard[np.arange(again) % max(len(hard), 1)]
        last = new[len(new) - again :]
        last[:] = repeated + options.jitter * random.random((again, 1)) ** 3 * (last - repeated)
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
        ends = self._options.misled_share * len(problem.times) * random.random((count, 1))

        def misled(index: int, states: Array) -> Array:
            weakened = problem.rest_control + heeded * (law(index, states) - problem.rest_control)
            wrong = weakened + errors * np.exp(-3 * index / ends)
            return problem.controls.nearest(wrong)

        runs = roll_out(self.plant, misled, self.drawn(random, count))
        states = runs.states[ends[:, 0].astype(int), np.arange(count)]
        return self._comm.bcast(states[(runs.costs < np.inf) & (np.abs(self._local.value(states.T)) < self._highest)])

    def _optima(self, starts: Array, law: Policy | None, restarts: int) -> tuple[Array, Optima]:
        """The costs of the law (without one: of the earlier laws), and the optima from the best guess."""
        options = self._options
        terminal = self._local.value
        following = self._following_the_nearest(starts)
        simple = simple_policies(self.plant, self._local)
        loops = [roll_out(self.plant, one, starts, terminal) for one in (self._earlier_laws if law is None else [law])]
        realised = np.min([np.full(len(starts), np.inf), *(runs.costs for runs in loops)], axis=0)
        if law is not None and self._is_cut:
            realised += late_losses(self.plant, law, loops[0], terminal)
        policies = [following, *(simple if law is None else simple[-1:])]
        guesses = first_guesses(self.plant, policies, starts, terminal, loops)
        iterations = options.first_iterations if law is None else options.later_iterations
        if restarts and law is not None:
            random = np.random.default_rng([self._task.settings.seed, 25, self._comm.rank])
            iterations = options.rough_iterations
            best = cheapest_restarts(self._opening, law, starts, restarts, random)
            guesses.keep_cheaper(roll_out(self.plant, best.taken_by(law), starts, terminal))
        for policy in self._basins.laws:
            guesses.keep_cheaper(
                roughly_optimised(self.plant, roll_out(self.plant, policy, starts, terminal), terminal)
            )
        if self._basins.growing:
            guesses.keep_cheaper(by_growing_horizon(self.plant, simple[-1], starts, terminal))
        return realised, self._optimised(guesses, iterations)

    def astray(self, law: Policy, starts: Array, number: int) -> Array:
        """States that the law reaches from starts where it does badly. No optimal run shows the way from there."""
        options = self._options
        states = roll_out(self.plant, law, starts).states
        heights = np.abs(self._local.value(states.reshape(-1, starts.shape[1]).T)).reshape(states.shape[:2])
        in_range = np.logical_and.accumulate((heights < self._highest) & (heights >= options.near_rest * heights[0]))
        shares = np.random.default_rng([self._task.settings.seed, 21, number]).random(
            (options.astray_a_start, len(starts))
        )
        last = np.minimum(in_range.sum(axis=0), options.early_share * len(states))
        picked = states[(shares * last).astype(int), np.arange(len(starts))]
        return self._comm.bcast(picked.reshape(-1, starts.shape[1]))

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
        kept = slice(None) if finite.all() else finite  # a copy of their models takes long
        return Round(starts, trained, fresh, costs[0], costs[1], optima[kept], mine[kept])
