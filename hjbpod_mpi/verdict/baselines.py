"""What a controller is measured against on the full model: no control, clipped LQR, the open-loop optimum."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array
from ..errors import SimulationError, SurrogateError
from ..optimisation.discounted import MANY_GROWING
from ..optimisation.large import Optimum, optimum_near
from ..optimisation.linearisation import Linearisation
from ..optimisation.trajectories import FEWEST_ITERATIONS, Optima, optimise
from ..problem.quadratic import Quadratic
from ..reduction.growth import growing_modes
from ..reduction.surrogate import Surrogate
from ..runtime.progress import Progress
from ..runtime.stopping import OutOfTime
from ..simulation.plant import Plant, Trajectory, shared_out, too_large_to_repeat
from ..simulation.policies import Policy, open_loop
from ..simulation.rollouts import Rollouts, rollouts_of
from ..synthesis.task import Task

_TOLERANCE = 1e-8
_MOST_ITERATIONS = 60


@dataclass(eq=False)
class Baselines:
    """`skipped` gives the reason for each one that is missing. `lqr_unknowns` is the size of the LQR's own model.

    `unstable_modes` has one a row, if they are known; `unreachable_rates` are those of them that no input moves.
    """

    uncontrolled: Trajectory
    lqr: Trajectory | None = None
    lqr_unknowns: int = 0
    lqr_law: Policy | None = None
    optimum: Optimum | None = None
    unstable_modes: Array | None = None
    unreachable_rates: tuple[complex, ...] = ()
    skipped: dict[str, str] = field(default_factory=dict)


def _in_one_step(plant: Plant, start: Rollouts, tolerance: float) -> Optima | None:
    """Away from the bounds, a linear-quadratic problem is the optimiser's own model: one full step solves it."""
    bounds = plant.problem.controls

    def is_inside(runs: Rollouts) -> bool:
        return bool(np.all((runs.controls > bounds.lower) & (runs.controls < bounds.upper)))

    if not plant.problem.is_linear_quadratic or not is_inside(start):
        return None
    found = optimise(plant, start, tolerance, 1)
    left = found.promised - (start.costs - found.runs.costs)
    if is_inside(found.runs) and np.all(np.abs(left) <= tolerance * np.abs(found.runs.costs)):
        return replace(found, promised=left.clip(0), converged=np.ones(1, bool))
    return None


def best_from(
    plant: Plant,
    run: Trajectory,
    surrogate: Surrogate,
    effort: tuple[float, int],
    progress: Progress,
    terminal: Quadratic | None = None,
) -> Optimum:
    """The plant's own local optimum near `run`. `effort` is the tolerance and the most iterations.

    `terminal` is as for `optimise`.
    """
    if surrogate.is_whole:
        start = rollouts_of(replace(run, states=surrogate.project(run.states)))
        direct = _in_one_step(surrogate.plant, start, effort[0]) if terminal is None else None
        found = direct or optimise(surrogate.plant, start, *effort, None, terminal, progress.update)
        best = replace(found.runs.trajectory(0, run.times), states=surrogate.lift(found.runs.states[:, 0]))
    else:
        found = optimise(plant, rollouts_of(run), *effort, surrogate, terminal, progress.update)
        best = found.runs.trajectory(0, run.times)
    return Optimum(best, float(found.promised[0]), bool(found.converged[0]), int(found.iterations[0]))


def _simple_baselines(task: Task, linearisation: Linearisation | None) -> Baselines:
    """No control, and the linearisation's LQR if there is one."""
    law = linearisation and linearisation.lqr
    lqr = [law.clipped(task.problem.controls)] if law else []
    uncontrolled, *runs = shared_out(task.plant, [open_loop(0 * task.problem.rest_control), *lqr], task.comm)
    if lqr and linearisation:
        designed_for = task.problem if linearisation.full else linearisation.model.problem
        return Baselines(uncontrolled, runs[0], designed_for.model.size, lqr[0])
    skipped = {"lqr": "the Riccati equation of the linearisation has no solution"} if linearisation else {}
    return Baselines(uncontrolled, skipped=skipped)


def _optimum(task: Task, known: list[Trajectory | None], surrogate: Surrogate) -> Optimum | str:
    """From the cheapest trajectory known, so that the optimum is below them all; or why there is none."""
    start = min(filter(None, known), key=lambda trajectory: trajectory.cost)
    if start.cost == np.inf:
        return "no control was found that keeps the model finite"
    if surrogate.is_whole and surrogate.plant.stepper.most_iterations < FEWEST_ITERATIONS:
        return f"{task.problem.model.size} unknowns with dense matrices are too many to optimise over this horizon"
    try:
        with task.clock.until(1.0):
            if (too_large_to_repeat(task.problem) or task.problem.has_dear_steps) and not surrogate.is_whole:
                return optimum_near(task.plant, start, surrogate)
            return best_from(task.plant, start, surrogate, (_TOLERANCE, _MOST_ITERATIONS), task.progress)
    except (SimulationError, SurrogateError, OutOfTime) as error:
        return str(error)


def _is_known_not_to_hold(task: Task, linearisation: Linearisation, unstable_modes: Array) -> bool:
    """Of many growing modes some are always out of reach, and the search has then said so."""
    if len(unstable_modes) <= MANY_GROWING or task.settings.scheme != "default":
        return False
    return bool(linearisation.riccati and linearisation.riccati.unheld)


def compute_baselines(
    task: Task, known: list[Trajectory | None], linearisation: Linearisation | None, surrogate: Surrogate | str
) -> Baselines:
    """`known` has the controller's closed loop. A text in place of the `surrogate` says why there is none."""
    wanted = task.settings.baselines
    if wanted:
        task.progress.say("computing the baselines")
    baselines = _simple_baselines(task, linearisation if wanted else None)
    if linearisation is not None:
        model = linearisation.model
        baselines.unstable_modes = (model.basis.modes @ growing_modes(model.problem).space).T
        if len(baselines.unstable_modes) and not _is_known_not_to_hold(task, linearisation, baselines.unstable_modes):
            baselines.unreachable_rates = tuple(linearisation.unreachable.rates.tolist())
    if not wanted or linearisation is None:
        baselines.skipped = dict.fromkeys(("lqr", "optimum"), str(surrogate) if wanted else "baselines are turned off")
        return baselines
    found = surrogate if isinstance(surrogate, str) else _optimum(task, [*known, baselines.lqr], surrogate)
    if isinstance(found, str):
        baselines.skipped["optimum"] = found
    else:
        baselines.optimum = found
    return baselines
