"""Recognise a problem again, for checkpoints and studies."""

import hashlib
from typing import Any

import numpy as np

from .._types import Comm
from ..problem.problem import Problem
from ..runtime.rows import sum_over_ranks
from ..settings import Settings
from ..simulation.stepping import times_mass
from ..synthesis.snapshots import given_snapshots

# These change how the equation is solved or judged, but not the equation.
_NOT_IN_FINGERPRINT = (
    "solver",
    "operators",
    "tolerance",
    "max_iterations",
    "feedback",
    "baselines",
    "checkpoint_seconds",
)


def fingerprint(problem: Problem, settings: Settings, comm: Comm) -> str:
    """Tells one equation from another on any number of ranks. Functions are known by their values."""
    random = np.random.default_rng(0)
    scale = np.abs(problem.initial_state).max() or 1.0
    state = problem.initial_state + 0.1 * scale * random.random(problem.model.size)
    lower, upper = problem.working_box
    control = lower + 0.3 * (upper - lower)
    with np.errstate(all="ignore"):
        facts: list[Any] = [problem.model.rate(state, control), problem.cost.evaluate(state, control)]
    facts += [
        times_mass(problem.model, state),
        problem.initial_state,
        problem.controls.values if problem.controls.values.size else [problem.controls.lower, problem.controls.upper],
        problem.times,
    ]
    facts += [
        np.array(problem.discount),
        problem.other_starts,
        settings.snapshot_controls,
        settings.vertices,
        settings.box,
    ]
    if problem.sampler is not None:
        facts.append(problem.sampled_starts(random, 2))
    if settings.snapshots is not None and (snapshots := given_snapshots(problem, settings, comm)):
        facts.append(sum_over_ranks(np.einsum("ij,ij->j", snapshots.rows, snapshots.rows), comm))
    # Only what was changed, so that a setting added later leaves older checkpoints valid.
    changed = settings.record().items() - Settings().record().items()
    chosen = {name: value for name, value in changed if name not in _NOT_IN_FINGERPRINT}
    digest = hashlib.sha256(repr((sorted(chosen.items()), problem.stepping, type(problem.controls).__name__)).encode())
    for fact in facts:  # single precision forgives another machine's rounding
        digest.update(b"none" if fact is None else np.asarray(fact, dtype="<f4").tobytes())
    return comm.bcast(digest.hexdigest())
