"""Fit a step of one form to runs by ridge regression, and judge it by whole rollouts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.ndimage import uniform_filter1d

from .._types import Array
from ..problem.ridges import Ridges, powers_less_one
from .coordinates import SMALL_STATE, ReducedRun, ReducedRuns
from .directions import DirectionSearch
from .terms import Form, terms_of

RIDGES = 10.0 ** np.array([-13, -11, -9.5, -8, -7, -6, -5, -3.5])
_GAUSS_POINTS = (0.2113, 0.7887)  # shares of a step


@dataclass(frozen=True)
class RegressionOptions:
    """The weights of a fit's steps and terms, and how it is scored.

    Attributes:
        steps_a_term: the fewest recorded steps for each coefficient, or the fit would learn them by heart.
        smoothed_steps: over which a run's size is averaged, to weight its steps.
        linear_share: of the ridge, for the linear terms: the least damping of a strong mode adds up over a run.
        usual_ridge: for the fits that only prepare another.
        reach: times the largest argument in the data, at which a power is clipped, so that no rollout overflows.
        reweightings: of a robust fit.
        outlier: times the median miss, from which a step loses weight in those.
        few_terms: so few may be tripled when their directions are tuned.
        most_judged_runs: on which a fit is scored. Each is rolled out once for every ridge.
        good_enough: a relative error below which the score hardly rises; the gap that it causes is about its square.
    """

    steps_a_term: int = 2
    smoothed_steps: int = 15
    linear_share: float = 1e-3
    usual_ridge: float = 1e-9
    reach: float = 1.5
    reweightings: int = 6
    outlier: float = 4.0
    few_terms: int = 50
    most_judged_runs: int = 24
    good_enough: float = 5e-3


class Steps(NamedTuple):
    """One a row. Those that `follow` come straight after the row before."""

    points: Array
    controls: Array
    next_points: Array
    follow: Array
    weights: Array


class Score(NamedTuple):
    """`loss` is the mean logarithm of the relative error, so that a run which drifts off late still counts.

    `error` is that of a whole run over its size, in the median. `terms` are the directions and the powers of the
    nonlinear ones.
    """

    loss: float
    error: float
    ridge: float
    terms: tuple[Array, Array]


def steps_of(data: ReducedRuns, runs: Sequence[ReducedRun], modes: int, small: float = SMALL_STATE) -> Steps:
    """A step near the centre weighs more, since that is where a controller stays; down to `small` states."""
    points, ends = (np.vstack([run.points[part, :modes] for run in runs]) for part in (slice(-1), slice(1, None)))
    # Over some steps, or a weight would depend on the noise of its own step.
    squares = np.concatenate([uniform_filter1d(run.squares, RegressionOptions().smoothed_steps)[:-1] for run in runs])
    follow = np.concatenate([np.arange(len(run.controls)) > 0 for run in runs])
    weights = (squares + (small * data.usual_distance) ** 2) ** -0.5
    controls = np.vstack([run.controls for run in runs])
    return Steps(points, controls, points + data.shortest(ends - points), follow, weights / np.linalg.norm(weights))


class Regression:
    """`variables` turn the `z` of `Ridges` into numbers up to about 1 that vanish at the centre under `rest`.

    An angle enters only by its sine and cosine, and is carried over. `terms` are those of an earlier `score`.
    """

    def __init__(self, data: ReducedRuns, form: Form, rest: Array, terms: tuple[Array, Array] | None = None) -> None:
        self._data = data
        self.form = form
        size = form.modes
        inputs = len(rest)
        frequencies = np.zeros(size) if data.turns is None else data.turns.shifts.any(axis=0).astype(float)
        frequencies[list(form.angles)] = data.units[list(form.angles)]
        angles = np.diag(frequencies)[frequencies > 0]
        self._phases = np.column_stack([np.vstack([angles, angles]), np.repeat([0, -np.pi / 2], len(angles))])
        z = np.eye(size + inputs + 1 + len(self._phases))
        self._one = z[size + inputs]
        self._carried = (frequencies > 0)[:, None] * z[:size]
        cosines, sines = np.split(z[size + inputs + 1 :], 2)
        of_states = np.vstack([z[:size][frequencies == 0], (self._one - cosines) / 2, sines])
        reach = np.abs(np.vstack([run.controls for run in data.runs]) - rest).max(axis=0)
        of_controls = (z[size : size + inputs] - np.outer(rest, self._one)) / np.where(reach > 0, reach, 1)[:, None]
        self._variables = np.vstack([of_states, of_controls])
        entries = np.eye(len(of_states)) if data.entries is None else data.entries[:, :size]
        is_to_be_tuned = form.tuned and terms is None
        terms = terms or terms_of(form, entries, len(of_states), inputs)
        affordable_terms = sum(len(run.controls) for run in data.fitted) // RegressionOptions().steps_a_term
        self.is_affordable = terms is not None and len(terms[1]) + len(self._variables) <= affordable_terms
        self._directions, self._powers = terms or (self._variables[:0], np.empty(0, int))
        self._linear = np.vstack([self._variables, *([self._one] if not form.rests else [])])
        if is_to_be_tuned and self.is_affordable and self._powers.size:
            self._tune()

    def _tune(self) -> None:
        """Each term sets out from where it would act at Gauss's points of a step, or at the middle if they are many."""
        steps = steps_of(self._data, self._data.fitted, self.form.modes)
        z = self._z(steps.points, steps.controls)
        before = self._variables @ z
        after = self._variables @ self._z(steps.next_points, steps.controls)
        move = np.linalg.lstsq((before * steps.weights).T, ((after - before) * steps.weights).T, rcond=1e-6)[0].T
        are_few = len(self._powers) <= RegressionOptions().few_terms
        shares = _GAUSS_POINTS if are_few else (0.5,)
        within = np.stack([self._directions + share * self._directions @ move for share in shares], axis=1)
        powers = self._powers.repeat(len(shares))
        search = DirectionSearch(before, self._linear @ z, steps.next_points.T - self._carried @ z, steps.weights)
        directions = search.tuned(within.reshape(len(powers), -1), powers)
        if are_few:
            directions, powers = search.regrown(directions, powers)
            directions = search.tuned(directions, powers)
        self._directions = directions
        self._powers = powers

    def _z(self, points: Array, controls: Array) -> Array:
        """Columns, from rows."""
        waves = np.cos(self._phases[:, :-1] @ points.T + self._phases[:, -1:])
        return np.vstack([points.T, controls.T, np.ones(len(points)), waves])

    def _features(self, z: Array, reach: Array | None = None) -> Array:
        """In the variables' own sizes, so that the ridge holds the products of weak modes back most."""
        arguments = (self._directions @ self._variables) @ z
        if reach is not None:
            arguments = np.minimum(np.maximum(arguments, -reach[:, None]), reach[:, None])
        return np.vstack([self._linear @ z, powers_less_one(arguments, self._powers) * arguments])

    def nonlinear_terms(self, points: Array, controls: Array) -> Array:
        """A row for each row of `points`."""
        return self._features(self._z(points, controls))[len(self._linear) :].T

    def _solutions(self, gram: Array, moments: Array, ridges: Sequence[float]) -> Array:
        penalties = np.diag(np.repeat([RegressionOptions().linear_share, 1], [len(self._linear), len(self._powers)]))
        return np.array([np.linalg.solve(gram + ridge * gram.trace() * penalties, moments).T for ridge in ridges])

    def _robust_weights(self, features: Array, wanted: Array, given: Array) -> Array:
        """Cauchy's, by reweighting. A glitch, or a limit that the plant seldom meets, would bend the whole fit."""
        options = RegressionOptions()
        weights = given
        for _ in range(options.reweightings if self.form.robust else 0):
            weighted = features * weights
            (fit,) = self._solutions(
                weighted @ weighted.T, weighted @ (wanted * weights[:, None]), [options.usual_ridge]
            )
            misses = given * np.linalg.norm(wanted - (fit @ features).T, axis=1)
            weights = given / np.hypot(1, misses / (options.outlier * np.median(misses) + 1e-12 * given.mean()))
        return weights

    def _coefficients(self, runs: Sequence[ReducedRun], ridges: Sequence[float]) -> tuple[Array, Array]:
        """Those of the features for each ridge; and how far each argument may go."""
        options = RegressionOptions()
        steps = steps_of(self._data, runs, self.form.modes, 1.0 if self.form.instrumented else SMALL_STATE)
        z = self._z(steps.points, steps.controls)
        reach = options.reach * np.abs((self._directions @ self._variables) @ z).max(axis=1) + 1e-12
        features = self._features(z)
        carried = (self._carried @ z).T
        weights = self._robust_weights(features, steps.next_points - carried, steps.weights)
        features *= weights
        wanted = (steps.next_points - carried) * weights[:, None]
        gram = features @ features.T
        moments = features @ wanted
        if not self.form.instrumented:
            return self._solutions(gram, moments, ridges), reach
        # Noise in a state would make it seem to decay. Its prediction from the step before has other noise.
        (plain,) = self._solutions(gram, moments, [options.usual_ridge])
        predicted = np.roll((plain @ features).T / weights[:, None] + carried, 1, axis=0)
        predicted = np.where(steps.follow[:, None], predicted, steps.points)
        controls = steps.controls
        if self.form.under_feedback:  # a control that answered the noise is no instrument, but the rest of it is
            surprises = self._data.shortest(steps.points - predicted)
            known = np.column_stack([surprises, predicted, np.ones(len(predicted))])
            controls = controls - surprises @ np.linalg.lstsq(known, controls, rcond=1e-9)[0][: self.form.modes]
        instruments = self._features(self._z(predicted, controls))
        instruments *= weights
        own = instruments @ instruments.T
        root = np.linalg.cholesky(own + 1e-13 * own.trace() * np.eye(len(own)))
        left, right = (solve_triangular(root, instruments @ other, lower=True) for other in (features.T, wanted))
        return self._solutions(left.T @ left, left.T @ right, ridges), reach

    def growth(self) -> float:
        """The largest factor by which its linear part multiplies a state in a step."""
        size = self.form.modes
        return float(np.abs(np.linalg.eigvals(self.fitted(RegressionOptions().usual_ridge).dynamics[:, :size])).max())

    def score(self, correction: float = 0.0) -> Score:
        """Of the best ridge, on the runs that were kept out. They are rolled out together, with every ridge.

        After each step a rollout is moved towards the recorded state by the share `correction`.
        """
        options = RegressionOptions()
        data = self._data
        size = self.form.modes
        coefficients, reach = self._coefficients(data.fitted, RIDGES.tolist())
        runs = data.kept_out
        runs = runs[:: 1 + (len(runs) - 1) // options.most_judged_runs]
        lengths = np.array([len(run.controls) for run in runs])

        def to_the_longest(array: Array) -> Array:
            return array[np.minimum(np.arange(lengths.max() + 1), len(array) - 1)]

        points = np.stack([to_the_longest(run.points) for run in runs], axis=1)
        squares = np.stack([to_the_longest(run.squares) for run in runs], axis=1)
        controls = np.stack([to_the_longest(run.controls) for run in runs], axis=1)
        states = np.tile(points[0, :, :size], (len(RIDGES), 1, 1))
        misses = []
        with np.errstate(all="ignore"):
            for held, reached in zip(controls[:-1], points[1:, :, :size], strict=True):
                z = self._z(states.reshape(-1, size), np.tile(held, (len(RIDGES), 1)))
                features = self._features(z, reach).reshape(-1, len(RIDGES), len(runs)).transpose(1, 2, 0)
                states = features @ coefficients.transpose(0, 2, 1) + (self._carried @ z).T.reshape(states.shape)
                errors = data.shortest(states - reached)
                misses.append((errors**2).sum(axis=2))
                states -= correction * errors
        left_out = (squares - (points[:, :, :size] ** 2).sum(axis=2)).clip(0)
        counted = (np.arange(lengths.max())[:, None] < lengths)[:, None]
        squares = squares[1:, None]
        missed = (np.nan_to_num(misses, nan=np.inf) + left_out[1:, None]).clip(max=1e6)
        errors = np.sqrt(missed / (squares + (SMALL_STATE * data.usual_distance) ** 2))
        losses = np.mean((np.log(errors + options.good_enough) * counted).sum(axis=0) / lengths, axis=1)
        best = int(np.argmin(losses - 1e-3 * np.arange(len(RIDGES))))  # among equals, the larger ridge
        whole = np.sqrt((missed * counted).sum(axis=0)[best] / ((squares * counted).sum(axis=0)[0] + 1e-300))
        terms = self._directions, self._powers
        return Score(float(losses[best]), float(np.median(whole)), float(RIDGES[best]), terms)

    def fitted(self, ridge: float) -> Ridges:
        """To all runs."""
        (coefficients,), reach = self._coefficients(self._data.runs, [ridge])
        linear, outer = np.hsplit(coefficients, [len(self._linear)])
        inner = self._directions @ self._variables / reach[:, None]
        dynamics = linear @ self._linear + self._carried
        return Ridges(dynamics, inner, outer * reach**self._powers, self._powers, self._phases)
