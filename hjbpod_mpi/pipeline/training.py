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
_ATTEMPTS = 3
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


def improved(problem: Problem, optimum: Trajectory, run: Trajectory) -> Trajectory:
    """A closed loop that beats an optimum shows it to be a local one; optimise again from there."""
    if run.cost > optimum.cost - 10 * _TOLERANCE * abs(optimum.cost):
        return optimum
    return optimise(Plant(problem), run, _TOLERANCE, _MOST_ITERATIONS).trajectory


def _held_back(problem: Problem, laws: list[Law], start: Array) -> Trajectory:
    """A finite run where the simple laws blow up: hold an extreme control for a while, then hand over."""
    plant, steps = Plant(problem), len(problem.times) - 1

    def switching(control: Array, switch: int) -> Law:
        return lambda index, state: control if index < switch else laws[-1](index, state)

    switches = np.unique(np.geomspace(1, steps, 10).astype(int))
    candidates = (switching(control, switch) for control in extreme_controls(problem.controls) for switch in switches)
    return min((plant.run(law, start, strict=False) for law in candidates), key=lambda run: run.cost)


def _train_once(job: Job, surrogate: Surrogate, last_chance: bool) -> tuple[Training, Law]:
    small = surrogate.problem
    starts = [small.initial_state, *(() if small.other_starts is None else small.other_starts)]
    job.progress.say(f"optimising from {len(starts)} start(s) on a surrogate of {small.model.size} unknowns")
    with job.progress.stage("snapshots"):
        local = on_root(job.comm, lambda: sampled_law(small))
        found = shared_map(
            job.comm, lambda index: _optimum_from(small, local, starts[index], index == 0), range(len(starts))
        )
        optima = [optimum for optimum in found if optimum is not None]
        law = _replaying(job.problem, surrogate, optima[0])
        replayed = job.plant.run(law, strict=last_chance)
    return Training(surrogate, local, [optimum.trajectory for optimum in optima], replayed), law


def train(job: Job, several_starts: bool, given: Snapshots | None = None) -> Training:
    """Optimise on a surrogate, and enrich that with the plant's response until the two agree."""
    extra_runs: list[Law] = []
    for attempt in range(1, _ATTEMPTS + 1):
        surrogate = build_surrogate(job, extra_runs, several_starts, given)
        training, law = _train_once(job, surrogate, last_chance=attempt == _ATTEMPTS)
        promised = training.optima[0].cost
        if abs(training.replayed.cost - promised) <= _FAITHFUL * abs(promised):
            break
        extra_runs.append(law)
    return training


def _replaying(problem: Problem, surrogate: Surrogate, optimum: Optimum) -> Law:
    path = optimum.trajectory
    follow = tracking(problem, path.states, path.controls, optimum.gains, np.eye(path.states.shape[1]))
    return lambda index, state: follow(index, surrogate.basis.project(state))
