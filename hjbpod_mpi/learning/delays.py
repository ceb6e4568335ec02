"""Whether each recorded input acts in the step in which it is logged."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.ridges import Ridges
from .coordinates import ReducedRun, ReducedRuns


@dataclass(frozen=True)
class DelayOptions:
    """The regression of a learnt step's misses on the inputs of other steps.

    Attributes:
        most_lags: steps back. Of short runs, half the length is looked at.
        most_steps: that are examined, which bounds the work.
        steps_a_coefficient: with fewer, fewer lags are looked at.
        standard_errors: by which a lag must act more than the logged step, so that chance refuses no data.
        of_a_lead: a later input answers the step's noise under feedback. So it counts only where it acts this many
            times as much as the logged one.
    """

    most_lags: int = 50
    most_steps: int = 8000
    steps_a_coefficient: int = 4
    standard_errors: float = 5.0
    of_a_lead: float = 4.0


def _windows(run: ReducedRun, lags: int) -> tuple[Array, Array, Array]:
    """States, next states, and the inputs from one step later to `lags` steps earlier; for the steps that have all."""
    steps = np.arange(lags, len(run.controls) - 1)
    return run.points[steps], run.points[steps + 1], run.controls[steps[:, None] - np.arange(-1, lags + 1)]


def _effects(data: ReducedRuns, learnt: Ridges, lags: int, options: DelayOptions) -> tuple[Array, Array]:
    """How far each input moves the state at each lag from -1 on, and the standard errors. A column is an input."""
    size = len(learnt.dynamics)
    parts = zip(*(_windows(run, lags) for run in data.runs), strict=True)
    points, next_points, inputs = (np.concatenate(part) for part in parts)
    chosen = np.random.default_rng(0).permutation(len(points))[: options.most_steps]
    points, next_points, inputs = points[chosen], next_points[chosen], inputs[chosen]
    logged = points[:, :size].T, inputs[:, 1].T
    misses = data.shortest(next_points[:, :size] - learnt(*logged).T)

    # Only what the state does not hold counts: a user may have made the earlier inputs a part of it.
    known = np.column_stack([points, np.ones(len(points))])
    spreads = inputs.std(axis=(0, 1)) + 1e-300
    own = np.hstack([(inputs / spreads).reshape(len(points), -1), misses])
    own -= known @ np.linalg.lstsq(known, own, rcond=1e-9)[0]
    own, misses = np.hsplit(own, [-size])
    inverse = np.linalg.inv(own.T @ own + 1e-8 * len(own) * np.eye(own.shape[1]))
    coefficients = inverse @ (own.T @ misses)
    variance = np.sum((misses - own @ coefficients) ** 2) / max(len(own) - own.shape[1] - known.shape[1], 1)

    coefficients = coefficients.reshape(lags + 2, -1, size)
    effects = np.linalg.norm(coefficients, axis=2)
    at_once = learnt.jacobians(*(columns[:, :200] for columns in logged))[1] * spreads + coefficients[1].T
    effects[1] = np.sqrt(np.mean(np.sum(at_once**2, axis=1), axis=0))
    return effects, np.sqrt(variance * inverse.diagonal()).reshape(effects.shape)


def require_no_delay(data: ReducedRuns, learnt: Ridges, free: Array) -> None:
    """`free` marks the inputs that the controller may change. A model without their delay would make it oscillate."""
    options = DelayOptions()
    lengths = np.array([len(run.controls) for run in data.runs])
    room = lengths.sum() // (2 * options.steps_a_coefficient) - data.basis.modes.shape[1]
    lags = int(min(options.most_lags, np.median(lengths) // 2, room // len(free) - 2))
    if lags < 1 or lengths.max() < lags + 2:
        return
    effects, errors = _effects(data, learnt, lags, options)
    surely = effects - options.standard_errors * errors
    surely[0] /= options.of_a_lead
    for index in np.flatnonzero(free):
        lag = int(surely[:, index].argmax()) - 1
        name = f"input {index}" if len(free) > 1 else "the control"
        if surely[lag + 1, index] <= effects[1, index]:
            continue
        if lag < 0:
            raise InputError(
                f"{name} is logged one step after it acts. A row's control must be the one that is held from that "
                "row's state on, so move its column up by one row."
            )
        raise InputError(
            f"{name} acts with a delay of {lag} step(s){' or more' if lag == lags else ''}, which the state does not "
            f"hold. Add its last {lag} value(s) to the state, as further entries. If only the log is out of step, move "
            "its column down by as many rows."
        )
