"""The loop through the sensors, beside full-state feedback and LQG, over several draws of the noise."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._types import Array, Comm
from ..controller.feedback import Controller
from ..optimisation.gap import gap
from ..problem.problem import Problem
from ..problem.sensors import Sensors
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks
from ..simulation.asymptotics import distances_from, last_part
from ..simulation.paths import paths
from ..simulation.plant import Plant
from ..simulation.policies import feedback
from ..simulation.rollouts import Rollouts
from ..synthesis.observer.loops import observing, on_estimates

_UPSETS = np.array(["wrong_first_estimate", "kick", "kick", "missing_readings"])
_IMPULSES = np.array([0, 0.5, -0.5, 0])  # of the largest control so far


@dataclass(frozen=True)
class SensorTrialOptions:
    """The closed loops through the sensors, and the upsets that the observer has to recover from.

    Attributes:
        most_seeds: draws of the sensors' noise.
        fewest_seeds: however large the model is, since one says nothing of the spread.
        entries: states times steps times runs, which sets their number between those.
        shaken: of the run's largest distance from the target, by which noise may keep it farther off and still settle.
        upset_at: the share of the horizon at which the observer is upset. It has converged by then, and has time left.
        kicked_for: the share for which an unknown force acts.
        blind_for: the share for which the readings are missing.
    """

    most_seeds: int = 8
    fewest_seeds: int = 2
    entries: float = 2e7
    shaken: float = 0.25
    upset_at: float = 0.2
    kicked_for: float = 0.02
    blind_for: float = 0.05


@dataclass(frozen=True)
class ThroughSensors:
    """The loop through the observer; `sensors` in the summary.

    Attributes:
        seeds: draws of the noise from the initial state. `costs` has one for each, and `cost` is their mean.
        blown_up: like `unsettled`, a count of runs in which full-state feedback succeeds.
        unseen_mode_rates: the growth rates of modes that no sensor sees.
        unseen_losses: from each unseen initial condition, the cost over that with the full state, less one.
        unseen_gaps: from those, to the full-state optimum.
        recovers: for each upset, whether the loop settles as it does with the full state.
    """

    seeds: int
    costs: list[float]
    cost: float
    full_state_cost: float
    lqg_cost: float | None
    blown_up: int
    unsettled: int
    unseen_mode_rates: list[float]
    unseen_losses: list[float]
    unseen_gaps: list[float]
    lqg_unseen_gaps: list[float]
    recovers: dict[str, bool]


def _read(sensors: Sensors, random: np.random.Generator, _: int, states: Array) -> Array:
    return sensors.read(states, random)


def _outcomes(problem: Problem, runs: Rollouts) -> Array:
    distances = [distances_from(problem, runs.states[:, run], problem.target) for run in range(len(runs))]
    return np.array([runs.costs, [last_part(path).max() for path in distances], [path.max() for path in distances]])


def _loops(plant: Plant, controller: Controller, through_sensors: bool, starts: Array, seed: int) -> Array:
    """For each start the cost, the largest distance from the target at the end, and the largest of all."""
    problem = plant.problem
    sensors = plant.problem.sensors
    filter = controller.filter
    found = []
    assert sensors is not None and filter is not None
    for part in blocks(
        0, len(starts), 1 + int(SensorTrialOptions().entries // (problem.model.size * len(problem.times)))
    ):
        of_sensors, of_plant = np.random.default_rng([seed, 19, part.start]).spawn(2)
        policy = feedback(controller)
        if through_sensors:
            policy = observing(filter, partial(_read, sensors, of_sensors), on_estimates(controller))
        runs = paths(plant, policy, starts[part], seed, part.start, random=of_plant if problem.noise else None)
        found.append(_outcomes(problem, runs))
    return np.hstack(found)


def _upset_loops(plant: Plant, controller: Controller, through_sensors: bool, start: Array, seed: int) -> Array:
    """As `_loops`, with a run for each of `_UPSETS`. The observer is told of none."""
    options = SensorTrialOptions()
    problem = plant.problem
    sensors = plant.problem.sensors
    filter = controller.filter
    assert sensors is not None and filter is not None
    steps = len(problem.times) - 1
    random = np.random.default_rng([seed, 26])
    policy = feedback(controller)
    first = int(options.upset_at * steps)
    used = np.zeros(problem.model.inputs)
    kicked, blind = (range(first, first + 1 + int(share * steps)) for share in (options.kicked_for, options.blind_for))

    def read(index: int, states: Array) -> Array:
        readings = sensors.read(states, random)
        return np.where((_UPSETS == "missing_readings")[:, None] & (index in blind), np.nan, readings)

    def with_an_impulse(index: int, states: Array) -> Array:
        controls = policy(index, states)
        if index not in kicked:
            np.fmax(used, np.abs(controls[-1] - problem.rest_control) * (index < first), out=used)
            return controls
        return problem.controls.nearest(controls + np.outer(_IMPULSES, used))

    if through_sensors:
        seen = filter.corrected(filter.prior, filter.prior_covariance, sensors.read(start, random))[0]
        mirrored = 2 * filter.rest[: len(seen)] - seen
        wrong = (_UPSETS == "wrong_first_estimate")[:, None]
        policy = observing(
            replace(filter, prior=np.where(wrong, mirrored, filter.prior)), read, on_estimates(controller)
        )
    return _outcomes(problem, paths(plant, with_an_impulse, np.tile(start, (len(_UPSETS), 1)), seed))


def _fails(observed: Array, full: Array) -> Array:
    """For each run: whether it blows up or does not settle, though it does with the full state."""
    ends_far_off = observed[1] > 2 * full[1] + SensorTrialOptions().shaken * full[2]
    return (full[0] < np.inf) & ((observed[0] == np.inf) | ends_far_off)


def through_sensors(
    plant: Plant, controller: Controller, start: Array, others: Array, optimal_gaps: Array | None, seed: int, comm: Comm
) -> ThroughSensors:
    """`others` are further starts, and `optimal_gaps` those of full-state feedback from them, if they are known."""
    options = SensorTrialOptions()
    problem = plant.problem
    lqg = controller.as_lqg()
    assert problem.sensors is not None and controller.filter is not None
    affordable = int(
        np.clip(options.entries / (problem.model.size * len(problem.times)), options.fewest_seeds, options.most_seeds)
    )
    seeds = affordable if problem.noise or problem.sensors.noise.any() else 1
    starts = np.vstack([np.tile(start, (seeds, 1)), others])
    jobs = [partial(_loops, plant, controller, sensed, starts, seed) for sensed in (True, False)]
    jobs += [partial(_upset_loops, plant, controller, sensed, start, seed) for sensed in (False, True)]
    jobs += [] if lqg is None else [partial(_loops, plant, lqg, True, starts, seed)]
    if plant.runs_alone:
        parts, order = dealt_out(comm, lambda some: [jobs[k]() for k in some], len(jobs))
        flat = [found for part in parts for found in part]
        observed, full, upset_full, upset, *by_lqg = (flat[k] for k in order)
    else:
        observed, full, upset_full, upset, *by_lqg = (job() for job in jobs)
    strays = _fails(observed, full) & (observed[0] < np.inf)
    lost = _UPSETS[_fails(upset, upset_full)]
    held = full[0, seeds:] < np.inf

    def losses(costs: Array) -> Array:
        return gap(costs[seeds:][held], full[0, seeds:][held]) if held.any() else np.empty(0)

    def gaps(costs: Array) -> list[float]:
        return [] if optimal_gaps is None else ((1 + losses(costs)) * (1 + optimal_gaps[held]) - 1).tolist()

    return ThroughSensors(
        seeds,
        observed[0, :seeds].tolist(),
        float(observed[0, :seeds].mean()),
        float(full[0, :seeds].mean()),
        float(by_lqg[0][0, :seeds].mean()) if by_lqg else None,
        int(np.sum((observed[0] == np.inf) & (full[0] < np.inf))),
        int(strays.sum()),
        controller.filter.unseen_rates.tolist(),
        losses(observed[0]).tolist(),
        gaps(observed[0]),
        gaps(by_lqg[0][0]) if by_lqg else [],
        {name: name not in lost for name in _UPSETS.tolist()},
    )
