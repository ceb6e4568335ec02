"""What a controller is measured against on the full model: no control, clipped LQR, the open-loop optimum."""

from dataclasses import dataclass, field

import numpy as np

from .._types import Array, Comm
from ..problem.cost import FunctionCost
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..runtime.collective import on_root
from ..simulation.plant import Plant, Trajectory
from .optimal import Optimum, optimise
from .riccati import lqr_law

_LARGEST_RICCATI = 500
_MOST_WORK = 5_000_000  # unknowns times steps, times the unknowns again where derivatives are differenced


@dataclass(eq=False)
class Baselines:
    """`skipped` gives the reason for each one that is missing. `unstable_modes` has one a row, if known."""

    uncontrolled: Trajectory
    lqr: Trajectory | None = None
    optimum: Optimum | None = None
    unstable_modes: Array | None = None
    skipped: dict[str, str] = field(default_factory=dict)


def too_large_to_repeat(problem: Problem) -> str | None:
    """Why the many full simulations of an optimisation would take too long, if they would."""
    model, steps = problem.model, len(problem.times) - 1
    differenced = isinstance(problem.cost, FunctionCost) or (
        isinstance(model, FunctionModel) and model._jacobian is None
    )
    if model.size * steps * (model.size if differenced else 1) <= _MOST_WORK:
        return None
    how = ", with derivatives by differences," if differenced else ""
    return f"{model.size:,} unknowns over {steps:,} steps{how} are too many to simulate again and again"


def add_lqr(baselines: Baselines, plant: Plant, comm: Comm) -> None:
    problem = plant.problem
    if problem.model.size > _LARGEST_RICCATI:
        reason = f"a dense Riccati equation is solved for up to {_LARGEST_RICCATI} unknowns, not {problem.model.size:,}"
        baselines.skipped["lqr"] = reason
    elif law := on_root(comm, lambda: lqr_law(problem)):
        baselines.lqr = plant.run(law.clipped(problem.controls), strict=False)
    else:
        baselines.skipped["lqr"] = "the Riccati equation of the linearisation has no stabilising solution"


def add_optimum(baselines: Baselines, plant: Plant, starts: list[Trajectory], small: Problem, basis: Basis) -> None:
    """Optimise from the cheapest trajectory known, so that the optimum is below them all."""
    start = min(starts + ([baselines.lqr] if baselines.lqr else []), key=lambda run: run.cost)
    if start.cost == np.inf:
        baselines.skipped["optimum"] = "no control was found that keeps the model finite"
    else:
        baselines.optimum = optimise(plant, start, 1e-8, 60, small, basis)
