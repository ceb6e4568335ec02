"""Optimal trajectories from several starts: where the controlled system goes, and what that costs."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..analysis.optimal import Optimum, optimise, tracking
from ..analysis.riccati import LocalLaw, sampled_law
from ..problem.problem import Problem
from ..reduction.snapshots import Snapshots, extreme_controls
from ..runtime.collective import on_root, shared_map
from ..simulation.plant import Law, Plant, Trajectory, open_loop
from .job import Job
from .surrogate import Surrogate, build_surrogate

_TOLERANCE = 1e-5
_MOST_ITERATIONS = 80
_FAITHFUL = 2e-3  # the relative difference in cost up to which the surrogate stands for the plant


@dataclass(frozen=True, eq=False)
class Training:
    """`optima` are on the surrogate, the one from the initial state first. `replayed` is that one on the plant."""

    surrogate: Surrogate
    local: LocalLaw | None
    optima: list[Trajectory]
    replayed: Trajectory


def _optimum_from(problem: Problem, local: LocalLaw | None, start: Array, required: bool) -> Optimum | None:
    plant = Plant(problem)
    laws = [open_loop(problem._rest_control), *([] if local is None else [local.clipped(problem.controls)])]
    first = min((plant.run(law, start, strict=False) for law in laws), key=lambda run: run.cost)
    if first.cost == np.inf:
        first = _held_back(problem, laws, start)
    if first.cost == np.inf:
        if required:
            plant.run(laws[-1], start)  # raises, with the time and the cause
        return None
    return optimise(plant, first, _TOLERANCE, _MOST_ITERATIONS)


def _held_back(problem: Problem, laws: list[Law], start: Array) -> Trajectory:
    """A finite run where the simple laws blow up: hold an extreme control for a while, then hand over."""
    plant, steps = Plant(problem), len(problem.times) - 1

    def switching(control: Array, switch: int) -> Law:
        return lambda index, state: control if index < switch else laws[-1](index, state)

    switches = np.unique(np.geomspace(1, steps, 10).astype(int))
    candidates = (switching(control, switch) for control in extreme_controls(problem.controls) for switch in switches)
    return min((plant.run(law, start, strict=False) for law in candidates), key=lambda run: run.cost)


def train(job: Job, several_starts: bool, given: Snapshots | None = None) -> Training:
    """Optimise on a surrogate, and enrich that with the plant's response until the two agree."""
    comm, progress = job.comm, job.progress
    extra_runs: list[Law] = []
    while True:
        surrogate = build_surrogate(job, extra_runs, several_starts, given)
        small = surrogate.problem
        others = list(small.other_starts) if several_starts and small.other_starts is not None else []
        if several_starts:
            progress.say(f"optimising from {1 + len(others)} starts on a surrogate of {small.model.size} unknowns")
        with progress.stage("snapshots"):
            local = on_root(comm, lambda small=small: sampled_law(small))  # type: ignore[misc]
            starts = [
                (small, local, small.initial_state, True),
                *((small, local, start, False) for start in others),
            ]
            optima = [found for found in shared_map(comm, lambda task: _optimum_from(*task), starts) if found]
            best = optima[0].trajectory
            law = _replaying(job.problem, surrogate, optima[0])
            replayed = job.plant.run(law, strict=len(extra_runs) == 2)
        if abs(replayed.cost - best.cost) <= _FAITHFUL * abs(best.cost) or len(extra_runs) == 2:
            return Training(surrogate, local, [optimum.trajectory for optimum in optima], replayed)
        extra_runs.append(law)


def _replaying(problem: Problem, surrogate: Surrogate, optimum: Optimum) -> Law:
    follow = tracking(problem, optimum.trajectory.states, optimum.trajectory.controls, optimum.gains)
    return lambda index, state: follow(index, surrogate.basis.project(state))
