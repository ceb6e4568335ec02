"""Solve `v = min over u of (g_u + beta P_u v)` to a proven error bound."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from .._types import Array, Comm
from ..grids import Grid, TensorGrid
from ..runtime.collective import on_each
from ..runtime.progress import Progress
from ..runtime.rows import blocks, max_over_ranks, owned_rows
from . import kernels
from .checkpoint import Checkpoints
from .evaluation import PolicySystem
from .halo import ForeignNodes, Halo
from .operators import Assembled, MatrixFree, Operator
from .pruning import pruned_sweeps
from .refinement import refined_controls
from .schemes import Scheme
from .stencils import BLOCK, Stencils

_COARSEST_NODES = 3000
_EVALUATION_SHARE = 0.1  # of the last sweep's change
_MOST_PRUNED_SWEEPS = 20  # between two over everything
_PATIENCE = 50  # iterations without a better bound, after which rounding is taken to rule


@dataclass(frozen=True)
class Method:
    solver: str
    operators: str
    tolerance: float
    max_iterations: int | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """Values and minimisers at this rank's nodes. `bounds[k]` bounds the error in `v` after sweep `k`."""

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
    values, discount = operator.halo.own, operator.nodes.scheme.discount_factor
    updated, policy = np.full(len(values), np.inf), np.zeros(len(values), dtype=np.int16)
    system = PolicySystem(operator) if method.solver == "policy" else None
    limit = method.max_iterations or (500 if system else int(60 / (1 - discount)))
    bounds: list[float] = []
    best_sweep = 0
    known, change = start.policy, start.change
    pruned, enough = pruned_sweeps(operator), method.tolerance * (1 - discount)

    def evaluate(system: PolicySystem, known: Array, change: float) -> None:
        for remaining in reversed(range(_MOST_PRUNED_SWEEPS + 1)):
            system.set_policy(known)
            system.evaluate(max(_EVALUATION_SHARE * change, 0.3 * enough))
            if pruned is None or not remaining or change <= enough:
                return
            change = pruned.sweep(updated, known, change, enough / 2)
            progress.update(f"improving the policy where it may change: the value moved by {change:.2e}")
            reached(values)

    while True:
        if system and known is not None:
            evaluate(system, known, change)
        if bounds:
            reached(values)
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


def _interpolated(coarse: TensorGrid, fields: list[Array], fine: TensorGrid, comm: Comm) -> list[Array]:
    """This rank's part on `fine` of each field that is distributed on `coarse`."""
    owned, sources, targets = owned_rows(fine.size, comm), Stencils(coarse), Stencils(fine)
    foreign = ForeignNodes(owned_rows(coarse.size, comm))
    if owned.stop > owned.start:
        ends = fine.axes[0][np.array([owned.start, owned.stop - 1]) // fine.strides[0]]
        first, last = np.clip(np.searchsorted(coarse.axes[0], ends) + [-2, 2], 0, coarse.shape[0]) * coarse.strides[0]
        foreign.add(np.arange(first, last))
    halos = [Halo(owned_rows(coarse.size, comm), foreign.indices(), comm) for _ in fields]
    for halo, field in zip(halos, fields, strict=True):
        halo.own[:] = field
        halo.exchange()
    results = [np.empty(owned.stop - owned.start) for _ in fields]
    for part in blocks(owned.start, owned.stop, BLOCK):
        stencil = sources.locate(targets.nodes(part))
        for halo, result in zip(halos, results, strict=True):
            result[part.start - owned.start : part.stop - owned.start] = halo.interpolate(*stencil)
    for halo in halos:
        halo.destroy()
    return results


def _coarse_start(scheme: Scheme, grid: Grid, method: Method, comm: Comm, progress: Progress) -> _Start:
    if method.solver != "policy" or not isinstance(grid, TensorGrid) or grid.size <= _COARSEST_NODES:
        return _Start()
    coarse = grid.coarsened()
    if coarse.size > grid.size / 1.5:
        return _Start()
    # The coarse value is only a guess at the fine one, so a loose tolerance will do.
    loose = Method("policy", "matrix-free" if scheme.separable else method.operators, 1000 * method.tolerance, 30)
    solution = solve_bellman(scheme, coarse, loose, comm, progress)
    if scheme.controls.shape[1] > 1 or np.any(np.diff(scheme.controls[:, 0]) <= 0):
        return _Start(_interpolated(coarse, [solution.values], grid, comm)[0])
    # Ordered controls can be interpolated too, which does the work of the first sweep.
    numbers = np.searchsorted(scheme.controls[:, 0], solution.controls[:, 0])
    values, policy = _interpolated(coarse, [solution.values, numbers], grid, comm)
    return _Start(
        values, np.rint(policy, out=policy).astype(np.int16), solution.bounds[0] * (1 - scheme.discount_factor)
    )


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
    owned = owned_rows(grid.size, comm)
    watching = checkpoints.watching(owned, grid.size) if checkpoints else nullcontext(lambda _: None)
    with progress.stage("solve"), watching as reached:
        start = _Start(checkpoints.begin_solve(grid.shape, owned) if checkpoints else None)
        resumed = start.values is not None
        if resumed:
            progress.say("resuming from the checkpoint")
        else:
            start = _coarse_start(scheme, grid, method, comm, progress)
        if start.values is not None:
            reached(start.values)
        with progress.stage("assembly"):
            operator: Operator = (
                Assembled(scheme, grid, comm, progress.update)
                if method.operators == "assembled"
                else MatrixFree(scheme, grid, comm)
            )
        values = operator.halo.own
        if start.values is not None:
            values[:], start.values = start.values, None
            reached(values)
        policy, bounds, notes = _iterate(operator, method, start, progress, reached)
        controls = scheme.controls.take(policy, axis=0)
        if levels is not None:
            operator.halo.exchange()
            controls = on_each(comm, lambda: refined_controls(operator, policy, levels))
        operator.destroy()
        reached(values)  # a SIGTERM during the last sweep must not be lost
    return Solution(values, controls, bounds, bounds[-1] <= method.tolerance, resumed, notes)
