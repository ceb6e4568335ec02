"""Checkpoints from the releases in which a problem without `stepping` began on Euler steps."""

from pathlib import Path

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
    went_on_to_accurate_steps = earlier.has_additions or earlier.ends_or_diffuses or is_small_function
    if not went_on_to_accurate_steps and not (folder / "fit-accurate.npz").exists():
        raise InputError(
            f"{folder}: this checkpoint is for {earlier.stepping} steps, and steps are accurate unless stated. To "
            f'resume it, state stepping = "{earlier.stepping}" in the problem. Or discard it with --restart.'
        )
