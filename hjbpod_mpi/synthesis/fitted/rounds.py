"""Fit a law in rounds: optimise from its closed loops on new starts, learn from those runs, and train again."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...controller.riccati import RiccatiLaw
from ...optimisation.gap import gap, gap_scales
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...optimisation.trajectories import Optima
from ...reduction.basis import Basis
from ...runtime.collective import on_each
from ...runtime.stopping import OutOfTime
from ...simulation.policies import Policy
from ..design import Design
from ..riccati import NO_LAW, riccati_law
from ..task import Task
from .assembly import Correction, quick_law
from .batches import PolicyBatches
from .driver import in_rounds
from .examples import (
    Examples,
    correction_scales,
    examples_from,
    fading,
    fitting_basis,
    joined_examples,
    linear_range,
    pick_steps,
)
from .explorer import Explorer, Round
from .finishing import Finisher
from .network import new_network, pauses, trained
from .policy_gradient import ClosedLoops
from .polishing import polished, polishing_effort
from .shaking import shaken
from .sides import taking_sides
from .state import FitState

_SMALL_COST = 0.02  # of the median: a cheaper start counts as if it cost this much
_BASIS_POINTS = 20_000  # states from which the network's modes are computed
_TAIL = 0.997  # the quantile of the gaps that stands for the worst
_WORST_TAIL = 0.05  # the most that it counts


@dataclass(frozen=True)
class FitOptions:
    """The network and the effort of a fit. Effort is counted and not timed, so that a fit repeats.

    A score is about the mean gap of a round's closed loops.

    Attributes:
        depth: the hidden layers of the network.
        width_a_mode: their width, for each input. Training, closed loops and a call in C take time as its square.
        widths: those that are used, whole blocks of the C. The nearest is taken.
        wide: the width in their place, if the first network's score is above `widen_above`.
        widen_above: a network that is this far off after one round lacks room, and not only data.
        steps: of the training in each round.
        batch: examples in each step; enough to keep the matrix products efficient on two ranks.
        wide_batch: the same for the wide layers.
        rate: the learning rate of the first round. Later rounds only adjust the network, so theirs fall.
        perturbation: of an example's state, over its length. Its quadratic model is trusted that far.
        perturbation_under_a_penalty: a factor on that, since the model ends where a constraint sets in.
        perturbation_of_a_poor_law: likewise, since its closed loops stray far from the optimal runs.
        straying_a_mismatch: the least perturbation, over the surrogate's error in cost. Errors of the state are larger.
        most_straying: that least perturbation, however poor the surrogate is.
        starts: of a round, where the plant affords them.
        shakings: the most shaken runs for each optimal one. They stand in for starts that the plant does not afford.
        examples: that a round adds.
        remembered_rounds: whose examples are kept. Older ones came from the closed loops of poorer laws.
        most_entries: numbers in all those examples, which every rank holds: 240 MB.
        own_share: of the examples go to the few training starts of a problem without `other_starts`.
        usual_quantile: examples from starts with a gap above this quantile weigh more.
        most_emphasis: the largest such factor on their squared errors, lest a few lost starts rule the fit.
        hard_share: of the starts, the worst, are varied in the next round.
        hard_gap: so are the given starts with a larger gap.
        failed_gap: from a start with a larger one, the states along the law's own loop become starts too.
        usual_rounds: after which the gains are mostly noise.
        most_rounds: for a fit that is far off and still improves.
        most_long_rounds: the same with the wide layers or with shaken runs, which make a round longer.
        progress: the ratio to an earlier score below which a fit still improves.
        slack: scores are noisy, so a later network has to be this many times as bad to be dropped.
        relapse: times the best score. After two such rounds in a row, the examples are leading the fit astray.
        rounds_to_catch_up: after which a fit that loses to an earlier law is given up.
        worth_more_rounds: times an earlier law's score, below which a fit may go beyond the usual rounds.
        restart_above: the score from which other basins are searched.
        wide_restart_above: in its place for the wide layers, whose worst starts are far poorer than their score.
        restarts: further guesses for each start, in that search.
        done_below: the score below which further rounds gain nothing that a user would notice.
    """

    depth: int = 3
    width_a_mode: int = 10
    widths: tuple[int, ...] = (48, 64, 80, 96)
    wide: int = 160
    widen_above: float = 3e-2
    steps: int = 1200
    batch: int = 400
    wide_batch: int = 512
    rate: float = 1e-2
    perturbation: float = 0.08
    perturbation_under_a_penalty: float = 0.3
    perturbation_of_a_poor_law: float = 2.0
    straying_a_mismatch: float = 7.0
    most_straying: float = 0.14
    starts: int = 768
    shakings: int = 2
    examples: int = 30_000
    remembered_rounds: int = 4
    most_entries: int = 60_000_000
    own_share: float = 0.15
    usual_quantile: float = 0.8
    most_emphasis: float = 10.0
    hard_share: float = 0.03
    hard_gap: float = 2e-3
    failed_gap: float = 0.05
    usual_rounds: int = 4
    most_rounds: int = 16
    most_long_rounds: int = 8
    progress: float = 0.97
    slack: float = 1.2
    relapse: float = 5.0
    rounds_to_catch_up: int = 2
    worth_more_rounds: float = 0.3
    restart_above: float = 1e-2
    wide_restart_above: float = 4e-3
    restarts: int = 16
    done_below: float = 1.2e-4

    def width_for(self, modes: int) -> int:
        """Of the first network on so many modes."""
        return min(self.widths, key=lambda width: abs(width - self.width_a_mode * modes))


def _gaps_and_sizes(found: Round) -> tuple[Array, Array]:
    """Each start's gap, NaN if it is lost; and the cost that the gap is relative to."""
    with np.errstate(invalid="ignore"):
        gaps = np.maximum(gap(found.realised, found.least, _SMALL_COST), 0)
    return gaps, gap_scales(found.least, _SMALL_COST)


class Fitter:
    """A `Fit` of a network that corrects the Riccati law."""

    def __init__(
        self,
        task: Task,
        training: Training,
        local: LocalLaw,
        riccati: RiccatiLaw,
        earlier: list[Design],
        options: FitOptions,
    ) -> None:
        self._task = task
        self.name = task.problem.stepping
        self._comm = task.comm
        self._training = training
        self._local = local
        self._options = options
        self._spacing = 0.0
        with task.progress.stage("snapshots"), task.making():
            self._explorer = Explorer(task, training, local, earlier, options.starts)
        self._plant = self._explorer.plant
        self._limits = task.problem.controls
        self._seed = task.settings.seed
        self._riccati = riccati_law(local, self._plant.problem, None, self._explorer.training)
        self._finisher = Finisher(task, training, local, self._riccati, riccati)

    def _policy(self, state: FitState, policy: list[Array]) -> Policy:
        return quick_law(self._riccati, state.best._replace(network=policy)).clipped

    def _shakings(self, scores: list[float]) -> int:
        """None until one of the networks with these scores was poor. Under constraints most would break one."""
        options = self._options
        if max(scores[1:], default=0) <= options.restart_above or self._task.problem.has_penalty:
            return 0
        return int(np.clip(options.starts // self._explorer.count - 1, 0, options.shakings))

    def _examples(self, found: Round, basis: Basis, scores: list[float]) -> Examples:
        """`scores` are those of the networks so far, up to the one that led to this round."""
        options = self._options
        number = len(scores) - 1
        gaps, sizes = _gaps_and_sizes(found)
        inputs = len(self._limits.lower)
        # Where the law does badly there is most to learn.
        gaps = np.nan_to_num(gaps, posinf=1.0).clip(1e-9, 1) if number else np.ones(len(gaps))
        usual_gap = np.quantile(gaps[: found.fresh], options.usual_quantile)
        weights = np.clip(gaps / usual_gap, 1, options.most_emphasis) ** 0.5 / sizes
        width = (basis.modes.shape[1] + inputs + 3) * (inputs + 1)
        total = min(options.examples, options.most_entries / (width * options.remembered_rounds))
        shakings = self._shakings(scores)
        random = np.random.default_rng([self._seed, 6, number, self._comm.rank])

        def picked(optima: Optima, emphasis: Array, count: float) -> Examples:
            return examples_from(self._plant, self._local, basis, optima, emphasis, max(int(count), 2), random)

        def of_this_rank() -> list[Examples]:
            own = weights[found.mine]
            from_each = total / len(found.starts) / (1 + shakings)
            new = [picked(found.optima, own, from_each)]
            for _ in range(shakings):
                runs, origins = shaken(self._plant, found.optima, self._local.value, random)
                new.append(picked(runs, own[origins], from_each))
            if not self._task.problem.has_other_starts:  # the verdict rests on these few
                share = options.own_share * len(found.starts) / found.trained
                given = found.mine < found.trained
                new.append(picked(found.optima[given], share * own[given], share * total / len(found.starts)))
            return new

        by_rank = self._comm.allgather(on_each(self._comm, of_this_rank))
        return joined_examples([part for parts in by_rank for part in parts])

    def _new_network(self, basis: Basis, width: int) -> list[Array]:
        sizes = basis.modes.shape[1], *[width] * self._options.depth, len(self._limits.lower)
        return new_network(sizes, np.random.default_rng([self._seed, 7]))

    def first_state(self) -> FitState:
        none = np.empty((0, self._plant.problem.model.size))
        found = self._explorer.explore(0, None, none)
        runs = found.optima.runs
        random = np.random.default_rng([self._seed, 7, self._comm.rank])
        steps, _, to_go = pick_steps(self._plant, runs, 2 + _BASIS_POINTS // len(found.starts), random)
        states = np.vstack(self._comm.allgather(runs.states[steps, np.arange(len(runs))].reshape(-1, none.shape[1])))
        mean_cost = float(self._comm.allreduce(np.abs(to_go).sum()) / len(states)) or np.inf
        with self._task.progress.stage("pod"):
            basis = fitting_basis(states, self._local.value.form, self._plant.problem, self._comm, mean_cost=mean_cost)
        examples = self._examples(found, basis, [np.inf])
        policy = self._new_network(basis, self._options.width_for(basis.modes.shape[1]))
        limits = linear_range(examples, self._plant.problem)
        rival = self._score(_gaps_and_sizes(found)[0], found)
        faded = fading(examples, self._plant.problem)
        scales = correction_scales(examples, self._limits.lower, self._limits.upper, limits, faded)
        return FitState(basis, scales, policy, policy, [np.inf], examples, none, rival, limits, faded)

    def _score(self, gaps: Array, found: Round) -> float:
        """About the mean gap. Without a family the training starts count most, and the own one above all."""
        fresh = gaps[: found.fresh][~np.isnan(gaps[: found.fresh])].clip(0, 1)
        of_the_tail = 0.01 * min(np.quantile(fresh, _TAIL), _WORST_TAIL)
        if self._task.problem.has_other_starts:
            return float(fresh.clip(max=np.quantile(fresh, 0.99)).mean() + of_the_tail)
        worst_trained = min(np.nanmax(gaps[: found.trained]), 1)
        return float((fresh[0] + np.median(fresh)) / 4 + 0.008 * worst_trained + of_the_tail)

    def _is_far_from_optimal(self, state: FitState) -> bool:
        options = self._options
        above = options.wide_restart_above if self._is_wide(state.policy) else options.restart_above
        return above < min(state.scores) < np.inf

    def _should_try_other_basins(self, state: FitState) -> bool:
        """Whether to look for optimal runs farther from the known ones.

        A fit that stays far from optimal has usually imitated poor local minima. Restarts multiply the work, so
        expensive plants skip them; under constraints most perturbed runs are infeasible.
        """
        task = self._task
        return self._is_far_from_optimal(state) and not task.plant.work.is_expensive and not task.problem.has_penalty

    def _is_the_best(self, state: FitState, score: float) -> bool:
        """Of the latest network. A round of few starts says little of rare failures, so more closed loops decide."""
        if self._shakings(state.scores) and not self._task.plant.work.is_expensive:
            return self._explorer.saving(self._policy(state, state.best_policy), self._policy(state, state.policy)) > 0
        return score < self._options.slack * min(state.scores)

    def _judged(self, state: FitState) -> FitState:
        """Judge the latest network on new starts, and add the examples of their optima."""
        options = self._options
        number = len(state.scores)
        law = self._policy(state, state.policy)
        found = self._explorer.explore(
            number, law, state.hard_starts, options.restarts * self._should_try_other_basins(state)
        )
        gaps = _gaps_and_sizes(found)[0]
        score = self._score(gaps, found)
        fresh = gaps[: found.fresh]
        worst = "blows up" if np.nanmax(fresh) == np.inf else f"{np.nanmax(fresh):.2%}"
        self._task.progress.say(
            f"  fit {number} on the surrogate: median gap {np.nanmedian(fresh):.3%}; worst initial condition: {worst}"
        )
        ranked = np.nan_to_num(gaps, posinf=1e9)
        hard = np.argsort(-ranked, kind="stable")[: 1 + int(options.hard_share * len(gaps))]
        if not self._task.problem.has_other_starts:
            hard_trained = np.flatnonzero(ranked[: found.trained] > options.hard_gap)
            hard = np.concatenate([np.repeat(hard_trained, len(hard) // 2), hard])
        hard_starts = found.starts[hard[ranked[hard] > options.hard_gap]]
        failures = found.starts[hard[ranked[hard] > options.failed_gap]]
        if len(failures):
            astray = self._explorer.astray(law, failures, number)
            hard_starts = np.vstack([hard_starts, astray])
        with self._task.clock.until(np.inf):  # a network that has been judged is kept, however late
            new = self._examples(found, state.basis, [*state.scores, score])
            is_the_best = self._is_the_best(state, score)
        examples = joined_examples([new, state.examples[: (options.remembered_rounds - 1) * len(new.points)]])
        return replace(
            state,
            basis=replace(
                state.basis, coordinates=examples.points[:: 1 + len(examples.points) // _BASIS_POINTS].T.astype(float)
            ),
            best_policy=state.policy if is_the_best else state.best_policy,
            scores=[*state.scores, score],
            examples=examples,
            hard_starts=hard_starts,
        )

    def _is_wide(self, policy: list[Array]) -> bool:
        return bool(policy[0].shape[1] >= self._options.wide)

    def is_finished(self, state: FitState) -> bool:
        """A hard problem goes on for as long as it makes progress, unless a grid serves it about as well."""
        options = self._options
        scores = state.scores
        rounds = len(scores) - 1
        best = min(scores)
        if rounds and self._explorer.basin_laws:
            return True  # the rest of the effort goes into a network for each basin
        if rounds >= options.rounds_to_catch_up and best > state.rival_score:
            return True
        if rounds > options.rounds_to_catch_up and min(scores[-2:]) > options.relapse * best:
            return True
        improving = best < options.progress * min(scores[: -options.usual_rounds - 2], default=np.inf)
        improving = improving and best < options.worth_more_rounds * state.rival_score
        lacks_runs = self._shakings(scores) > 0
        most_rounds = options.most_long_rounds if self._is_wide(state.policy) or lacks_runs else options.most_rounds
        has_room_to_gain = self._is_far_from_optimal(state) or lacks_runs
        goes_on = has_room_to_gain and improving and not self._task.plant.work.is_expensive
        return best < options.done_below or rounds >= (most_rounds if goes_on else options.usual_rounds)

    def _perturbation(self, state: FitState) -> float:
        """Of an example's state. It fills the gaps between the runs; more would only leave its model's range.

        Where the surrogate is inexact the plant strays from those runs, however close together they lie.
        """
        options = self._options
        self._spacing = self._spacing or self._explorer.spacing(state.basis)
        room = self._spacing**2 * (options.perturbation_of_a_poor_law if self._should_try_other_basins(state) else 1)
        between_runs = options.perturbation * min(room, 1)
        straying = min(options.straying_a_mismatch * self._training.mismatch, options.most_straying)
        share = options.perturbation_under_a_penalty if self._task.problem.has_penalty else 1.0
        return share * max(between_runs, straying)

    def _trained(self, state: FitState, stop_if_asked: Callable[[], None]) -> FitState:
        options = self._options
        number = len(state.scores)
        limits = self._limits
        modes = state.basis.modes
        pause = pauses(self._task, f"fit {number}", options.steps, stop_if_asked)
        examples = state.examples.share(self._comm)
        batches = PolicyBatches(examples, self._local.gain @ modes, state.best, limits, self._perturbation(state))
        policy = state.policy
        lacks_room = len(state.scores) == 2 and state.scores[1] > options.widen_above
        if lacks_room and not (self._training.basins.laws or self._task.problem.has_penalty):
            policy = self._new_network(state.basis, options.wide)
        effort = (
            options.steps,
            options.wide_batch if self._is_wide(policy) else options.batch,
            options.rate / number**0.5,
        )
        with self._task.progress.stage("solve"):
            return replace(state, policy=trained(policy, batches, *effort, (self._seed, 8, number), self._comm, pause))

    def next_state(self, state: FitState, stop_if_asked: Callable[[], None]) -> FitState:
        return self._judged(self._trained(state, stop_if_asked))

    def arrays(self, state: FitState) -> dict[str, Array]:
        return state.arrays()

    def restored(self, arrays: dict[str, Array]) -> FitState | None:
        return FitState.from_arrays(arrays)

    def offer(self, state: FitState) -> None:
        if state.scores[-1] == min(state.scores) < state.rival_score:
            self._task.offer(self._finisher.controller(state.best))

    def _polished(self, state: FitState) -> tuple[Correction, int]:
        """Trained on its own closed loops for so many rounds; or as it is, unless that pays on new starts."""
        best = state.best
        effort = polishing_effort(self._explorer, best, min(state.scores), state.rival_score)
        if effort is None:
            return best, 0
        if self._should_try_other_basins(state) and self._explorer.misses_basins(self._policy(state, best.network)):
            return best, 0  # a gradient does not see the borders between basins, and would move them
        loops = ClosedLoops(self._plant.rough(), self._local, self._riccati, self._local.value)
        with suppress(OutOfTime), self._task.making():
            correction = polished(self._task, self._explorer, loops, best, effort)
            if correction is not best:
                return correction, effort.rounds
        return best, 0

    def run(self) -> Design:
        task = self._task
        count = self._explorer.count
        task.progress.say(f"fitting a law on {count} initial conditions a round")
        with task.progress.stage("snapshots"):
            state, is_resumed = in_rounds(task, self)
        if len(state.scores) < 2:  # no network has been tried
            raise OutOfTime
        correction = state.best
        if self._explorer.basin_laws and min(state.scores) > self._options.done_below:
            with suppress(OutOfTime), task.making():
                correction = taking_sides(task, self._explorer, self._local, self._riccati, correction)
        # A gradient does not see the borders between basins, and would move them.
        correction, polishing_rounds = (correction, 0) if correction.gate else self._polished(state)
        fit = {"rounds": len(state.scores) - 1, "starts_a_round": count, "closed_loop_rounds": polishing_rounds}
        starts = self._explorer.starts_for_the_value()
        return self._finisher.design(correction, self._plant, starts, fit, is_resumed)


def design(task: Task, training: Training, riccati: RiccatiLaw | None, earlier: list[Design]) -> Design | str:
    if training.local is None or riccati is None:
        return NO_LAW
    return Fitter(task, training, training.local, riccati, earlier, FitOptions()).run()
