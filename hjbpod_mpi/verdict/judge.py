"""Close the loop on the full and the reduced model, and compare it with the baselines."""

import math
from dataclasses import dataclass

from ..errors import SimulationError
from ..optimisation.training import Training, train
from ..runtime.progress import Progress
from ..simulation.plant import Plant, Trajectory, feedback, open_loop, too_large_to_repeat
from ..synthesis.task import Design, Task
from .baselines import Baselines, add_lqr, add_optimum
from .checks import Checks, check, unstable_modes
from .warnings import warnings_for


@dataclass(frozen=True, eq=False)
class Loops:
    """On the full model: with the problem's noise, without it, and under the law that is saved.

    On the reduced model: in closed loop, and `driven` by the full model's controls.
    """

    noisy: Trajectory
    clean: Trajectory
    saved: Trajectory
    reduced: Trajectory
    driven: Trajectory | None


@dataclass(frozen=True, eq=False)
class Verdict:
    loops: Loops
    baselines: Baselines
    checks: Checks
    warnings: list[str]


def _close_loops(task: Task, design: Design) -> Loops:
    plant, noise, controller = task.plant, task.problem.noise, design.controller
    law = (design.minimising_law if task.settings.feedback == "minimise" else None) or controller
    clean = plant.run(feedback(law), strict=False)
    noisy = plant.run(feedback(law), None, noise, task.settings.seed, strict=False) if noise else clean
    saved = clean if law is controller else plant.run(feedback(controller), strict=False)
    assert design.reduced is not None
    reduced = Plant(design.reduced)
    closed = reduced.run(lambda _, x: law(design.basis.lift(x)), strict=False)
    driven = reduced.run(open_loop(clean.controls), strict=False) if clean.cost < math.inf else None
    return Loops(noisy, clean, saved, closed, driven)


def _baselines(task: Task, training: Training | None, run: Trajectory) -> Baselines:
    problem, plant = task.problem, task.plant
    baselines = Baselines(plant.run(open_loop(0 * problem.rest_control), strict=False))
    if not task.settings.baselines:
        baselines.skipped = dict.fromkeys(("lqr", "optimum"), "baselines are turned off")
        return baselines
    task.progress.say("computing the baselines")
    add_lqr(baselines, plant, task.comm)
    if reason := too_large_to_repeat(problem):
        baselines.skipped["optimum"] = reason
    else:
        try:
            training = training or train(plant, task.settings, task.comm, Progress(), several_starts=False)
            add_optimum(
                baselines, plant, [run, training.replayed], training.surrogate.problem, training.surrogate.basis
            )
        except SimulationError as error:
            baselines.skipped["optimum"] = str(error)
    if training is not None:
        baselines.unstable_modes = unstable_modes(training.surrogate.problem, training.surrogate.basis)
    return baselines


def judge(task: Task, design: Design, training: Training | None, baselines: Baselines | None) -> Verdict:
    with task.progress.stage("closed_loop"):
        loops = _close_loops(task, design)
    with task.progress.stage("baselines"):
        baselines = baselines or _baselines(task, training, loops.clean)
        checks = check(task.problem, design.controller, design.basis, loops.clean, baselines)
    return Verdict(loops, baselines, checks, warnings_for(task.problem, design, checks, baselines))
