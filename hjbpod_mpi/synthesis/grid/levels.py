"""What a grid needs and a problem may not state: finitely many controls, and a discount."""

import math
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...grids.axes import graded_axis
from ...problem.controls import MOST_CONTROLS, ControlBox, ControlSet, all_combinations
from ...problem.problem import Problem
from ..spreading import farthest_first

_CONTROL_CORE = 0.15  # of the box's width: within it the levels are evenly spaced
_MARGIN = 1.5  # times the largest optimal control
_FAR_BOUND = 10.0  # times that control: levels up to such a bound would be wasted
_SAMPLED_CONTROLS = 200  # that a grid tries where all combinations would be too many
_CANDIDATES = 5000  # from which they are chosen
_STRONGEST_PUSH = 2.0  # times the width of the bounds, before clipping
_LEAST_DISCOUNT = 0.02  # over the horizon


class GridControls(NamedTuple):
    """`values` has one control a row. If they are all combinations of some `levels`, those are given too."""

    values: Array
    levels: list[Array] | None = None
    notes: tuple[str, ...] = ()


def control_count(controls: ControlSet) -> int:
    if not isinstance(controls, ControlBox):
        return len(controls.values)
    return math.prod(controls.counts) if math.prod(controls.counts) <= MOST_CONTROLS else _SAMPLED_CONTROLS


def with_discount(problem: Problem) -> tuple[Problem, tuple[str, ...]]:
    """The problem with a discount that makes the Bellman operator a contraction, and a note if it is not its own."""
    if problem.discount or problem.terminal_cost or problem.target_set:
        return problem, ()
    rate = _LEAST_DISCOUNT / problem.times[-1]
    note = f"The grid needs a discount and takes {rate:.3g}; the cost is judged without one."
    return problem.replaced(discount=rate), (note,)


def _range(problem: Problem, used: Array | None, narrow: bool) -> tuple[Array, Array]:
    """The bounds, but near the controls in `used` where a bound is infinite or, if `narrow`, far beyond them."""
    if used is None:
        return problem.working_box
    rest = problem.rest_control
    lower = problem.controls.lower
    upper = problem.controls.upper
    reach = np.abs(used - rest).max(axis=0)
    reach = np.where(reach > 0, reach, problem.control_scales)
    far = _FAR_BOUND * reach if narrow else np.inf
    lowest = np.where(rest - lower >= far, rest - _MARGIN * reach, lower)
    return lowest, np.where(upper - rest >= far, rest + _MARGIN * reach, upper)


def _spread_out(candidates: Array, rest: Array) -> Array:
    """The resting control and some of the rows. Roots crowd them round it."""
    offsets = (candidates - rest) / (np.abs(candidates - rest).max(axis=0) + 1e-300)
    offsets /= np.sqrt(np.linalg.norm(offsets, axis=1, keepdims=True)) + 1e-300
    return np.vstack([rest, candidates[farthest_first(offsets, _SAMPLED_CONTROLS - 1)]])


def _cheapest_pushes(problem: Problem, lower: Array, upper: Array, random: np.random.Generator) -> Array:
    """Controls that move the state in random directions at the least cost, from gentle to saturated."""
    rest, start = problem.rest_control, problem.initial_state
    prices = problem.cost.hessians(problem.target, rest)[1]
    effects = problem.model.jacobians(start, rest)[1]
    aims = np.linalg.pinv(prices) @ effects.T if prices.any() else effects.T
    forces = random.standard_normal((_CANDIDATES, len(start))) @ aims.T
    reach = np.abs(forces / np.where(upper > lower, upper - lower, np.inf)).max(axis=1, keepdims=True) + 1e-300
    return np.clip(rest + forces / reach * _STRONGEST_PUSH * random.random((_CANDIDATES, 1)) ** 3, lower, upper)


def grid_controls(problem: Problem, graded: bool, used: Array | None = None) -> GridControls:
    """`used` has optimal controls, one a row, if any are known.

    If `graded`, levels that the user left open crowd round zero, where a settling state needs fine control.
    """
    controls, rest = problem.controls, problem.rest_control
    if not isinstance(controls, ControlBox):
        return GridControls(controls.values)
    lower, upper = _range(problem, used, narrow=not controls.levels_given)
    notes = []
    if np.any(lower != controls.lower) or np.any(upper != controls.upper):
        notes.append(
            f"The grid's control levels stop short of the bounds: they lie in [{lower.min():.3g}, {upper.max():.3g}]."
        )
    if math.prod(controls.counts) > MOST_CONTROLS:
        random = np.random.default_rng(0)
        candidates = _cheapest_pushes(problem, lower, upper, random) if used is None else random.permutation(used)
        values = _spread_out(candidates[:_CANDIDATES], rest)
        origin = "well-aimed" if used is None else "optimal"
        notes.append(
            f"The {len(rest)} inputs have too many combinations, so the grid tries {len(values)} {origin} controls."
        )
        return GridControls(values, None, tuple(notes))
    levels = [
        graded_axis(low, high, count, centre, _CONTROL_CORE * (high - low))
        if graded and count > 2 and not controls.levels_given
        else np.linspace(low, high, count)
        for low, high, count, centre in zip(lower, upper, controls.counts, rest, strict=True)
    ]
    return GridControls(all_combinations(levels), levels, tuple(notes))
