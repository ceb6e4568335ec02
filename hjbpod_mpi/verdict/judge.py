"""Close the loop on the full and the reduced model, and compare it with the baselines."""

import math
from dataclasses import dataclass

import numpy as np

from ..optimisation.groundwork import Groundwork
from ..simulation.plant import Plant, Steering, Trajectory, feedback, open_loop
from ..synthesis.task import Design, Task
from .baselines import Baselines, compute_baselines
from .checks import Checks, check
from .continuous import ContinuousCheck
from .unseen import UnseenGaps, unseen_gaps
from .warnings import notes_for, warnings_for


@dataclass(frozen=True, eq=False)
class Loops:
    """On the full model: with the problem's noise, without it, and under the law that is saved.

    On the reduced model: in closed loop, and `driven` by the full model's controls. Both are empty for
    a law that was made without one.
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
    continuous: ContinuousCheck
    unseen: UnseenGaps | None
    warnings: list[str]
    notes: list[str]


def steering_of(task: Task, design: Design) -> Steering:
    """The law that the setting `feedback` asks for."""
    return feedback((design.minimising_law if task.settings.feedback == "minimise" else None) or design.controller)


def close_loops(task: Task, design: Design) -> Loops:
    plant, noise, law = task.plant, task.problem.noise, steering_of(task, design)
    clean = plant.run(law, strict=False)
    noisy = plant.run(law, None, noise, task.settings.seed, strict=False) if noise else clean
    saved = plant.run(feedback(design.controller), strict=False) if task.settings.feedback == "minimise" else clean
    if design.reduced is None:
        empty = Trajectory(np.empty(0), np.empty((0, 0)), clean.controls[:0], 0.0)
        return Loops(noisy, clean, saved, empty, empty)
    reduced = Plant(design.reduced)
    closed = reduced.run(lambda index, x: law(index, design.basis.lift(x)), strict=False)
    driven = reduced.run(open_loop(clean.controls), strict=False) if clean.cost < math.inf else None
    return Loops(noisy, clean, saved, closed, driven)


def judge(
    task: Task,
    groundwork: Groundwork,
    design: Design,
    loops: Loops,
    continuous: ContinuousCheck,
    baselines: Baselines | None,
) -> Verdict:
    """`baselines` from an earlier run of the same problem save computing them again."""
    baselines = baselines or compute_baselines(task, groundwork, loops.clean)
    checks = check(task.problem, design, loops.clean, baselines)
    unseen = unseen_gaps(groundwork, design, baselines)
    warnings = warnings_for(task.problem, design, loops.clean, checks, baselines, continuous, unseen)
    return Verdict(
        loops, baselines, checks, continuous, unseen, warnings, notes_for(design, groundwork, checks, bool(warnings))
    )
