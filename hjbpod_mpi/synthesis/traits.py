"""What a plant offers to the ways of making a law. No other code asks whether a method suits a problem."""

from dataclasses import dataclass

import numpy as np

from ..problem.controls import ControlList
from ..problem.kinks import kinks_of
from ..problem.problem import Problem
from ..settings import Settings

_MOST_NONSMOOTH_STATES = 4  # beyond, a grid's few modes lose more than exact zeros and switches gain


@dataclass(frozen=True)
class Traits:
    """The properties of a problem that decide how its law is made and judged.

    Attributes:
        is_smooth: whether iterative LQR finds optimal runs, which a fit can learn from.
        has_riccati_law: whether its linearisation at the target says anything of the optimal law.
        suits_a_grid: a problem without one equilibrium has no value to iterate, and a family's states are too many.
        has_optima: whether iterative LQR finds what the optimal law costs. An open loop cannot answer a diffusion.
        is_regulation: whether it has optima, and goes on for ever. The Riccati value then prices the end of a run.
    """

    is_smooth: bool
    has_riccati_law: bool
    suits_a_grid: bool
    has_optima: bool
    is_regulation: bool


def _is_nonsmooth(problem: Problem, settings: Settings) -> bool:
    """Whether it is small, and its controls only switch between dynamics or their cost has a kink."""
    may_be_a_bare_grid = settings.scheme == "default" and settings.chosen_law in ("auto", "grid")
    if not may_be_a_bare_grid or settings.feedback == "minimise" or problem.ends_or_diffuses:
        return False
    if problem.model.size > _MOST_NONSMOOTH_STATES or not problem.model.has_equations:
        return False
    if not isinstance(problem.controls, ControlList):
        return kinks_of(problem) is not None
    rates = [problem.model.rate(problem.target, control) for control in problem.controls.values]
    return len(rates) > 1 and not np.any(rates)


def traits_of(problem: Problem, settings: Settings) -> Traits:
    """The traits of a problem. A law that the `settings` ask for is made even where a kink makes it poor."""
    is_smooth = problem.target_set is None and not _is_nonsmooth(problem, settings)
    is_about_a_target = not problem.recedes and problem.family is None
    has_optima = is_smooth and problem.diffusion is None
    return Traits(
        is_smooth=is_smooth,
        has_riccati_law=is_smooth and is_about_a_target,
        suits_a_grid=is_about_a_target or not is_smooth or (settings.chosen_law == "grid" and not problem.recedes),
        has_optima=has_optima,
        is_regulation=has_optima and problem.terminal_cost is None,
    )
