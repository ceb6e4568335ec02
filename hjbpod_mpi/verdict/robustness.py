"""How far the model may be wrong: closed loops with a push on an input, another gain, or a delay, all at once."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..plants.exact import Exact
from ..reduction.surrogate import Surrogate
from ..runtime.stopping import OutOfTime
from ..simulation.policies import Policy
from ..simulation.rollouts import roll_out
from ..synthesis.observer.loops import observing, on_estimates
from .asymptotics import lengths
from .distances import norms

_PUSH, _MOST_PUSHES = 0.01, 8  # of an input's range
_GAINS = 2.0 ** (np.arange(1, 10) / 3)
_DELAYS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 23, 32])  # steps
_HORIZONS, _FEWEST_STEPS, _MOST_WORK, _LARGEST_FILTER = 2, 80, 3e8, 128  # the third in steps times unknowns squared
_CALMING, _STILL, _ASTRAY = 0.9, 1e-4, 0.25  # ratios of two quarters' moves, and to the first's; a share of the reach


@dataclass(frozen=True)
class Robustness:
    """docs/verdict.md defines each. A limit that was not reached is None."""

    through_sensors: bool
    push: float
    offset: float
    offset_share: float
    lowest_gain: float
    highest_gain: float
    longest_delay: float
    fails_at_low_gain: float | None
    fails_at_high_gain: float | None
    fails_at_delay: float | None


def _is_affordable(model: Surrogate) -> bool:
    problem, stepper = model.problem, model.plant.stepper
    native = stepper.native(problem.typical_step)
    is_quick = (
        native and not native.calls_back or problem.has_matrix_steps or stepper.work or isinstance(stepper, Exact)
    )
    return bool(is_quick) and len(problem.times) * problem.model.size**2 <= _MOST_WORK


def _disturbed(law: Policy, rest: Array, pushes: Array, gains: Array, delays: Array) -> Policy:
    """The law does not learn what the plant really got."""
    asked, runs = np.tile(rest, (delays.max() + 1, len(delays), 1)), np.arange(len(delays))

    def policy(index: int, states: Array) -> Array:
        asked[index % len(asked)] = law(index, states)
        return rest + gains[:, None] * (asked[(index - delays) % len(asked), runs] - rest) + pushes

    return policy


def _settle(model: Surrogate, states: Array) -> Array:
    """Whether each run calms down about where the first does. A list of controls keeps that one moving too."""
    moves, away = (lengths(model.problem, some) for some in (np.diff(states, axis=0), states - states[-1, 0]))
    first, _, third, last = (np.sqrt(np.mean(part**2, axis=0)) for part in np.array_split(moves, 4))
    *_, before, finally_ = (part.max(axis=0) for part in np.array_split(away, 4))
    is_calm = (last <= _CALMING * third) | (last <= _STILL * first + 3 * last[0] * (last[0] > _CALMING * third[0]))
    return is_calm & ((finally_ <= finally_[0] + _ASTRAY * away[:, 0].max()) | (finally_ <= _CALMING * before))


def _limit(values: Array, settles: Array, usual: float) -> tuple[float, float | None]:
    """The last before the first that fails, and that one."""
    held = int(np.logical_and.accumulate(settles).sum())
    return float(values[held - 1]) if held else usual, float(values[held]) if held < len(values) else None


def robustness(model: Surrogate, law: Policy, controller: Controller) -> Robustness | None:
    """From the problem's start. `law` is the controller's for the states of `model`; None if runs on that are dear."""
    if not _is_affordable(model):
        return None
    problem, filter, step = model.problem, controller.filter, model.problem.typical_step
    observes = filter is not None and len(filter.prior) <= _LARGEST_FILTER
    observes = (
        observes and filter is not None and np.array_equal(filter.modes[:, : problem.model.size], model.basis.modes)
    )
    if filter is not None and observes:
        sensing = filter.sensing[:, : problem.model.size]
        law = observing(filter, lambda _, points: filter.baseline + points @ sensing.T, on_estimates(controller))
    plant = model.plant_for_many_runs.lengthened(max(_HORIZONS, -(-_FEWEST_STEPS // (len(problem.times) - 1))))
    pushes = np.diag(_PUSH * problem.control_scales)[problem.controls.lower < problem.controls.upper][:_MOST_PUSHES]
    delays = _DELAYS[len(plant.problem.times) / 8 >= _DELAYS]
    ends = np.cumsum([1, len(pushes), len(_GAINS), len(_GAINS), len(delays)])
    gains = np.concatenate([np.ones(ends[1]), 1 / _GAINS, _GAINS, np.ones(len(delays))])
    errors = np.pad(pushes, ((1, ends[-1] - ends[1]), (0, 0))), gains, np.pad(delays, (ends[3], 0))
    try:
        runs = roll_out(
            plant, _disturbed(law, problem.rest_control, *errors), np.tile(problem.initial_state, (ends[-1], 1))
        )
    except OutOfTime:
        raise
    except Exception:  # a user's function may refuse a control beyond its bounds
        return None
    if runs.costs[0] == np.inf:
        return None
    with np.errstate(all="ignore"):
        _, _, *settle = np.split(_settle(model, runs.states) & (runs.costs < np.inf), ends[:-1])
    at_rest = runs.states[-len(runs.states) // 8 :, : ends[1]].mean(axis=0)
    offsets = np.where(runs.costs[1 : ends[1]] < np.inf, norms(problem, at_rest[1:] - at_rest[0]), np.inf)
    offset, reach = float(offsets.max(initial=0)), float(norms(problem, runs.states[:, 0] - at_rest[0]).max())
    low, high, late = map(_limit, (1 / _GAINS, _GAINS, step * delays), settle, (1.0, 1.0, 0.0))
    return Robustness(
        observes, _PUSH, offset, offset / reach if reach else np.inf, low[0], high[0], late[0], low[1], high[1], late[1]
    )
