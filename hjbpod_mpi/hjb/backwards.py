"""Equations that are no contraction: sweep back from a horizon, or until the runs that can end have ended."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

import numpy as np

from .._types import Array, Comm
from ..grids import Grid
from ..runtime.collective import on_each, stop_together_if_due
from ..runtime.progress import Progress
from ..runtime.rows import max_over_ranks
from . import kernels
from .averaging import Averaging
from .checkpoint import Checkpoints
from .operator import shared_partition
from .refinement import minimisers
from .schemes import Scheme
from .solver import Solution

_STILL_GROWING = 0.01  # of a step's cost


def _operator(scheme: Scheme, grid: Grid, comm: Comm, progress: Progress) -> Averaging:
    with progress.stage("assembly"):
        return Averaging(scheme, grid, shared_partition(scheme, grid, comm), comm, progress.update)


def _earliest_saved(saved: Array | None, table: Array, comm: Comm) -> int | None:
    """The first place that `saved` has filled. Its last two must be the table's, or it is from another equation."""
    if saved is None:
        return None
    known, found = (some.reshape(table.shape)[:, -2:, 0] for some in (saved, table))
    if max_over_ranks(not np.allclose(known, found, rtol=1e-9, atol=0), comm):
        return None
    return int(max_over_ranks(np.isnan(saved.reshape(table.shape)[:, :, 0]).any(axis=0).sum(), comm))


def from_the_horizon(
    scheme: Scheme, grid: Grid, last_costs: Callable[[Array], Array], kept: Array, comm: Comm, progress: Progress,
    levels: Sequence[Array] | None, checkpoints: Checkpoints | None,
) -> Solution:  # fmt: skip
    """One sweep a step. Each node has a row for each of the `kept` steps, which run from 0 to the last."""
    operator = _operator(scheme, grid, comm, progress)
    width = 1 + scheme.controls.shape[1]
    nodes = operator.nodes
    now = operator.halo.own
    steps = int(kept[-1])
    now[:] = on_each(comm, lambda: np.concatenate([[], *(last_costs(nodes.points(part)) for part in nodes.parts())]))
    updated = np.empty(nodes.count)
    policy = np.zeros(nodes.count, np.int16)
    table = np.full((nodes.count, len(kept), width), np.nan)  # the value, then the control
    table[:, -1, 0], flat, step, resumed = now, table.reshape(nodes.count, len(kept) * width), steps, False
    saved = checkpoints.begin_solve(nodes.partition, flat.shape[1]) if checkpoints else None
    watching = checkpoints.watching_whole(nodes.partition) if checkpoints else nullcontext(lambda _: None)
    with progress.stage("solve"), watching as reached:
        while (step := step - 1) >= 0:
            stop_together_if_due(comm)
            operator.sweep(updated, policy)
            for place in np.flatnonzero(kept == step):
                table[:, place, 0], table[:, place, 1:] = updated, minimisers(operator, policy, levels)
            first = _earliest_saved(saved, table, comm)
            if first is not None:
                progress.say("resuming from the checkpoint")
                flat[:], step, resumed = saved, int(kept[first]), True
                updated[:] = table[:, first, 0]
            now[:] = updated
            saved = None
            reached(flat)
            progress.update(f"sweep {steps - step} of {steps}", 1 - step / steps)
    table[:, -1, 1:] = table[:, -2, 1:]
    operator.destroy()
    rows = nodes.partition.in_grid_order(flat, comm).reshape(-1, width)
    return Solution(rows[:, 0].copy(), rows[:, 1:].copy(), [0.0] * steps, True, resumed, ())


def until_arrival(
    scheme: Scheme, grid: Grid, tolerance: float, most_sweeps: int, comm: Comm, progress: Progress,
    levels: Sequence[Array] | None, checkpoints: Checkpoints | None,
) -> Solution:  # fmt: skip
    """From below, so after k sweeps the values are those of runs cut at k steps. Those that still grow are infinite."""
    operator = _operator(scheme, grid, comm, progress)
    nodes = operator.nodes
    values = operator.halo.own
    sweeps = 0
    change = np.inf
    updated = np.empty(nodes.count)
    policy = np.zeros(nodes.count, np.int16)
    saved = checkpoints.begin_solve(nodes.partition) if checkpoints else None
    if saved is not None:
        progress.say("resuming from the checkpoint")
        values[:] = saved
    watching = checkpoints.watching(nodes.partition) if checkpoints else nullcontext(lambda _: None)
    with progress.stage("solve"), watching as reached:
        while sweeps < most_sweeps and change > tolerance:
            stop_together_if_due(comm)
            operator.sweep(updated, policy)
            sweeps += 1
            change = float(max_over_ranks(kernels.replace_values(values, updated), comm))
            reached(values)
            progress.update(f"sweep {sweeps}: the value moved by {change:.2e}")
        operator.sweep(updated, policy)
        controls = minimisers(operator, policy, levels)
    paid = operator.costs_under(policy)
    updated[updated - values > np.maximum(_STILL_GROWING * paid, tolerance)] = np.inf
    operator.destroy()
    values, controls = (nodes.partition.in_grid_order(field, comm) for field in (updated, controls))
    return Solution(values, controls, [np.inf] * sweeps, change <= tolerance, saved is not None, ())
