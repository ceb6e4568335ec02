"""Between the linearisation's law and a grid, on the same paths."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...errors import InputError
from ...optimisation.attempts import is_kept_whole
from ...optimisation.family import Family
from ...optimisation.guesses import MOST_ITERATIONS, TOLERANCE, shared_runs
from ...optimisation.training import Training, train
from ...optimisation.trajectories import optimise, tracking
from ...problem.controls import ControlBox
from ...problem.problem import Problem
from ...reduction.basis import empty_basis
from ...reduction.snapshots import Snapshots
from ...reduction.surrogate import STATES_A_RUN, deviations_along
from ...runtime.stopping import OutOfTime
from ...simulation.paths import path, paths
from ...simulation.policies import open_loop, timed_feedback
from ...simulation.rollouts import Rollouts, joined, roll_out
from ..riccati import NO_LAW
from ..scoring import TIE, gaps_between, mean_gaps, meets_the_goal
from ..snapshots import given_snapshots
from ..task import Advice, Design, Task
from .fitted import timed_fit
from .grids import grid_design
from .linear import linear_controller

_MOST_STARTS, _NOISY_RUNS, _NOISY_SNAPSHOT_RUNS = 40, 64, 4
_CLEARLY = 2.0  # standard errors
_WORTHWHILE = 1e-3  # of a grid's cost: for less, its truer value is not given up
_CLEARLY_BETTER = 0.85  # a ratio of mean gaps
_ADVICE = Advice(*["It is the linearisation's law. Leave law out, or give more nodes."] * 4)


class Chosen(NamedTuple):
    """`linear` is the baseline. `optima` are on the surrogate, for a finite horizon without noise or a target set."""

    design: Design
    training: Training
    linear: Controller | None
    optima: Rollouts | None


def _noisy_snapshots(task: Task) -> Snapshots | None:
    """No run without noise need show where that takes the state."""
    if (problem := task.problem).diffusion is None or is_kept_whole(problem):
        return None
    law = open_loop(problem.rest_control)
    runs = (path(task.plant, law, seed=seed, strict=False) for seed in range(_NOISY_SNAPSHOT_RUNS))
    columns = [deviations_along(problem, run, STATES_A_RUN, task.comm) for run in runs if run.cost < np.inf]
    return Snapshots(np.hstack(columns), problem.model.size) if columns else None


def _to_the_horizon(task: Task, training: Training, linear: Controller | None) -> Rollouts:
    """Optima with the terminal cost, from those without it or from the linear law's runs."""
    model, free = training.surrogate, training.optima
    terminal: Any = model.problem.terminal_cost

    def work(some: Array) -> Rollouts:
        runs = roll_out(model.plant, open_loop(free.controls[:, some]), free.states[0, some], terminal)
        if linear is not None:
            law = model.policy(timed_feedback(linear, model.problem.times))
            runs.keep_cheaper(roll_out(model.plant, law, runs.states[0], terminal))
        return optimise(model.plant, runs, TOLERANCE, MOST_ITERATIONS, None, terminal, task.progress.update).runs

    return shared_runs(task.comm, work, len(free))


def _with_noise(task: Task, training: Training, runs: Rollouts) -> Rollouts:
    """They, and paths that follow them under the noise."""
    model, terminal = training.surrogate, training.surrogate.problem.terminal_cost
    finite = runs[runs.costs < np.inf]
    found = optimise(model.plant, finite, TOLERANCE, 1, None, terminal)  # type: ignore[arg-type]
    each = np.arange(_NOISY_RUNS) % len(finite)
    law = tracking(model.problem, found.runs.states, found.runs.controls[:, each], found.gains, each)
    return task.comm.bcast(joined([runs, paths(model.plant, law, finite.states[0, each], task.settings.seed)]))


def _runs_under(task: Task, training: Training, controller: Controller, starts: Array) -> Rollouts:
    model = training.surrogate
    law = model.policy(timed_feedback(controller, model.problem.times))
    return task.comm.bcast(paths(model.plant, law, starts, task.settings.seed, 1))


def _is_exact(problem: Problem, linear: Controller, runs: Rollouts) -> bool:
    arrays, box = linear.law.arrays(), problem.controls
    is_linear = arrays.get("recursion_linear", problem.is_linear_quadratic) and isinstance(box, ControlBox)
    is_free = np.all((runs.controls > box.lower) & (runs.controls < box.upper))
    return bool(is_linear and is_free and (problem.diffusion is None or problem.diffusion.is_additive))


def _is_clearly_cheaper(costs: Array, others: Array, is_random: bool) -> bool:
    if np.isinf([costs, others]).any():
        return np.isinf(costs).sum() < np.isinf(others).sum()
    savings = others - costs - _WORTHWHILE * np.abs(others)
    return bool(savings.mean() > _CLEARLY * is_random * savings.std() / np.sqrt(len(savings)))


def _better_fit(task: Task, family: Family, chosen: Chosen) -> Design | None:
    """Where the chosen law falls short of the optima, and a fitted one does clearly better from unseen starts too."""
    design, training, linear, optima = chosen
    if linear is None or optima is None or not isinstance(task.problem.controls, ControlBox):
        return None
    starts = np.vstack([optima.states[0], training.surrogate.project(family.unseen)])
    costs, held = _runs_under(task, training, design.controller, starts).costs, np.flatnonzero(optima.costs < np.inf)
    if not held.size or meets_the_goal(gaps_between(costs[held], optima.costs[held]), task.problem.has_family):
        return None
    task.offer(design.controller)
    with suppress(OutOfTime), task.making():
        fitted = timed_fit(task, family, training, linear, optima)
        new, old = mean_gaps(_runs_under(task, training, fitted.controller, starts).costs, costs)
        return fitted if new < _CLEARLY_BETTER * old - TIE else None
    return None


def choose(task: Task, family: Family) -> Chosen:
    problem, asked = task.problem, task.settings.chosen_law
    with task.progress.stage("snapshots"):
        starts, given = family.starts[:_MOST_STARTS], given_snapshots(problem, task.settings, task.comm)
        snapshots = _noisy_snapshots(task) if given is None else given
        training = train(task.plant, family, starts, task.settings, snapshots, task.comm, task.progress)
        training = replace(training, given=given)  # only the user's own say how the grid's modes are weighted
        linear = task.comm.bcast(linear_controller(problem, training))
        optima = _to_the_horizon(task, training, linear) if problem.terminal_cost else training.optima
        known = optima if problem.diffusion is None else _with_noise(task, training, optima)
    has_optima = problem.terminal_cost and not (problem.diffusion or problem.target_set)

    def chosen(design: Design, reason: str) -> Chosen:
        reason = reason if asked == "auto" else "as asked"
        return Chosen(replace(design, reason=reason), training, linear, optima if has_optima else None)

    if asked == "fitted":
        if linear is None:
            raise InputError(f"law = 'fitted' cannot be made: {NO_LAW}. Leave law out.")
        return chosen(timed_fit(task.without_a_limit(), family, training, linear, optima), "")
    if linear is None or asked == "grid":
        if asked == "riccati":
            raise InputError(f"law = 'riccati' cannot be made: {NO_LAW}, or there is a target_set. Leave law out.")
        return chosen(grid_design(task, training, known), "only a grid serves such a problem")
    floor, runs = (
        Design(linear, empty_basis(problem.model.size), _ADVICE),
        _runs_under(task, training, linear, known.states[0]),
    )
    task.offer(linear)
    if (is_exact := _is_exact(problem, linear, runs)) or asked == "riccati":
        floor = replace(floor, is_optimal=is_exact and training.surrogate.is_whole)
        return chosen(floor, "the problem is linear-quadratic and no bound is reached, so no grid was needed")
    grid = grid_design(task, training, known)
    costs = _runs_under(task, training, grid.controller, known.states[0]).costs
    if problem.ends_or_diffuses and _is_clearly_cheaper(runs.costs, costs, problem.diffusion is not None):
        best = chosen(floor, "it costs less than the grid's law on the surrogate")
    else:
        best = chosen(grid, "the linearisation's law does not serve better")
    fitted = _better_fit(task, family, best)
    return chosen(fitted, "it costs less than the grid's and the linearisation's law") if fitted else best
