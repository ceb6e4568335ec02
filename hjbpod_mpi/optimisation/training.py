"""A surrogate that is faithful to the plant, and the optimal trajectories on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .._types import Array, Comm
from ..errors import InputError, SurrogateError
from ..plants.steppers import DENSE_UP_TO
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic
from ..reduction.snapshots import Snapshots, random_controls
from ..reduction.surrogate import (
    Surrogate,
    deviations_along,
    evenly_weighted,
    explore,
    reduced_model,
    whole_model,
    with_given,
)
from ..runtime.collective import on_root
from ..runtime.memory import available_per_rank, ranks_on_this_node, readable_bytes, return_freed_memory
from ..runtime.progress import Progress
from ..runtime.rows import sandwich
from ..settings import Settings
from ..simulation.plant import Plant, Trajectory, too_large_to_repeat
from ..simulation.policies import Policy, open_loop
from ..simulation.rollouts import Rollouts, joined, roll_out
from .basins import Basins, from_unrelated_guesses, guesses_are_cheap, is_in_another_basin, with_grown_optima
from .family import Family
from .guesses import MOST_ITERATIONS, TOLERANCE, bettered, optima_from, shared_runs, simple_policies
from .riccati import LocalLaw, sampled_law
from .trajectories import Optima, optimise, tracking

_SIZES = (32, 32, 64, 128, 256)  # of successive surrogates; each has seen the runs that the last got wrong
_NEARLY_ALL = 1.5  # a model with no more than this many times the unknowns is not reduced
_EXPLORED_STARTS, _CHECKED_STARTS, _CHECKED_IF_LARGE = 40, 10, 3
_EXPLORED_ENTRIES, _FEWEST_RUNS = 6e7, 4  # the first in unknowns times steps times runs
_FEWEST_SNAPSHOTS = 200  # with the copies that POD makes
_SMALL_COST = 0.01  # of the dearest start's
_FAITHFUL = 2e-3  # the relative difference in cost up to which the surrogate stands for the plant
_LEEWAY_OF_OTHERS = 5.0  # times that, from the other starts


@dataclass(frozen=True, eq=False)
class Training:
    """`optima` are on the surrogate, one for each start, and infinite where no finite run was found.

    `replayed` follows the first of them on the plant. `mismatch` is the relative difference in cost between the two.
    It `spans_the_laws` if they are made on it. `units` are the plant's.
    """

    family: Family
    surrogate: Surrogate
    local: LocalLaw | None
    optima: Rollouts
    replayed: Trajectory
    mismatch: float
    given: Snapshots | None
    basins: Basins
    spans_the_laws: bool
    units: Array

    @property
    def faithful(self) -> bool:
        return self.mismatch <= _FAITHFUL

    @property
    def terminal(self) -> Quadratic | None:
        """What prices the last state of a run: the Riccati value, where that is finite."""
        return self.local.value if self.local is not None and self.local.constant < np.inf else None

    @cached_property
    def length_root(self) -> Array:
        """`length_root @ x` is as long as the surrogate's state `x`, in comparable units."""
        modes, weights = self.surrogate.basis.modes, sparse.diags_array(self.units**-2.0)
        return np.linalg.cholesky(sandwich(modes.T, weights, modes, MPI.COMM_SELF)).T  # some ranks may never ask


@dataclass(frozen=True, eq=False)
class _Attempt:
    """`optima` are from the checked starts, or None if the surrogate was checked under its Riccati law.

    `deviations` are snapshots of the plant's runs that the surrogate got wrong. `replayed` is as in `Training`.
    """

    surrogate: Surrogate
    local: LocalLaw | None
    optima: Optima | None
    mismatch: float
    deviations: list[Array]
    replayed: Trajectory | None = None


def _following(surrogate: Surrogate, optima: Optima, index: int) -> Policy:
    runs = optima.runs
    return tracking(surrogate.problem, runs.states, runs.controls[:, index], optima.gains, index, surrogate.basis)


def _require_survivable(plant: Plant, surrogate: Surrogate, local: LocalLaw | None) -> None:
    """The surrogate found no finite run. Raises the plant's own error if the plant has none either."""
    problem = plant.problem
    laws = [*map(open_loop, problem.working_box), open_loop(problem.rest_control)]
    if local is not None:
        laws.append(local.lifted(surrogate.basis).clipped(problem.controls))
    if all(plant.run(law, strict=False).cost == np.inf for law in laws):
        plant.run(laws[-1])


def _attempt(plant: Plant, surrogate: Surrogate, starts: Array, comm: Comm, progress: Progress) -> _Attempt:
    """Steer surrogate and plant alike from a few starts, and compare what they pay."""
    problem, points, optima = plant.problem, surrogate.project(starts), None
    local = on_root(comm, lambda: sampled_law(surrogate.plant))
    if surrogate.is_whole:
        return _Attempt(surrogate, local, None, 0.0, [])
    if problem.model.is_linear and local is not None:  # any law that excites it will do, and this one is cheap
        promised = comm.bcast(roll_out(surrogate.plant, local.clipped(problem.controls), points).costs)
        laws = [local.lifted(surrogate.basis).clipped(problem.controls)] * len(starts)
    else:
        optima = optima_from(surrogate.plant, local, points, comm, progress)
        promised, laws = optima.runs.costs, [_following(surrogate, optima, k) for k in range(len(starts))]
        if promised[0] == np.inf:
            _require_survivable(plant, surrogate, local)
            return _Attempt(surrogate, local, optima, np.inf, [])
    checked = 1 if too_large_to_repeat(problem) else _CHECKED_IF_LARGE if problem.model.size > DENSE_UP_TO else None
    finite = np.flatnonzero(promised < np.inf)[:checked]
    mismatch, deviations, replayed = 0.0, [], None
    for k in finite:
        run, size = plant.run(laws[k], starts[k], strict=False), abs(promised[k])
        if not k and optima is not None:
            replayed = run
        if k:
            size = _LEEWAY_OF_OTHERS * (size + _SMALL_COST * np.abs(promised[finite]).max())
        mismatch = max(mismatch, error := comm.bcast(abs(run.cost - promised[k]) / (size or 1.0)))
        if error > _FAITHFUL:
            deviations.append(deviations_along(problem, run, 2 * len(points.T), comm))
    return _Attempt(surrogate, local, optima, float(mismatch), deviations, replayed)


def _best_attempt(
    plant: Plant, starts: Array, settings: Settings, given: Snapshots | None, comm: Comm, progress: Progress
) -> _Attempt:
    problem, random = plant.problem, np.random.default_rng([settings.seed, 1])
    constants = np.unique([*problem.working_box, problem.rest_control], axis=0)
    runs = [(open_loop(control), starts[0]) for control in constants]
    runs += [(open_loop(random_controls(problem, random)), start) for start in starts[:_EXPLORED_STARTS]]
    # Each run of a large model is dear. The starts that get none are snapshots themselves.
    affordable = max(int(_EXPLORED_ENTRIES / (problem.model.size * len(problem.times))), _FEWEST_RUNS)
    unexplored = starts[affordable:_EXPLORED_STARTS] if affordable < len(runs) else starts[:0]
    runs = runs[len(constants) :][:affordable] if affordable < len(runs) else runs
    attempts: list[_Attempt] = []
    explored, exhausted = None, False
    for size in _SIZES:
        if problem.model.size <= _NEARLY_ALL * size:
            surrogate = whole_model(problem, comm)
        elif exhausted:  # the snapshots hold no more modes, so only the whole model could do better
            continue
        else:
            if explored is None:
                explored = explore(plant.rough(), runs, unexplored, comm, progress)
            snapshots = evenly_weighted(problem, explored, comm)
            with progress.stage("pod"):
                snapshots = snapshots if given is None else with_given(snapshots, given, size, comm)
                return_freed_memory()
                by_cost = bool(attempts) and problem.model.is_linear
                surrogate = reduced_model(plant, snapshots, size, settings.product != "euclidean", by_cost, comm)
        return_freed_memory()
        progress.say(
            f"optimising from {len(starts)} start(s) on a surrogate of {surrogate.problem.model.size} unknowns"
        )
        attempts.append(last := _attempt(plant, surrogate, starts[:_CHECKED_STARTS], comm, progress))
        if last.mismatch <= _FAITHFUL or explored is None:
            break
        explored = np.hstack([explored, *last.deviations])
        exhausted = size > _SIZES[0] and surrogate.problem.model.size <= size // 2
    return min(attempts, key=lambda attempt: attempt.mismatch)


def _from_another_basin(
    plant: Plant, attempt: _Attempt, known: Rollouts, replayed: Trajectory, seed: int, comm: Comm
) -> tuple[Rollouts, Trajectory] | None:
    """A better optimum than `known`, with the plant's run along it: far off, the surrogate may promise too much."""
    surrogate = attempt.surrogate
    if plant.problem.is_linear_quadratic:
        return None
    law = simple_policies(surrogate.plant, attempt.local)[-1]
    other = from_unrelated_guesses(surrogate.plant, law, known.states[0], seed, comm=comm)
    if not is_in_another_basin(other.costs, known.costs)[0]:
        return None
    better = on_root(comm, lambda: optimise(surrogate.plant, other, TOLERANCE, MOST_ITERATIONS))
    run = plant.run(_following(surrogate, better, 0), strict=False)
    return (better.runs, run) if comm.bcast(run.cost < replayed.cost) else None


def _require_room(problem: Problem, starts: int, comm: Comm) -> None:
    """For this rank's shares of the snapshots and of its machine's bases, and for the states that it works on."""
    basis = _SIZES[0] * (1 + 2 / ranks_on_this_node(comm))
    needed = 8 * problem.model.size * (basis + 2 * starts + _FEWEST_SNAPSHOTS / comm.size)
    if needed > (free := available_per_rank(comm)):
        raise InputError(
            f"reducing {problem.model.size:,} unknowns needs about {readable_bytes(needed)} a rank, but "
            f"{readable_bytes(free)} is free. Every rank works on some whole states: use fewer ranks a machine."
        )


def train(
    plant: Plant,
    family: Family,
    starts: Array,
    settings: Settings,
    given: Snapshots | None,
    comm: Comm,
    progress: Progress,
) -> Training:
    """Grow a surrogate until it pays what the plant pays, and optimise on it. The problem's own start comes first."""
    _require_room(plant.problem, len(starts), comm)
    with progress.stage("snapshots"):
        best = _best_attempt(plant, starts, settings, given, comm, progress)
        surrogate, policies = best.surrogate, simple_policies(best.surrogate.plant, best.local)
        points = surrogate.project(starts)
        first = best.optima or optima_from(surrogate.plant, best.local, points[:_CHECKED_STARTS], comm, progress)
        if first.runs.costs[0] == np.inf:
            _require_survivable(plant, surrogate, best.local)
            raise SurrogateError(
                f"no reduced model of up to {_SIZES[-1]} unknowns follows this one, though the model itself runs "
                "well. Give snapshots of its controlled runs, or its energy matrix as mass."
            )
        rest = optima_from(surrogate.plant, best.local, points[_CHECKED_STARTS:], comm, progress)
        replayed = best.replayed or plant.run(_following(surrogate, first, 0), strict=False)
        optima = joined([first.runs, rest.runs])
        basins = Basins()
        if surrogate.is_whole and guesses_are_cheap(surrogate.plant):
            optima, basins = with_grown_optima(surrogate.plant, policies[-1], optima, comm, progress)
            if optima.costs[0] < replayed.cost:
                own = optima.trajectory(0, plant.problem.times)
                replayed = replace(own, states=surrogate.lift(own.states))
        if other := _from_another_basin(plant, best, optima[:1], replayed, settings.seed, comm):
            optima[:1], replayed = other

            def guessed(some: Array) -> Rollouts:
                return from_unrelated_guesses(surrogate.plant, policies[-1], points[some], settings.seed)

            optima = bettered(surrogate.plant, optima, shared_runs(comm, guessed, len(points)), comm, progress)
    findings = best.mismatch, given, replace(basins, unrelated=other is not None), settings.scheme == "default"
    return Training(family, surrogate, best.local, optima, replayed, *findings, plant.problem.scales)
