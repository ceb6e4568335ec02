"""A surrogate whose costs are the plant's, and the optimal trajectories on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from .._types import Array, Comm
from ..errors import InputError, SurrogateError
from ..problem.problem import Problem
from ..problem.quadratic import Quadratic
from ..reduction.snapshots import Snapshots
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from ..runtime.memory import available_per_rank, ranks_on_this_node, readable_bytes
from ..runtime.progress import Progress
from ..runtime.rows import sandwich
from ..settings import Settings
from ..simulation.plant import Plant, Trajectory
from ..simulation.rollouts import Rollouts, joined
from .attempts import (
    CHECKED_STARTS,
    COST_AGREEMENT,
    SIZES,
    Attempt,
    best_attempt,
    following,
    is_kept_whole,
    require_survivable,
)
from .basins import Basins, from_unrelated_guesses, guesses_are_cheap, is_in_another_basin, with_grown_optima
from .guesses import MOST_ITERATIONS, TOLERANCE, bettered, optima_from, shared_runs, simple_policies
from .initial_conditions import InitialConditions
from .riccati import LocalLaw
from .trajectories import optimise

_FEWEST_SNAPSHOTS = 200  # with the copies that POD makes
_DRAWN_FOR_THE_SURROGATE = 6  # starts round a few given ones, since a fit learns from such and the verdict tries them


@dataclass(frozen=True, eq=False)
class Training:
    """`optima` are on the surrogate, one for each start, and infinite where no finite run was found.

    `replayed` follows the first of them on the plant. `mismatch` is the relative difference in cost between the two.
    It `spans_the_laws` if they are made on it. `units` are the plant's.
    """

    initial_conditions: InitialConditions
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
    def is_accurate(self) -> bool:
        return self.mismatch <= COST_AGREEMENT

    @property
    def terminal(self) -> Quadratic | None:
        """What prices the last state of a run that goes on: the Riccati value, if that is finite and the problem's."""
        local = self.local
        if local is None or local.constant == np.inf or local.instability or self.surrogate.problem.ends:
            return None
        return local.value

    @cached_property
    def length_root(self) -> Array:
        """`length_root @ x` is as long as the surrogate's state `x`, in comparable units."""
        modes = self.surrogate.basis.modes
        weights = sparse.diags_array(self.units**-2.0)
        return np.linalg.cholesky(sandwich(modes.T, weights, modes, MPI.COMM_SELF)).T  # some ranks may never ask


def _from_another_basin(
    plant: Plant, attempt: Attempt, known: Rollouts, replayed: Trajectory, seed: int, comm: Comm
) -> tuple[Rollouts, Trajectory] | None:
    """A better optimum than `known`, with the plant's run along it: far off, the surrogate may promise too much."""
    surrogate = attempt.surrogate
    if plant.problem.is_linear_quadratic or plant.work.is_expensive:
        return None
    law = simple_policies(surrogate.plant, attempt.local)[-1]
    other = from_unrelated_guesses(surrogate.plant, law, known.states[0], seed, comm=comm)
    if not is_in_another_basin(other.costs, known.costs)[0]:
        return None
    better = on_root(comm, lambda: optimise(surrogate.plant, other, TOLERANCE, MOST_ITERATIONS))
    run = plant.run(following(surrogate, better, 0), strict=False)
    return (better.runs, run) if comm.bcast(run.cost < replayed.cost) else None


def _require_room(problem: Problem, starts: int, comm: Comm) -> None:
    """For this rank's shares of the snapshots and of its machine's bases, and for the states that it works on."""
    basis = SIZES[0] * (1 + 2 / ranks_on_this_node(comm))
    needed = 8 * problem.model.size * (basis + 2 * starts + _FEWEST_SNAPSHOTS / comm.size)
    free = available_per_rank(comm)
    if needed > free:
        raise InputError(
            f"reducing {problem.model.size:,} states needs about {readable_bytes(needed)} a rank, but "
            f"{readable_bytes(free)} is free. Every rank works on some whole states: use fewer ranks a machine."
        )


def train(
    plant: Plant,
    initial_conditions: InitialConditions,
    starts: Array,
    settings: Settings,
    given: Snapshots | None,
    comm: Comm,
    progress: Progress,
) -> Training:
    """Grow a surrogate until its costs are the plant's, and optimise on it. The problem's own start comes first."""
    _require_room(plant.problem, len(starts), comm)
    with progress.stage("snapshots"):
        drawn = None
        # An expensive plant's surrogate has few modes to spare, and they have to serve the given starts.
        if initial_conditions.origin == "drawn" and not is_kept_whole(plant.problem) and not plant.work.is_expensive:
            drawn = initial_conditions.draw(np.random.default_rng([settings.seed, 65]), _DRAWN_FOR_THE_SURROGATE)
        best = best_attempt(plant, starts, settings, given, comm, progress, drawn)
        surrogate = best.surrogate
        policies = simple_policies(best.surrogate.plant, best.local)
        points = surrogate.project(starts)
        first = best.optima or optima_from(surrogate.plant, best.local, points[:CHECKED_STARTS], comm, progress)
        if first.runs.costs[0] == np.inf:
            require_survivable(plant, surrogate, best.local)
            raise SurrogateError(
                f"no reduced model of up to {SIZES[-1]} states follows this one, though the model itself runs well. "
                "Give snapshots of its controlled runs, or its energy matrix as mass."
            )
        rest = optima_from(surrogate.plant, best.local, points[len(first.runs) :], comm, progress)
        replayed = best.replayed or plant.run(following(surrogate, first, 0), strict=False)
        optima = joined([first.runs, rest.runs])
        basins = Basins()
        if surrogate.is_whole and guesses_are_cheap(surrogate.plant):
            optima, basins = with_grown_optima(surrogate.plant, policies[-1], optima, comm, progress)
            if optima.costs[0] < replayed.cost:
                own = optima.trajectory(0, plant.problem.times)
                replayed = replace(own, states=surrogate.lift(own.states))
        other = _from_another_basin(plant, best, optima[:1], replayed, settings.seed, comm)
        if other:
            optima[:1], replayed = other

            def guessed(some: Array) -> Rollouts:
                return from_unrelated_guesses(surrogate.plant, policies[-1], points[some], settings.seed)

            optima = bettered(surrogate.plant, optima, shared_runs(comm, guessed, len(points)), comm, progress)
    findings = best.mismatch, given, replace(basins, unrelated=other is not None), settings.scheme == "default"
    return Training(initial_conditions, surrogate, best.local, optima, replayed, *findings, plant.problem.scales)
