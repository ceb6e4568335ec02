"""Solve `v = min over u of (g_u + beta P_u v)` to a proven error bound."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Comm
from ..grids import Grid, TensorGrid
from ..runtime.collective import stop_together_if_due
from ..runtime.memory import return_freed_memory
from ..runtime.progress import Progress
from ..runtime.rows import max_over_ranks
from . import kernels
from .averaging import Averaging, KrylovSystem
from .bellman import Assembled
from .checkpoint import Checkpoints
from .evaluation import PolicySystem
from .fast.matrix_free import MatrixFree
from .fast.pruning import pruned_sweeps
from .fast.window import block_round
from .halo import values_at
from .operator import Operator, shared_partition
from .partition import Partition, indices_in
from .refinement import minimisers
from .schemes import Scheme

_COARSEST_NODES = 3000  # a smaller grid is solved without a start from a coarser one
_EVALUATION_SHARE = 0.1  # of the last sweep's change
_MOST_PRUNED_SWEEPS = 20  # between two over everything
_ROUGH_EVERY = 4  # pruned sweeps
_MANY_NODES = 2_000_000  # on one rank
_PATIENCE = 50  # iterations without a better bound, after which rounding is taken to rule


@dataclass(frozen=True)
class Method:
    """`first_sweeps` of value iteration come before the policy iteration."""

    solver: str
    operators: str
    tolerance: float
    max_iterations: int | None = None
    first_sweeps: int = 0


@dataclass(frozen=True, eq=False)
class Solution:
    """Values and minimisers at a range of nodes; the ranks' ranges follow one another.

    `bounds[k]` bounds the error in `v` after sweep `k`.
    """

    values: Array
    controls: Array
    bounds: list[float]
    converged: bool
    resumed: bool
    notes: tuple[str, ...]


@dataclass
class _Start:
    """A guess at the values, and perhaps a policy to evaluate first, with the change expected of a sweep."""

    values: Array | None = None
    policy: Array | None = None
    change: float = 0.0


def _iterate(
    operator: Operator, method: Method, start: _Start, progress: Progress, reached: Callable[[Array], None]
) -> tuple[Array, list[float], tuple[str, ...]]:
    """Sweep until the bound meets the tolerance; the values are left in the operator's halo."""
    values = operator.halo.own
    discount = operator.nodes.scheme.discount_factor
    updated = np.full(len(values), np.inf)
    policy = np.zeros(len(values), dtype=np.int16)
    system: PolicySystem | KrylovSystem | None = None
    if method.solver == "policy":
        system = KrylovSystem(operator) if isinstance(operator, Averaging) else PolicySystem(operator)
    limit = method.max_iterations or (500 if system else int(60 / (1 - discount)))
    bounds: list[float] = []
    best_sweep = 0
    known, change = start.policy, start.change
    pruned = pruned_sweeps(operator)
    enough = method.tolerance * (1 - discount)

    def evaluate(system: PolicySystem | KrylovSystem, known: Array, change: float) -> None:
        for remaining in reversed(range(_MOST_PRUNED_SWEEPS + 1)):
            stop_together_if_due(operator.comm)
            system.set_policy(known)
            system.evaluate(max(_EVALUATION_SHARE * change, 0.3 * enough))
            if pruned is None or not remaining or change <= enough:
                return
            change = pruned.where_stirred(updated, known, change, enough / 2)
            if change <= enough or (_MOST_PRUNED_SWEEPS - remaining) % _ROUGH_EVERY == 1:
                change = max(change, pruned.where_rough(updated, known))
            progress.update(f"improving the policy where it may change: the value moved by {change:.2e}")
            reached(values)

    while True:
        if system and known is not None:
            evaluate(system, known, change)
        if bounds:
            reached(values)
        stop_together_if_due(operator.comm)
        operator.sweep(updated, policy)
        change = float(max_over_ranks(kernels.replace_values(values, updated), operator.comm))
        bounds.append(change * discount / (1 - discount))
        if bounds[-1] <= method.tolerance:  # no sweep reveals an error below the spacing of floats
            size = max_over_ranks(max(values.max(initial=0), -values.min(initial=0)), operator.comm)
            bounds[-1] = max(bounds[-1], float(np.spacing(size)) / (1 - discount))
        if bounds[-1] < bounds[best_sweep]:
            best_sweep = len(bounds) - 1
        with np.errstate(all="ignore"):  # the share of the digits that are gained
            share = np.nan_to_num(np.log(np.divide(bounds[0], bounds[-1])) / np.log(bounds[0] / method.tolerance))
        message = f"sweep {len(bounds)}: error bound {bounds[-1]:.2e}, tolerance {method.tolerance:.2e}"
        progress.update(message, float(np.clip(share, 0, 1)))
        stuck = len(bounds) - best_sweep > (_PATIENCE if system else 2 / (1 - discount)) or not np.isfinite(change)
        if bounds[-1] <= method.tolerance or len(bounds) >= limit or stuck:
            return policy, bounds, tuple(system.notes if system else ())
        known = policy


def _interpolated(coarse: TensorGrid, fields: Array, fine: TensorGrid, partition: Partition, comm: Comm) -> list[Array]:
    """On this rank's block of `fine`, each column of a `Solution`'s nodes on `coarse`; linear along each axis."""
    wanted = [axis[part] for axis, part in zip(fine.axes, partition.block(comm.rank), strict=True)]
    block = block_round(coarse, np.array([axis[[0, -1]] if axis.size else [0, 0] for axis in wanted]))
    near = coarse.part(block)
    results = []
    for field in values_at(fields, indices_in(block, coarse.shape), comm).T:
        field = field.reshape(near.shape)
        for a in reversed(range(near.dimension)):
            places = np.interp(wanted[a], near.axes[a], np.arange(near.shape[a]))
            cells = np.minimum(places.astype(int), near.shape[a] - 2)
            rises = np.diff(field, axis=a).take(cells, axis=a)
            field = field.take(cells, axis=a)
            rises *= (places - cells).reshape(-1, *[1] * (near.dimension - 1 - a))
            field += rises
        results.append(field.ravel())
    return results


def _coarse_start(
    scheme: Scheme, grid: Grid, partition: Partition, method: Method, comm: Comm, progress: Progress
) -> _Start:
    if (
        method.solver != "policy"
        or method.first_sweeps
        or not isinstance(grid, TensorGrid)
        or grid.size <= _COARSEST_NODES
    ):
        return _Start()
    coarse = grid.coarsened()
    if coarse.size > grid.size / 1.5:
        return _Start()
    # The coarse value is only a guess at the fine one, so a loose tolerance will do.
    loose = Method("policy", "matrix-free" if scheme.separable else method.operators, 1000 * method.tolerance, 30)
    solution = solve_bellman(scheme, coarse, loose, comm, progress)
    if scheme.controls.shape[1] > 1 or np.any(np.diff(scheme.controls[:, 0]) <= 0):
        return _Start(_interpolated(coarse, solution.values[:, None], grid, partition, comm)[0])
    # Ordered controls can be interpolated too, which does the work of the first sweep.
    numbers = np.searchsorted(scheme.controls[:, 0], solution.controls[:, 0])
    values, policy = _interpolated(coarse, np.column_stack([solution.values, numbers]), grid, partition, comm)
    first_change = solution.bounds[0] * (1 - scheme.discount_factor)
    return _Start(values, np.rint(policy, out=policy).astype(np.int16), first_change)


def with_matrices(
    scheme: Scheme, grid: Grid, partition: Partition, comm: Comm, report: Callable[[str, float], None]
) -> Assembled | Averaging:
    return (Assembled if scheme.branch is None else Averaging)(scheme, grid, partition, comm, report)


def solve_bellman(
    scheme: Scheme,
    grid: Grid,
    method: Method,
    comm: Comm,
    progress: Progress,
    levels: Sequence[Array] | None = None,
    checkpoints: Checkpoints | None = None,
) -> Solution:
    """After a sweep over all controls that changes `v` by `d`, its error is at most `d beta / (1 - beta)`.

    If the controls are all combinations of `levels`, giving those refines the minimisers between them.
    """
    partition = shared_partition(scheme, grid, comm)
    watching = checkpoints.watching(partition) if checkpoints else nullcontext(lambda _: None)
    with progress.stage("solve"), watching as reached:
        start = _Start(checkpoints.begin_solve(partition) if checkpoints else None)
        resumed = start.values is not None
        if resumed:
            progress.say("resuming from the checkpoint")
        else:
            start = _coarse_start(scheme, grid, partition, method, comm, progress)
        if start.values is not None:
            reached(start.values)
        with progress.stage("assembly"):
            operator: Operator = (
                with_matrices(scheme, grid, partition, comm, progress.update)
                if method.operators == "assembled"
                else MatrixFree(scheme, grid, partition, comm)
            )
        values = operator.halo.own
        if operator.nodes.count >= _MANY_NODES:
            return_freed_memory()
        if start.values is not None:
            values[:] = start.values
            start.values = None
            reached(values)
        if method.first_sweeps and method.solver == "policy":
            _iterate(
                operator, replace(method, solver="value", max_iterations=method.first_sweeps), start, progress, reached
            )
        policy, bounds, notes = _iterate(operator, method, start, progress, reached)
        if operator.nodes.count >= _MANY_NODES:
            return_freed_memory()
        controls = minimisers(operator, policy, levels)
        operator.destroy()
        reached(values)  # a SIGTERM during the last sweep must not be lost
        values, controls = (partition.in_grid_order(field, comm) for field in (values, controls))
    return Solution(values, controls, bounds, bounds[-1] <= method.tolerance, resumed, notes)
