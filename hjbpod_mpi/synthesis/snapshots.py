"""The snapshots that the settings give or ask for."""

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..problem.problem import Problem, as_rows
from ..reduction.snapshots import Snapshots, collect_snapshots, distributed
from ..settings import Settings


def constant_control_snapshots(problem: Problem, settings: Settings, comm: Comm) -> Snapshots:
    controls = None
    if settings.snapshot_controls is not None:
        controls = as_rows(settings.snapshot_controls, "snapshot_controls", problem.model.inputs)
    weights = "unit" if settings.weights == "auto" else settings.weights
    return collect_snapshots(problem, controls, comm=comm, weights=weights, derivatives=settings.derivatives)


def given_snapshots(problem: Problem, settings: Settings, comm: Comm) -> Snapshots | None:
    """The user's snapshots, ready-made or simulated from their controls."""
    size, given = problem.model.size, settings.snapshots
    if settings.snapshot_controls is not None:
        return constant_control_snapshots(problem, settings, comm)
    if given is None:
        return None
    if not isinstance(given, Snapshots):
        given = as_rows(given, "snapshots", size)
        given = np.asarray(settings.snapshots) if given.shape == (size, size) else given.T
    snapshots = distributed(given, comm)
    if snapshots.size != size:
        raise InputError(f"the snapshots have {snapshots.size} rows, but the model has {size} unknowns.")
    return snapshots
