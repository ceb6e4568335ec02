"""What the checkpoints of earlier releases hold of their problems, so that they are recognised."""

from pathlib import Path

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.model import Model
from ..problem.problem import Problem

_MOST_TRACED = 48  # states of a function up to which those releases went on to accurate steps at once


def as_earlier_releases_saw(problem: Problem) -> Problem | None:
    """The problem with the stepping that they would have put into its fingerprint, if that is another."""
    if problem.stepping != "accurate":
        return None
    return problem.replaced(stepping="semi-implicit" if isinstance(problem.model, Model) else "implicit")


def require_the_same_steps(earlier: Problem, folder: Path) -> None:
    """For a checkpoint whose fingerprint is that of `earlier`: refuses it, unless its work was on accurate steps."""
    is_small_function = not isinstance(earlier.model, Model) and earlier.model.size <= _MOST_TRACED
    went_on_to_accurate_steps = earlier.needs_extension or earlier.ends_or_diffuses or is_small_function
    if not went_on_to_accurate_steps and not (folder / "fit-accurate.npz").exists():
        raise InputError(
            f"{folder}: this checkpoint is for {earlier.stepping} steps, and steps are accurate unless stated. To "
            f'resume it, state stepping = "{earlier.stepping}" in the problem. Or discard it with --restart.'
        )


def probe_of_the_bounds(problem: Problem, state: Array) -> Array:
    """The excess of a state over each bound, in the units in which every stored fingerprint has it."""
    bounds = problem.state_bounds
    assert bounds is not None
    widths = bounds.upper - bounds.lower
    side = np.where(np.isfinite(bounds.upper), bounds.upper, bounds.lower)
    distances = bounds.matrix @ np.column_stack([problem.target, problem.initial_state]) - side[:, None]
    room = 2 * np.abs(distances).max(axis=1)
    one_sided = np.where(side != 0, np.minimum(np.abs(side), room), room)
    if_too_small = np.where(side != 0, np.abs(side), one_sided.max() or 1.0)
    one_sided = np.where(one_sided > 1e-3 * one_sided.max(), one_sided, if_too_small)
    values = bounds.matrix @ state
    return np.maximum(bounds.lower - values, values - bounds.upper) / np.where(np.isfinite(widths), widths, one_sided)
