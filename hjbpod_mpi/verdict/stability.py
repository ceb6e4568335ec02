"""Whether a closed loop that comes to rest stays there: when it is perturbed, and under the stated noise."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from ..reduction.growth import least_growth
from ..simulation.asymptotics import MOST_HORIZONS, NEAR, Behaviour, distances_from, last_part, lengths
from ..simulation.plant import Plant, Trajectory
from ..simulation.policies import Policy
from ..simulation.rollouts import roll_out


@dataclass(frozen=True)
class StabilityOptions:
    """The perturbations and the noisy runs by which a rest is tested. Sizes are shares of the run's reach.

    Attributes:
        increment: of a finite difference.
        perturbation: of the state. It is far above the steps' errors, and small enough to act linearly.
        as_predicted: of the predicted growth, which a run has to show for it to count.
        most_noisy_runs: of which those that fail under `noise` are counted.
        noisy_entries: states times steps times runs of those, which bounds their time.
        shaken: by which noise may keep a run from its rest, and it still settles.
        noise_builds_up: times one step's, which is allowed besides round a rest other than zero.
    """

    increment: float = 1e-5
    perturbation: float = 1e-3
    as_predicted: float = 0.5
    most_noisy_runs: int = 32
    noisy_entries: float = 5e6
    shaken: float = 0.25
    noise_builds_up: float = 10.0


@dataclass(frozen=True)
class NoisyRuns:
    runs: int
    blown_up: int
    unsettled: int


def growth_at_rest(plant: Plant, law: Policy, rest: Array, reach: float) -> float:
    """The rate at which a perturbation grows, or 0 if none does; for a small model.

    The Jacobian gives the direction, and a run confirms it: a table's kinks may lead to no more than a tiny cycle.
    """
    options = StabilityOptions()
    problem = plant.problem
    step = plant.problem.typical_step
    units = reach * problem.scales / problem.energy_roots
    points = rest + options.increment * np.vstack([np.diag(units), -np.diag(units)])
    with np.errstate(all="ignore"):
        ahead, behind = np.hsplit(plant.stepper.advance(points.T, law(0, points).T, step)[0], 2)
    jacobian = (ahead - behind) / (2 * options.increment * units[:, None])
    factors, vectors = np.linalg.eig(np.nan_to_num(jacobian, posinf=0, neginf=0))
    worst = np.abs(factors).argmax()
    if np.abs(factors[worst]) <= np.exp(least_growth(problem) * step):
        return 0.0
    rate = float(np.log(np.abs(factors[worst])) / step)
    force = options.perturbation * units * vectors[:, worst].real
    states = np.array([rest, rest + force, rest - force])
    first = lengths(problem, force)
    for horizon in range(1, MOST_HORIZONS + 1):
        runs = roll_out(plant, law, states)
        states = runs.states[-1]
        apart = lengths(problem, runs.states[:, 1:] - runs.states[:, :1]).max()
        if np.any(runs.costs == np.inf) or apart > 2 * NEAR * reach:
            return rate
        if np.log(apart / first + 1e-300) < options.as_predicted * rate * horizon * problem.times[-1]:
            return 0.0
    return rate


def perturbation_decays(plant: Plant, law: Policy, behaviour: Behaviour, seed: int) -> bool:
    """For a model of any size: whether a random one has shrunk, and is not growing again, a horizon later."""
    options = StabilityOptions()
    problem = plant.problem
    force = (
        problem.scales / problem.energy_roots * np.random.default_rng([seed, 16]).standard_normal(len(behaviour.end))
    )
    perturbed = behaviour.end + options.perturbation * behaviour.reach * force / lengths(problem, force)
    runs = roll_out(plant, law, np.array([behaviour.end, perturbed]))
    early, late = (lengths(problem, half[:, 1] - half[:, 0]).max() for half in np.array_split(runs.states, 2))
    middle = lengths(problem, np.diff(runs.states[len(runs.states) // 2], axis=0))[0]
    grows_again = late > max(1.1 * middle, options.increment * behaviour.reach)
    return bool(np.all(runs.costs < np.inf) and late <= early and not grows_again)


def under_noise(
    plant: Plant, law: Policy, clean: Trajectory, stated: Trajectory, behaviour: Behaviour, seed: int
) -> NoisyRuns:
    """The `stated` run, and as many with other draws as are affordable."""
    options = StabilityOptions()
    problem = plant.problem
    count = int(min(options.most_noisy_runs - 1, options.noisy_entries // stated.states[0].size // len(problem.times)))
    starts = np.tile(problem.initial_state, (count, 1))
    others = roll_out(plant, law, starts, random=np.random.default_rng([seed, 15]))
    runs = [stated, *(others.trajectory(run, problem.times) for run in range(count))]

    def strays(run: Trajectory) -> float:
        return float(distances_from(problem, last_part(run.states), behaviour.end).max())

    allowed = (
        options.shaken * behaviour.reach
        + 2 * strays(clean)
        + options.noise_builds_up * problem.noise * lengths(problem, behaviour.end)
    )
    finite = [run for run in runs if run.cost < np.inf]
    return NoisyRuns(len(runs), len(runs) - len(finite), sum(bool(strays(run) > allowed) for run in finite))
