"""How a controller does from other starts: those kept out of training, beside LQR, and those that the user gave."""

from dataclasses import dataclass
from itertools import compress

import numpy as np

from .._types import Array
from ..optimisation.training import Training
from ..synthesis.closed_loops import costs_of
from ..synthesis.scoring import gaps_between
from ..synthesis.task import Design, Task
from ..synthesis.trial import Outcome
from .baselines import Baselines
from .checks import POOR_GAP
from .long_run import behaviours_of, total_cost


@dataclass(frozen=True)
class UnseenGaps:
    """docs/results.md defines each. Starts from which nothing finite was found are only counted."""

    origin: str
    on_full_model: bool
    unrecoverable: int
    gaps: list[float]
    median_gap: float
    worst_gap: float
    lqr_gaps: list[float]
    lqr_median_gap: float | None
    lqr_worst_gap: float | None
    unsettled: int
    holds_from: int
    median_value_error: float | None
    worst_value_error: float | None
    out_of_reach: int = 0


def _described(gaps: Array) -> tuple[list[float], float, float]:
    return gaps.tolist(), float(np.median(gaps)), float(gaps.max())


def unseen_gaps(task: Task, training: Training | None, design: Design, baselines: Baselines) -> UnseenGaps | None:
    if training is None or design.unseen is None or not np.any(design.unseen.least < np.inf):
        return None
    starts, origin, on_full_model, costs, least = design.unseen
    of_lqr: tuple[list[float], float | None, float | None] = [], None, None
    if baselines.lqr_law is not None:
        lqr = costs_of(task, training, baselines.lqr_law, starts, training.terminal)
        least = np.minimum(least, lqr)
        of_lqr = _described(Outcome(lqr, least).gaps)
    outcome, behaviours = Outcome(costs, least), behaviours_of(task, training, design, starts)
    settles, errors = np.array([behaviour.settles for behaviour in behaviours]), None
    if (priced := settles & design.controller.contains(starts)).any():
        totals = np.array([total_cost(task, design, behaviour) for behaviour in compress(behaviours, priced)])
        errors = np.abs(gaps_between(design.controller.value(starts[priced]), totals))
    return UnseenGaps(
        origin,
        on_full_model,
        int(np.sum(~outcome.recoverable)),
        *_described(outcome.gaps),
        *of_lqr,
        int(np.sum(~settles)),
        int(np.sum(settles[outcome.recoverable] & (outcome.gaps <= POOR_GAP))),
        None if errors is None else float(np.median(errors)),
        None if errors is None else float(errors.max()),
        int(np.sum(~outcome.recoverable) + np.sum(~settles[outcome.recoverable] & (outcome.gaps <= POOR_GAP))),
    )


def unsettled_rows(task: Task, training: Training | None, design: Design) -> list[int]:
    """Those of the listed `other_starts` from which the closed loop does not settle."""
    starts = task.problem.other_starts
    if starts is None or design.is_optimal or not (training or task.plant.affords(len(starts))):
        return []
    behaviours = behaviours_of(task, training, design, starts)
    return [row for row, behaviour in enumerate(behaviours) if not behaviour.settles]
