"""What a controller that was designed on Euler steps loses on the differential equation itself."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._types import Array
from ..errors import SimulationError
from ..optimisation.riccati import sampled_law
from ..plants.small import MOST_TRACED
from ..problem.cost import QuadraticCost
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from ..runtime.progress import Progress
from ..runtime.stopping import OutOfTime
from ..simulation.plant import Plant, Trajectory, too_large_to_repeat
from ..simulation.policies import Policy
from ..simulation.rollouts import costs_only, costs_to_go, roll_out, rollouts_of
from ..synthesis.task import Task
from .baselines import best_from

KEPT_LOSS, WARNED_LOSS = 0.01, 0.02
_MISREPORTED = 0.25  # of the cost
_TOLERANCE = 1e-3
_NEGLIGIBLE = 1e-5  # of the cost
_MOST_ITERATIONS = 12
_MOST_STARTS, _DEARER = 128, 50  # the second: an accurate run over a stepped one
_NOISY_STARTS, _NOISE_SIZE = 10, 0.1


@dataclass(frozen=True)
class ContinuousCheck:
    """`loss` is by how much the ratio of cost to optimum is worse on the continuous plant than on the stepped one.

    `misreported` is the relative difference of the two plants' costs. `skipped` says why any of them is missing.
    `other_starts` is the same check from the start at which the two plants differ most, if that is another.
    """

    cost: float | None = None
    loss: float | None = None
    misreported: float | None = None
    skipped: str | None = None
    other_starts: "ContinuousCheck | None" = None

    @property
    def cost_is_misleading(self) -> bool:
        return (self.misreported or 0) > _MISREPORTED

    @property
    def steps_will_do(self) -> bool:
        """Without a measure of the loss, the two plants have to agree."""
        doubt = self.misreported if self.loss is None else self.loss
        will_do = doubt is not None and doubt < KEPT_LOSS and not self.cost_is_misleading
        return will_do and (self.other_starts is None or self.other_starts.steps_will_do)


_BLOWN_UP = ContinuousCheck(math.inf, math.inf, math.inf)


def _steps_that_count(plant: Plant, run: Trajectory) -> tuple[int, float]:
    """And the cost of the rest. A quadratic cost is never negative, so the optimum without those is a lower bound."""
    if not isinstance(plant.problem.cost, QuadraticCost):
        return len(run.controls), 0.0
    to_go = np.append(costs_to_go(plant, rollouts_of(run)), 0)
    steps = max(int(np.sum(to_go > _NEGLIGIBLE * run.cost)), 1)
    return steps, float(to_go[steps])


def _ratio_to_optimum(plant: Plant, run: Trajectory, surrogate: Surrogate, progress: Progress) -> float:
    steps, rest = _steps_that_count(plant, run)
    head = Trajectory(run.times[: steps + 1], run.states[: steps + 1], run.controls[:steps], run.cost - rest)
    shorter = Surrogate(surrogate.problem.replaced(times=head.times), surrogate.basis)
    optimum = best_from(plant.shortened(steps), head, shorter, (_TOLERANCE, _MOST_ITERATIONS), progress)
    least = optimum.trajectory.cost - (optimum.promised if optimum.converged else 0)
    return 1 + (run.cost - least) / (abs(least) or 1.0)


def _loss_of_an_optimal_law(task: Task, whole: Surrogate, starts: Array, law: Policy) -> float | None:
    """It claims every start, so it is priced from many, by the Riccati law of the continuous plant."""
    problem, model = task.problem, _with_accurate_steps(whole)
    if not problem.has_family:
        noise = problem.scales * np.random.default_rng(task.settings.seed).standard_normal(
            (_NOISY_STARTS, len(starts.T))
        )
        size = np.linalg.norm((starts[1] - problem.target) / problem.scales) / np.sqrt(len(starts.T))
        starts = np.vstack([starts, problem.target + _NOISE_SIZE * size * noise])
    if (best := sampled_law(model.plant)) is None:
        return None
    realised, least = (
        roll_out(model.plant, policy, model.project(starts), best.value).costs
        for policy in (model.policy(law), best.clipped(problem.controls))
    )
    return float(np.max((realised - least) / np.where(least != 0, np.abs(least), 1), where=least < np.inf, initial=0))


def _with_accurate_steps(model: Surrogate) -> Surrogate:
    return Surrogate(model.problem.replaced(stepping="accurate"), model.basis)


def _difference(first: Any, second: Any) -> Any:
    return np.abs(first - second) / (np.maximum(np.abs(first), np.abs(second)) + 1e-300)


def _most_misreported(task: Task, law: Policy, starts: Array, surrogate: Surrogate | str, own: float) -> Array | None:
    """The start from which the two plants differ most, if clearly more than from the `own`. Dear runs are reduced."""
    problem, starts = task.problem, starts[:_MOST_STARTS]
    points = starts
    if problem.model.size > MOST_TRACED and not isinstance(surrogate, str):
        problem, law, points = surrogate.problem, surrogate.policy(law), surrogate.project(starts)
    elif not task.plant.affords(_DEARER * len(starts)):
        return None
    plants = Plant(problem), Plant(problem.replaced(stepping="accurate"))
    stepped, accurate = (costs_only(plant, lambda _: law, points) for plant in plants)
    with np.errstate(invalid="ignore"):
        errors = np.where(stepped < np.inf, np.nan_to_num(_difference(stepped, accurate), nan=1.0), 0)
    errors *= np.abs(accurate) > _NEGLIGIBLE * np.median(np.abs(stepped))
    return starts[errors.argmax()] if errors.max(initial=0) > own + KEPT_LOSS else None


def _from_one_start(
    task: Task, plant: Plant, law: Policy, stepped: Trajectory, surrogate: Surrogate | str,
    optimal_for: tuple[Surrogate, Array] | None,
) -> ContinuousCheck:  # fmt: skip
    """`plant` has accurate steps."""
    try:
        run = plant.run(law, stepped.states[0].copy())
    except SimulationError:
        return _BLOWN_UP
    misreported = float(_difference(run.cost, stepped.cost))
    if optimal_for is not None:
        loss = on_root(task.comm, partial(_loss_of_an_optimal_law, task, *optimal_for, law))
        if loss is not None:
            return task.comm.bcast(ContinuousCheck(run.cost, loss, misreported))
    if isinstance(surrogate, str):
        return ContinuousCheck(run.cost, None, misreported, surrogate)
    try:
        with task.clock.until(1.0):
            ratio = _ratio_to_optimum(plant, run, _with_accurate_steps(surrogate), task.progress)
            if ratio > 1 + _TOLERANCE:  # the part that it loses on its own plant too is not the steps' doing
                ratio /= _ratio_to_optimum(task.plant, stepped, surrogate, task.progress)
    except OutOfTime as error:
        return ContinuousCheck(run.cost, None, misreported, str(error))
    return task.comm.bcast(ContinuousCheck(run.cost, max(ratio - 1, 0.0), misreported))


def check_continuous(
    task: Task,
    law: Policy,
    stepped: Trajectory,
    surrogate: Surrogate | str,
    optimal_for: Surrogate | None,
    starts: Array,
) -> ContinuousCheck:
    """`stepped` is the closed loop under `law` on the task's own plant. A text in place of the `surrogate` says why
    there is none. A law that is optimal comes with the whole model that it is `optimal_for`. `starts` are all
    that the law was made for or is judged from, the problem's own first."""
    problem = task.problem
    if problem.steps_are_the_plants:
        return ContinuousCheck(stepped.cost, 0.0, 0.0)
    if stepped.cost == math.inf:
        return ContinuousCheck(skipped="the stepped plant blows up")
    if problem.stepping_is_stated:
        reason = too_large_to_repeat(problem) if task.settings.baselines else "baselines are turned off"
        if reason:
            return ContinuousCheck(skipped=reason)
    task.progress.say("checking the controller on the continuous plant")
    try:
        plant = Plant(problem.replaced(stepping="accurate"), task.comm)
    except SimulationError:
        return _BLOWN_UP
    own = _from_one_start(task, plant, law, stepped, surrogate, (optimal_for, starts) if optimal_for else None)
    if optimal_for is not None or own.cost == math.inf or not problem.has_family:
        return own
    with suppress(OutOfTime), task.clock.until(1.0):
        start = on_root(task.comm, partial(_most_misreported, task, law, starts[1:], surrogate, own.misreported or 0))
        if start is not None:
            other = _from_one_start(task, plant, law, task.plant.run(law, start), surrogate, None)
            return replace(own, other_starts=other)
    return own
