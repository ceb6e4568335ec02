"""Snapshots beside those that training takes itself: the settings' own, and those of a diffusion."""

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..optimisation.attempts import is_kept_whole
from ..problem.arrays import as_rows
from ..problem.problem import Problem
from ..reduction.snapshots import Snapshots, collect_snapshots, distributed
from ..reduction.surrogate import STATES_A_RUN, deviations_along
from ..settings import Settings
from ..simulation.paths import path
from ..simulation.plant import Plant
from ..simulation.policies import open_loop

_NOISY_RUNS = 4  # paths that show where a diffusion takes the state


def constant_control_snapshots(problem: Problem, settings: Settings, comm: Comm) -> Snapshots:
    controls = None
    if settings.snapshot_controls is not None:
        controls = as_rows(settings.snapshot_controls, "snapshot_controls", problem.model.inputs)
    weights = "unit" if settings.weights == "auto" else settings.weights
    return collect_snapshots(problem, controls, comm=comm, weights=weights, derivatives=settings.derivatives)


def given_snapshots(problem: Problem, settings: Settings, comm: Comm) -> Snapshots | None:
    """The user's snapshots, ready-made or simulated from their controls."""
    size = problem.model.size
    given = settings.snapshots
    if settings.snapshot_controls is not None:
        return constant_control_snapshots(problem, settings, comm)
    if given is None:
        return None
    if not isinstance(given, Snapshots):
        given = as_rows(given, "snapshots", size)
        given = np.asarray(settings.snapshots) if given.shape == (size, size) else given.T
    snapshots = distributed(given, comm)
    if snapshots.size != size:
        raise InputError(f"the snapshots have {snapshots.size} rows, but the model has {size} states.")
    return snapshots


def noisy_snapshots(plant: Plant, comm: Comm) -> Snapshots | None:
    """Along a few uncontrolled paths, since no run without the diffusion need show where that takes the state."""
    problem = plant.problem
    if problem.diffusion is None or is_kept_whole(problem):
        return None
    runs = (path(plant, open_loop(problem.rest_control), seed=seed, strict=False) for seed in range(_NOISY_RUNS))
    columns = [deviations_along(problem, run, STATES_A_RUN, comm) for run in runs if run.cost < np.inf]
    return Snapshots(np.hstack(columns), problem.model.size) if columns else None
