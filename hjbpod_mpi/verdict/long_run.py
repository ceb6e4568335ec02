"""The closed loop beyond the horizon: from the problem's own start, from the others, and perturbed."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..optimisation.gap import gap
from ..optimisation.training import Training
from ..optimisation.trajectories import optimise
from ..problem.controls import ControlBox
from ..problem.quadratic import Quadratic
from ..reduction.growth import least_growth
from ..reduction.surrogate import Surrogate
from ..runtime.collective import dealt_out, on_root
from ..runtime.stopping import OutOfTime
from ..simulation.asymptotics import MOST_HORIZONS, NEAR, Behaviour, Ending, behaviours_from, lengths
from ..simulation.plant import Trajectory
from ..simulation.policies import Policy, feedback
from ..simulation.rollouts import roll_out, rollouts_of
from ..synthesis.closed_loops import on_surrogate
from ..synthesis.design import Design
from ..synthesis.models import Models
from ..synthesis.task import Task
from ..transforms.transform import Level
from .baselines import USUAL_ITERATIONS, best_from
from .stability import growth_at_rest, perturbation_decays

LONG_TAIL = 0.01  # of the cost: if more follows the horizon, the optimum up to it bounds too little
_MOST_OPTIMISED_HORIZONS = 4  # over which the optimum is recomputed
_FORGOTTEN = 16.0  # discount times time
_EFFORT = 1e-4, 25  # tolerance and iterations


@dataclass(frozen=True, eq=False)
class LongRun:
    """`total` is the cost for all time. `growth` is that of a perturbation at the equilibrium; None if it is unknown.

    `gap` is over several horizons, if that was needed and affordable. `unchecked` names what could not be done.
    """

    behaviour: Behaviour
    total: float
    growth: float | None
    gap: float | None
    unchecked: list[str]


def total_cost(task: Task, design: Design, behaviour: Behaviour) -> float:
    """The value stands in for what follows the horizons that were followed, unless the state rests at a price."""
    if behaviour.costs[-1] == np.inf:
        return np.inf
    remaining = np.exp(-task.problem.discount * task.problem.times[-1] * len(behaviour.costs))
    problem = task.problem
    rest = float(design.controller.value(behaviour.end))
    is_still = (
        behaviour.ending == Ending.ELSEWHERE and isinstance(problem.controls, ControlBox) and not design.is_optimal
    )
    if is_still and problem.discount:  # the value would otherwise vouch for itself
        rest = float(problem.cost.evaluate(behaviour.end, design.controller(behaviour.end))) / problem.discount
    return float(sum(behaviour.costs) + remaining * rest)


def _on_the_surrogate(training: Training, design: Design, starts: Array) -> list[Behaviour]:
    surrogate = training.surrogate
    behaviours = behaviours_from(
        surrogate.plant, on_surrogate(training, design.controller).policy, surrogate.project(starts)
    )
    return [replace(behaviour, end=surrogate.lift(behaviour.end)) for behaviour in behaviours]


def behaviours_of(task: Task, training: Training | None, design: Design, starts: Array) -> list[Behaviour]:
    """On the full model if that is affordable, else on the surrogate."""
    if training is not None and not task.plant.affords(len(starts)):
        return _on_the_surrogate(training, design, starts)

    def work(some: Array) -> list[Behaviour]:
        return behaviours_from(task.plant, feedback(design.controller), starts[some])

    parts, order = dealt_out(task.comm, work, len(starts))
    behaviours = [behaviour for part in parts for behaviour in part]
    return [behaviours[index] for index in order]


def _own_behaviour(task: Task, design: Design, models: Models, law: Policy, run: Trajectory) -> tuple[Behaviour, bool]:
    """And whether it is the full model's."""
    problem = task.problem
    start = task.problem.initial_state[None]
    training, linearisation = models.training, models.linearisation
    local = linearisation.riccati if linearisation and design.is_optimal else None
    affordable = task.plant.affords(MOST_HORIZONS)
    exact = local is not None and local.stabilising
    horizons = MOST_HORIZONS if affordable and not exact else 1
    (behaviour,) = behaviours_from(task.plant, law, start, horizons, rollouts_of(run))
    if linearisation and local and exact:  # a stable linear loop ends at the value's centre
        away = lengths(problem, linearisation.model.lift(local.value.centre) - problem.target) > NEAR * behaviour.reach
        ending = (
            Ending.ELSEWHERE if away else Ending.AT_TARGET if behaviour.ending == Ending.AT_TARGET else Ending.SLOWING
        )
        return replace(behaviour, ending=ending), True
    if behaviour.ending != Ending.UNKNOWN or training is None:
        return behaviour, True
    return replace(behaviour, ending=_on_the_surrogate(training, design, start)[0].ending), False


def _growth(task: Task, design: Design, models: Models, behaviour: Behaviour) -> float | None:
    training, linearisation = models.training, models.linearisation
    if linearisation is None:
        return None
    if design.is_optimal and (local := linearisation.riccati):
        return local.growth if local.growth > least_growth(task.problem) else 0.0
    model = linearisation.model
    rest = model.project(behaviour.end)
    reach = max(
        float(lengths(model.problem, model.project(point) - model.problem.target))
        for point in (task.problem.initial_state, behaviour.end)
    )
    if model.is_whole or training is None:
        law = model.policy(feedback(design.controller))
    else:
        law = on_surrogate(training, design.controller).policy
    return on_root(task.comm, lambda: growth_at_rest(model.plant, law, rest, reach or 1.0))


def _long_gap(
    task: Task, surrogate: Surrogate, terminal: Quadratic | None, law: Policy, behaviour: Behaviour, total: float
) -> float | None:
    """Against the optimum over as many horizons as hold nearly all the cost."""
    needed = _MOST_OPTIMISED_HORIZONS
    if behaviour.settles:
        needed = 1 + int(np.sum(np.abs(total - np.cumsum(behaviour.costs)) > LONG_TAIL * abs(total)))
    counted = 1 + int(_FORGOTTEN / (task.problem.discount * task.problem.times[-1] + 1e-9))
    plant = task.plant.lengthened(max(min(needed, counted, _MOST_OPTIMISED_HORIZONS), 2))
    longer = Surrogate(surrogate.problem.replaced(times=plant.problem.times), surrogate.basis)
    is_slow = plant.work.is_expensive or (not surrogate.is_whole and plant.affordable_iterations < USUAL_ITERATIONS)
    if is_slow and not surrogate.plant.work.is_expensive:  # on the surrogate alone
        runs = roll_out(longer.plant, longer.policy(law), longer.problem.initial_state[None], terminal)
        least = optimise(longer.plant, runs, *_EFFORT, None, terminal).runs.costs[0]
        return float(gap(runs.costs[0], least)) if least < np.inf else None
    if plant.work.too_much_to_repeat or plant.work.is_expensive:
        return None
    run = plant.run(law, strict=False)
    if run.cost == np.inf:
        return None
    if terminal is not None:  # or the optimum would let the state go before its own end
        final = np.exp(-task.problem.discount * run.times[-1]) * terminal(surrogate.project(run.states[-1:]).T)[0]
        run = replace(run, cost=run.cost + final)
    least = best_from(plant, run, longer, _EFFORT, task.progress, terminal).trajectory.cost
    return float(gap(run.cost, least))


def _stability(level: Level, models: Models, law: Policy, behaviour: Behaviour) -> tuple[float | None, bool]:
    """The growth rate of a perturbation of the equilibrium, and whether that is known for the full model."""
    task, linearisation = level.task, models.linearisation
    growth = _growth(task, level.design, models, behaviour)
    if growth is not None and linearisation is not None and linearisation.model.is_whole:
        return growth, True
    # Under the full model's own Riccati law, a growing mode of the surrogate may be an artefact of the reduction.
    may_be_an_artefact = linearisation is not None and linearisation.full is not None
    is_worth_a_run = (growth == 0 or may_be_an_artefact) and task.plant.affords(2)
    if is_worth_a_run and task.comm.bcast(perturbation_decays(task.plant, law, behaviour, task.settings.seed)):
        return 0.0, True
    return growth, False


def follow(level: Level, models: Models, run: Trajectory, optimised_on: Surrogate | None) -> LongRun:
    """What becomes of the closed loop `run` after the horizon. A known optimum was `optimised_on` that model."""
    task = level.task
    design = level.design
    unchecked = []
    law = level.policy() if task.settings.feedback == "minimise" else feedback(design.controller)
    behaviour, on_full_model = task.comm.bcast(_own_behaviour(task, design, models, law, run))
    total = total_cost(task, design, behaviour)
    growth = None
    long_gap = None
    if not on_full_model:
        unchecked.append("settling beyond the horizon (only on the surrogate)")
    if behaviour.settles or design.is_optimal:
        growth, is_certain = _stability(level, models, law, behaviour)
        if not is_certain:
            unchecked.append("stability at the equilibrium" + ("" if growth is None else " (only on the surrogate)"))
    goes_on = abs(total - run.cost) > LONG_TAIL * abs(total) or not behaviour.settles
    if goes_on and optimised_on and not design.is_optimal and run.cost < np.inf:
        terminal = models.training.terminal if models.training else None
        with suppress(OutOfTime), task.clock.until(1.0):
            long_gap = task.comm.bcast(_long_gap(task, optimised_on, terminal, law, behaviour, total))
        if long_gap is None:
            unchecked.append("the cost beyond the horizon")
    return LongRun(behaviour, total, growth, long_gap, unchecked)
