"""Choose the size, the terms and the ridge of a learnt step, one after another, by its rollouts."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..runtime.collective import dealt_out
from ..runtime.progress import Progress
from .coordinates import FEW_UNKNOWNS, MOST_MODES, ReducedRuns
from .regression import Regression, Score
from .terms import Form

_SIZES = (1, 2, 3, 4, 6, 8, 11, 14, 17, 20, 24, 28, 32, 40, MOST_MODES)
_DEGREES = ((1, 1), (2, 1), (3, 1), (5, 1), (1, 2), (3, 2), (1, 3), (1, 4), (1, 5), (1, 7))  # pointwise, and complete
_FIRST_LEFT_OUT = 1e-2  # share of the states that the first model's modes may miss
_MOST_AT_FIRST = 20  # modes of the first model
# What each must lower the logarithm of the error by. A design's work grows with modes and terms.
_A_MODE = 0.01  # for each mode
_A_TERM = 2e-4  # for each nonlinear term
_AN_ANGLE = 0.1  # for each entry that is taken as an angle
_A_DRIFT = 0.2  # for a constant term
_ROBUSTNESS = 0.05  # for a robust fit
_PASSES = 2  # over the choices of a model's form
_LEAST_TURN = 1.0  # radians that an entry must cover to be tried as an angle


class _Selection:
    def __init__(self, data: ReducedRuns, rest: Array, comm: Comm, progress: Progress) -> None:
        self._data = data
        self._rest = rest
        self._comm = comm
        self._progress = progress
        self.scores: dict[Form, Score | None] = {}

    def _score(self, form: Form) -> Score | None:
        self._progress.update(f"learning a model: {form}")
        regression = Regression(self._data, form, self._rest)
        return regression.score() if regression.is_affordable else None

    def _merit(self, form: Form) -> float:
        score = self.scores[form]
        if score is None:
            return np.inf
        switches = _A_DRIFT * (not form.rests) + _ROBUSTNESS * form.robust
        return score.loss + _A_MODE * form.modes + _AN_ANGLE * len(form.angles) + _A_TERM * score.terms + switches

    def best_after(self, forms: Iterable[Form]) -> Form:
        """Of all that were tried. The ranks share the new ones."""
        new = [form for form in dict.fromkeys(forms) if form not in self.scores]
        parts, order = dealt_out(self._comm, lambda some: [self._score(new[number]) for number in some], len(new))
        scores = [score for part in parts for score in part]
        self.scores |= {form: scores[place] for form, place in zip(new, order, strict=True)}
        return min(self.scores, key=self._merit)


def _sizes(data: ReducedRuns) -> list[int]:
    held = data.basis.modes.shape[1]
    return [*(size for size in _SIZES if size < held and data.is_pod), held]


def _first_size(data: ReducedRuns) -> int:
    points = np.vstack([run.points for run in data.runs])
    left_out = 1 - np.cumsum((points**2).sum(axis=0)) / sum(run.squares.sum() for run in data.runs)
    sizes = [size for size in _sizes(data) if size <= _MOST_AT_FIRST] or _sizes(data)
    return next((size for size in sizes if left_out[size - 1] <= _FIRST_LEFT_OUT**2), sizes[-1])


def _with_another_angle(form: Form, data: ReducedRuns) -> list[Form]:
    """Polynomials follow a sine only over a fraction of a turn. Products of sines need lower degrees."""
    if data.is_pod or form.modes > FEW_UNKNOWNS:
        return []
    turning = np.ptp(np.vstack([run.points for run in data.runs]), axis=0) * data.units > _LEAST_TURN
    turning &= data.turns is None or ~data.turns.shifts.any(axis=0)
    others = [tuple(sorted({*form.angles} ^ {entry})) for entry in np.flatnonzero(turning).tolist()]
    return [replace(form, angles=angles, complete=min(form.complete, 3)) for angles in others]


def best_form(
    data: ReducedRuns, rest: Array, earlier: Form | None, comm: Comm, progress: Progress
) -> tuple[Form, Score]:
    """Collective. The search sets out from the `earlier` choice, if there was one."""
    selection = _Selection(data, rest, comm, progress)
    sizes = _sizes(data)
    best = replace(earlier, modes=min(earlier.modes, sizes[-1])) if earlier else Form(_first_size(data))
    for _ in range(1 if earlier else _PASSES):
        best = selection.best_after([best, *(replace(best, pointwise=a, complete=b) for a, b in _DEGREES)])
        best = selection.best_after(_with_another_angle(best, data))
        other = replace(best, with_controls=not best.with_controls)
        best = selection.best_after([other, replace(other, pointwise=1, complete=1)])
        best = selection.best_after(replace(best, rests=a, instrumented=b) for a, b in product((True, False), repeat=2))
        other = replace(best, robust=not best.robust)
        best = selection.best_after([other, replace(other, pointwise=1, complete=1)])
        best = selection.best_after(replace(best, modes=size) for size in sizes if size >= best.modes / 2)
    score = selection.scores[best]
    if score is None:
        steps = sum(len(run.controls) for run in data.runs)
        raise InputError(f"{steps} steps are too few to learn a model from. Some hundreds are the least that serves.")
    return best, score
