"""Tune an extended Kalman filter from the family of starts and the stated noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.observer import Filter
from ...optimisation.gap import gap
from ...optimisation.initial_conditions import InitialConditions
from ...problem.arrays import dense
from ...problem.sensors import Sensors
from ...reduction.growth import unseen_modes
from ...reduction.surrogate import Surrogate
from ...runtime.collective import dealt_out, on_root
from ...simulation.paths import paths
from ...simulation.policies import Policy
from ...simulation.rollouts import Rollouts
from ..design import Design
from ..step_model import step_model
from ..task import Task
from .loops import observing

_DRAWN = 4000  # starts from which the prior is estimated
_DRAWN_ENTRIES = 1e7  # the most numbers in them
_TUNING_STARTS = 32  # of the closed loops on which observers are compared
_SAMPLES = 3000  # states of those loops, to which the observer's step is fitted
_TUNING_STEPS = 10_000  # over all runs of one candidate
_LEAST_SHRINKAGE = 1e-3  # share of the usual variance for an entry that never varies
_LEAST_NOISE = 1e-5  # of a reading's usual size
_MISSED_SHARE = 0.1  # of what the model misses of the starts' readings; that dies out fast
_PROCESS_NOISES = (
    1e-16,
    1e-8,
    1e-6,
    1e-4,
    1e-2,
    1.0,
)  # of the prior covariance, over the time in which the cost counts
_HUMILITY = 3.0  # times the prior covariance of a nonlinear model, whose first linearisations are far off
_WARINESS = ((400, _HUMILITY), (25, _HUMILITY), (25, 1), (1, _HUMILITY))  # factors on noise, and off the prior
_CAUTIONS = (0.5, 1.0)  # shares of the Riccati law in the control that are tried
_CLEARLY_BETTER = 0.7  # the ratio of mean gaps at which another observer is taken
_NOTABLE_LOSS = 0.02  # a mean gap to full-state feedback, from which remedies are tried
_MANY_UNKNOWNS = 100  # then only the first two are tried
_AS_GOOD = 2e-4  # a mean gap; among such, the filter that heeds new readings most is taken
_CAUTIOUS = "Through the sensors, {:.0%} of the control is the Riccati law's, since that does better on estimates."
_STATES_A_RUN = 3  # that count as independent samples
_NOISY_SAMPLES = 200  # states over which a diffusion is averaged
_ACTUATOR_ERROR = 0.03  # of the largest control, in each step; so it never stops heeding its readings
_UNFORESEEN = 0.15  # of the covariance of the states that are met, for starts unlike the given ones
_PLAUSIBLE = 16.0  # the square of the standard deviations by which one sensor's reading may be off
_MOST_VARIANCE = 1e4  # times that of the states that are met
_MOST_PARTS = 12  # into which the least jump of a reading is cut, to find its period
_FARTHEST = 10.0  # times the farthest state of the closed loops


def prior_of(points: Array, target: Array, independent: int) -> tuple[Array, Array]:
    """Mean and covariance of the rows, shrunk as far as so few `independent` ones leave them uncertain."""
    offsets = points - target
    squares = np.mean(offsets**2, axis=0)
    usual = np.median(squares[squares > 0]) if squares.any() else 1.0
    sizes = np.sqrt(np.where(squares > 1e-20 * usual, squares, _LEAST_SHRINKAGE * usual))
    # So that units do not matter.
    offsets = offsets / sizes
    identity = np.eye(len(target))
    mean = offsets.mean(axis=0)
    mean *= max(0.0, 1 - 2 * offsets.var(axis=0).sum() / (independent * mean @ mean + 1e-300))
    centred = offsets - mean
    covariance = centred.T @ centred / len(points)
    even = (np.trace(covariance) / len(target) or 1.0) * identity
    # Ledoit and Wolf's share.
    scatter = (np.mean((centred**2).sum(axis=1) ** 2) - np.sum(covariance**2)) / independent
    share = np.clip(scatter / (np.sum((covariance - even) ** 2) + 1e-300), _LEAST_SHRINKAGE, 1)
    return target + sizes * mean, np.outer(sizes, sizes) * ((1 - share) * covariance + share * even)


def prior_from_the_starts(task: Task, initial_conditions: InitialConditions, model: Surrogate) -> tuple[Array, Array]:
    problem = task.problem
    points = model.project(initial_conditions.starts)
    if problem.sampler is not None or not problem.has_other_starts:
        count = int(min(_DRAWN, _DRAWN_ENTRIES / problem.model.size))
        drawn = initial_conditions.drawn_as(model.project, np.random.default_rng([task.settings.seed, 17]), count)
        # Variations of one start favour it, and the observer is not to know it.
        points = np.vstack(
            [points, drawn] + ([2 * model.problem.target - drawn] if not problem.has_other_starts else [])
        )
    mean, covariance = prior_of(points, model.problem.target, len(points))
    return mean if problem.has_other_starts else model.problem.target, covariance


def _common_period(jumps: Array) -> float:
    """Of a reading that jumps by these when an angle goes round; 0 if they have no common measure."""
    jumps = jumps[jumps > 0]
    for period in jumps.min() / np.arange(1, _MOST_PARTS + 1) if jumps.size else ():
        if np.allclose(jumps / period, np.rint(jumps / period), rtol=1e-9):
            return float(period)
    return 0.0


def _untuned(
    task: Task, initial_conditions: InitialConditions, model: Surrogate, runs: Rollouts, sensors: Sensors
) -> Filter:
    problem = task.problem
    basis = model.basis
    small = model.problem
    random = np.random.default_rng(task.settings.seed)
    prior, covariance = prior_from_the_starts(task, initial_conditions, model)
    steps = (len(runs.controls) * random.random(_SAMPLES) ** 2).astype(int)  # early ones densely
    picked = steps, random.integers(len(runs), size=_SAMPLES)
    states = runs.states[picked]
    controls = random.permutation(runs.controls[picked])
    upset = covariance + prior_of(states, small.target, len(runs) * _STATES_A_RUN)[1]
    covariance = (covariance + _UNFORESEEN * upset) * (1 if problem.model.is_linear else _HUMILITY)
    states = states + 0.2 * (random.permutation(states) - small.target) * random.standard_normal((_SAMPLES, 1))
    stepper, errors = step_model(model.plant, states, controls)
    process_covariance = errors.T @ errors / len(errors)
    pushes = model.plant.stepper.local_model(problem.typical_step).dynamics[:, len(prior) : -1]
    pushes = np.nan_to_num(pushes) * _ACTUATOR_ERROR * np.abs(runs.controls - problem.rest_control).max(axis=(0, 1))
    process_covariance += pushes @ pushes.T
    if problem.noise:
        usual = np.mean(model.lift(states[: 1 + int(_DRAWN_ENTRIES / len(basis.centre))]) ** 2, axis=0)
        process_covariance += (basis.projector * usual * problem.noise**2 / 3) @ basis.projector.T
    if small.diffusion is not None:
        forces = small.diffusion(states[:_NOISY_SAMPLES].T)
        process_covariance += problem.typical_step * np.einsum("ijk,ljk->il", forces, forces) / forces.shape[2]
    sensing = np.asarray(sensors.matrix @ basis.modes)
    baseline = sensors.matrix @ basis.centre
    missed = (
        (sensors.matrix @ initial_conditions.starts.T).T
        - baseline
        - model.project(initial_conditions.starts) @ sensing.T
    )
    signal = np.einsum("ij,jk,ik->i", sensing, covariance, sensing, optimize=True)
    variances = (
        sensors.noise**2
        + _MISSED_SHARE**2 * np.mean(missed**2, axis=0)
        + _LEAST_NOISE**2 * signal * (sensors.noise == 0)
        + 1e-300
    )
    periods = np.zeros(len(sensing))
    turns = small.turns
    size = len(prior)
    if problem.periodic is not None:
        periods = np.array([_common_period(np.abs(row) * problem.periodic) for row in dense(sensors.matrix)])
    farthest = (
        np.inf if problem.model.is_linear else _FARTHEST * max(np.abs(runs.states).max(), covariance.max() ** 0.5)
    )
    return Filter(
        stepper, basis.modes, basis.centre, sensing, baseline, variances, periods, prior, covariance,
        process_covariance,
        np.full(size, farthest), turns.counters if turns else np.empty((size, 0)),
        turns.shifts if turns else np.empty((0, size)), np.append(small.target, small.rest_control),
        np.array(problem.typical_step), on_root(task.comm, lambda: unseen_modes(small, sensing).rates.real),
        np.zeros(()), np.empty(0), np.empty(0), upset, np.array(_PLAUSIBLE + 2 * np.log(len(sensing))),
        _MOST_VARIANCE * upset.diagonal(),
    )  # fmt: skip


def _plain(task: Task, untuned: Filter) -> list[Filter]:
    """The later ones heed new readings more."""
    pace = task.problem.typical_step / task.problem.duration * untuned.upset_covariance
    noises = _PROCESS_NOISES[:2] if len(pace) > _MANY_UNKNOWNS else _PROCESS_NOISES
    shares = noises if task.problem.model.is_linear else noises[1:2] + noises[3:]
    return [replace(untuned, process_covariance=untuned.process_covariance + share * pace) for share in shares]


def _wary(plain: list[Filter]) -> list[Filter]:
    """Linearising at a poor estimate does harm, which trusting readings less, or not linearising anew, can lessen."""
    first = plain[0]
    return [plain[-1].linearised()] + [
        replace(first, variances=distrust * first.variances, prior_covariance=first.prior_covariance / surety)
        for distrust, surety in _WARINESS
    ]


def _cautious(filter: Filter, controller: Controller) -> list[Filter]:
    """A law that was made for true states may do badly on estimates, which are of another kind."""
    arrays = controller.law.arrays()
    limits = controller.limits
    if controller.law.kind == "riccati" or "riccati_gain" not in arrays or limits.choices.size or controller.extension:
        return []
    gain = arrays["riccati_gain"]
    bounds = np.array([limits.lower, limits.upper])
    law = np.column_stack([-gain @ filter.modes, arrays["riccati_offset"] - gain @ filter.centre])
    return [replace(filter, caution=np.array(share), linear_law=law, limits=bounds) for share in _CAUTIONS]


def _costs(task: Task, model: Surrogate, filters: list[Filter], law: Policy, starts: Array, noise: Array) -> Array:
    """A row for each filter, from closed loops on the model with the same noise.

    The second half of the runs repeats the first with the noise reversed, so that luck cancels in their means.
    """

    def costs_with(filter: Filter) -> Array:
        random = np.random.default_rng([task.settings.seed, 18])

        def read(_: int, points: Array) -> Array:
            errors = noise * random.standard_normal((len(starts), len(noise)))
            return filter.baseline + points @ filter.sensing.T + np.vstack([errors, -errors])

        both = paths(model.plant, observing(filter, read, law), np.vstack([starts, starts]), task.settings.seed)
        return both.costs.reshape(2, -1).mean(axis=0)

    parts, order = dealt_out(task.comm, lambda some: [costs_with(filters[k]) for k in some], len(filters))
    return np.array([row for part in parts for row in part])[order]


def _losses(costs: Array, ideal: Array) -> Array:
    """The mean gap of each row."""
    kept = ideal < np.inf
    return np.array([gap(row[kept], ideal[kept]).clip(max=10).mean() for row in costs])


def _tuned(
    task: Task, untuned: Filter, controller: Controller, costs_of: Callable[[list[Filter]], Array], ideal: Array
) -> Filter:
    """`ideal` are the costs with the full state. So few runs are a noisy guide, so a remedy has to help clearly."""
    plain = _plain(task, untuned)
    costs = costs_of(plain)
    ideal = np.minimum(ideal, costs.min(axis=0))
    kept = ideal < np.inf
    if not kept.any():
        return plain[-1]
    losses = _losses(costs, ideal)
    if task.problem.model.is_linear and not task.problem.diffusion:  # the first is then the best on average
        scores = np.array([np.abs(gap(row[kept], costs[0, kept].clip(max=1e300))).mean() for row in costs])
        chosen = np.flatnonzero(np.append(True, scores[1:] <= _AS_GOOD))[-1]
    else:
        chosen = np.flatnonzero(losses <= losses.min() + _AS_GOOD)[-1]

    def bettered(best: tuple[Filter, float], others: list[Filter]) -> tuple[Filter, float]:
        if best[1] <= _NOTABLE_LOSS or not others:
            return best
        found = _losses(costs_of(others), ideal)
        return (others[found.argmin()], found.min()) if found.min() < _CLEARLY_BETTER * best[1] else best

    best = bettered((plain[chosen], losses[chosen]), [] if task.problem.model.is_linear else _wary(plain))
    return bettered(best, _cautious(best[0], controller))[0]


def with_observer(task: Task, design: Design, model: Surrogate, law: Policy) -> Design:
    """The observer runs on `model`, and `law` is the design's for the states of that."""
    controller = design.controller
    sensors = task.problem.sensors
    initial_conditions = task.initial_conditions
    assert sensors is not None
    task.progress.say("tuning the observer")
    with task.progress.stage("closed_loop"):
        starts = initial_conditions.for_tuning(np.random.default_rng([task.settings.seed, 20]))[:_TUNING_STARTS]
        runs = task.comm.bcast(paths(model.plant, law, model.project(starts), task.settings.seed))
        runs = runs[runs.costs < np.inf] if np.any(runs.costs < np.inf) else runs
        repeated = np.resize(np.arange(len(runs)), np.clip(_TUNING_STEPS // len(runs.states), 10, _TUNING_STARTS))
        costs_of = partial(_costs, task, model, law=law, starts=runs.states[0, repeated], noise=sensors.noise)
        untuned = _untuned(task, initial_conditions, model, runs, sensors)
        filter = _tuned(task, untuned, controller, costs_of, runs.costs[repeated])
    notes = (*design.notes, _CAUTIOUS.format(float(filter.caution))) if filter.caution else design.notes
    return replace(design, controller=controller.replaced(filter=filter), notes=notes)
