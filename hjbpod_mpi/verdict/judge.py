"""Close the loop on the full and the reduced model, and compare it with the baselines."""

import math
from dataclasses import dataclass

import numpy as np

from ..optimisation.groundwork import Groundwork
from ..problem.controls import ControlList
from ..simulation.plant import Plant, Trajectory
from ..simulation.steering import Steering, feedback, open_loop
from ..synthesis.task import Design, Task
from ..synthesis.trial import Outcome, try_out
from .baselines import Baselines
from .checks import Checks, check
from .continuous import ContinuousCheck
from .evidence import Evidence
from .headline import headline, unchecked_in
from .long_run import follow
from .other_starts import UnseenGaps, unseen_gaps, unsettled_rows
from .sensors import ThroughSensors, through_sensors
from .stability import NoisyRuns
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
    noisy: NoisyRuns | None
    unchecked: list[str]
    headline: str
    sensors: ThroughSensors | None


def steering_of(task: Task, design: Design) -> Steering:
    """The law that the setting `feedback` asks for."""
    minimising = design.minimising_law
    if task.settings.feedback != "minimise" or minimising is None:
        return feedback(design.controller)
    return lambda _, states: np.apply_along_axis(minimising, -1, states)


def close_loops(task: Task, design: Design) -> Loops:
    plant, noise, law = task.as_written, task.problem.noise, steering_of(task, design)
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


def _listed_gap(task: Task, groundwork: Groundwork, design: Design, baselines: Baselines) -> float | None:
    """Against the best run with the listed controls, on the surrogate."""
    if not isinstance(task.problem.controls, ControlList) or not (baselines.optimum or design.surrogate_gaps):
        return None
    if design.surrogate_gaps:
        return design.surrogate_gaps[0]
    gaps = try_out(
        task, groundwork, design.controller, groundwork.starts[:1], groundwork.training.optima[:1], False
    ).gaps
    return float(gaps[0]) if gaps.size else None


def _through_sensors(task: Task, groundwork: Groundwork, design: Design) -> ThroughSensors | None:
    if task.problem.sensors is None:
        return None
    task.progress.say("closing the loop through the sensors")
    others, gaps = groundwork.family.unseen, np.zeros(len(groundwork.family.unseen)) if design.is_optimal else None
    if design.unseen is not None:
        outcome = Outcome(design.unseen.costs, design.unseen.least)
        others, gaps = others[outcome.recoverable], outcome.gaps
    if not groundwork.affords(len(others)):
        others, gaps = others[:0], None
    start, seed = task.problem.initial_state, task.settings.seed
    return task.comm.bcast(through_sensors(task.plant, design.controller, start, others, gaps, seed, task.comm))


def judge(
    task: Task,
    groundwork: Groundwork,
    design: Design,
    loops: Loops,
    continuous: ContinuousCheck,
    baselines: Baselines,
    is_first: bool,
) -> Verdict:
    """Unless it `is_first`, the baselines are from an earlier run of the same problem."""
    optimised = is_first and baselines.optimum is not None
    long_run = follow(task, groundwork, design, steering_of(task, design), (loops.clean, loops.noisy), optimised)
    checks = check(
        task.problem, design, loops.clean, baselines, long_run, _listed_gap(task, groundwork, design, baselines)
    )
    unseen, rows = unseen_gaps(task, groundwork, design, baselines), unsettled_rows(task, groundwork, design)
    needs_a_cause = groundwork.has_largest_model and (not checks.settles or long_run.growth)
    riccati = groundwork.riccati if needs_a_cause else None
    sensed = _through_sensors(task, groundwork, design)
    found = Evidence(
        task.problem, design, loops.clean, baselines, checks, continuous, long_run, unseen, rows, riccati, sensed
    )
    warnings = warnings_for(found)
    words = warnings, notes_for(found, groundwork), long_run.noisy, unchecked_in(found), headline(found, warnings)
    return Verdict(loops, baselines, checks, continuous, unseen, *words, sensed)
