"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._types import Array
from ..analysis.baselines import Baselines
from ..controller import Controller
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..simulation.plant import Trajectory


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The same on every rank.

    `controller` interpolates the stored minimisers; `minimising_law` is the other feedback law, which needs
    the reduced model and is not saved. `trajectory` is the closed loop on the full model, and
    `reduced_trajectory` that on the reduced one, in the coordinates of `basis`. `summary` is what
    `summary.json` holds.
    """

    problem: Problem
    controller: Controller
    minimising_law: Callable[[Array], Array]
    basis: Basis
    trajectory: Trajectory
    reduced_trajectory: Trajectory
    summary: dict[str, Any]
    _baselines: Baselines

    @property
    def cost(self) -> float:
        """Of the closed loop on the full model."""
        return self.trajectory.cost

    @property
    def gap(self) -> float | None:
        """`cost / optimal cost - 1` without noise, or None if the optimum was not computed."""
        return self.summary["gap"]

    @property
    def converged(self) -> bool:
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]

    def __repr__(self) -> str:
        return f"Result(cost={self.cost:.6g}, gap={self.gap}, converged={self.converged}, warnings={self.warnings})"
