"""Tune an extended Kalman filter from the family of starts and the stated noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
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

_CAUTIOUS = "Through the sensors, {:.0%} of the control is the Riccati law's, since that does better on estimates."
_MOST_PARTS = 12  # into which the least jump of a reading is cut, to find its period


@dataclass(frozen=True)
class ObserverOptions:
    """The filter's first covariances, and the closed loops on which its variants are compared.

    Attributes:
        drawn: starts from which the prior is estimated. Its covariance is then right to a few percent.
        drawn_entries: the most numbers in them, which bounds their memory.
        samples: states of the closed loops, to which the observer's step is fitted.
        noisy_samples: of those, over which a diffusion is averaged.
        states_a_run: that count as independent samples, since those of one run are alike.
        least_shrinkage: the share of the usual variance for an entry that never varies, so that the prior is definite.
        least_noise: of a reading's usual size, for an exact sensor. The filter divides by its variance.
        missed_share: of what the model misses of the starts' readings counts as noise; the rest dies out fast.
        actuator_error: of the largest control, in each step; so the filter never stops heeding its readings.
        unforeseen: of the covariance of the states that are met joins the prior's, for starts unlike the given ones.
        nonlinear_inflation: of the prior covariance of a nonlinear model, whose first linearisations are far off.
        plausible: the square of the standard deviations by which a reading may be off, before the covariance is
            widened.
        most_variance: times that of the states that are met, lest that of an unseen mode overflow.
        farthest: times the farthest state of the closed loops. An estimate is clipped there, where its step is still
            finite.
        tuning_starts: of the closed loops on which the variants are compared.
        tuning_steps: over all runs of one variant, which bounds the time for a long horizon.
        process_noises: that are tried, as shares of the prior covariance over the time in which the cost counts.
        many_states: beyond which only the first two are tried, since a step's work is the cube of them.
        as_good: a mean gap. Among variants that differ by less, the one that heeds new readings most is taken.
        notable_loss: the mean gap to full-state feedback from which the next two remedies are tried.
        distrusts: pairs of a factor on the readings' variances, and one that takes the prior's inflation back.
        cautions: shares of the Riccati law in the control.
        clearly_better: the ratio of mean gaps at which a remedy is taken. So few runs are a noisy guide.
    """

    drawn: int = 4000
    drawn_entries: float = 1e7
    samples: int = 3000
    noisy_samples: int = 200
    states_a_run: int = 3
    least_shrinkage: float = 1e-3
    least_noise: float = 1e-5
    missed_share: float = 0.1
    actuator_error: float = 0.03
    unforeseen: float = 0.15
    nonlinear_inflation: float = 3.0
    plausible: float = 16.0
    most_variance: float = 1e4
    farthest: float = 10.0
    tuning_starts: int = 32
    tuning_steps: int = 10_000
    process_noises: tuple[float, ...] = (1e-16, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
    many_states: int = 100
    as_good: float = 2e-4
    notable_loss: float = 0.02
    distrusts: tuple[tuple[float, float], ...] = ((400, 3), (25, 3), (25, 1), (1, 3))
    cautions: tuple[float, ...] = (0.5, 1.0)
    clearly_better: float = 0.7


def prior_of(points: Array, target: Array, independent: int) -> tuple[Array, Array]:
    """Mean and covariance of the rows, shrunk as far as so few `independent` ones leave them uncertain."""
    options = ObserverOptions()
    offsets = points - target
    squares = np.mean(offsets**2, axis=0)
    usual = np.median(squares[squares > 0]) if squares.any() else 1.0
    sizes = np.sqrt(np.where(squares > 1e-20 * usual, squares, options.least_shrinkage * usual))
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
    share = np.clip(scatter / (np.sum((covariance - even) ** 2) + 1e-300), options.least_shrinkage, 1)
    return target + sizes * mean, np.outer(sizes, sizes) * ((1 - share) * covariance + share * even)


def prior_from_the_starts(task: Task, initial_conditions: InitialConditions, model: Surrogate) -> tuple[Array, Array]:
    options = ObserverOptions()
    problem = task.problem
    points = model.project(initial_conditions.starts)
    if problem.sampler is not None or not problem.has_other_starts:
        count = int(min(options.drawn, options.drawn_entries / problem.model.size))
        drawn = initial_conditions.drawn_as(model.project, np.random.default_rng([task.settings.seed, 17]), count)
        # Variations of one start favour it, and the observer is not to know it.
        mirrored = drawn[:0] if problem.has_other_starts else 2 * model.problem.target - drawn
        points = np.vstack([points, drawn, mirrored])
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
    options = ObserverOptions()
    problem = task.problem
    basis = model.basis
    small = model.problem
    random = np.random.default_rng(task.settings.seed)
    prior, covariance = prior_from_the_starts(task, initial_conditions, model)
    steps = (len(runs.controls) * random.random(options.samples) ** 2).astype(int)  # early ones densely
    picked = steps, random.integers(len(runs), size=options.samples)
    states = runs.states[picked]
    controls = random.permutation(runs.controls[picked])
    upset = covariance + prior_of(states, small.target, len(runs) * options.states_a_run)[1]
    covariance = (covariance + options.unforeseen * upset) * (
        1 if problem.model.is_linear else options.nonlinear_inflation
    )
    states = states + 0.2 * (random.permutation(states) - small.target) * random.standard_normal((options.samples, 1))
    stepper, errors = step_model(model.plant, states, controls)
    process_covariance = errors.T @ errors / len(errors)
    pushes = model.plant.stepper.local_model(problem.typical_step).dynamics[:, len(prior) : -1]
    largest_controls = np.abs(runs.controls - problem.rest_control).max(axis=(0, 1))
    pushes = np.nan_to_num(pushes) * options.actuator_error * largest_controls
    process_covariance += pushes @ pushes.T
    if problem.noise:
        usual = np.mean(model.lift(states[: 1 + int(options.drawn_entries / len(basis.centre))]) ** 2, axis=0)
        process_covariance += (basis.projector * usual * problem.noise**2 / 3) @ basis.projector.T
    if small.diffusion is not None:
        forces = small.diffusion(states[: options.noisy_samples].T)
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
        + options.missed_share**2 * np.mean(missed**2, axis=0)
        + options.least_noise**2 * signal * (sensors.noise == 0)
        + 1e-300
    )
    periods = np.zeros(len(sensing))
    turns = small.turns
    size = len(prior)
    if problem.periodic is not None:
        periods = np.array([_common_period(np.abs(row) * problem.periodic) for row in dense(sensors.matrix)])
    farthest = np.inf
    if not problem.model.is_linear:
        farthest = options.farthest * max(np.abs(runs.states).max(), covariance.max() ** 0.5)
    return Filter(
        stepper, basis.modes, basis.centre, sensing, baseline, variances, periods, prior, covariance,
        process_covariance,
        np.full(size, farthest), turns.counters if turns else np.empty((size, 0)),
        turns.shifts if turns else np.empty((0, size)), np.append(small.target, small.rest_control),
        np.array(problem.typical_step), on_root(task.comm, lambda: unseen_modes(small, sensing).rates.real),
        np.zeros(()), np.empty(0), np.empty(0), upset, np.array(options.plausible + 2 * np.log(len(sensing))),
        options.most_variance * upset.diagonal(),
    )  # fmt: skip


def _plain(task: Task, untuned: Filter) -> list[Filter]:
    """The later ones heed new readings more."""
    options = ObserverOptions()
    pace = task.problem.typical_step / task.problem.duration * untuned.upset_covariance
    noises = options.process_noises[:2] if len(pace) > options.many_states else options.process_noises
    shares = noises if task.problem.model.is_linear else noises[1:2] + noises[3:]
    return [replace(untuned, process_covariance=untuned.process_covariance + share * pace) for share in shares]


def _wary(plain: list[Filter]) -> list[Filter]:
    """Linearising at a poor estimate does harm, which trusting readings less, or not linearising anew, can lessen."""
    options = ObserverOptions()
    first = plain[0]
    return [plain[-1].linearised()] + [
        replace(first, variances=distrust * first.variances, prior_covariance=first.prior_covariance / surety)
        for distrust, surety in options.distrusts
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
    return [
        replace(filter, caution=np.array(share), linear_law=law, limits=bounds) for share in ObserverOptions().cautions
    ]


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
    options = ObserverOptions()
    plain = _plain(task, untuned)
    costs = costs_of(plain)
    ideal = np.minimum(ideal, costs.min(axis=0))
    kept = ideal < np.inf
    if not kept.any():
        return plain[-1]
    losses = _losses(costs, ideal)
    if task.problem.model.is_linear and not task.problem.diffusion:  # the first is then the best on average
        scores = np.array([np.abs(gap(row[kept], costs[0, kept].clip(max=1e300))).mean() for row in costs])
        chosen = np.flatnonzero(np.append(True, scores[1:] <= options.as_good))[-1]
    else:
        chosen = np.flatnonzero(losses <= losses.min() + options.as_good)[-1]

    def bettered(best: tuple[Filter, float], others: list[Filter]) -> tuple[Filter, float]:
        if best[1] <= options.notable_loss or not others:
            return best
        found = _losses(costs_of(others), ideal)
        return (others[found.argmin()], found.min()) if found.min() < options.clearly_better * best[1] else best

    best = bettered((plain[chosen], losses[chosen]), [] if task.problem.model.is_linear else _wary(plain))
    return bettered(best, _cautious(best[0], controller))[0]


def with_observer(task: Task, design: Design, model: Surrogate, law: Policy) -> Design:
    """The observer runs on `model`, and `law` is the design's for the states of that."""
    options = ObserverOptions()
    controller = design.controller
    sensors = task.problem.sensors
    initial_conditions = task.initial_conditions
    assert sensors is not None
    task.progress.say("tuning the observer")
    with task.progress.stage("closed_loop"):
        starts = initial_conditions.for_tuning(np.random.default_rng([task.settings.seed, 20]))[: options.tuning_starts]
        runs = task.comm.bcast(paths(model.plant, law, model.project(starts), task.settings.seed))
        runs = runs[runs.costs < np.inf] if np.any(runs.costs < np.inf) else runs
        count = np.clip(options.tuning_steps // len(runs.states), 10, options.tuning_starts)
        repeated = np.resize(np.arange(len(runs)), count)
        costs_of = partial(_costs, task, model, law=law, starts=runs.states[0, repeated], noise=sensors.noise)
        untuned = _untuned(task, initial_conditions, model, runs, sensors)
        filter = _tuned(task, untuned, controller, costs_of, runs.costs[repeated])
    notes = (*design.notes, _CAUTIOUS.format(float(filter.caution))) if filter.caution else design.notes
    return replace(design, controller=controller.replaced(filter=filter), notes=notes)
