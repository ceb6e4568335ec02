"""Whether recorded runs can tell what each input does. Only what an input does on its own can tell that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from .._types import Array
from ..errors import InputError
from ..problem.ridges import Ridges
from .coordinates import ReducedRuns
from .regression import Regression, steps_of
from .terms import DEGREES, Form

_WHAT_TO_RECORD = (
    "Record runs in which each input also varies at random, on its own: add a random signal of a tenth of its range "
    "or more, also to a feedback law."
)


@dataclass(frozen=True)
class ExcitationOptions:
    """The test of whether an input varies on its own, by predicting it from the state and the other inputs.

    Attributes:
        times_the_noise: by which what is left of it must exceed the noise in a step, for its effect to stand out.
        needed_shares: the limits of that demand, as shares of the input's spread.
        most_steps: recorded ones that are examined, which bounds the time.
        folds: of the cross-validation.
        steps_a_feature: the fewest recorded steps for each regressor, or it would predict any input.
        centres: of the radial functions, which stand for any smooth law of a few coordinates.
        knots: of the spline, which stands for any smooth function of one combination of many.
        refinements: of that combination.
        saturated: the share of its range within which a control is at its bound.
        fewest_free: the share of the steps that must be unsaturated for those alone to be judged.
    """

    times_the_noise: float = 10.0
    needed_shares: tuple[float, float] = (0.01, 0.1)
    most_steps: int = 6000
    folds: int = 4
    steps_a_feature: int = 3
    centres: int = 200
    knots: int = 20
    refinements: int = 5
    saturated: float = 1e-9
    fewest_free: float = 0.2


def _unexplained(features: Array, wanted: Array) -> float:
    """The share of its spread that a regression misses, on steps that it has not seen."""
    gram = features.T @ features
    moments = features.T @ wanted
    missed = []
    ridge = 1e-12 * np.diag(gram.diagonal() + 1e-300)
    for part in np.array_split(np.arange(len(wanted)), ExcitationOptions().folds):
        some = features[part]
        coefficients = np.linalg.solve(gram - some.T @ some + ridge, moments - some.T @ wanted[part])
        missed.append(wanted[part] - np.clip(some @ coefficients, wanted.min(), wanted.max()))
    return float(np.sqrt(np.mean(np.concatenate(missed) ** 2)) / wanted.std())


def _curves(values: Array) -> tuple[Array, Array]:
    """Cubic splines of them, and their slopes."""
    ranks = np.linspace(
        0, 1, ExcitationOptions().knots
    )  # halfway between even and quantile spacing, since most states are small
    knots = np.pad((np.quantile(values, ranks) + values.min() + (np.ptp(values) or 1.0) * ranks) / 2, 3, mode="edge")
    splines = BSpline(knots, np.eye(len(knots) - 4), 3)
    return splines(values), splines(values, 1)


def _unexplained_by_one_combination(points: Array, others: Array, held: Array) -> float:
    """As `_unexplained`, for any smooth function of one; by Gauss-Newton. Its few features cannot learn by heart."""
    centred = points - points.mean(axis=0)
    combination = centred @ np.linalg.lstsq(centred, held, rcond=1e-9)[0]
    least = 1.0
    for _ in range(ExcitationOptions().refinements):
        curves, slopes = _curves(combination)
        features = np.hstack([curves, others])
        fit = np.linalg.lstsq(features, held, rcond=1e-9)[0]
        least = min(least, float(np.std(held - features @ fit) / held.std()))
        bent = (slopes @ fit[: curves.shape[1]])[:, None] * centred
        change = np.linalg.lstsq(np.hstack([bent, features]), held, rcond=1e-9)[0][: bent.shape[1]]
        combination = combination + centred @ change
    return least


def _bumps(points: Array) -> Array:
    """Features for any smooth function of few coordinates."""
    count = min(ExcitationOptions().centres, len(points) // 10)
    centres = points[np.random.default_rng(0).permutation(len(points))[:count]]
    squares = (points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(axis=1)
    return np.sqrt(squares.clip(0) + 0.01 * points.var(axis=0).sum())


def _own_share(points: Array, others: Array, held: Array, terms: Sequence[Array] = ()) -> float:
    """Of an input's spread, which neither the state, nor the `others`, nor any one set of `terms` explain.

    A law may have been clipped.
    """
    options = ExcitationOptions()
    inside = np.minimum(held - held.min(), held.max() - held) > options.saturated * np.ptp(held)
    if inside.mean() >= options.fewest_free and np.ptp(held[inside]):
        points = points[inside]
        others = others[inside]
        held = held[inside]
        terms = [some[inside] for some in terms]
    affordable = [some for some in terms if options.steps_a_feature * some.shape[1] <= len(held)]
    sets = [points[:, :0], _bumps(points), *affordable]
    shares = [_unexplained(np.hstack([points, others, more]), held) for more in sets]
    if len(held) >= options.steps_a_feature * (points.shape[1] + options.knots):
        shares.append(_unexplained_by_one_combination(points, others, held))
    return min(shares)


def _terms_of_models(data: ReducedRuns, form: Form, points: Array, controls: Array) -> list[Array]:
    """Nonlinear terms of the state that a model may have. What an input shares with them could be due to either."""
    of_the_state = replace(form, with_controls=False, tuned=False)
    regressions = [Regression(data, replace(of_the_state, pointwise=a, complete=b), controls[0]) for a, b in DEGREES]
    affordable = [regression for regression in regressions if regression.is_affordable]
    richest = [regression for regression in affordable if regression.form.complete > 1][-1:]
    chosen = [Regression(data, of_the_state, controls[0]), *richest]
    chosen += [regression for regression in affordable if regression.form.degree == 3]
    return [regression.nonlinear_terms(points[:, : form.modes], controls) for regression in chosen]


def require_telling(data: ReducedRuns, form: Form, learnt: Ridges, free: Array) -> None:
    """`free` marks the inputs that the controller may change. What the `learnt` step misses stands for the noise."""
    options = ExcitationOptions()
    steps = steps_of(data, data.runs, data.basis.modes.shape[1])
    size = len(learnt.dynamics)
    chosen = np.sort(np.random.default_rng(0).permutation(len(steps.points))[: options.most_steps])
    points = steps.points[chosen]
    controls = steps.controls[chosen]
    ones = np.ones((len(chosen), 1))
    misses = np.linalg.norm(steps.next_points[chosen, :size] - learnt(points[:, :size].T, controls.T).T, axis=1)
    needed = np.clip(options.times_the_noise * np.median(misses) / data.usual_distance, *options.needed_shares)
    terms = _terms_of_models(data, form, points, controls)
    for index in np.flatnonzero(free):
        held = controls[:, index]
        others = np.hstack([np.delete(controls, index, axis=1), ones])
        fault = ""
        if np.ptp(held) <= 1e-12 * np.abs(held).max():
            fault = "is constant"
        elif _unexplained(others, held) <= needed:
            fault = "follows the other inputs"
        elif min(_own_share(points, others, held), _own_share(points[:, :size], others, held, terms)) <= needed:
            fault = "is a function of the state, or nearly"
        if fault:
            name = f"input {index}" if len(free) > 1 else "the control"
            raise InputError(f"{name} {fault}, so the runs cannot tell what it does. {_WHAT_TO_RECORD}")
