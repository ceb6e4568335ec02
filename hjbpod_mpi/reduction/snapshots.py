"""Row-distributed snapshot matrices, and their collection from simulations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import InputError, SimulationError
from ..problem.agreement import require_one_problem
from ..problem.arrays import as_matrix, as_vector, dense, real_array
from ..problem.controls import ControlList, all_combinations
from ..problem.problem import Problem
from ..runtime.collective import collective, on_each
from ..runtime.memory import available_per_rank, readable_bytes
from ..runtime.rows import owned_rows
from ..simulation.plant import Plant, as_law
from ..simulation.policies import Policy, open_loop


@dataclass(frozen=True, eq=False)
class Snapshots:
    """This rank's part of a matrix with one snapshot a column. The ranks' rows follow one another, in any split.

    Args:
        rows: this rank's.
        size: the number of rows over all ranks.
        weights: one for each column; 1 by default.

    Example:
        >>> import numpy as np
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> mine = np.array_split(np.diag([3.0, 2.0, 1.0]), MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank]
        >>> hjb.pod(hjb.Snapshots(mine, size=3), 2, comm=MPI.COMM_WORLD).singular_values.round(6).tolist()
        [3.0, 2.0, 1.0]
    """

    rows: Array
    size: int
    weights: Array | None = None


def distributed(snapshots: Any, comm: Comm) -> Snapshots:
    """Checked snapshots, from `Snapshots` or from a whole matrix that every rank holds."""
    if not isinstance(snapshots, Snapshots):
        matrix = dense(as_matrix(snapshots, "snapshots"))
        return Snapshots(matrix[owned_rows(len(matrix), comm)], len(matrix))
    rows = on_each(comm, lambda: dense(real_array(snapshots.rows, "snapshots", located=False)))
    shapes = comm.allgather(rows.shape)
    if any(len(shape) != 2 or shape[1] != shapes[0][1] or not shape[1] for shape in shapes):
        raise InputError("each rank's snapshot rows must be a matrix with the same number of columns.")
    if sum(shape[0] for shape in shapes) != snapshots.size:
        raise InputError(f"the ranks' snapshot rows must add up to size = {snapshots.size}.")
    weights = None if snapshots.weights is None else as_vector(snapshots.weights, "weights", rows.shape[1])
    if weights is not None and weights.min() < 0:
        raise InputError("snapshot weights must not be negative.")
    return Snapshots(rows, snapshots.size, weights)


def trapezoidal_weights(times: Array) -> Array:
    halves = np.diff(times) / 2
    return np.append(halves, 0) + np.append(0, halves)


def extreme_controls(problem: Problem) -> Array:
    """The bounds and their midpoint: all combinations for up to two inputs, else one input at a time."""
    controls = problem.controls
    low, high = problem.working_box
    middle = (low + high) / 2
    if len(low) <= 2:
        chosen = all_combinations(list(np.column_stack([low, middle, high])))
    else:
        reach = np.diag(high - middle)
        chosen = np.vstack([low, middle, high, middle - reach, middle + reach])
    if isinstance(controls, ControlList):
        chosen = controls.nearest(chosen)
    return np.unique(chosen, axis=0)


def random_controls(problem: Problem, random: np.random.Generator) -> Array:
    """Admissible controls, one row a step, each held for a random time from one step to a fifth of the run."""
    steps = len(problem.times) - 1
    holds = np.exp(random.uniform(0, np.log(max(steps / 5, 2)), steps)).astype(int)
    listed = problem.controls.values
    if listed.size:
        choices = listed[random.integers(len(listed), size=steps)]
    else:
        choices = random.uniform(*problem.working_box, (steps, problem.model.inputs))
    return choices[np.searchsorted(np.cumsum(holds), np.arange(steps), side="right")]


def record_rows(
    plant: Plant, law: Policy, start: Array, kept: Array, rows: slice, reach: Array | float | None = None
) -> Array:
    """These rows of the states at the step numbers `kept`, one state a column.

    With `reach`, a run that fails, or strays that far from the target, ends there and is returned short.
    """
    columns = [start[None, rows].copy()]
    try:
        for first, _, next_states, _, _ in plant.march(law, start):
            strayed = np.zeros(1, bool)
            if reach is not None:
                strayed = np.any(np.abs(next_states - plant.problem.target) > reach, axis=1)
            good = strayed.argmax() if strayed.any() else len(next_states)
            columns.append(next_states[kept[(first < kept) & (kept <= first + good)] - first - 1, rows])
            if strayed.any():
                break
    except SimulationError:
        if reach is None:
            raise
    return np.concatenate(columns).T


def sample_runs(
    plant: Plant, runs: Sequence[tuple[Policy, Array]], weights: str, derivatives: bool, comm: Comm
) -> Snapshots:
    """Every state of each run (a law and a start), and the difference quotients if asked."""
    times = plant.problem.times
    size = plant.problem.model.size
    state_weights = trapezoidal_weights(times) if weights == "trapezoidal" else np.ones(len(times))
    rate_weights = np.diff(times) if weights == "trapezoidal" else np.ones(len(times) - 1)
    run_weights = np.concatenate([state_weights, rate_weights]) if derivatives else state_weights
    needed = 8 * len(runs) * len(run_weights) * -(-size // comm.size)
    if needed > available_per_rank(comm):
        raise InputError(
            f"the snapshots need {readable_bytes(needed)} a rank, more than is free. "
            "Use fewer snapshot controls, a longer time step, or more machines."
        )
    rows = owned_rows(size, comm)
    matrix = np.empty((rows.stop - rows.start, len(runs) * len(run_weights)), order="F")
    for block, (law, start) in zip(np.split(matrix, len(runs), axis=1), runs, strict=True):
        block[:, : len(times)] = states = record_rows(plant, law, start, np.arange(len(times)), rows)
        if derivatives:
            block[:, len(times) :] = np.diff(states, axis=1) / np.diff(times)
    return Snapshots(matrix, size, np.tile(run_weights, len(runs)))


@collective
def collect_snapshots(
    problem: Problem,
    controls: Any = None,
    *,
    comm: Comm,
    initial_states: Any = None,
    weights: str = "unit",
    derivatives: bool = False,
) -> Snapshots:
    """Simulate each control from each start. A rank keeps its rows of every state, as `Snapshots`.

    Args:
        problem: the same on every rank.
        controls: a list of whatever `simulate` takes; by default the bounds and their midpoint, held constant.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.
        initial_states: one a row; by default the problem's start.
        weights: in time: "unit" or "trapezoidal".
        derivatives: whether to add the difference quotients in time.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> hjb.collect_snapshots(hjb.load_case("semilinear"), [-1, 1], comm=MPI.COMM_WORLD).rows.shape[1]
        122
    """
    if weights not in ("unit", "trapezoidal"):
        raise InputError(f"weights must be 'unit' or 'trapezoidal', not {weights!r}.")
    if controls is None:
        laws = [open_loop(control) for control in extreme_controls(problem)]
    else:
        laws = [as_law(problem, control) for control in controls]
    if not laws:
        raise InputError("the list of snapshot controls is empty. Give at least one, or None for the default.")
    starts = (
        problem.initial_state[None] if initial_states is None else problem.as_starts(initial_states, "initial_states")
    )
    require_one_problem(problem, comm, True, initial_states=starts, controls=len(laws), weights=[weights, derivatives])
    return sample_runs(
        Plant(problem, comm), [(law, start) for start in starts for law in laws], weights, derivatives, comm
    )
