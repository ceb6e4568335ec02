"""Fit a law in rounds: optimise from its closed loops on new starts, learn from those runs, and train again."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...controller.riccati import RiccatiLaw
from ...optimisation.gap import gap, gap_scales
from ...optimisation.riccati import LocalLaw
from ...optimisation.training import Training
from ...reduction.basis import Basis
from ...runtime.collective import on_each
from ...runtime.stopping import OutOfTime
from ...simulation.policies import Policy
from ...simulation.rollouts import roll_out
from ..design import Design
from ..riccati import NO_LAW, riccati_law
from ..scoring import mean_gaps
from ..task import Task
from .assembly import Correction, quick_law
from .examples import (
    Examples,
    correction_scales,
    examples_from,
    fading,
    fitting_basis,
    joined_examples,
    linear_range,
    pick_steps,
    policy_batches,
)
from .explorer import Explorer, Round
from .finishing import Finisher
from .network import new_network, pauses, trained
from .policy_gradient import ClosedLoops, affordable_effort, trained_on_closed_loops
from .sides import taking_sides
from .state import FitState

_SMALL_COST = 0.02  # of the median: a cheaper start counts as if it cost this much
_HARD_SHARE = 0.03  # of the starts, the worst, are varied in the next round
_HARD_GAP = 2e-3  # so are the given starts with a larger gap
_WORTH_POLISHING = 2.0  # times the score of the earlier laws
_FAILED_GAP = 0.05  # the score from which a fit counts as failed
_USUAL_QUANTILE = 0.8  # examples from starts with a gap above this quantile weigh more
_MOST_EMPHASIS = 10.0  # the largest factor on their squared errors
_TRAINING_SHARE = 0.15  # of the examples, for the training starts of a problem without a family
_EXAMPLE_ENTRIES = 60_000_000  # numbers in the examples of all remembered rounds
_BASIS_POINTS = 20_000  # states from which the network's modes are computed
_SLACK = 1.2  # scores are noisy, so a later network has to be this much worse to be dropped
_HARD_ABOVE = 1e-2  # the score from which other basins are searched
_WIDEN_ABOVE = 3e-2  # the score from which the network is widened
_ROUNDS_TO_CATCH_UP = 2  # after which a fit that loses to an earlier law is given up
_RELAPSE = 5.0  # times the best score. After two such rounds in a row, the examples are leading the fit astray.
_UNDER_A_PENALTY = 0.3  # of the usual one: an example's model ends where a bound becomes active
_STRAYING = 3.0  # times the usual perturbation: the closed loops of a poor law stray far from the optimal runs
_TAIL = 0.997  # the quantile of the gaps that stands for the worst
_WORST_TAIL = 0.05  # the most that it counts
_PROGRESS = 0.97  # the ratio to an earlier score below which a fit still improves
_WORTH_MORE_ROUNDS = 0.3  # the ratio to an earlier law's score below which it may go on


@dataclass(frozen=True)
class FitPlan:
    """The ansatz and the effort, which is counted and not timed, so that a fit repeats."""

    layers: tuple[int, ...] = (96, 96, 96)
    wide_layers: tuple[int, ...] = (160, 160, 160)  # if the first network does badly
    steps: int = 2000
    batch: int = 640
    wide_batch: int = 1024
    rate: float = 1e-2
    perturbation: float = 0.08
    starts: int = 768
    examples: int = 30_000
    remembered_rounds: int = 4
    usual_rounds: int = 4
    most_rounds: int = 16
    most_wide_rounds: int = 8
    restarts: int = 16  # further guesses for each start, while the law does badly
    done_below: float = 1.2e-4  # a score
    polish_above: float = 3e-3  # a score; below it, the noise of such a training outweighs its gain
    polishing_runs: int = 128
    polishing_work: float = 1.5e12  # multiply-adds, for a score of `_FAILED_GAP` or more
    polishing_rate: float = 7e-4


def _gaps_and_sizes(found: Round) -> tuple[Array, Array]:
    """Each start's gap, NaN if it is lost; and the cost that the gap is relative to."""
    with np.errstate(invalid="ignore"):
        gaps = np.maximum(gap(found.realised, found.least, _SMALL_COST), 0)
    return gaps, gap_scales(found.least, _SMALL_COST)


class Fitter:
    def __init__(
        self, task: Task, training: Training, local: LocalLaw, riccati: RiccatiLaw, earlier: list[Design], plan: FitPlan
    ) -> None:
        self._task = task
        self._comm = task.comm
        self._training = training
        self._local = local
        self._plan = plan
        self._spacing = 0.0
        with task.progress.stage("snapshots"), task.making():
            self._explorer = Explorer(task, training, local, earlier, plan.starts)
        self._plant = self._explorer.plant
        self._limits = task.problem.controls
        self._seed = task.settings.seed
        self._riccati = riccati_law(local, self._plant.problem, None, self._explorer.training)
        self._finisher = Finisher(task, training, local, self._riccati, riccati)

    def _policy(self, state: FitState, policy: list[Array]) -> Policy:
        return quick_law(self._riccati, state.best._replace(network=policy)).clipped

    def _examples(self, found: Round, basis: Basis, number: int) -> Examples:
        gaps, sizes = _gaps_and_sizes(found)
        plan = self._plan
        inputs = len(self._limits.lower)
        # Where the law does badly there is most to learn.
        gaps = np.nan_to_num(gaps, posinf=1.0).clip(1e-9, 1) if number else np.ones(len(gaps))
        weights = np.clip(gaps / np.quantile(gaps[: found.fresh], _USUAL_QUANTILE), 1, _MOST_EMPHASIS) ** 0.5 / sizes
        width = (basis.modes.shape[1] + inputs + 3) * (inputs + 1)
        total = min(plan.examples, _EXAMPLE_ENTRIES / (width * plan.remembered_rounds))
        groups = [(np.ones(len(found.mine), bool), 1.0, total / len(found.starts))]
        if not self._task.problem.has_other_starts:  # the verdict rests on these few
            share = _TRAINING_SHARE * len(found.starts) / found.trained
            groups.append((found.mine < found.trained, share, share * total / len(found.starts)))
        random = np.random.default_rng([self._seed, 6, number, self._comm.rank])
        new = []
        for chosen, share, count in groups:
            emphasis = share * weights[found.mine[chosen]]
            optima = found.optima if chosen.all() else found.optima[chosen]
            new.append(examples_from(self._plant, self._local, basis, optima, emphasis, max(int(count), 2), random))
        return joined_examples([part for parts in self._comm.allgather(new) for part in parts])

    def _new_network(self, basis: Basis, layers: tuple[int, ...]) -> list[Array]:
        sizes = basis.modes.shape[1], *layers, len(self._limits.lower)
        return new_network(sizes, np.random.default_rng([self._seed, 7]))

    def _first_state(self) -> FitState:
        none = np.empty((0, self._plant.problem.model.size))
        found = self._explorer.explore(0, None, none)
        runs = found.optima.runs
        random = np.random.default_rng([self._seed, 7, self._comm.rank])
        steps, _, to_go = pick_steps(self._plant, runs, 2 + _BASIS_POINTS // len(found.starts), random)
        states = np.vstack(self._comm.allgather(runs.states[steps, np.arange(len(runs))].reshape(-1, none.shape[1])))
        mean_cost = float(self._comm.allreduce(np.abs(to_go).sum()) / len(states)) or np.inf
        with self._task.progress.stage("pod"):
            basis = fitting_basis(states, self._local.value.form, self._plant.problem, self._comm, mean_cost=mean_cost)
        examples = self._examples(found, basis, 0)
        policy = self._new_network(basis, self._plan.layers)
        limits = linear_range(examples, self._plant.problem)
        rival = self._score(_gaps_and_sizes(found)[0], found)
        faded = fading(examples, self._plant.problem)
        scales = correction_scales(examples, self._limits.lower, self._limits.upper, limits, faded)
        return FitState(basis, scales, policy, policy, [np.inf], examples, none, rival, limits, faded)

    def _score(self, gaps: Array, found: Round) -> float:
        """About the mean gap. Without a family the training starts count most, and the own one above all."""
        fresh = gaps[: found.fresh][~np.isnan(gaps[: found.fresh])].clip(0, 1)
        tail = np.quantile(fresh, _TAIL)
        if self._task.problem.has_other_starts:
            return float(fresh.clip(max=np.quantile(fresh, 0.99)).mean() + 0.01 * min(tail, _WORST_TAIL))
        worst_trained = min(np.nanmax(gaps[: found.trained]), 1)
        return float((fresh[0] + np.median(fresh)) / 4 + 0.008 * worst_trained + 0.002 * min(tail, _WORST_TAIL))

    def _should_try_other_basins(self, state: FitState) -> bool:
        """Whether to look for optimal runs farther from the known ones.

        A fit that stays far from optimal has usually imitated poor local minima. Restarts multiply the work, so
        expensive plants skip them; under constraints most perturbed runs are infeasible.
        """
        is_far_from_optimal = _HARD_ABOVE < min(state.scores) < np.inf
        return is_far_from_optimal and not self._task.plant.work.is_expensive and not self._task.problem.has_penalty

    def _next_state(self, state: FitState) -> FitState:
        """Judge the latest network on new starts, and add the examples of their optima."""
        number = len(state.scores)
        law = self._policy(state, state.policy)
        found = self._explorer.explore(
            number, law, state.hard_starts, self._plan.restarts * self._should_try_other_basins(state)
        )
        gaps = _gaps_and_sizes(found)[0]
        score = self._score(gaps, found)
        fresh = gaps[: found.fresh]
        worst = "blows up" if np.nanmax(fresh) == np.inf else f"{np.nanmax(fresh):.2%}"
        self._task.progress.say(
            f"  fit {number} on the surrogate: median gap {np.nanmedian(fresh):.3%}; worst start: {worst}"
        )
        ranked = np.nan_to_num(gaps, posinf=1e9)
        hard = np.argsort(-ranked, kind="stable")[: 1 + int(_HARD_SHARE * len(gaps))]
        if not self._task.problem.has_other_starts:
            hard = np.concatenate(
                [np.repeat(np.flatnonzero(ranked[: found.trained] > _HARD_GAP), len(hard) // 2), hard]
            )
        hard_starts, failures = (found.starts[hard[ranked[hard] > least]] for least in (_HARD_GAP, _FAILED_GAP))
        if len(failures):
            astray = self._explorer.astray(law, failures, number)
            hard_starts = np.vstack([hard_starts, astray])
        new = self._examples(found, state.basis, number)
        examples = joined_examples([new, state.examples[: (self._plan.remembered_rounds - 1) * len(new.points)]])
        return replace(
            state,
            basis=replace(
                state.basis, coordinates=examples.points[:: 1 + len(examples.points) // _BASIS_POINTS].T.astype(float)
            ),
            best_policy=state.policy if score < _SLACK * min(state.scores) else state.best_policy,
            scores=[*state.scores, score],
            examples=examples,
            hard_starts=hard_starts,
        )

    def _is_wide(self, policy: list[Array]) -> bool:
        return bool(policy[0].shape[1] > self._plan.layers[0])

    def _is_finished(self, state: FitState) -> bool:
        """A hard problem goes on for as long as it makes progress, unless a grid serves it about as well."""
        scores = state.scores
        plan = self._plan
        rounds = len(scores) - 1
        best = min(scores)
        if rounds >= _ROUNDS_TO_CATCH_UP and best > state.rival_score:
            return True
        if rounds > _ROUNDS_TO_CATCH_UP and min(scores[-2:]) > _RELAPSE * best:
            return True
        improving = best < _PROGRESS * min(scores[: -plan.usual_rounds - 2], default=np.inf)
        improving = improving and best < _WORTH_MORE_ROUNDS * state.rival_score
        most_rounds = plan.most_wide_rounds if self._is_wide(state.policy) else plan.most_rounds
        # With several basins the rest of the effort goes into a network for each.
        usual_rounds = plan.usual_rounds // 2 if self._explorer.basin_laws else plan.usual_rounds
        goes_on = best > _HARD_ABOVE and improving and not self._task.plant.work.is_expensive
        return best < plan.done_below or rounds >= (most_rounds if goes_on else usual_rounds)

    def _trained(self, state: FitState, stop_if_asked: Callable[[], None]) -> FitState:
        plan = self._plan
        number = len(state.scores)
        limits = self._limits
        modes = state.basis.modes
        pause = pauses(self._task, f"fit {number}", plan.steps, stop_if_asked)
        # Perturbations fill the gaps between the runs. Longer ones would only leave the range of the examples' models.
        has_penalty = self._task.problem.has_penalty
        self._spacing = self._spacing or self._explorer.spacing(state.basis)
        room = self._spacing**2 * (_STRAYING if self._should_try_other_basins(state) else 1)
        perturbation = plan.perturbation * min(room, 1) * (_UNDER_A_PENALTY if has_penalty else 1)
        batches = policy_batches(
            state.examples, self._local.gain @ modes, state.best, limits.lower, limits.upper, perturbation
        )
        policy = state.policy
        if (
            len(state.scores) == 2
            and state.scores[1] > _WIDEN_ABOVE
            and not (self._training.basins.laws or has_penalty)
        ):
            policy = self._new_network(state.basis, plan.wide_layers)
        effort = plan.steps, plan.wide_batch if self._is_wide(policy) else plan.batch, plan.rate / number**0.5
        with self._task.progress.stage("solve"):
            return replace(state, policy=trained(policy, batches, *effort, (self._seed, 8, number), self._comm, pause))

    def _rounds(self, state: FitState | None) -> FitState:
        """Raises `OutOfTime` if no network has been tried by then."""
        task = self._task
        checkpoints = self._task.checkpoints
        name = self._task.problem.stepping
        stoppable = checkpoints.stoppable() if checkpoints else nullcontext(lambda: None)
        with stoppable as stop_if_asked, task.progress.stage("snapshots"), suppress(OutOfTime), task.making():
            while state is None or not self._is_finished(state):
                state = self._first_state() if state is None else self._next_state(self._trained(state, stop_if_asked))
                with task.clock.until(np.inf):
                    if checkpoints:
                        checkpoints.keep_fit(name, state.arrays())
                    if state.scores[-1] == min(state.scores) < state.rival_score:
                        task.offer(self._finisher.controller(state.best))
                stop_if_asked()
        if state is None or len(state.scores) < 2:
            raise OutOfTime
        return state

    def _polished(self, state: FitState) -> tuple[Correction, int]:
        """Trained on its own closed loops for so many rounds; or as it is, unless that pays on new starts."""
        task = self._task
        plan = self._plan
        score = min(state.scores)
        effort = affordable_effort(self._plant, plan.polishing_runs, plan.polishing_work * min(score / _FAILED_GAP, 1))
        if effort is None or not plan.polish_above < score < _WORTH_POLISHING * state.rival_score:
            return state.best, 0
        if self._should_try_other_basins(state) and self._explorer.misses_basins(
            self._policy(state, state.best_policy)
        ):
            return state.best, 0  # a gradient does not see the borders between basins, and would move them
        loops = ClosedLoops(self._plant.rough(), self._local, self._riccati, self._local.value)
        with suppress(OutOfTime), task.making():
            polished = trained_on_closed_loops(
                task, loops, state.best, self._explorer.drawn, effort, plan.polishing_rate
            )
            starts = self._explorer.starts_for_the_value()[task.comm.rank :: task.comm.size]
            laws = [quick_law(self._riccati, correction).clipped for correction in (polished, state.best)]
            mine = on_each(task.comm, lambda: [roll_out(self._plant, f, starts, self._local.value).costs for f in laws])
            after, before = mean_gaps(*np.hstack(task.comm.allgather(mine)))
            task.progress.say(f"  training on closed loops changes their mean cost by {after - before:+.3%}")
            if after < before:
                return polished, effort.rounds
        return state.best, 0

    def run(self) -> Design:
        task = self._task
        count = self._explorer.count
        kept = FitState.from_arrays(task.checkpoints.kept_fit(task.problem.stepping)) if task.checkpoints else None
        task.progress.say(
            "resuming the fit from the checkpoint" if kept else f"fitting a law on {count} starts a round"
        )
        state = self._rounds(kept)
        correction = state.best
        if self._explorer.basin_laws and min(state.scores) > self._plan.done_below:
            with suppress(OutOfTime), task.making():
                correction = taking_sides(task, self._explorer, self._local, self._riccati, correction)
        # A gradient does not see the borders between basins, and would move them.
        correction, polishing_rounds = (correction, 0) if correction.gate else self._polished(state)
        fit = {"rounds": len(state.scores) - 1, "starts_a_round": count, "closed_loop_rounds": polishing_rounds}
        starts = self._explorer.starts_for_the_value()
        return self._finisher.design(correction, self._plant, starts, fit, kept is not None)


def design(task: Task, training: Training, riccati: RiccatiLaw | None, earlier: list[Design]) -> Design | str:
    if training.local is None or riccati is None:
        return NO_LAW
    return Fitter(task, training, training.local, riccati, earlier, FitPlan()).run()
