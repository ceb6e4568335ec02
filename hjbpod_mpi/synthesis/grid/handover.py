"""Where a table gives way to the Riccati law: round the equilibrium, and perhaps beyond its box."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...optimisation.riccati import LocalLaw
from ...optimisation.starts import varied_starts
from ...optimisation.training import Training
from ...reduction.basis import Basis
from ..closed_loops import costs_of
from ..design import controller_for
from ..scoring import is_no_worse, mean_gaps
from ..task import Task
from .default import restricted
from .options import GridOptions
from .table import Handover, Table, table_law


@dataclass(frozen=True)
class HandoverOptions:
    """What is tried, by closed loops.

    Attributes:
        radii: over the farthest optimal state, in the norm of the Riccati value.
        finer_radii: times the best of those.
        far_scales: multiples of the start, on which clamping and the Riccati law are compared outside the table.
        far_variation: the size of their disturbances.
    """

    radii: tuple[float, ...] = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)
    finer_radii: tuple[float, ...] = (1.4, 0.7)
    far_scales: tuple[float, ...] = (2.5, -2.5, 1.8, -1.8, 0.5, -0.5)
    far_variation: float = 1.5


def best_radius(local: LocalLaw, basis: Basis, score_without: float, score_with: Callable[[float], float]) -> float:
    """The radius with the least score, for a table in that `basis`; 0 if none beats the table alone."""
    options = HandoverOptions()
    thresholds = GridOptions()
    near = restricted(local.value, basis)
    offsets = basis.coordinates - near.centre[:, None]
    farthest = float(np.sqrt(np.abs(np.einsum("ij,ij->j", offsets, near.form @ offsets)).max()))

    best = 0.0
    least = score_without
    for share in options.radii:
        score = score_with(share * farthest)
        if score < least:
            best = share * farthest
            least = score
        elif score > thresholds.clearly_worse * (least + thresholds.good):
            break
    if not best or least <= thresholds.excellent:
        return best
    return next((factor * best for factor in options.finer_radii if score_with(factor * best) < least), best)


def _far_starts(task: Task, training: Training, affordable: int) -> Array:
    """Made on the plant, if it affords so many runs."""
    options = HandoverOptions()
    random = np.random.default_rng([task.settings.seed, 2])
    if task.plant.affords(affordable):
        return varied_starts(task.plant, random, options.far_variation, options.far_scales)
    surrogate = training.surrogate
    return surrogate.lift(varied_starts(surrogate.plant, random, options.far_variation, options.far_scales))


def falls_back(task: Task, training: Training, table: Table, handover: Handover, starts: Array) -> bool:
    """Whether the states that the table does not cover get the Riccati law: unless clamping does better.

    The table serves the `starts`, and the Riccati law must not make those worse.
    """
    problem = task.problem
    laws = [table_law(table, starts, problem.scales, replace(handover, falls_back=flag)) for flag in (False, True)]
    clamping, falling = (controller_for(law, problem.controls) for law in laws)
    far = _far_starts(task, training, len(starts))
    tried = np.vstack([starts, far[~clamping.contains(far)]])
    clamped = costs_of(task, training, clamping, tried, only_to_choose=True)
    fallen = costs_of(task, training, falling, tried, only_to_choose=True)
    by_clamping, by_falling = mean_gaps(clamped, fallen)
    return by_falling <= by_clamping and is_no_worse(fallen[: len(starts)], clamped[: len(starts)])
