"""A network for each basin, and a gate that picks one, where optimal runs end at several equally good equilibria.

The optimal control jumps across the border between two basins. One network has to pass smoothly through that jump,
and wavers there. Each side's own network is smooth, since it learns its basin some way beyond the border.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._types import Array
from ...controller.riccati import RiccatiLaw
from ...optimisation.gap import gap, gap_scales
from ...optimisation.guesses import roughly_optimised
from ...optimisation.riccati import LocalLaw
from ...optimisation.trajectories import Optima, optimise, promised_decreases
from ...runtime.collective import on_each
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts, roll_out
from ..task import Task
from .assembly import Correction, quick_law
from .batches import PolicyBatches
from .examples import Examples, examples_from, joined_examples
from .explorer import Explorer
from .network import new_network, outputs_of, pauses, trained


@dataclass(frozen=True)
class SidesOptions:
    """The effort of giving each basin its own network.

    Attributes:
        rounds: of optimal runs in each basin, and of training on them.
        overlap: a basin is learnt from the starts where it costs at most this share more than the best. The gate may
            then err by far more than it does.
        examples: for each side in each round.
        steps: with `batch`, `rate` and `perturbation`, of each training, which begins from the single network.
        drawn: starts, among which all rounds look for their close calls and hard ones.
        screened: of those, for each close call and for each hard one.
        usual_gap: examples from a start with a larger gap weigh more, up to the factor `most_emphasis`.
        gate_starts: from which every side's closed loop is run, to teach the last gate.
        gate_layers: with `gate_steps`, the gate's size and effort.
        early_share: of those starts and steps, for each earlier gate, which only has to find close calls.
        decisive: the logarithm of a ratio of costs, beyond which the gate need only know the sign.
    """

    rounds: int = 3
    overlap: float = 0.12
    examples: int = 25_000
    steps: int = 1200
    batch: int = 400
    rate: float = 5e-3
    perturbation: float = 0.03
    drawn: int = 30_000
    screened: int = 10
    usual_gap: float = 1e-3
    most_emphasis: float = 20.0
    gate_starts: int = 6000
    gate_layers: tuple[int, ...] = (48, 48, 48)
    gate_steps: int = 2000
    early_share: float = 0.2
    decisive: float = 0.2


class _Sides:
    """Collective. Each rank works on its own share of the starts."""

    def __init__(
        self, task: Task, explorer: Explorer, local: LocalLaw, riccati: RiccatiLaw, single: Correction
    ) -> None:
        self._task = task
        self._comm = task.comm
        self._explorer = explorer
        self._plant = explorer.plant
        self._local = local
        self._riccati = riccati
        self._single = single
        self._options = SidesOptions()
        self._random = np.random.default_rng([task.settings.seed, 66])
        self._own_random = np.random.default_rng([task.settings.seed, 67, task.comm.rank])
        ends = (roll_out(self._plant, law, explorer.training).states[-1] for law in explorer.basin_laws)
        self._equilibria = np.array([np.median(states, axis=0) for states in ends])
        self._drawn = explorer.drawn(self._random, self._options.drawn)
        self._known: list[list[Examples]] = []
        self.networks = [single.network] * len(self._equilibria)
        self.gate: list[Array] = []

    def _mine(self, rows: Array) -> Array:
        return rows[self._comm.rank :: self._comm.size]

    def _policy(self, network: list[Array]) -> Policy:
        return quick_law(self._riccati, self._single._replace(network=network)).clipped

    def _runs(self, policy: Policy, starts: Array) -> Rollouts:
        return roll_out(self._plant, policy, starts, self._local.value)

    def _within_the_basin(self, runs: Rollouts, side: int) -> Rollouts:
        """Runs that end nearer to another equilibrium count as lost."""
        nearest = np.linalg.norm(runs.states[-1][:, None] - self._equilibria, axis=2).argmin(axis=1)
        runs.costs[nearest != side] = np.inf
        return runs

    def _optima(self, starts: Array, side: int) -> tuple[Optima, Array]:
        """From the side's own closed loops, and what those cost. Its simple law leads the runs that end elsewhere."""
        terminal = self._local.value
        guesses = self._within_the_basin(self._runs(self._policy(self.networks[side]), starts), side)
        costs = guesses.costs.copy()
        lost = np.flatnonzero(costs == np.inf)
        simple = roughly_optimised(self._plant, self._runs(self._explorer.basin_laws[side], starts[lost]), terminal)
        guesses[lost] = self._within_the_basin(simple, side)
        optima = optimise(self._plant, guesses, 1e-4, 8, None, terminal, self._task.progress.update, True)
        self._within_the_basin(optima.runs, side)
        return optima, costs

    def _examples(self, starts: Array) -> list[Examples]:
        """For each side, from this rank's starts. Those from which it does badly weigh more."""
        options = self._options
        found = [self._optima(starts, side) for side in range(len(self.networks))]
        least = np.min([optima.runs.costs for optima, _ in found], axis=0)
        examples = []
        for optima, costs in found:
            best = optima.runs.costs
            is_learnt = (best < np.inf) & (best <= least + options.overlap * np.abs(least))
            count = max(options.examples // (self._comm.size * max(int(is_learnt.sum()), 1)), 2)
            gaps = gap(costs[is_learnt], best[is_learnt])
            emphasis = np.clip(gaps / options.usual_gap, 1, options.most_emphasis) ** 0.5 / gap_scales(least)[is_learnt]
            arguments = self._single.basis, optima[is_learnt], emphasis, count, self._own_random
            examples.append(examples_from(self._plant, self._local, *arguments))
        return examples

    def _some_starts(self, count: int) -> Array:
        """The same on all ranks. A user's sampler takes longer for a start than the gate takes to judge it."""
        return self._random.permutation(self._drawn)[:count]

    def _close_calls(self, count: int) -> Array:
        """The starts among many about which the gate is least sure."""
        drawn = self._some_starts(self._options.screened * count)
        least, second = np.sort(outputs_of(self.gate, self._single.basis.project(drawn.T).T), axis=1)[:, :2].T
        return drawn[self._comm.bcast(np.argsort(second - least, kind="stable")[:count])]

    def _hard_starts(self, count: int) -> Array:
        """This rank's starts among many from which the optimiser promises to save most on the law so far."""
        drawn = self._mine(self._some_starts(self._options.screened * count))

        def savings() -> Array:
            runs = self._runs(quick_law(self._riccati, self.correction).clipped, drawn)
            return promised_decreases(self._plant, runs, self._local.value) / gap_scales(runs.costs)

        return drawn[np.argsort(-on_each(self._comm, savings), kind="stable")[: len(drawn) // self._options.screened]]

    def _starts(self) -> Array:
        """This rank's for one round. The first has no gate yet, so the simple laws say where the borders are."""
        explorer = self._explorer
        half = explorer.count // 2
        if not self.gate:
            starts = np.vstack([explorer.drawn(self._random, half), explorer.near_a_border(self._random, half)])
            return self._mine(explorer.with_the_own_start(starts))
        close_calls = explorer.with_the_own_start(self._close_calls(half))
        return np.vstack([self._mine(close_calls), self._hard_starts(half)])

    def train_the_sides(self, number: int) -> None:
        """On the optimal runs of one more round, and on those before."""
        options = self._options
        controls = self._plant.problem.controls
        gain = self._local.gain @ self._single.basis.modes
        self._known += self._comm.allgather(on_each(self._comm, partial(self._examples, self._starts())))
        for side, network in enumerate(self.networks):
            examples = joined_examples([part[side] for part in self._known])
            if len(examples.points):
                batches = PolicyBatches(examples.share(self._comm), gain, self._single, controls, options.perturbation)
                pause = pauses(self._task, f"side {side + 1}", options.steps)
                effort = options.steps, options.batch, options.rate / (1 + number) ** 0.5
                seed = self._task.settings.seed, 68, number, side
                self.networks[side] = trained(network, batches, *effort, seed, self._comm, pause)

    @property
    def correction(self) -> Correction:
        """With the networks and the gate so far."""
        first, *others = self.networks
        return self._single._replace(network=first, other_sides=tuple(others), gate=tuple(self.gate))

    def _gate_examples(self, starts: Array) -> tuple[Array, Array]:
        """Starts, and states on the sides' closed loops; and how much more each side costs from there."""
        policies = [self._policy(network) for network in self.networks]
        loops = [self._runs(policy, starts) for policy in policies]
        steps = (len(loops[0].controls) * self._own_random.random((len(loops), len(starts))) ** 3).astype(int)
        later = np.vstack([runs.states[some, np.arange(len(starts))] for runs, some in zip(loops, steps, strict=True)])
        costs = np.hstack([[runs.costs for runs in loops], [self._runs(policy, later).costs for policy in policies]]).T
        costs = np.minimum(costs, 1e30)
        logarithms = np.log1p((costs - costs.min(axis=1, keepdims=True)) / gap_scales(costs.min(axis=1))[:, None])
        limited = self._options.decisive * np.tanh(logarithms / self._options.decisive)
        return np.vstack([starts, later]), (limited - limited.mean(axis=1, keepdims=True)) / self._options.decisive

    def train_the_gate(self, number: int, share: float) -> None:
        """Its least output is to name the cheapest side. Most of the starts are close calls, once it has a gate."""
        options = self._options
        basis = self._single.basis
        count = int(share * options.gate_starts)
        steps = int(share * options.gate_steps)
        close = self._close_calls(2 * count // 3) if self.gate else self._explorer.training[:0]
        starts = np.vstack([close, self._some_starts(count - len(close))])
        parts = self._comm.allgather(on_each(self._comm, partial(self._gate_examples, self._mine(starts))))
        states, wanted = (np.vstack(arrays).astype(np.float32) for arrays in zip(*parts, strict=True))
        points = np.ascontiguousarray(basis.project(states.T).T, np.float32)

        def batch(_: list[Array], random: np.random.Generator, count: int) -> tuple[Array, Callable[[Array], Array]]:
            chosen = random.integers(len(points), size=count)
            return points[chosen], lambda outputs: np.clip(outputs - wanted[chosen], -0.1, 0.1)  # Huber's loss

        network = self.gate or new_network((points.shape[1], *options.gate_layers, len(self.networks)), self._random)
        pause = pauses(self._task, "the gate", steps)
        seed = self._task.settings.seed, 69, number
        self.gate = trained(network, batch, steps, options.batch, options.rate, seed, self._comm, pause)


def taking_sides(
    task: Task, explorer: Explorer, local: LocalLaw, riccati: RiccatiLaw, single: Correction
) -> Correction:
    """The correction with a network for each basin, if that lowers the cost; else the `single` one. Collective."""
    with task.progress.stage("solve"):
        sides = _Sides(task, explorer, local, riccati, single)
        options = SidesOptions()
        for number in range(options.rounds):
            sides.train_the_sides(number)
            is_last = number == options.rounds - 1
            sides.train_the_gate(number, 1 if is_last else options.early_share)
        sided = sides.correction
        saving = explorer.saving(*(quick_law(riccati, correction).clipped for correction in (single, sided)))
    task.progress.say(f"  a network for each of {len(sides.networks)} basins changes the mean cost by {-saving:+.3%}")
    return sided if saving > 0 else single
