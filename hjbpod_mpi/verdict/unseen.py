"""The gaps from starts that were kept out of training, beside those of LQR."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..optimisation.groundwork import Groundwork
from ..synthesis.task import Design
from ..synthesis.trial import Outcome, final_price
from .baselines import Baselines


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


def _described(gaps: Array) -> tuple[list[float], float, float]:
    return gaps.tolist(), float(np.median(gaps)), float(gaps.max())


def unseen_gaps(groundwork: Groundwork, design: Design, baselines: Baselines) -> UnseenGaps | None:
    if design.unseen is None or not np.any(design.unseen.least < np.inf):
        return None
    starts, origin, on_full_model, costs, least = design.unseen
    of_lqr: tuple[list[float], float | None, float | None] = [], None, None
    if baselines.lqr_law is not None:
        lqr = groundwork.costs(baselines.lqr_law, starts, final_price(groundwork))
        least = np.minimum(least, lqr)
        of_lqr = _described(Outcome(lqr, least).gaps)
    return UnseenGaps(
        origin, on_full_model, int(np.sum(least == np.inf)), *_described(Outcome(costs, least).gaps), *of_lqr
    )
