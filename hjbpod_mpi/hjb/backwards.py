"""Equations that are no contraction: sweep back from a horizon, or until the runs that can end have ended."""

from collections.abc import Callable, Sequence

import numpy as np

from .._types import Array, Comm
from ..grids import Grid
from ..runtime.collective import on_each, stop_together_if_due
from ..runtime.progress import Progress
from ..runtime.rows import max_over_ranks
from . import kernels
from .averaging import Averaging
from .operator import shared_partition
from .refinement import minimisers
from .schemes import Scheme
from .solver import Solution

_STILL_GROWING = 0.01  # of a step's cost


def _operator(scheme: Scheme, grid: Grid, comm: Comm, progress: Progress) -> Averaging:
    with progress.stage("assembly"):
        return Averaging(scheme, grid, shared_partition(scheme, grid, comm), comm, progress.update)


def from_the_horizon(
    scheme: Scheme, grid: Grid, last_costs: Callable[[Array], Array], kept: Array, comm: Comm, progress: Progress,
    levels: Sequence[Array] | None,
) -> Solution:  # fmt: skip
    """One sweep a step. Each node has a row for each of the `kept` steps, which run from 0 to the last."""
    operator, inputs = _operator(scheme, grid, comm, progress), scheme.controls.shape[1]
    nodes, now, steps = operator.nodes, operator.halo.own, int(kept[-1])
    now[:] = on_each(comm, lambda: np.concatenate([[], *(last_costs(nodes.points(part)) for part in nodes.parts())]))
    updated, policy = np.empty(nodes.count), np.zeros(nodes.count, np.int16)
    values, controls = np.tile(now[:, None], len(kept)), np.empty((nodes.count, len(kept), inputs))
    with progress.stage("solve"):
        for step in reversed(range(steps)):
            stop_together_if_due(comm)
            operator.sweep(updated, policy)
            for place in np.flatnonzero(kept == step):
                values[:, place], controls[:, place] = updated, minimisers(operator, policy, levels)
            now[:] = updated
            progress.update(f"sweep {steps - step} of {steps}", 1 - step / steps)
    controls[:, -1] = controls[:, -2]
    operator.destroy()
    fields = values, controls.reshape(nodes.count, len(kept) * inputs)
    values, controls = (nodes.partition.in_grid_order(field, comm) for field in fields)
    return Solution(values.ravel(), controls.reshape(-1, inputs), [0.0] * steps, True, False, ())


def until_arrival(
    scheme: Scheme, grid: Grid, tolerance: float, most_sweeps: int, comm: Comm, progress: Progress,
    levels: Sequence[Array] | None,
) -> Solution:  # fmt: skip
    """From below, so after k sweeps the values are those of runs cut at k steps. Those that still grow are infinite."""
    operator = _operator(scheme, grid, comm, progress)
    nodes, values, sweeps, change = operator.nodes, operator.halo.own, 0, np.inf
    updated, policy = np.empty(nodes.count), np.zeros(nodes.count, np.int16)
    with progress.stage("solve"):
        while sweeps < most_sweeps and change > tolerance:
            stop_together_if_due(comm)
            operator.sweep(updated, policy)
            sweeps, change = sweeps + 1, float(max_over_ranks(kernels.replace_values(values, updated), comm))
            progress.update(f"sweep {sweeps}: the value moved by {change:.2e}")
        operator.sweep(updated, policy)
        controls = minimisers(operator, policy, levels)
    paid = operator.costs_under(policy)
    updated[updated - values > np.maximum(_STILL_GROWING * paid, tolerance)] = np.inf
    operator.destroy()
    values, controls = (nodes.partition.in_grid_order(field, comm) for field in (updated, controls))
    return Solution(values, controls, [np.inf] * sweeps, change <= tolerance, False, ())
