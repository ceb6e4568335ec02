"""Where a small model rests, for each set point and disturbance; and which of those the limits allow."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement, product
from math import comb

import numpy as np
from scipy.linalg import null_space

from ..._types import Array
from ...controller.stages.extension import SteadyMap
from ...errors import InputError
from ...problem.arrays import dense
from ...problem.expansion import linearised_rate
from ...problem.problem import Problem


@dataclass(frozen=True)
class SteadyOptions:
    """The polynomial from set points and disturbances to equilibria, and Newton's method for those.

    Attributes:
        most_monomials: of the polynomial. Each call of the controller evaluates them.
        highest_degree: beyond which its fit is ill-conditioned.
        points_a_monomial: equilibria that it is fitted to.
        close_enough: its error, over the largest move. That error is the offset which it may leave.
        halvings: of the disturbances' range, until every equilibrium exists.
        continuation: shares of the way from the usual equilibrium, so that Newton's method stays on its branch.
        newton_steps: the most for each share.
        solved: the relative residual of an equilibrium.
        free_states: times the controls' unit: of several ways to hold the outputs, that with least control is taken.
        checked_set_points: on the way to each corner of their range, since a limit may be met between the ends.
        most_corners: set points for which all corners are checked. Those double with each, so beyond it only the axes
            are.
    """

    most_monomials: int = 60
    highest_degree: int = 11
    points_a_monomial: int = 4
    close_enough: float = 2e-3
    halvings: int = 6
    continuation: tuple[float, ...] = (0.25, 0.5, 0.75, 1.0)
    newton_steps: int = 15
    solved: float = 1e-9
    free_states: float = 1e3
    checked_set_points: int = 33
    most_corners: int = 6


def controlled_outputs(problem: Problem) -> Array:
    """Those that are held without offset: the set points', or else the ones that bring the cost's rest nearest."""
    if problem.set_points is not None:
        return dense(problem.set_points.matrix)
    size, held = problem.model.size, problem.cost.control_target
    rests = null_space(linearised_rate(problem)[:, :-1])[:size]
    _, sizes, rows = np.linalg.svd(rests.T @ problem.cost.hessians(problem.target, held)[0], full_matrices=False)
    return rows[sizes > 1e-7 * sizes.max(initial=0)]


class _Rests:
    """Of a model without a mass matrix."""

    def __init__(self, problem: Problem) -> None:
        self._model = problem.model
        size = problem.model.size
        self._outputs = controlled_outputs(problem)
        self._forces = np.empty((size, 0)) if problem.disturbance is None else problem.disturbance
        self._moved = 0
        self._wanted = self._outputs @ problem.target
        points = problem.set_points
        if points is not None:
            self._moved = len(points.usual)
            self._wanted = points.usual - points.offset
        self._first = np.append(problem.target, problem.cost.control_target)
        reach = np.abs(np.append(problem.initial_state - problem.target, problem.target)).max() or 1.0
        self._units = np.append(np.full(size, SteadyOptions().free_states * reach), problem.control_scales)
        self.sizes = np.append(np.full(size, reach), problem.control_scales)
        self.by_parameters = np.block([
            [np.zeros((size, self._moved)), self._forces],
            [-np.eye(len(self._outputs), self._moved), np.zeros((len(self._outputs), self._forces.shape[1]))],
        ])  # fmt: skip

    def _equations(self, point: Array) -> tuple[Array, Array]:
        """Their values for parameters 0, and their derivative."""
        state, control = np.split(point, [self._model.size])
        by_state, by_control = self._model.jacobians(state, control)
        matrix = np.block(
            [[dense(by_state), by_control], [self._outputs, np.zeros((len(self._outputs), len(control)))]]
        )
        return np.append(self._model.rate(state, control), self._outputs @ state - self._wanted), matrix

    def _least(self, matrix: Array, right_side: Array) -> Array:
        weights = 1 / (np.abs(matrix) @ self.sizes + 1e-300)
        solution = np.linalg.lstsq(weights[:, None] * matrix * self._units, (weights * right_side.T).T, rcond=1e-13)[0]
        return (self._units * solution.T).T

    def slopes(self, point: Array) -> Array:
        return -self._least(self._equations(point)[1], self.by_parameters)

    def at(self, parameters: Array) -> Array:
        """By Newton's method with continuation; NaN if it finds none."""
        options = SteadyOptions()
        point = self._first
        for share in options.continuation:
            for _ in range(options.newton_steps):
                with np.errstate(all="ignore"):
                    values, matrix = self._equations(point)
                if not np.isfinite(matrix.sum() + (values := values + share * self.by_parameters @ parameters).sum()):
                    return np.nan * point
                if np.all(np.abs(values) <= (options.solved if share == 1 else 1e-3) * np.abs(matrix) @ self.sizes):
                    break
                point = self._first + self._least(matrix, matrix @ (point - self._first) - values)
            else:
                return np.nan * point
        return point


def _exponents(count: int) -> Array:
    options = SteadyOptions()
    all_degrees = range(2, options.highest_degree + 1)
    degrees = [d for d in all_degrees if comb(count + d, d) - count - 1 <= options.most_monomials]
    listed = [np.bincount(c, minlength=count) for d in degrees for c in combinations_with_replacement(range(count), d)]
    return np.array(listed, int).reshape(len(listed), count)


def _fitted(rests: _Rests, linear: SteadyMap) -> tuple[SteadyMap, float]:
    """And its largest error, over the largest move."""
    exponents = _exponents(len(linear.lower))
    lower, upper = (linear.lower, linear.upper)
    count = SteadyOptions().points_a_monomial * len(exponents) + 12
    angles = np.random.default_rng(0).uniform(0, np.pi, (count, len(lower)))
    parameters = lower + (upper - lower) * np.sin(angles / 2) ** 2  # densely at the ends, as Chebyshev's points lie
    points = np.array([rests.at(row) for row in parameters])
    if not np.isfinite(points).all():
        return linear, np.inf
    steady = linear
    missed = points - linear(parameters)
    moves = np.abs((points - linear.usual) / rests.sizes).max()
    if np.abs(missed / rests.sizes).max() > 1e-7 * moves and exponents.size:
        coefficients = np.linalg.lstsq(linear.monomials(parameters, exponents), missed, rcond=1e-10)[0]
        steady = replace(linear, exponents=exponents, coefficients=coefficients)
    return steady, float(np.abs((points - steady(parameters)) / rests.sizes).max() / (moves or 1.0))


def obstacle_at(problem: Problem, rest: Array) -> str:
    """What keeps the plant from resting with these coordinates and this control; empty if nothing does."""
    state, control = np.split(rest, [problem.model.size])
    bounds = problem.controls
    if not np.isfinite(rest).all():
        return "the model has no steady state with these outputs, or the inputs cannot set them all"
    beyond = np.abs(control - control.clip(bounds.lower, bounds.upper)) / problem.control_scales
    if beyond.max() > 1e-7:
        index = beyond.argmax()
        sides = f"{bounds.lower[index]:g} and {bounds.upper[index]:g}"
        return f"it needs {control[index]:.6g} of input {index}, whose bounds are {sides}"
    return problem.constraints.broken_by(state, control) if problem.constraints else ""


def _require_all_held(problem: Problem, rests: _Rests) -> None:
    """From the usual set point outwards, so that the first one which fails is named."""
    options = SteadyOptions()
    points = problem.set_points
    count = rests.by_parameters.shape[1]
    assert points is not None
    ends = np.array([points.lower, points.upper]) - points.usual
    corners = product(*ends.T) if len(points.usual) <= options.most_corners else (*np.diag(ends[0]), *np.diag(ends[1]))
    for share, corner in product(np.linspace(0, 1, options.checked_set_points), list(corners)):
        shift = share * np.array(corner)
        obstacle = obstacle_at(problem, rests.at(np.pad(shift, (0, count - len(shift)))))
        if obstacle:
            named = ", ".join(f"{value:.4g}" for value in points.usual + shift)
            raise InputError(
                f"the set point {named} cannot be held: {obstacle}. Narrow set_point_range, or widen that limit."
            )


def _usual_disturbances(problem: Problem, rests: _Rests, slopes: Array) -> Array:
    """Each takes half the inputs' range to offset, or moves the state as far as it starts off."""
    factors = np.append(np.ones(problem.model.size), np.full(problem.model.inputs, 2))
    strengths = np.abs(slopes.T * factors / rests.sizes)
    return 1 / np.where(strengths.max(axis=1) > 0, strengths.max(axis=1), 1)


def steady_map(problem: Problem) -> tuple[SteadyMap, list[str]]:
    """Of a small model without a mass matrix; and warnings."""
    options = SteadyOptions()
    usual = np.append(problem.target, problem.cost.control_target)
    points = problem.set_points
    none = np.empty(0)
    steady = SteadyMap(usual, np.empty((0, len(usual))), np.empty((0, 0), int), np.empty((0, len(usual))), none, none)
    if points is None and problem.disturbance is None:
        return steady, []
    rests = _Rests(problem)
    if points is not None:
        _require_all_held(problem, rests)
    usual = rests.at(np.zeros(rests.by_parameters.shape[1]))
    obstacle = obstacle_at(problem, usual)
    if obstacle:
        raise InputError(f"with a disturbance the target has to be held, but {obstacle}. Move it, or widen that limit.")
    lower, upper = (none, none) if points is None else (points.lower - points.usual, points.upper - points.usual)
    slopes = rests.slopes(usual)
    reach = _usual_disturbances(problem, rests, slopes[:, len(lower) :])
    steady = replace(steady, usual=usual, linear=slopes.T, exponents=np.empty((0, slopes.shape[1]), int))
    for _ in range(options.halvings if reach.size else 1):
        found, error = _fitted(rests, replace(steady, lower=np.append(lower, -reach), upper=np.append(upper, reach)))
        if error <= options.close_enough:
            return found, []
        reach = reach / 2
    by = "were not all found" if error == np.inf else f"are known only to {error:.1%}"
    return found, [
        f"The steady states {by}, so the outputs may settle beside their set points. Narrow set_point_range."
    ]
