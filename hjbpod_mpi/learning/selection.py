"""Choose the size, the terms and the ridge of a learnt step, one after another, by its rollouts."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._types import Array, Comm
from ..errors import InputError
from ..runtime.collective import dealt_out, on_root
from ..runtime.progress import Progress
from .coordinates import FEW_UNKNOWNS, MOST_MODES, ReducedRuns
from .regression import Regression, Score
from .terms import DEGREES, Form

_SIZES = (1, 2, 3, 4, 6, 8, 11, 14, 17, 20, 24, 28, 32, 40, MOST_MODES)
_FIRST_LEFT_OUT = 1e-2  # share of the states that the first model's modes may miss
_MOST_AT_FIRST = 20  # modes of the first model
# What each must lower the logarithm of the error by. A design's work grows with modes and terms.
_NOISE_REMEDIES = ((False, False), (True, False), (True, True))  # instrumented, and under feedback
_LEAST_TURN = 1.0  # radians that an entry must cover to be tried as an angle


@dataclass(frozen=True)
class SelectionOptions:
    """The search for the form of a learnt step.

    A price is by how much a part must lower the logarithm of the error, since a design's work grows with each.

    Attributes:
        mode_price: for each mode.
        term_price: for each nonlinear term.
        nonlinearity_price: for each e-fold of their number, so that noise does not make a linear plant nonlinear.
        tuning_price: for tuned directions, which can fit noise.
        angle_price: for each entry that is taken as an angle.
        drift_price: for a constant term, with which the model no longer rests at the target.
        plain_drift: a linear model that gains so much by that term shows that the plant needs one. It is then free.
        robustness_price: for a robust fit.
        worth_tuning: the error over whole runs from which directions are tuned.
        much_growth: of an error over a run, from which rollouts are pulled towards the recorded states.
        passes: over the choices, since each depends on the others.
    """

    mode_price: float = 0.01
    term_price: float = 2e-4
    nonlinearity_price: float = 0.02
    tuning_price: float = 0.1
    angle_price: float = 0.1
    drift_price: float = 0.2
    plain_drift: float = 1.0
    robustness_price: float = 0.05
    worth_tuning: float = 1e-2
    much_growth: float = 3.0
    passes: int = 2


class _Selection:
    def __init__(
        self, data: ReducedRuns, rest: Array, options: SelectionOptions, comm: Comm, progress: Progress
    ) -> None:
        self._options = options
        self._data = data
        self._rest = rest
        self._comm = comm
        self._progress = progress
        self.scores: dict[Form, Score | None] = {}
        self._correction = 0.0
        self._drift_price = options.drift_price

    def calibrate(self, modes: int) -> None:
        """By linear models of this size.

        On an unstable plant even the true model's rollouts run away, and a wrongly stable one would win. So they get
        the correction of a Kalman filter without process noise, which turns the growth into as much decay.
        """
        options = self._options
        resting = Form(modes)
        drifting = replace(resting, rests=False)
        regression = Regression(self._data, replace(drifting, instrumented=True, under_feedback=True), self._rest)
        if not regression.is_affordable:
            return
        growth = on_root(self._comm, regression.growth)
        steps_a_run = np.median([len(run.controls) for run in self._data.runs])
        if steps_a_run * np.log(growth + 1e-300) > np.log(options.much_growth):
            self._correction = 1 - growth**-2
        self.best_after([resting, drifting])
        if self._merit(resting) > self._merit(drifting) + options.plain_drift:
            self._drift_price = 0.0

    def _score(self, form: Form) -> Score | None:
        self._progress.update(f"learning a model: {form}")
        regression = Regression(self._data, form, self._rest)
        return regression.score(self._correction) if regression.is_affordable else None

    def _merit(self, form: Form) -> float:
        score = self.scores[form]
        if score is None:
            return np.inf
        options = self._options
        terms = len(score.terms[1])
        price = options.mode_price * form.modes + options.angle_price * len(form.angles)
        price += options.term_price * terms + options.nonlinearity_price * np.log1p(terms)
        price += 0 if form.rests else self._drift_price
        price += options.robustness_price if form.robust else 0
        price += options.tuning_price if form.tuned else 0
        return score.loss + price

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
    options = SelectionOptions()
    selection = _Selection(data, rest, options, comm, progress)
    sizes = _sizes(data)
    selection.calibrate(_first_size(data))
    best = selection.best_after([Form(_first_size(data))])
    if earlier:
        best = replace(earlier, modes=min(earlier.modes, sizes[-1]), tuned=False)
    for _ in range(1 if earlier else options.passes):
        best = selection.best_after([best, *(replace(best, pointwise=a, complete=b) for a, b in DEGREES)])
        best = selection.best_after(_with_another_angle(best, data))
        other = replace(best, with_controls=not best.with_controls)
        best = selection.best_after([other, replace(other, pointwise=1, complete=1)])
        best = selection.best_after(
            replace(form, rests=rests, instrumented=instrumented, under_feedback=under_feedback)
            for form in (best, replace(best, pointwise=1, complete=1, with_controls=False))
            for rests, (instrumented, under_feedback) in product((True, False), _NOISE_REMEDIES)
        )
        other = replace(best, robust=not best.robust)
        best = selection.best_after([other, replace(other, pointwise=1, complete=1)])
        best = selection.best_after(replace(best, modes=size) for size in sizes if size >= best.modes / 2)
    score = selection.scores[best]
    if score is not None and score.error > options.worth_tuning:
        # What a poor form misses looks like noise to it, so the remedies for noise are left out again.
        cubic = Form(best.modes, pointwise=3, rests=best.rests, angles=best.angles, tuned=True)
        can_be_tuned = best.complete == 1 and best.degree > 1 and not best.instrumented
        best = selection.best_after([cubic, replace(best, tuned=True)] if can_be_tuned else [cubic])
    score = selection.scores[best]
    if score is None:
        steps = sum(len(run.controls) for run in data.runs)
        raise InputError(f"{steps} steps are too few to learn a model from. Some hundreds are the least that serves.")
    return best, score
