"""The loop through the sensors, beside full-state feedback and LQG, over several draws of the noise."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._types import Array, Comm
from ..controller.feedback import Controller
from ..runtime.collective import dealt_out
from ..runtime.rows import blocks
from ..simulation.plant import Plant
from ..simulation.policies import feedback
from ..simulation.rollouts import roll_out
from ..synthesis.observer.loops import observing, on_estimates
from ..synthesis.scoring import gaps_between
from .asymptotics import distances_from, last_part
from .checks import POOR_GAP

_MOST_SEEDS, _FEWEST_SEEDS, _ENTRIES = 8, 2, 2e7
_SHAKEN = 0.25  # of the run's largest distance from the target


@dataclass(frozen=True)
class ThroughSensors:
    """docs/sensors.md defines each."""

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


def _loops(plant: Plant, controller: Controller, through_sensors: bool, starts: Array, seed: int) -> Array:
    """For each start the cost, the largest distance from the target at the end, and the largest of all."""
    problem, sensors, filter, found = plant.problem, plant.problem.sensors, controller.filter, []
    assert sensors is not None and filter is not None
    for part in blocks(0, len(starts), 1 + int(_ENTRIES // (problem.model.size * len(problem.times)))):
        of_sensors, of_plant = np.random.default_rng([seed, 19, part.start]).spawn(2)
        policy = feedback(controller)
        if through_sensors:
            policy = observing(filter, partial(sensors.read, random=of_sensors), on_estimates(controller))
        runs = roll_out(plant, policy, starts[part], random=of_plant if problem.noise else None)
        distances = [distances_from(problem, runs.states[:, run], problem.target) for run in range(len(runs))]
        found += [[cost, last_part(path).max(), path.max()] for cost, path in zip(runs.costs, distances, strict=True)]
    return np.array(found).T


def through_sensors(
    plant: Plant, controller: Controller, start: Array, others: Array, optimal_gaps: Array | None, seed: int, comm: Comm
) -> ThroughSensors:
    """`others` are further starts, and `optimal_gaps` those of full-state feedback from them, if they are known."""
    problem, lqg = plant.problem, controller.as_lqg()
    assert problem.sensors is not None and controller.filter is not None
    affordable = int(np.clip(_ENTRIES / (problem.model.size * len(problem.times)), _FEWEST_SEEDS, _MOST_SEEDS))
    seeds = affordable if problem.noise or problem.sensors.noise.any() else 1
    starts = np.vstack([np.tile(start, (seeds, 1)), others])
    jobs = [(controller, True), *[(lqg, True)] * (lqg is not None), (controller, False)]

    def work(some: Array) -> list[Array]:
        return [_loops(plant, jobs[k][0] or controller, jobs[k][1], starts, seed) for k in some]

    if plant.runs_alone:
        parts, order = dealt_out(comm, work, len(jobs))
        observed, *by_lqg, full = np.array([found for part in parts for found in part])[order]
    else:
        observed, *by_lqg, full = work(np.arange(len(jobs)))
    strays = (observed[1] > 2 * full[1] + _SHAKEN * full[2]) & (observed[0] < np.inf)
    held = full[0, seeds:] < np.inf

    def losses(costs: Array) -> Array:
        return gaps_between(costs[seeds:][held], full[0, seeds:][held]) if held.any() else np.empty(0)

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
    )


def sensor_warnings(found: ThroughSensors | None) -> list[str]:
    if found is None:
        return []
    advice, warnings = "Move or add sensors; `hjbpod sensors` proposes places.", []
    if rates := found.unseen_mode_rates:
        modes = "an unstable mode" if len(rates) == 1 else f"{len(rates)} unstable modes"
        warnings.append(
            f"The sensors cannot see {modes} (growth rate {max(rates):.3g}), so no observer can hold it. {advice}"
        )
    runs = found.seeds + len(found.unseen_losses)
    if found.blown_up or found.unsettled:
        what = (
            f"the plant blows up in {found.blown_up}"
            if found.blown_up
            else f"the state does not settle in {found.unsettled}"
        )
        warnings.append(f"Through the sensors {what} of {runs} runs in which full-state feedback holds it. {advice}")
    if found.lqg_cost is not None and found.cost > found.lqg_cost + POOR_GAP * abs(found.cost):
        warnings.append(f"Through the sensors it pays {found.cost:.4g}, and LQG only {found.lqg_cost:.4g}. {advice}")
    return warnings
