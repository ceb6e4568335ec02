"""Close the loop on the full and the reduced model, and compare it with the baselines."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..optimisation.family import Family
from ..optimisation.training import Training
from ..problem.controls import ControlList
from ..problem.stepped import SteppedModel
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from ..runtime.stopping import OutOfTime
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy, feedback, open_loop
from ..synthesis.closed_loops import on_surrogate
from ..synthesis.task import Design, Made, Task
from ..synthesis.trial import Outcome, try_out
from .baselines import Baselines
from .checks import Checks, check
from .continuous import ContinuousCheck
from .evidence import Evidence
from .headline import headline, unchecked_in
from .long_run import follow
from .other_starts import UnseenGaps, unseen_gaps, unsettled_rows
from .robustness import Robustness, robustness
from .sensors import ThroughSensors, through_sensors
from .stability import NoisyRuns
from .warnings import notes_for, warnings_for

_OUT_OF_TIME = (
    "Time ran out (time_limit = {:g} s), so this is the best controller so far. Such a result depends on the machine."
)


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
    evidence: Evidence | None
    robustness: Robustness | None
    learnt: dict[str, Any] | None = None
    limits: dict[str, Any] | None = None
    further: dict[str, Any] | None = None


def policy_of(task: Task, design: Design) -> Policy:
    """The law that the setting `feedback` asks for."""
    minimising = design.minimising_law
    if task.settings.feedback != "minimise" or minimising is None:
        return feedback(design.controller)
    return lambda _, states: np.apply_along_axis(minimising, -1, states)


def close_loops(task: Task, design: Design) -> Loops:
    plant, noise, law = task.as_written, task.problem.noise, policy_of(task, design)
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


def _listed_gap(task: Task, training: Training | None, design: Design, baselines: Baselines) -> float | None:
    """Against the best run with the listed controls, on the surrogate."""
    if (
        not isinstance(task.problem.controls, ControlList)
        or not (baselines.optimum or design.surrogate_gaps)
        or not training
    ):
        return None
    if design.surrogate_gaps:
        return design.surrogate_gaps[0]
    gaps = try_out(task, training, design.controller, task.problem.initial_state[None], training.optima[:1], False).gaps
    return float(gaps[0]) if gaps.size else None


def _through_sensors(task: Task, family: Family, design: Design) -> ThroughSensors | None:
    if task.problem.sensors is None:
        return None
    task.progress.say("closing the loop through the sensors")
    others, gaps = family.unseen, np.zeros(len(family.unseen)) if design.is_optimal else None
    if design.unseen is not None:
        outcome = Outcome(design.unseen.costs, design.unseen.least)
        others, gaps = others[outcome.recoverable], outcome.gaps
    if not task.plant.affords(len(others)):
        others, gaps = others[:0], None
    start, seed = task.problem.initial_state, task.settings.seed
    return task.comm.bcast(through_sensors(task.plant, design.controller, start, others, gaps, seed, task.comm))


def _robustness(task: Task, made: Made) -> Robustness | None:
    """On the observer's model, if there is one. The input of an extended plant need not be the control."""
    (design, training, linearisation), problem = made, task.problem
    if linearisation is None or isinstance(problem.model, SteppedModel):
        return None
    model, law = linearisation.model, linearisation.model.policy(feedback(design.controller))
    if training is not None and not (problem.model.is_linear and (problem.sensors or not training.faithful)):
        model, law = training.surrogate, on_surrogate(training, design.controller).policy
    with suppress(OutOfTime), task.clock.until(1.0), task.progress.stage("closed_loop"):
        return on_root(task.comm, lambda: robustness(model, law, design.controller))
    return None


def judge(
    task: Task,
    made: Made,
    family: Family,
    loops: Loops,
    continuous: ContinuousCheck,
    baselines: Baselines,
    optimised_on: Surrogate | None,
) -> Verdict:
    """The baselines' optimum was `optimised_on` that model, unless there is none or it is an earlier run's."""
    design, training, linearisation = made
    long_run = follow(task, made, policy_of(task, design), (loops.clean, loops.noisy), optimised_on)
    checks = check(
        task.problem, design, loops.clean, baselines, long_run, _listed_gap(task, training, design, baselines)
    )
    unseen, rows = unseen_gaps(task, training, design, baselines), unsettled_rows(task, training, design)
    riccati = linearisation.riccati if linearisation and (not checks.settles or long_run.growth) else None
    sensed = _through_sensors(task, family, design)
    found = Evidence(
        task.problem, design, loops.clean, baselines, checks, continuous, long_run, unseen, rows, riccati, sensed
    )
    margins = _robustness(task, made) if checks.settles and task.settings.baselines else None
    warnings, notes = warnings_for(found), notes_for(found, training)
    if task.was_cut_short:
        notes.append(_OUT_OF_TIME.format(task.settings.time_limit))
    words = warnings, notes, long_run.noisy, unchecked_in(found), headline(found, warnings)
    return Verdict(loops, baselines, checks, continuous, unseen, *words, sensed, found, margins)
