"""What a controller is measured against on the full model: no control, clipped LQR, the open-loop optimum."""

from dataclasses import dataclass, field

import numpy as np

from .._types import Array, Comm
from ..optimisation.riccati import lqr_law
from ..optimisation.trajectories import Optimum, optimise
from ..problem.problem import Problem
from ..reduction.basis import Basis
from ..runtime.collective import on_root
from ..simulation.plant import Plant, Trajectory

_LARGEST_RICCATI = 500


@dataclass(eq=False)
class Baselines:
    """`skipped` gives the reason for each one that is missing. `unstable_modes` has one a row, if known."""

    uncontrolled: Trajectory
    lqr: Trajectory | None = None
    optimum: Optimum | None = None
    unstable_modes: Array | None = None
    skipped: dict[str, str] = field(default_factory=dict)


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
