"""Optima from guesses that owe nothing to any law, in case a better one lies in another basin."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from .._types import Array, Comm
from ..problem.quadratic import Quadratic
from ..reduction.snapshots import extreme_controls, random_controls
from ..runtime.progress import Progress
from ..runtime.rows import blocks, runs_at_once
from ..simulation.plant import Plant
from ..simulation.policies import Policy, clipped_gain, open_loop
from ..simulation.rollouts import Rollouts, joined, roll_out
from .guesses import ROUGH_TOLERANCE, GuessOptions, bettered, by_growing_horizon, roughly_optimised, shared_runs
from .trajectories import optimise, tracking


@dataclass(frozen=True)
class BasinOptions:
    """The search for cheaper local optima than the simple laws lead to.

    Attributes:
        guesses: of each kind, for each start. They are only simulated, and the most promising are optimised.
        other_basin: a run that is cheaper by this share lies in another one; rough optima of the same differ by less.
        crossed: runs that are each tried in the basins of the others, which takes as many runs squared.
        strides: in which a run is carried over to another start.
        few_states: up to which optimising again from every start is cheap.
        most_rests: other equilibria for which a law is made. A fit trains a network for each.
        late: the share of the steps after which a run should be at rest.
        far: the share of a run's largest distance from the target, beyond which it ends elsewhere.
        still: the share of its last distance that it may still move late.
    """

    guesses: int = 32
    other_basin: float = 1e-3
    crossed: int = 4
    strides: int = 4
    few_states: int = 16
    most_rests: int = 2
    late: float = 0.75
    far: float = 0.05
    still: float = 0.25


def _switched(plant: Plant, controls: Array, switches: Array, then: Policy, starts: Array) -> Rollouts:
    """`controls[step, run]` until the run's switch, and `then` from there on."""
    return roll_out(plant, lambda k, x: np.where((k < switches)[:, None], controls[k], then(k, x)), starts)


def _most_promising(runs: Rollouts, count: int, rest: Array) -> Rollouts:
    """For each of `count` starts the cheapest run, and the cheapest of those that set off the other way."""
    options = BasinOptions()
    costs = runs.costs.reshape(count, -1)
    forces = (runs.controls[0] - rest).reshape(count, options.guesses, -1)
    first = costs.argmin(axis=1)
    offsets = options.guesses * np.arange(count)
    opposed = np.einsum("sgu,su->sg", forces, forces[np.arange(count), first]) < 0
    return runs[np.append(first + offsets, np.where(opposed, costs, np.inf).argmin(axis=1) + offsets)]


def _guesses(plant: Plant, law: Policy, starts: Array, random: np.random.Generator) -> Rollouts:
    """Run `i` is from start `i % len(starts)`."""
    options = BasinOptions()
    problem = plant.problem
    count = len(starts)
    steps = len(plant.problem.times) - 1
    each = np.repeat(starts, options.guesses, axis=0)
    rest = problem.rest_control
    rough = plant.rough()
    extremes = extreme_controls(problem)
    held = np.broadcast_to(extremes[np.arange(options.guesses) % len(extremes)], (steps, options.guesses, len(rest)))
    erratic = np.stack([random_controls(problem, random) for _ in range(options.guesses)], axis=1)
    is_held = np.arange(options.guesses) < options.guesses // 2
    mixed = np.tile(np.where(is_held[:, None], held, erratic), (1, count, 1))
    switches = np.tile(np.geomspace(1, steps, options.guesses // 2).astype(int), 2 * count)
    handed_over = _switched(rough, mixed, switches, law, each)
    # A run that never stops passes through cheap places that one which does would seldom hit.
    roaming = _switched(rough, mixed, np.full(len(each), steps), law, each)
    passed = roaming.states.reshape(-1, starts.shape[1]).T
    with np.errstate(all="ignore"):
        prices = problem.cost.evaluate(passed, np.repeat(rest[:, None], passed.shape[1], axis=1))
    stopped = _switched(rough, mixed, prices.reshape(steps + 1, -1).argmin(axis=0), lambda _, __: rest, each)
    stopped.keep_cheaper(roaming)
    chosen = joined([_most_promising(runs, count, rest) for runs in (handed_over, stopped)])
    if plant.stepper is rough.stepper:
        return chosen
    return roll_out(plant, open_loop(chosen.controls), chosen.states[0])


def from_unrelated_guesses(
    plant: Plant,
    law: Policy,
    starts: Array,
    seed: int,
    terminal: Quadratic | None = None,
    comm: Comm | None = None,
) -> Rollouts:
    """The best run from each start, roughly optimised. `law` takes over in some guesses. `comm` shares the work."""
    problem = plant.problem
    at_once = runs_at_once(BasinOptions().guesses * len(problem.times) * problem.model.size)
    found = [roll_out(plant, law, starts[:0])]
    for part in (starts[block] for block in blocks(0, len(starts), at_once)):
        guesses = _guesses(plant, law, part, np.random.default_rng([seed, 13]))
        if terminal is not None:
            guesses.costs[:] += np.exp(-problem.discount * problem.times[-1]) * terminal(guesses.states[-1].T)

        def optimised(some: Array, guesses: Rollouts = guesses) -> Rollouts:
            return roughly_optimised(plant, guesses[some], terminal)

        runs = optimised(np.arange(len(guesses))) if comm is None else shared_runs(comm, optimised, len(guesses))
        found.append(runs[runs.costs.reshape(-1, len(part)).argmin(axis=0) * len(part) + np.arange(len(part))])
    return joined(found)


def _continued(plant: Plant, runs: Rollouts, starts: Array) -> Rollouts:
    """Each optimal run, carried over to its row of `starts` in short strides, so that it stays in its basin."""
    origins = runs.states[0]
    optima = optimise(plant, runs, ROUGH_TOLERANCE, 1)
    for share in np.linspace(0, 1, 1 + BasinOptions().strides)[1:]:
        following = tracking(plant.problem, optima.runs.states, optima.runs.controls, optima.gains)
        guesses = roll_out(plant, following, origins + share * (starts - origins))
        optima = optimise(plant, guesses, ROUGH_TOLERANCE, GuessOptions().rough_iterations)
    return optima.runs


def in_each_others_basins(plant: Plant, runs: Rollouts, comm: Comm) -> Rollouts:
    """The optimal runs of a problem with a deadline, of which the first few have tried the others' basins. Collective.

    A run in a poor basin is the nearest to its own start, so a law that follows the nearest would never leave it.
    """
    problem = plant.problem
    finite = np.flatnonzero(runs.costs < np.inf)[: BasinOptions().crossed]
    if problem.terminal_cost is None or problem.recedes or problem.is_linear_quadratic or len(finite) < 2:
        return runs
    origins, goals = np.array(list(permutations(finite, 2))).T

    def work(some: Array) -> Rollouts:
        return _continued(plant, runs[origins[some]], runs.states[0, goals[some]])

    carried = shared_runs(comm, work, len(origins))
    best = runs.copy()
    for number, goal in enumerate(goals):
        if is_in_another_basin(carried.costs[number], best.costs[goal]):
            best[goal] = carried[number]
    return best


def guesses_are_cheap(plant: Plant) -> bool:
    """Whether optimising again from every start takes little time, and may find anything new."""
    problem = plant.problem
    native = plant.stepper.native(problem.typical_step) if problem.model.size <= BasinOptions().few_states else None
    return bool(native and native.derives and not native.calls_back and not problem.is_linear_quadratic)


def is_in_another_basin(costs: Array, known: Array) -> Array:
    return costs + BasinOptions().other_basin * np.abs(costs) < known


def _laws_of_other_rests(plant: Plant, optima: Rollouts) -> list[Policy]:
    """For each place but the target at which some optimal runs come to rest, their feedback there as a law."""
    options = BasinOptions()
    problem = plant.problem
    runs = optima[optima.costs < np.inf]
    laws: list[Policy] = []
    late = int(options.late * len(runs.controls))

    def apart(states: Array, others: Array) -> Array:
        return np.linalg.norm(problem.wrapped(states - others + problem.target) - problem.target, axis=-1)

    reach = apart(runs.states, problem.target).max(axis=0)
    away = apart(runs.states[-1], problem.target)
    left = (away > options.far * reach) & (apart(runs.states[-1], runs.states[late]) < options.still * away)
    while left.any() and len(laws) < options.most_rests:
        run = np.flatnonzero(left)[runs.costs[left].argmin()]
        gain = optimise(plant, runs[[run]], ROUGH_TOLERANCE, 1).gains[late, 0]
        offset = runs.controls[late, run] - gain @ runs.states[late, run]
        laws.append(clipped_gain(-gain, offset, problem.controls.lower, problem.controls.upper))
        left &= apart(runs.states[-1], runs.states[-1, run]) > away[run] / 2
    return laws


@dataclass(frozen=True, eq=False)
class Basins:
    """The guesses that were seen to lead to cheaper optima than the simple laws do, and so are worth repeating.

    `laws` lead to different resting places: the target, and others that the cost is as content with.
    """

    unrelated: bool = False
    growing: bool = False
    laws: tuple[Policy, ...] = ()


def with_grown_optima(
    plant: Plant, law: Policy, optima: Rollouts, comm: Comm, progress: Progress
) -> tuple[Rollouts, Basins]:
    """The optima, bettered by a growing horizon, and by what that shows of other resting places."""
    starts = optima.states[0]

    def roughly_optimal(other: Policy) -> Rollouts:
        def work(some: Array) -> Rollouts:
            return roughly_optimised(plant, roll_out(plant, other, starts[some]))

        return shared_runs(comm, work, len(starts))

    grown = shared_runs(comm, lambda some: by_growing_horizon(plant, law, starts[some]), len(starts))
    laws = _laws_of_other_rests(plant, grown[is_in_another_basin(grown.costs, optima.costs)])
    for other in laws:
        optima = bettered(plant, optima, roughly_optimal(other), comm, progress)
    growing = bool(is_in_another_basin(grown.costs, optima.costs).any())
    return bettered(plant, optima, grown, comm, progress), Basins(False, growing, (law, *laws) if laws else ())
