"""Optimal trajectories from several starts: where the controlled system goes, and what that costs."""

from dataclasses import dataclass

import numpy as np

from .._types import Array, Comm
from ..problem.problem import Problem
from ..reduction.snapshots import Snapshots, extreme_controls
from ..reduction.surrogate import Surrogate, build_surrogate
from ..runtime.collective import on_root, shared_map
from ..runtime.progress import Progress
from ..settings import Settings
from ..simulation.plant import Plant, Steering, Trajectory, open_loop
from .riccati import LocalLaw, sampled_law
from .starts import varied_starts
from .trajectories import Optimum, optimise, tracking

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
    given: Snapshots | None


def _optimum_from(problem: Problem, local: LocalLaw | None, start: Array, required: bool) -> Optimum | None:
    plant = Plant(problem)
    laws = [open_loop(problem.rest_control), *([] if local is None else [local.clipped(problem.controls)])]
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


def _held_back(problem: Problem, laws: list[Steering], start: Array) -> Trajectory:
    """A finite run where the simple laws blow up: hold an extreme control for a while, then hand over."""
    plant, steps = Plant(problem), len(problem.times) - 1

    def switching(control: Array, switch: int) -> Steering:
        return lambda index, state: control if index < switch else laws[-1](index, state)

    switches = np.unique(np.geomspace(1, steps, 10).astype(int))
    candidates = (switching(control, switch) for control in extreme_controls(problem.controls) for switch in switches)
    return min((plant.run(law, start, strict=False) for law in candidates), key=lambda run: run.cost)


def train(
    plant: Plant,
    settings: Settings,
    comm: Comm,
    progress: Progress,
    given: Snapshots | None = None,
    several_starts: bool = True,
) -> Training:
    """Optimise on a surrogate, and enrich that with the plant's response until the two agree."""
    problem = plant.problem
    extra_runs: list[Steering] = []
    product = None if settings.product == "euclidean" else problem.model.mass
    for attempt in range(1, _ATTEMPTS + 1):
        random = np.random.default_rng(settings.seed)
        with progress.stage("snapshots"):
            others = problem.other_starts if several_starts else np.empty((0, problem.model.size))
            others = varied_starts(plant, random) if others is None else others
            surrogate = build_surrogate(plant, others, extra_runs, given, product, random, comm, progress)
            local, optima = _optima(surrogate.problem, comm, progress)
            law = _replaying(problem, surrogate, optima[0])
            replayed = plant.run(law, strict=attempt == _ATTEMPTS)
        promised = optima[0].trajectory.cost
        if abs(replayed.cost - promised) <= _FAITHFUL * abs(promised):
            break
        extra_runs.append(law)
    return Training(surrogate, local, [optimum.trajectory for optimum in optima], replayed, given)


def _optima(reduced: Problem, comm: Comm, progress: Progress) -> tuple[LocalLaw | None, list[Optimum]]:
    starts = [reduced.initial_state, *(() if reduced.other_starts is None else reduced.other_starts)]
    progress.say(f"optimising from {len(starts)} start(s) on a surrogate of {reduced.model.size} unknowns")
    local = on_root(comm, lambda: sampled_law(reduced))
    found = shared_map(comm, lambda index: _optimum_from(reduced, local, starts[index], index == 0), range(len(starts)))
    return local, [optimum for optimum in found if optimum is not None]


def _replaying(problem: Problem, surrogate: Surrogate, optimum: Optimum) -> Steering:
    path = optimum.trajectory
    follow = tracking(problem, path.states, path.controls, optimum.gains, np.eye(path.states.shape[1]))
    return lambda index, state: follow(index, surrogate.basis.project(state))
