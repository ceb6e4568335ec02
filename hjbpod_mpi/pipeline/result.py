"""What a solve returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import cloudpickle

from .._types import Array
from ..controller.feedback import Controller
from ..problem.distributed import CompressedModel
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..simulation.plant import Trajectory, for_users
from ..synthesis.design import Design
from ..vectors import Vectors
from ..verdict.verdict import Verdict


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns, the same on every rank. It can be pickled, for the same release.

    In a notebook it shows itself as tables and figures.

    Attributes:
        problem: as it was given; a `DataModel` has its learnt step.
        summary: every number, as `summary.json` has them.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> result = hjb.solve(hjb.load_case("semilinear"), comm=MPI.COMM_WORLD)
        >>> round(result.cost, 4), result.summary["law"]
        (0.0397, 'grid')
    """

    problem: Problem
    design: Design
    verdict: Verdict
    summary: dict[str, Any]

    @property
    def controller(self) -> Controller:
        """The feedback law."""
        return self.design.controller

    @property
    def minimising_law(self) -> Callable[[Array], Array]:
        """For a grid, the law that minimises afresh at each state, and is not saved; else the controller."""
        return self.design.minimising_law or self.controller

    @property
    def basis(self) -> Basis:
        """The law's modes. A Riccati law has none."""
        return self.design.basis

    @property
    def closed_loop(self) -> Trajectory:
        """`trajectory` as the solve holds it, whose pages may be let go again."""
        return self.verdict.closed_loop

    @cached_property
    def trajectory(self) -> Trajectory:
        """The closed loop on the full model, from `initial_state`. A distributed plant's states come from its POD."""
        run = self.closed_loop
        model, family = self.verdict.problem.model, self.verdict.problem.family
        if not isinstance(model, CompressedModel):
            return for_users(run if family is None else replace(run, states=run.states[:, : family.first].copy()))
        states: Any = Vectors(model.space.layout, lambda step: model.space.lifted(run.states[step]), len(run.states))
        return replace(run, states=states)

    @cached_property
    def reduced_trajectory(self) -> Trajectory:
        """That on a grid's reduced model, in the coordinates of `basis`; empty for the other laws."""
        return for_users(self.verdict.reduced_loop)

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
        """Whether a grid's equation was solved to the tolerance; true for the other laws."""
        return self.summary["converged"]

    @property
    def warnings(self) -> list[str]:
        """What is wrong with the controller, each with what to change."""
        return self.summary["warnings"]

    def __reduce__(self) -> tuple[Any, ...]:
        # Laws and users' functions are often closures, which plain pickle refuses.
        return _restored, (cloudpickle.dumps({field.name: getattr(self, field.name) for field in fields(self)}),)

    def _repr_html_(self) -> str:
        from ..report.page import notebook_view  # a notebook looks for it here, though reports come after results

        return notebook_view(self)

    def __repr__(self) -> str:
        figures = f"cost={self.cost:.6g}, gap={self.gap}, converged={self.converged}"
        return f"Result({figures}, headline={self.summary['headline']!r}, warnings={self.warnings})"


def _restored(pickled: bytes) -> Result:
    return Result(**cloudpickle.loads(pickled))
