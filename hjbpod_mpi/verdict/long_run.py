"""The closed loop beyond the horizon: from the problem's own start, from the others, nudged, and under noise."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..optimisation.training import Training
from ..optimisation.trajectories import optimise
from ..problem.controls import ControlBox
from ..problem.quadratic import Quadratic
from ..reduction.growth import least_growth
from ..reduction.surrogate import Surrogate
from ..runtime.collective import dealt_out, on_root
from ..runtime.stopping import OutOfTime
from ..simulation.plant import Trajectory, too_large_to_repeat
from ..simulation.policies import Policy, feedback
from ..simulation.rollouts import roll_out, rollouts_of
from ..synthesis.closed_loops import on_surrogate
from ..synthesis.task import Design, Made, Task
from .asymptotics import MOST_HORIZONS, NEAR, Behaviour, Ending, behaviours_from, lengths
from .baselines import best_from
from .stability import NoisyRuns, growth_at_rest, nudge_dies, under_noise

LONG_TAIL = 0.01  # of the cost: if more follows the horizon, the optimum up to it bounds too little
_MOST_OPTIMISED_HORIZONS = 4
_FORGOTTEN = 16.0  # discount times time
_EFFORT = 1e-4, 25  # tolerance and iterations


@dataclass(frozen=True, eq=False)
class LongRun:
    """`total` is the cost for all time. `growth` is that of a nudge at the resting point; None if it is not known.

    `gap` is over several horizons, if that was needed and affordable. `unchecked` names what could not be done.
    """

    behaviour: Behaviour
    total: float
    growth: float | None
    gap: float | None
    noisy: NoisyRuns | None
    unchecked: list[str]


def total_cost(task: Task, design: Design, behaviour: Behaviour) -> float:
    """The value stands in for what follows the horizons that were followed, unless the state rests at a price."""
    if behaviour.costs[-1] == np.inf:
        return np.inf
    remaining = np.exp(-task.problem.discount * task.problem.times[-1] * len(behaviour.costs))
    problem, rest = task.problem, float(design.controller.value(behaviour.end))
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


def _own_behaviour(task: Task, made: Made, law: Policy, run: Trajectory) -> tuple[Behaviour, bool]:
    """And whether it is the full model's."""
    problem, start = task.problem, task.problem.initial_state[None]
    design, training, linearisation = made
    local = linearisation.riccati if linearisation and design.is_optimal else None
    affordable, exact = task.plant.affords(MOST_HORIZONS), local is not None and local.stabilising
    behaviour = behaviours_from(
        task.plant, law, start, MOST_HORIZONS if affordable and not exact else 1, rollouts_of(run)
    )[0]
    if linearisation and local and exact:  # a stable linear loop ends at the value's centre
        away = lengths(problem, linearisation.model.lift(local.value.centre) - problem.target) > NEAR * behaviour.reach
        ending = (
            Ending.ELSEWHERE if away else Ending.AT_TARGET if behaviour.ending == Ending.AT_TARGET else Ending.SLOWING
        )
        return replace(behaviour, ending=ending), True
    if behaviour.ending != Ending.UNKNOWN or training is None:
        return behaviour, True
    return replace(behaviour, ending=_on_the_surrogate(training, design, start)[0].ending), False


def _growth(task: Task, made: Made, behaviour: Behaviour) -> float | None:
    design, training, linearisation = made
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
    law = (
        model.policy(feedback(design.controller))
        if model.is_whole or training is None
        else on_surrogate(training, design.controller).policy
    )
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
    if plant.problem.is_large_and_dense and not surrogate.is_whole:  # on the surrogate alone
        runs = roll_out(longer.plant, longer.policy(law), longer.problem.initial_state[None], terminal)
        least = optimise(longer.plant, runs, *_EFFORT, None, terminal).runs.costs[0]
        return float((runs.costs[0] - least) / (abs(least) or 1.0)) if least < np.inf else None
    if too_large_to_repeat(plant.problem) or plant.problem.has_dear_steps:
        return None
    run = plant.run(law, strict=False)
    if run.cost == np.inf:
        return None
    if terminal is not None:  # or the optimum would let the state go before its own end
        final = np.exp(-task.problem.discount * run.times[-1]) * terminal(surrogate.project(run.states[-1:]).T)[0]
        run = replace(run, cost=run.cost + final)
    least = best_from(plant, run, longer, _EFFORT, task.progress, terminal).trajectory.cost
    return (run.cost - least) / (abs(least) or 1.0)


def follow(
    task: Task, made: Made, law: Policy, runs: tuple[Trajectory, Trajectory], optimised_on: Surrogate | None
) -> LongRun:
    """`runs` are those under `law` without and with noise. A known optimum was `optimised_on` that model."""
    design, training, linearisation = made
    problem, (clean, noisy), unchecked = task.problem, runs, []
    behaviour, on_full_model = task.comm.bcast(_own_behaviour(task, made, law, clean))
    total, growth, gap, shaken = total_cost(task, design, behaviour), None, None, None
    if not on_full_model:
        unchecked.append("settling beyond the horizon (only on the surrogate)")
    if behaviour.settles or design.is_optimal:
        growth = _growth(task, made, behaviour)
        proven = growth is not None and linearisation is not None and linearisation.model.is_whole
        may_be_invented = linearisation is not None and linearisation.full is not None  # the law is not the surrogate's
        if not proven and (growth == 0 or may_be_invented) and task.plant.affords(2):
            proven = task.comm.bcast(nudge_dies(task.plant, law, behaviour, task.settings.seed))
            growth = 0.0 if proven else growth
        if not proven:
            unchecked.append("stability at the resting point" + " (only on the surrogate)" * (growth is not None))
    if behaviour.settles and problem.noise:
        shaken = task.comm.bcast(under_noise(task.plant, law, clean, noisy, behaviour, task.settings.seed))
    goes_on = abs(total - clean.cost) > LONG_TAIL * abs(total) or not behaviour.settles
    if goes_on and optimised_on and not design.is_optimal and clean.cost < np.inf:
        with suppress(OutOfTime), task.clock.until(1.0):
            gap = task.comm.bcast(
                _long_gap(task, optimised_on, training.terminal if training else None, law, behaviour, total)
            )
        unchecked += ["the cost beyond the horizon"] * (gap is None)
    return LongRun(behaviour, total, growth, gap, shaken, unchecked)
