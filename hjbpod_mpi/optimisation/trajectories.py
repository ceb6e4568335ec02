"""Open-loop optima, by iterative LQR with control bounds, from many starts at once. They are local optima."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from .._types import Array
from ..plants.stepping import ENTRIES_A_CHUNK
from ..problem.periods import NO_TURNS
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic
from ..reduction.basis import Basis
from ..reduction.surrogate import Surrogate
from ..runtime.rows import blocks
from ..runtime.stopping import stop_if_due
from ..simulation.plant import Plant
from ..simulation.policies import Affine, Policy
from ..simulation.rollouts import Rollouts, joined, roll_out
from .directions import (
    Curvature,
    Direction,
    backward_pass,
    barriers,
    empty_direction,
    final_model,
    linearised_chunks,
    preconditioned_direction,
    with_curvature,
)
from .newton import newton_direction, takes_newton_steps

FEWEST_ITERATIONS = 3  # with fewer, a run says nothing of the optimum


@dataclass(frozen=True)
class OptimiserOptions:
    """The damping, which is of the Levenberg-Marquardt kind, and the line search of each run.

    A step's model does not see a penalty that has not set in, and would cross the constraint by far. So the curvature
    of a barrier damps it along the constraints' normals, as in affine scaling. The gradient stays, and so does the
    optimum. A barrier's weight is a cost, summed over a run's steps.

    Attributes:
        least_damping: where steps succeed. It only keeps a flat model solvable.
        slight_damping: with more, a small promised decrease does not show convergence.
        first_damping: after a line search has failed.
        most_damping: at which a run is given up, since its steps no longer move it.
        damping_factor: by which it rises after a failure, and falls after a success.
        short: the share of the full step below which the barrier rises. After a full step it falls.
        first_barrier: times the decrease that such a step was to bring.
        barrier_factor: by which it rises and falls.
        most_barrier: times the promised decrease, so that it vanishes at the optimum.
        cheap_iterations: under a penalty, before Newton's steps are taken. The constraints and the barrier then give
            most of the curvature, and second derivatives take a linearisation for each state.
        enough: of the promised decrease, which a step has to bring (Armijo's condition).
        shrink: the ratio of successive step lengths.
        regrow: times the last accepted length, at which the next search begins.
        shortest: the share of the full step at which a search fails.
        most_tries: step lengths that are simulated in one batch.
        entries_for_free: states of a time step that cost no more than NumPy's overhead. They set that batch.
        passes_an_iteration: such batches for each direction, on average, which bounds the time.
    """

    least_damping: float = 1e-9
    slight_damping: float = 1e-3
    first_damping: float = 1e-2
    most_damping: float = 1e4
    damping_factor: float = 100.0
    short: float = 0.3
    first_barrier: float = 0.3
    barrier_factor: float = 3.0
    most_barrier: float = 5.0
    cheap_iterations: int = 25
    enough: float = 0.1
    shrink: float = 2.5
    regrow: float = 4.0
    shortest: float = 1e-4
    most_tries: int = 5
    entries_for_free: int = 1000
    passes_an_iteration: int = 3


@dataclass(frozen=True, eq=False)
class Optima:
    """`gains[k, i]` turns a deviation from run `i` at step `k` into the best change of control.

    `promised` is the decrease of each cost that one more step is expected to bring. `models` are a `Direction`'s.
    """

    runs: Rollouts
    gains: Array
    models: Array
    promised: Array
    converged: Array
    iterations: Array

    def __getitem__(self, chosen: Any) -> "Optima":
        lists = (array[chosen] for array in (self.promised, self.converged, self.iterations))
        return Optima(self.runs[chosen], self.gains[:, chosen], self.models[:, chosen], *lists)


def joined_optima(parts: Sequence[Optima]) -> Optima:
    runs, gains, models, *lists = zip(*(vars(part).values() for part in parts), strict=True)
    return Optima(
        joined(runs), np.concatenate(gains, axis=1), np.concatenate(models, axis=1), *map(np.concatenate, lists)
    )


def tracking(
    problem: Problem,
    states: Array,
    controls: Array,
    gains: Array,
    chosen: Any = slice(None),
    basis: Basis | None = None,
) -> Policy:
    """The policy that follows the `chosen` runs of `problem`; `controls` are theirs alone.

    With `basis`, the runs are in its coordinates, and the policy takes full states.
    """
    chosen = np.atleast_1d(np.arange(states.shape[1])[chosen])
    held = controls.reshape(len(controls), -1, gains.shape[2])
    limits = (problem.controls.lower, problem.controls.upper)
    turns = problem.turns or NO_TURNS
    if basis is None:
        return Affine(held, gains, states, chosen, np.empty((0, 0)), *limits, turns)
    return Affine(held, gains, states + basis.projector @ basis.centre, chosen, basis.projector, *limits, turns)


class _Optimiser:
    """Each run has its own damping and line search, so its result does not depend on the others."""

    def __init__(
        self, plant: Plant, runs: Rollouts, surrogate: Surrogate | None, terminal: Quadratic | None, with_models: bool
    ) -> None:
        self._options = OptimiserOptions()
        self._plant = plant
        self._surrogate = surrogate
        self._terminal = terminal
        self.runs = runs.copy()
        size = (plant if surrogate is None else surrogate.plant).problem.model.size
        count = len(runs)
        self.found = empty_direction(runs.controls, size, with_models)
        self.dampings = np.full(count, self._options.least_damping)
        self.barriers = np.zeros(count)
        self._shares = np.ones(count)

    def _final_costs(self, states: Array) -> Array:
        assert self._terminal is not None
        return self._terminal(states if self._surrogate is None else self._surrogate.basis.project(states))

    def _dense_direction(self, numbers: Array, curvature: Curvature, is_exact: bool) -> Direction:
        """For a plant that is small enough for dense Jacobians."""
        plant = self._plant
        runs = self.runs[numbers]
        dampings = self.dampings[numbers]
        weights = self.barriers[numbers] / len(runs.controls)
        ends = final_model(plant, runs.states[-1], self._terminal)
        if is_exact:
            gains = np.nan_to_num(self.found.gains[:, numbers])
            aimed = newton_direction(plant, curvature, runs, gains, dampings, weights, ends)
            return aimed._replace(models=aimed.models[..., : self.found.models.shape[3]])
        chunks = (
            with_curvature(chunk, barriers(plant, runs, chunk[0], weights))
            for chunk in linearised_chunks(plant, runs.states, runs.controls)
        )
        return backward_pass(plant, curvature, chunks, runs.controls, dampings, ends, bool(self.found.models.size))

    @np.errstate(all="ignore")
    def aim(self, chosen: Array, is_exact: bool) -> None:
        """Find the directions of these runs: Newton's if it `is_exact`, or else Gauss and Newton's."""
        if not chosen.size:
            return
        if self._surrogate is not None:
            arguments = self.runs[chosen], self.dampings[chosen], self._terminal
            self.found.put(chosen, preconditioned_direction(self._plant, self._surrogate, *arguments))
            return
        curvature = lru_cache(2)(self._plant.stepper.curvature)
        entries_a_run = self.runs.states[:, 0].size * (self.runs.states.shape[2] + self.runs.controls.shape[2])
        for part in blocks(0, len(chosen), 1 + ENTRIES_A_CHUNK // entries_a_run):
            self.found.put(chosen[part], self._dense_direction(chosen[part], curvature, is_exact))

    def _adjust_barriers(self, moved: Array, lengths: Array) -> None:
        """After steps of these lengths. A short one has met a constraint that its model did not see."""
        options = self._options
        promised = self.found.promised
        weights = self.barriers[moved]
        raised = np.maximum(options.barrier_factor * weights, options.first_barrier * lengths * promised[moved])
        lowered = weights / options.barrier_factor
        self.barriers[moved] = np.select([lengths < options.short, lengths == 1], [raised, lowered], weights)
        self.barriers = np.fmin(self.barriers, options.most_barrier * promised.clip(0))

    def move(self, chosen: Array) -> Array:
        """Try the next few step lengths and take the longest that succeeds. Gives the runs that have to go on trying.

        Where no length does, the damping rises.
        """
        options = self._options
        runs = self.runs
        found = self.found
        shares = self._shares
        surrogate = self._surrogate
        affordable = options.entries_for_free // (chosen.size * runs.states.shape[2]) if surrogate is None else 1
        tries = int(np.clip(affordable, 1, options.most_tries))
        each = np.repeat(chosen, tries)
        lengths = np.outer(shares[chosen], options.shrink ** -np.arange(tries)).ravel()
        controls = runs.controls[:, each] + lengths[:, None] * found.changes[:, each]
        if surrogate is None:
            policy = tracking(self._plant.problem, runs.states, controls, found.gains, each)
        else:
            points = surrogate.project(runs.states)
            policy = tracking(surrogate.problem, points, controls, found.gains, each, surrogate.basis)
        trials = roll_out(self._plant, policy, runs.states[0, each], self._terminal and self._final_costs)
        enough = runs.costs[each] - options.enough * lengths * found.promised[each]
        succeeds = (trials.costs < enough) & (lengths > options.shortest)
        has_moved = succeeds.reshape(-1, tries).any(axis=1)
        taken = (succeeds.reshape(-1, tries).argmax(axis=1) + tries * np.arange(chosen.size))[has_moved]
        moved = chosen[has_moved]
        left = chosen[~has_moved]
        runs[moved], shares[moved] = trials[taken], np.minimum(1.0, options.regrow * lengths[taken])
        self.dampings[moved] = np.maximum(self.dampings[moved] / options.damping_factor, options.least_damping)
        if self._plant.problem.has_penalty:
            self._adjust_barriers(moved, lengths[taken])
        shares[left] /= options.shrink**tries
        stuck = left[shares[left] <= options.shortest]
        trying = left[shares[left] > options.shortest]
        self.dampings[stuck] = np.maximum(options.damping_factor * self.dampings[stuck], options.first_damping)
        shares[stuck] = 1.0
        return trying


def optimise(
    plant: Plant,
    runs: Rollouts,
    tolerance: float,
    max_iterations: int,
    surrogate: Surrogate | None = None,
    terminal: Quadratic | None = None,
    report: Callable[[str], None] = lambda _: None,
    with_models: bool = False,
    with_exact_gains: bool = False,
) -> Optima:
    """Improve the controls of each finite run until the promised decrease is below `tolerance` times its cost.

    A model too large for dense matrices needs a `surrogate`. `terminal` prices the last state, in the surrogate's
    coordinates if there is one; the costs of `runs` must include it. A finite control set is relaxed to its box.
    A run gets at most `max_iterations` directions and a few simulations for each, so the time is bounded.
    A law that follows the runs asks `with_exact_gains`: Newton's, where the problem takes such steps at all.
    """
    options = OptimiserOptions()
    optimiser = _Optimiser(plant, runs, surrogate, terminal, with_models)
    tolerance = max(tolerance, plant.stepper.accuracy)
    max_iterations = min(max_iterations, plant.stepper.most_iterations)
    converged = np.zeros(len(runs), bool)
    iterations = np.zeros(len(runs), int)
    aiming = np.flatnonzero(runs.costs < np.inf)
    trying = np.empty(0, int)
    has_exact_steps = takes_newton_steps(plant.problem)
    exact_after = options.cheap_iterations if plant.problem.has_penalty else 0
    for _ in range(options.passes_an_iteration * max_iterations):
        stop_if_due()
        if aiming.size:
            report(
                f"optimising: iteration {iterations.max() + 1}, {aiming.size + trying.size} of {len(runs)} run(s) left"
            )
            is_exact = has_exact_steps & (iterations[aiming] >= exact_after)
            optimiser.aim(aiming[is_exact], True)
            optimiser.aim(aiming[~is_exact], False)
            promised = optimiser.found.promised[aiming]
            iterations[aiming] = iterations[aiming] + 1
            negligible = tolerance * np.abs(optimiser.runs.costs[aiming])
            is_free = optimiser.dampings[aiming] < options.slight_damping
            is_free &= optimiser.barriers[aiming] <= options.most_barrier * negligible
            converged[aiming] = is_free & (promised <= negligible)
            trying = np.union1d(trying, aiming[~converged[aiming] & np.isfinite(promised)])
        if not trying.size:
            break
        aiming = trying
        trying = optimiser.move(trying)
        aiming = np.setdiff1d(aiming, trying)
        aiming = aiming[(optimiser.dampings[aiming] <= options.most_damping) & (iterations[aiming] < max_iterations)]
    if with_models and (moved := np.flatnonzero(~converged & (runs.costs < np.inf))).size:
        optimiser.dampings[moved] = options.least_damping
        optimiser.barriers[moved] = 0
        optimiser.aim(moved, has_exact_steps)
    if with_exact_gains and has_exact_steps:
        optimiser.aim(np.flatnonzero((iterations <= exact_after) & (runs.costs < np.inf)), True)
    _, gains, models, promised = optimiser.found
    return Optima(optimiser.runs, np.nan_to_num(gains, copy=False), models, promised, converged, iterations)


def promised_decreases(plant: Plant, runs: Rollouts, terminal: Quadratic | None) -> Array:
    """By how much one step of the optimiser is expected to lower the cost of each finite run."""
    optimiser = _Optimiser(plant, runs, None, terminal, False)
    optimiser.aim(np.flatnonzero(runs.costs < np.inf), takes_newton_steps(plant.problem))
    return optimiser.found.promised
