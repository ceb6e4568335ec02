"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import cloudpickle

from .._types import Array
from ..controller.feedback import Controller
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..simulation.plant import Trajectory, for_users
from ..synthesis.task import Design
from ..verdict.judge import Verdict


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The same on every rank.

    `controller` interpolates the stored minimisers; `minimising_law` is the other feedback law, which needs
    the reduced model and is not saved. `trajectory` is the closed loop on the full model, and
    `reduced_trajectory` that on the reduced one, in the coordinates of `basis`. `summary` is what
    `summary.json` holds.
    """

    problem: Problem
    design: Design
    verdict: Verdict
    summary: dict[str, Any]

    @property
    def controller(self) -> Controller:
        return self.design.controller

    @property
    def minimising_law(self) -> Callable[[Array], Array]:
        return self.design.minimising_law or self.controller

    @property
    def basis(self) -> Basis:
        return self.design.basis

    @property
    def closed_loop(self) -> Trajectory:
        """`trajectory` as the solve holds it, whose pages may be let go again."""
        return self.verdict.loops.noisy

    @cached_property
    def trajectory(self) -> Trajectory:
        return for_users(self.closed_loop)

    @cached_property
    def reduced_trajectory(self) -> Trajectory:
        return for_users(self.verdict.loops.reduced)

    @property
    def cost(self) -> float:
        """Of the closed loop on the full model."""
        return self.closed_loop.cost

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

    def __reduce__(self) -> tuple[Any, ...]:
        # Laws and users' functions are often closures, which plain pickle refuses.
        return _restored, (cloudpickle.dumps({field.name: getattr(self, field.name) for field in fields(self)}),)

    def __repr__(self) -> str:
        figures = f"cost={self.cost:.6g}, gap={self.gap}, converged={self.converged}"
        return f"Result({figures}, headline={self.summary['headline']!r}, warnings={self.warnings})"


def _restored(pickled: bytes) -> Result:
    return Result(**cloudpickle.loads(pickled))
