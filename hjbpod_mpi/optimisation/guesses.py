"""Optimal runs from given starts: first guesses, and the work shared among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array, Comm
from ..problem.quadratic import Quadratic
from ..reduction.snapshots import extreme_controls
from ..runtime.collective import dealt_out
from ..runtime.progress import Progress
from ..runtime.rows import blocks
from ..simulation.plant import Plant
from ..simulation.policies import Policy, open_loop
from ..simulation.rollouts import Rollouts, joined, roll_out
from .riccati import LocalLaw
from .trajectories import Optima, joined_optima, optimise

TOLERANCE = 1e-5  # of a training optimum, relative to its cost
MOST_ITERATIONS = 80  # for a training optimum
ROUGH_TOLERANCE = 1e-3  # enough to tell which basin is the cheaper


@dataclass(frozen=True)
class GuessOptions:
    """The first guesses from which the optimiser sets out.

    Attributes:
        rough_iterations: for an optimum that only has to tell which basin is the cheaper.
        doublings: of a growing horizon. The first is then too short for a run to tumble.
        long_horizon: steps, from which the first part is optimised alone.
        worth_shortening: the largest share of the steps that this part may have, or it would save little.
        at_rest: of the Riccati value at the start, below which the Riccati law is as good as optimal.
        switching_times: at which an extreme control hands over to the law.
        held_back_entries: numbers in one block of such runs, which bounds its memory.
    """

    rough_iterations: int = 20
    doublings: int = 4
    long_horizon: int = 200
    worth_shortening: float = 0.6
    at_rest: float = 1e-3
    switching_times: int = 10
    held_back_entries: int = 300_000


def simple_policies(plant: Plant, local: LocalLaw | None) -> list[Policy]:
    """The idle control, then the clipped Riccati law if there is one."""
    problem = plant.problem
    return [open_loop(problem.idle_control), *([] if local is None else [local.clipped(problem.controls)])]


def cheapest_of_each(runs: Rollouts, tries: int) -> Rollouts:
    """One run for each start, of so many `tries` in a row from it."""
    best = runs.costs.reshape(-1, tries).argmin(axis=1)
    return runs[best + tries * np.arange(len(best))]


def _held_back(plant: Plant, policy: Policy, starts: Array, terminal: Quadratic | None) -> Rollouts:
    """Finite runs where the simple laws blow up: hold an extreme control for a while, then hand over."""
    extremes = extreme_controls(plant.problem)
    times = np.unique(np.geomspace(1, len(plant.problem.times) - 1, GuessOptions().switching_times).astype(int))
    tries = len(extremes) * len(times)
    held = np.tile(np.repeat(extremes, len(times), axis=0), (len(starts), 1))
    switches = np.tile(times, len(extremes) * len(starts))[:, None]

    def switching(index: int, states: Array) -> Array:
        return np.where(index < switches, held, policy(index, states))

    runs = roll_out(plant, switching, np.repeat(starts, tries, axis=0), terminal)
    return cheapest_of_each(runs, tries)


def first_guesses(
    plant: Plant,
    policies: Sequence[Policy],
    starts: Array,
    terminal: Quadratic | None = None,
    known: Sequence[Rollouts] = (),
) -> Rollouts:
    """The cheapest run from each start, the `known` ones included.

    The last of `policies` must be a feedback law that takes any rows.
    """
    best, *others = (roll_out(plant, policy, starts, terminal) for policy in policies)
    for other in (*others, *known):
        best.keep_cheaper(other)
    lost = np.flatnonzero(best.costs == np.inf)
    for part in blocks(
        0, len(lost), 1 + GuessOptions().held_back_entries // (best.states[:, :1].size * best.controls.shape[2] or 1)
    ):
        best[lost[part]] = _held_back(plant, policies[-1], starts[lost[part]], terminal)
    return best


def roughly_optimised(plant: Plant, guesses: Rollouts, terminal: Quadratic | None = None) -> Rollouts:
    """Enough to tell which basin is the cheaper."""
    return optimise(plant, guesses, ROUGH_TOLERANCE, GuessOptions().rough_iterations, None, terminal).runs


def head_then_law(head: Array, law: Policy, index: int, states: Array) -> Array:
    """The controls of `head` for as long as they last, and then the law's."""
    return head[index] if index < len(head) else law(index, states)


def by_growing_horizon(plant: Plant, law: Policy, starts: Array, terminal: Quadratic | None = None) -> Rollouts:
    """Optimise over a short horizon and double it again and again, as predictive control would.

    Each optimum goes on under `law` or at rest. A run that a far start has sent tumbling never has to be untangled.
    """
    steps = len(plant.problem.times) - 1
    rest = plant.problem.idle_control
    head = np.empty((0, len(starts), len(rest)))
    for length in np.unique(np.maximum(steps >> np.arange(GuessOptions().doublings + 1), min(steps, 2))):
        short = plant.shortened(length)
        price = terminal if length == steps else None
        then_at_rest = np.vstack([head, np.tile(rest, (length - len(head), len(starts), 1))])
        runs = roll_out(short, open_loop(then_at_rest), starts, price)
        if len(head):
            runs.keep_cheaper(roll_out(short, partial(head_then_law, head, law), starts, price))
        runs = roughly_optimised(short, runs, price)
        head = runs.controls
    return runs


def with_deadline_guesses(plant: Plant, law: Policy, guesses: Rollouts) -> Rollouts:
    """The `guesses`, bettered by a growing horizon if the problem has a deadline and more than one local optimum.

    Such a problem need not lead to an equilibrium, so the simple laws may leave the optimiser in any basin.
    """
    problem = plant.problem
    if problem.terminal_cost is None or problem.is_linear_quadratic or not len(guesses):
        return guesses
    grown = by_growing_horizon(plant, law, guesses.states[0])
    grown.keep_cheaper(roughly_optimised(plant, guesses))
    known = problem.known_controls
    if known is not None and len(known) == len(guesses.controls):
        for controls in known.swapaxes(0, 1):
            grown.keep_cheaper(roll_out(plant, open_loop(controls), guesses.states[0]))
    return grown


def shared_runs(comm: Comm, work: Callable[[Array], Rollouts], count: int) -> Rollouts:
    """`work` gives the runs with the numbers that it is handed; every rank gets them all."""
    parts, order = dealt_out(comm, work, count)
    return joined(parts)[order]


def _restless_steps(plant: Plant, local: LocalLaw | None, starts: Array, comm: Comm) -> int | None:
    """After so many the Riccati law has brought to rest all the starts that it soon does; None unless most are."""
    options = GuessOptions()
    steps = len(plant.problem.times) - 1
    if local is None or not local.stabilising or steps < options.long_horizon or not len(starts):
        return None

    def early_rests(chosen: Array) -> Array:
        runs = roll_out(plant, local.clipped(plant.problem.controls), starts[chosen])
        heights = np.abs(local.value(runs.states.reshape(-1, starts.shape[1]).T)).reshape(steps + 1, len(chosen))
        times = steps + 1 - (heights > options.at_rest * heights[0])[::-1].argmax(axis=0)
        return times[(times <= options.worth_shortening * steps) & (runs.costs < np.inf)]

    soon = np.concatenate(dealt_out(comm, early_rests, len(starts))[0])
    return int(soon.max()) if len(soon) > len(starts) / 2 else None


def _with_head_start(plant: Plant, local: LocalLaw, guesses: Rollouts, steps: int) -> Rollouts:
    """Optimal over the first steps, where iterations are cheap, and under the Riccati law from there on."""
    short = plant.shortened(steps)
    starts = guesses.states[0]
    law = local.clipped(plant.problem.controls)
    replayed = roll_out(short, open_loop(guesses.controls), starts, local.value)
    head = optimise(short, replayed, TOLERANCE, MOST_ITERATIONS, None, local.value).runs.controls
    runs = roll_out(plant, lambda index, states: head[index] if index < steps else law(index, states), starts)
    runs.keep_cheaper(guesses)
    return runs


def optima_from(plant: Plant, local: LocalLaw | None, starts: Array, comm: Comm, progress: Progress) -> Optima:
    """Infinite for a start from which no finite run is found."""
    restless = _restless_steps(plant, local, starts, comm) if plant.stepper.native(plant.problem.typical_step) else None

    def work(chosen: Array) -> Optima:
        policies = simple_policies(plant, local)
        guesses = with_deadline_guesses(plant, policies[-1], first_guesses(plant, policies, starts[chosen]))
        if local is not None and restless:
            guesses = _with_head_start(plant, local, guesses, restless)
        return optimise(plant, guesses, TOLERANCE, MOST_ITERATIONS, report=progress.update)

    parts, order = dealt_out(comm, work, len(starts))
    return joined_optima(parts)[order]


def bettered(plant: Plant, optima: Rollouts, runs: Rollouts, comm: Comm, progress: Progress) -> Rollouts:
    """A closed loop that beats an optimum shows it to be a local one; optimise again from there."""
    with np.errstate(invalid="ignore"):
        beaten = np.flatnonzero(runs.costs + 10 * TOLERANCE * np.abs(runs.costs) < optima.costs)
    if not beaten.size:
        return optima
    optima = optima.copy()

    def work(chosen: Array) -> Rollouts:
        return optimise(plant, runs[beaten[chosen]], TOLERANCE, MOST_ITERATIONS, report=progress.update).runs

    optima[beaten] = shared_runs(comm, work, len(beaten))
    return optima
