"""The last stage of a fit: train its law on closed loops, and keep that if it costs less from new starts."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from ...optimisation.starts import extreme_rows, moved_out
from ..task import Task
from .assembly import Correction, quick_law
from .explorer import Explorer
from .policy_gradient import ClosedLoops, Draw, Effort, affordable_effort, trained_on_closed_loops


@dataclass(frozen=True)
class PolishingOptions:
    """Which fits are trained on closed loops, and for how long. A score is about the mean gap.

    Attributes:
        needed_above: the score below which the noise of closed loops outweighs the gain, unless there are constraints.
        worthwhile: times an earlier law's score, above which this training would not catch up.
        runs: closed loops in each round.
        work: multiply-adds at a score of `poor`; less in proportion below.
        rounds: likewise, where that work would allow more.
        least_share: of those two.
        rate: the learning rate, which is low since the network is nearly right.
        drawn: starts under constraints, from which all rounds take theirs.
        extreme: the farthest of those. Half of the runs begin there, since constraints are mostly broken from there.
        beyond: they are moved out by this share, a little farther than the search for failures goes.
    """

    needed_above: float = 3e-3
    worthwhile: float = 2.0
    runs: int = 256
    work: float = 1e12
    poor: float = 0.05
    rounds: int = 320
    least_share: float = 0.25
    rate: float = 7e-4
    drawn: int = 10_000
    extreme: int = 1500
    beyond: float = 0.05


def polishing_effort(explorer: Explorer, correction: Correction, score: float, rival_score: float) -> Effort | None:
    """For a law with this score, where the earlier laws have the `rival_score`. None if it would not pay."""
    options = PolishingOptions()
    # However good its score, a law that only imitates touches the constraints from rare starts.
    is_needed = score > options.needed_above or explorer.plant.problem.has_penalty
    if not is_needed or score >= options.worthwhile * rival_score:
        return None
    share = np.clip(score / options.poor, options.least_share, 1)
    weights = sum(matrix.size for matrix in correction.network)
    return affordable_effort(explorer.plant, options.runs, share * options.work, share * options.rounds, weights)


def _often_from_the_edge(task: Task, explorer: Explorer, options: PolishingOptions) -> Draw:
    problem = explorer.plant.problem
    starts = explorer.drawn(np.random.default_rng([task.settings.seed, 30]), options.drawn)
    extreme = extreme_rows(problem, starts, options.extreme)
    at_the_edge = moved_out(problem, starts, options.beyond)[extreme]

    def draw(random: np.random.Generator, count: int) -> Array:
        return np.vstack([random.choice(at_the_edge, count // 2), random.choice(starts, count - count // 2)])

    return draw


def polished(task: Task, explorer: Explorer, loops: ClosedLoops, first: Correction, effort: Effort) -> Correction:
    """`first` itself, unless the training lowers its cost. Collective."""
    options = PolishingOptions()
    others = _often_from_the_edge(task, explorer, options) if explorer.plant.problem.has_penalty else explorer.drawn

    def draw(random: np.random.Generator, count: int) -> Array:
        return explorer.with_the_own_start(others(random, count))

    trained = trained_on_closed_loops(task, loops, first, draw, effort, options.rate)

    saving = explorer.saving(*(quick_law(loops.riccati, correction).clipped for correction in (first, trained)))
    task.progress.say(f"  training on closed loops changes their mean cost by {-saving:+.3%}")
    return trained if saving > 0 else first
