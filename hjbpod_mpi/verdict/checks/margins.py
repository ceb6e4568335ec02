"""Gain and delay margins, and the offset under a constant input disturbance; from closed loops run side by side."""

from contextlib import suppress
from dataclasses import asdict, dataclass

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...plants.exact import Exact
from ...reduction.surrogate import Surrogate
from ...runtime.collective import on_root
from ...runtime.stopping import OutOfTime
from ...simulation.asymptotics import lengths
from ...simulation.policies import Policy
from ...simulation.rollouts import roll_out
from ...synthesis.observer.loops import observing, on_estimates
from ..distances import norms
from ..evidence import Evidence
from ..finding import Findings

_GAINS = 2.0 ** (np.arange(1, 10) / 3)
_DELAYS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 23, 32])  # steps


@dataclass(frozen=True)
class MarginOptions:
    """The closed loops with a wrong gain, a delay or a disturbed input.

    Attributes:
        disturbance: of an input, as a share of its range; small enough for the offset to be in proportion.
        most_disturbed: inputs, each of which takes a run.
        horizons: for which a loop runs, since one near its margin settles slowly.
        fewest_steps: of that run, so that it is long against the delays.
        most_work: steps times states squared, beyond which margins are not computed.
        largest_filter: states of an observer that is included in the loop.
        calming: the ratio of the last quarter's moves to the third's, below which a loop settles.
        still: the ratio to the first quarter's, below which it has settled.
        astray: the share of its reach by which it may end farther off than the undisturbed loop.
    """

    disturbance: float = 0.01
    most_disturbed: int = 8
    horizons: int = 2
    fewest_steps: int = 80
    most_work: float = 3e8
    largest_filter: int = 128
    calming: float = 0.9
    still: float = 1e-4
    astray: float = 0.25


@dataclass(frozen=True)
class Robustness:
    """From closed loops over two horizons, with errors that the law does not know of; `robustness` in the summary.

    Attributes:
        push: a constant disturbance of an input, as a share of its range.
        offset: by which that moves the equilibrium.
        offset_share: the same, over the run's largest distance from it.
        lowest_gain: with `highest_gain`, the factors on the inputs between which the loop settles.
        longest_delay: of the controls, with which it settles.
        fails_at_low_gain: like the next two, the first that was seen to fail; None if none did.
    """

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
    problem = model.problem
    stepper = model.plant.stepper
    native = stepper.native(problem.typical_step)
    is_quick = (
        native and not native.calls_back or problem.has_matrix_steps or stepper.work or isinstance(stepper, Exact)
    )
    return bool(is_quick) and len(problem.times) * problem.model.size**2 <= MarginOptions().most_work


def _disturbed(law: Policy, rest: Array, forces: Array, gains: Array, delays: Array) -> Policy:
    """The law does not learn what the plant really got."""
    asked = np.tile(rest, (delays.max() + 1, len(delays), 1))
    runs = np.arange(len(delays))

    def policy(index: int, states: Array) -> Array:
        asked[index % len(asked)] = law(index, states)
        return rest + gains[:, None] * (asked[(index - delays) % len(asked), runs] - rest) + forces

    return policy


def _settle(model: Surrogate, states: Array) -> Array:
    """Whether each run calms down about where the first does. A list of controls keeps that one moving too."""
    options = MarginOptions()
    moves, away = (lengths(model.problem, some) for some in (np.diff(states, axis=0), states - states[-1, 0]))
    first, _, third, last = (np.sqrt(np.mean(part**2, axis=0)) for part in np.array_split(moves, 4))
    *_, before, finally_ = (part.max(axis=0) for part in np.array_split(away, 4))
    chatter = 3 * last[0] if last[0] > options.calming * third[0] else 0.0  # of the undisturbed loop
    is_calm = (last <= options.calming * third) | (last <= options.still * first + chatter)
    ends_near = finally_ <= finally_[0] + options.astray * away[:, 0].max()
    comes_nearer = finally_ <= options.calming * before
    return is_calm & (ends_near | comes_nearer)


def _limit(values: Array, settles: Array, usual: float) -> tuple[float, float | None]:
    """The last before the first that fails, and that one."""
    held = int(np.logical_and.accumulate(settles).sum())
    return float(values[held - 1]) if held else usual, float(values[held]) if held < len(values) else None


def robustness(model: Surrogate, law: Policy, controller: Controller) -> Robustness | None:
    """From the problem's start. `law` is the controller's for the states of `model`; None if its runs are costly."""
    options = MarginOptions()
    if not _is_affordable(model):
        return None
    problem = model.problem
    filter = controller.filter
    step = model.problem.typical_step
    observes = filter is not None and len(filter.prior) <= options.largest_filter
    observes = (
        observes and filter is not None and np.array_equal(filter.modes[:, : problem.model.size], model.basis.modes)
    )
    if filter is not None and observes:
        sensing = filter.sensing[:, : problem.model.size]
        law = observing(filter, lambda _, points: filter.baseline + points @ sensing.T, on_estimates(controller))
    plant = model.plant_for_many_runs.lengthened(
        max(options.horizons, -(-options.fewest_steps // (len(problem.times) - 1)))
    )
    forces = np.diag(options.disturbance * problem.control_scales)[problem.controls.lower < problem.controls.upper][
        : options.most_disturbed
    ]
    delays = _DELAYS[len(plant.problem.times) / 8 >= _DELAYS]
    ends = np.cumsum([1, len(forces), len(_GAINS), len(_GAINS), len(delays)])
    gains = np.concatenate([np.ones(ends[1]), 1 / _GAINS, _GAINS, np.ones(len(delays))])
    errors = np.pad(forces, ((1, ends[-1] - ends[1]), (0, 0))), gains, np.pad(delays, (ends[3], 0))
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
    offset = float(offsets.max(initial=0))
    reach = float(norms(problem, runs.states[:, 0] - at_rest[0]).max())
    low, high, late = map(_limit, (1 / _GAINS, _GAINS, step * delays), settle, (1.0, 1.0, 0.0))
    return Robustness(
        observes,
        options.disturbance,
        offset,
        offset / reach if reach else np.inf,
        low[0],
        high[0],
        late[0],
        low[1],
        high[1],
        late[1],
    )


def check(evidence: Evidence) -> Findings | None:
    """For a loop that settles. It only measures, since only the user knows how wrong the model may be."""
    task = evidence.model.task
    controller = evidence.model.design.controller
    small_loop = evidence.model.small_loop() if evidence.settles and task.settings.baselines else None
    if small_loop is None:
        return None
    with suppress(OutOfTime), task.clock.until(1.0), task.progress.stage("closed_loop"):
        margins = on_root(task.comm, lambda: robustness(*small_loop, controller))
        if margins is not None:
            return Findings(
                "margins", task.plant_name if small_loop[0].is_whole else "surrogate", {"robustness": asdict(margins)}
            )
    return None
