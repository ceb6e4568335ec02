"""What a controller is measured against on the full model: no control, clipped LQR, the open-loop optimum."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array
from ..errors import SimulationError, SurrogateError
from ..optimisation.discounted import MANY_GROWING
from ..optimisation.large import Optimum, optimum_near
from ..optimisation.linearisation import Linearisation
from ..optimisation.trajectories import FEWEST_ITERATIONS, Optima, optimise
from ..problem.controls import ControlBox
from ..problem.quadratic import Quadratic
from ..reduction.growth import growing_modes
from ..reduction.snapshots import extreme_controls
from ..reduction.surrogate import Surrogate
from ..runtime.progress import Progress
from ..runtime.stopping import OutOfTime
from ..simulation.paths import paths
from ..simulation.plant import Plant, Trajectory, shared_out
from ..simulation.policies import Policy, feedback, open_loop
from ..simulation.rollouts import Rollouts, rollouts_of
from ..synthesis.design import controller_for, ending_for
from ..synthesis.models import Models
from ..synthesis.recursion import recursion_law
from ..synthesis.task import Task

_TOLERANCE = 1e-8  # of the optimum that a gap is measured against, relative to its cost
_MOST_ITERATIONS = 60  # for that optimum
USUAL_ITERATIONS = 12  # in which the optimum of a surrogate becomes the plant's
_MOST_CONSTANTS = 32  # of a list of controls
TURNED_OFF = "baselines are turned off"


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
        tolerance, iterations = effort
        iterations = min(iterations, max(plant.affordable_iterations, USUAL_ITERATIONS))
        found = optimise(plant, rollouts_of(run), tolerance, iterations, surrogate, terminal, progress.update)
        best = found.runs.trajectory(0, run.times)
    return Optimum(best, float(found.promised[0]), bool(found.converged[0]), int(found.iterations[0]))


def best_constant_control(plant: Plant) -> Array:
    """The cheapest of some constant controls on a small plant; one that reaches a target set comes first."""
    problem = plant.problem
    listed = extreme_controls(problem) if isinstance(problem.controls, ControlBox) else problem.controls.values
    controls = np.vstack([problem.rest_control, listed[:: 1 + len(listed) // _MOST_CONSTANTS]])
    runs = paths(plant, lambda _, __: controls, np.tile(problem.initial_state, (len(controls), 1)))
    has_missed = ~problem.has_arrived(runs.states[-1].T)
    return controls[np.lexsort([runs.costs, has_missed])[0]]


def _lqr(task: Task, linearisation: Linearisation) -> Policy | str:
    """The clipped LQR of the linearisation, which for a finite horizon is its recursion; or why there is none."""
    problem = task.problem
    if problem.target_set is not None:
        return "no Riccati law suits a target set"
    if problem.recedes or problem.family is not None:
        return "there is no one equilibrium to linearise at"
    if problem.terminal_cost is not None:
        recursion = task.comm.bcast(recursion_law(linearisation.model, task.initial_conditions.starts))
        law = recursion and feedback(ending_for(controller_for(recursion, problem.controls), problem))
    else:
        law = linearisation.lqr and linearisation.lqr.clipped(problem.controls)
    return law or "the Riccati equation of the linearisation has no solution"


def _simple_baselines(task: Task, linearisation: Linearisation | None, why_not: str) -> Baselines:
    """No control; and LQR, unless there is no linearisation, for the reason `why_not`."""
    lqr = why_not if linearisation is None else _lqr(task, linearisation)
    no_control = open_loop(0 * task.problem.rest_control)
    if linearisation is None or isinstance(lqr, str):
        return Baselines(shared_out(task.plant, [no_control], task.comm)[0], skipped={"lqr": str(lqr)})
    uncontrolled, under_lqr = shared_out(task.plant, [no_control, lqr], task.comm)
    designed_for = task.problem if linearisation.full else linearisation.model.problem
    return Baselines(uncontrolled, under_lqr, designed_for.model.size, lqr)


def _optimum(task: Task, known: list[Trajectory | None], surrogate: Surrogate) -> Optimum | str:
    """From the cheapest trajectory known, so that the optimum is below them all; or why there is none."""
    start = min(filter(None, known), key=lambda trajectory: trajectory.cost)
    if start.cost == np.inf:
        return "no control was found that keeps the model finite"
    if surrogate.is_whole and surrogate.plant.stepper.most_iterations < FEWEST_ITERATIONS:
        return f"{task.problem.model.size} states with dense matrices are too many to optimise over this horizon"
    try:
        with task.clock.until(1.0):
            if (task.plant.work.too_much_to_repeat or task.plant.work.is_expensive) and not surrogate.is_whole:
                return optimum_near(task.plant, start, surrogate)
            return best_from(task.plant, start, surrogate, (_TOLERANCE, _MOST_ITERATIONS), task.progress)
    except (SimulationError, SurrogateError, OutOfTime) as error:
        return str(error)


def _is_known_not_to_hold(task: Task, linearisation: Linearisation, unstable_modes: Array) -> bool:
    """Of many growing modes some are always out of reach, and the search has then said so."""
    if len(unstable_modes) <= MANY_GROWING or task.settings.scheme != "default":
        return False
    return bool(linearisation.riccati and linearisation.riccati.instability)


def compute_baselines(task: Task, models: Models, closed_loop: Trajectory, surrogate: Surrogate | str) -> Baselines:
    """The baselines of a task's plant, without its diffusion. A text for the `surrogate` says why it has none."""
    linearisation = models.linearisation
    is_wanted = task.settings.baselines
    if is_wanted:
        task.progress.say("computing the baselines")
    baselines = _simple_baselines(task, linearisation if is_wanted else None, str(surrogate))
    if linearisation is not None and not task.problem.ends:
        model = linearisation.model
        baselines.unstable_modes = (model.basis.modes @ growing_modes(model.problem).space).T
        if len(baselines.unstable_modes) and not _is_known_not_to_hold(task, linearisation, baselines.unstable_modes):
            baselines.unreachable_rates = tuple(linearisation.unreachable.rates.tolist())
    known = [closed_loop, models.training.replayed if models.training else None, baselines.lqr]
    found = surrogate if isinstance(surrogate, str) else _optimum(task, known, surrogate)
    if isinstance(found, str):
        baselines.skipped["optimum"] = found
    else:
        baselines.optimum = found
    return baselines
