"""Train a law on the cost of its own closed loops, which needs no optimal trajectories.

An adjoint pass through closed loops gives the slope of their cost in each control. With the Riccati law's curvature
those are examples like the optimiser's, and serve the network for some steps before new loops are run.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._types import Array
from ...controller.riccati import RiccatiLaw
from ...optimisation.gap import gap_scales
from ...optimisation.riccati import LocalLaw
from ...plants.stepping import equal_steps
from ...problem.quadratic import Quadratic
from ...reduction.basis import Basis
from ...runtime.collective import on_each
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts, roll_out
from ..task import Task
from .assembly import Correction, SinglePrecisionLaw, quick_law
from .batches import PolicyBatches
from .examples import Examples
from .network import Batches, pauses, trained

_SMALL_COST = 0.02  # of the median: a cheaper start counts as if it cost this much
# Work is counted in multiply-adds.
_OVERHEAD = 5e6  # of NumPy, for one step of all runs
_OF_A_WEIGHT = 5  # of the network, for one step of one run
_PASSES = 4.5  # the work of a gradient, over that of a run

Draw = Callable[[np.random.Generator, int], Array]  # so many starts, the same on all ranks


@dataclass(frozen=True)
class GradientOptions:
    """The training on closed loops. Each round runs some, and the network then takes several steps on their gradients.

    Attributes:
        steps: of the network, over all rounds.
        batch: examples in each step.
        fewest_uses: steps in a round, since they cost far less than its runs.
        most_uses: beyond which the gradients are stale.
        damping: times the Riccati law's curvature, for each of those steps: a few runs say little of the others.
        most_promised: of a run's cost, by the change of one control. In chaos the gradient would grow without bound.
        last_share: of a run's steps give no examples, since there its end misleads.
        fewest_rounds: with fewer, the training is not worth beginning.
        wanted_rounds: runs are shortened to afford so many.
        fewest_steps: of a shortened run, which must still see what a control leads to.
    """

    steps: int = 2000
    batch: int = 512
    fewest_uses: int = 5
    most_uses: int = 20
    damping: float = 0.25
    most_promised: float = 0.05
    last_share: float = 0.1
    fewest_rounds: int = 10
    wanted_rounds: int = 40
    fewest_steps: int = 32


@dataclass(frozen=True)
class Effort:
    """So many `rounds`, each of `runs` closed loops over `steps`."""

    rounds: int
    runs: int
    steps: int

    @property
    def uses(self) -> int:
        """The network's steps on the examples of one round."""
        options = GradientOptions()
        return int(np.clip(options.steps / self.rounds, options.fewest_uses, options.most_uses))


def affordable_effort(plant: Plant, runs: int, work: float, most_rounds: float, weights: int = 20_000) -> Effort | None:
    """For about `work` multiply-adds, or `most_rounds` of whole runs, with so many `weights` in the network.

    Long runs are cut into pieces, to leave enough rounds. None if that is too little, or if each gradient
    would take differences.
    """
    options = GradientOptions()
    problem, stepper = plant.problem, plant.stepper
    native = stepper.native(problem.typical_step)
    is_compiled = native and not native.calls_back
    if not (is_compiled or stepper.work or problem.has_matrix_steps):
        return None
    of_a_run = _PASSES * (stepper.work or 4 * problem.model.size**2) + _OF_A_WEIGHT * weights
    all_steps = min(work / (_OVERHEAD + runs * of_a_run), most_rounds * len(problem.times[1:]))
    steps = min(len(problem.times) - 1, max(int(all_steps / options.wanted_rounds), options.fewest_steps))
    rounds = int(all_steps / steps)
    return Effort(rounds, runs, steps) if rounds >= options.fewest_rounds else None


@dataclass(frozen=True, eq=False)
class ClosedLoops:
    """`riccati` is `local` as a law. `terminal` prices the last state."""

    plant: Plant
    local: LocalLaw
    riccati: RiccatiLaw
    terminal: Quadratic | None

    def slopes(self, law: SinglePrecisionLaw, runs: Rollouts, sizes: Array) -> Array:
        """Of the finite runs' costs in each of their controls, discounted from its own step; the law acts after it.

        In chaos they grow without bound. So a costate is shortened where it promises a large share of `sizes`.
        """
        options = GradientOptions()
        problem = self.plant.problem
        stepper = self.plant.stepper
        costates = self.terminal.gradients(runs.states[-1].T) if self.terminal else np.zeros_like(runs.states[-1].T)
        slopes = np.empty_like(runs.controls)
        inverse = np.linalg.inv(self.local.curvature)
        is_free = (runs.controls > problem.controls.lower) & (runs.controls < problem.controls.upper)
        for first, stop, step in reversed(list(equal_steps(problem.times))):
            pull_backs = stepper.pull_backs(runs.states[first : stop + 1], runs.controls[first:stop], step)
            for k, pull_back in zip(reversed(range(first, stop)), pull_backs, strict=True):
                costates, slope = pull_back(np.exp(-problem.discount * step) * costates)
                promised = np.einsum("ir,ir->r", slope, inverse @ slope) / 2
                shares = np.sqrt(options.most_promised * sizes / np.maximum(promised, options.most_promised * sizes))
                slopes[k] = (shares * slope).T
                costates = shares * costates + law.pulled_back(runs.states[k], slopes[k] * is_free[k]).T
        return slopes

    def examples(self, law: SinglePrecisionLaw, basis: Basis, runs: Rollouts, damping: float) -> Examples:
        problem = self.plant.problem
        sizes = gap_scales(runs.costs, _SMALL_COST)
        with np.errstate(all="ignore"):
            slopes = self.slopes(law, runs, sizes)
        kept = np.isfinite(slopes).all(axis=2)
        kept[len(kept) - int(GradientOptions().last_share * len(kept)) :] = False
        weights = (np.exp(-problem.discount * problem.times[:-1, None]) / sizes)[kept]
        states = runs.states[:-1][kept]
        inputs = problem.model.inputs
        arrays = (
            basis.project(states.T).T,
            self.riccati.unclipped(states),
            runs.controls[kept],
            weights[:, None] * slopes[kept],
            np.zeros((len(states), inputs, basis.modes.shape[1])),
            damping * weights[:, None, None] * self.local.curvature,
        )
        return Examples(*(np.ascontiguousarray(array, np.float32) for array in arrays))


class _Batches:
    """Collective. From time to time the network as it stands is run anew. A run that was cut goes on from its end."""

    def __init__(self, task: Task, loops: ClosedLoops, first: Correction, draw: Draw, effort: Effort) -> None:
        self._loops = replace(loops, plant=loops.plant.shortened(effort.steps))
        self._first = first
        self._comm = task.comm
        self._draw = draw
        self._count = max(effort.runs, task.comm.size)
        self._random = np.random.default_rng([task.settings.seed, 23])
        self._served = 0
        self._uses = effort.uses
        self._starts = self._new_starts()
        self._pieces = -(-len(loops.plant.problem.times[1:]) // effort.steps)
        self._ages = np.arange(len(self._starts)) % self._pieces  # so that they do not all end together
        self._batches: Batches = lambda *_: (first.basis.coordinates.T[:1].astype(np.float32), np.zeros_like)

    def _new_starts(self) -> Array:
        return self._draw(self._random, self._count)[self._comm.rank :: self._comm.size]

    def _run_anew(self, network: list[Array], new_starts: Array) -> None:
        """If all runs blow up, the last examples serve again."""
        loops = self._loops
        bounds = self._loops.plant.problem.controls
        basis = self._first.basis
        law = quick_law(loops.riccati, self._first._replace(network=network))
        runs = roll_out(loops.plant, law.clipped, self._starts, loops.terminal)
        finite = runs.costs < np.inf
        self._ages = np.where(finite, (self._ages + 1) % self._pieces, 0)
        self._starts = np.where(self._ages[:, None] > 0, runs.states[-1], new_starts)
        if not finite.any():
            return
        examples = loops.examples(law, basis, runs[finite], GradientOptions().damping * self._uses)
        if len(examples.points):
            gain = loops.local.gain @ basis.modes
            self._batches = PolicyBatches(examples, gain, self._first, bounds, 0.0)

    def __call__(
        self, network: list[Array], random: np.random.Generator, count: int
    ) -> tuple[Array, Callable[[Array], Array]]:
        if self._served % self._uses == 0:
            on_each(self._comm, partial(self._run_anew, network, self._new_starts()))
        self._served += 1
        return self._batches(network, random, count)


def trained_on_closed_loops(
    task: Task, loops: ClosedLoops, first: Correction, draw: Draw, effort: Effort, rate: float
) -> Correction:
    steps = effort.rounds * effort.uses
    batches = _Batches(task, loops, first, draw, effort)
    seed = (task.settings.seed, 24)
    pause = pauses(task, "training on closed loops", steps)
    with task.progress.stage("solve"):
        return first._replace(
            network=trained(first.network, batches, steps, GradientOptions().batch, rate, seed, task.comm, pause)
        )
