"""An observer that also estimates constant disturbances, so that the outputs rest on their set points."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, null_space, orth

from ..._types import Array
from ...controller.observer import Filter
from ...errors import InputError
from ...linalg.doubling import discrete_riccati
from ...problem.expansion import linearised_rate
from ...problem.sensors import Sensors
from ...problem.units import unbounded_control_sizes
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts
from ...synthesis.step_model import step_model
from .extended import ExtendedPlant
from .padding import with_forces
from .steady import controlled_outputs

_PROCESS_NOISES = np.geomspace(1e-10, 1e2, 25)  # of a disturbance's range squared, in a step


@dataclass(frozen=True)
class DisturbanceOptions:
    """The estimates of constant disturbances, and how fast they follow.

    Attributes:
        hidden: the relative effect on the readings below which a disturbance cannot be seen.
        most_biases: estimates that are added so that no offset is left. Each is a further state of the filter.
        samples: states and parameters, to which the filter's step is fitted.
        decay_a_horizon: e-foldings of the estimate's error that are wanted within the horizon.
        of_the_fastest: or this share of the fastest decay that can be had. The last of it takes far more noise.
        expected: the standard deviation of a disturbance at first, over its range.
        of_a_usual_control: times a usual control. Wider bounds of an input say nothing about the size of a disturbance.
    """

    hidden: float = 1e-6
    most_biases: int = 64
    samples: int = 2000
    decay_a_horizon: float = 16.0
    of_the_fastest: float = 0.8
    expected: float = 0.3
    of_a_usual_control: float = 10.0


def _signatures(extended: ExtendedPlant, sensing: Array) -> tuple[Array, Array]:
    """The readings of the rests that disturbances can make, under a fixed control; and those disturbances."""
    problem = extended.base.problem
    halves = extended.extension.steady.halves[len(extended.extension.set_point) :]
    size, unit = problem.model.size, extended.extension.parameter_unit
    rests = null_space(np.hstack([linearised_rate(problem)[:, :size], problem.disturbance * halves / unit]), 1e-12)
    return sensing @ rests[:size], rests[size:]


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(matrix, axis=1)
    return matrix / np.where(lengths > 0, lengths, 1)[:, None], np.where(lengths > 0, lengths, 1)


def require_distinguishable(extended: ExtendedPlant, sensors: Sensors) -> None:
    """At rest, no mixture of disturbances may read as none."""
    options = DisturbanceOptions()
    readings, disturbances = _signatures(
        extended, _unit_rows(np.asarray(sensors.matrix @ extended.base.basis.modes))[0]
    )
    _, sizes, mixtures = np.linalg.svd(readings)
    hidden = disturbances @ mixtures[np.sum(sizes > options.hidden) :].T
    if np.abs(hidden).max(initial=0) > options.hidden:
        columns = np.flatnonzero(np.abs(hidden).max(axis=1) > 0.1 * np.abs(hidden).max())
        raise InputError(
            f"the sensors cannot tell column {' and '.join(map(str, columns[:8]))} of disturbance from the state, or "
            "from each other: at equilibrium they read the same with and without. Each column needs a sensor that "
            "feels it. Drop a column, or move or add a sensor."
        )


def _biases(extended: ExtendedPlant, sensing: Array) -> tuple[Array, str]:
    """Columns of readings that are put down to the sensors; and why an offset may be left, if one may.

    With more sensors than disturbances, a wrong model would leave innovations, and those an offset. Biases take them
    up. None changes the outputs as measured, so the estimate has the plant's.
    """
    options = DisturbanceOptions()
    rows, lengths = _unit_rows(sensing)
    outputs = _unit_rows(controlled_outputs(extended.base.problem))[0]
    mixtures = np.linalg.lstsq(rows.T, outputs.T, rcond=1e-9)[0].T
    readings = _signatures(extended, rows)[0]
    if np.abs(mixtures @ rows - outputs).max(initial=0) > 1e-4:
        return sensing[:, :0], "the sensors do not measure the outputs themselves"
    if np.linalg.matrix_rank(mixtures @ readings, options.hidden) < len(outputs):
        return sensing[:, :0], "it has too few columns to move every output"
    if len(rows) - readings.shape[1] > options.most_biases:
        return sensing[:, :0], f"there are more than {options.most_biases} readings to spare"
    others = orth(readings @ null_space(mixtures @ readings)) if readings.shape[1] > len(outputs) else rows[:, :0]
    return lengths[:, None] * null_space(np.vstack([mixtures, others.T])), ""


def _decay(dynamics: Array, filter: Filter, process_covariance: Array) -> float:
    """Of the slowest error of the settled Kalman filter, in a step."""
    weights = block_diag(process_covariance, np.diag(filter.variances))
    with np.errstate(all="ignore"):
        found = discrete_riccati(dynamics.T, filter.sensing.T, weights, False)
    if found is None:
        return -np.inf
    factors = np.linalg.eigvals(dynamics - found[1].T @ filter.sensing)
    return -np.log(np.abs(factors).max() + 1e-300)


def with_disturbances(filter: Filter, extended: ExtendedPlant, runs: Rollouts) -> tuple[Filter, list[str]]:
    """And notes. `filter` is for the undisturbed plant, whose closed loops are `runs`.

    The further states wander as little as lets their errors die well within the horizon.
    """
    options = DisturbanceOptions()
    problem = extended.base.problem
    extension = extended.extension
    random = np.random.default_rng(0)
    biases, doubt = _biases(extended, filter.sensing)
    unit = float(extension.parameter_unit)
    forces = problem.disturbance * extension.steady.halves[len(extension.set_point) :] / unit
    padded = with_forces(problem, np.pad(forces, ((0, 0), (0, biases.shape[1]))))
    size = problem.model.size
    more = padded.model.size - size

    parameters = random.uniform(
        extension.steady.lower, extension.steady.upper, (options.samples, len(extension.steady.lower))
    )
    picked = random.integers(len(runs.controls), size=options.samples), random.integers(len(runs), size=options.samples)
    shifts = random.random((options.samples, 1)) * (extension.steady(parameters) - extension.steady.usual)
    points = np.hstack([runs.states[picked], runs.controls[picked]]) + shifts
    states = np.hstack([points[:, :size], unit * random.uniform(-1, 1, (options.samples, more))])
    model = step_model(Plant(padded), states, problem.controls.nearest(points[:, size:]))[0]

    def longer(array: Array, axis: int = 0) -> Array:
        return np.insert(array, [size] * more, 0.0, axis=axis)

    usual_shares = options.of_a_usual_control * unbounded_control_sizes(problem) / problem.control_scales
    ranges = np.repeat([unit * np.fmin(usual_shares, 1).max(), unit], [forces.shape[1], biases.shape[1]])
    expected = np.diag((options.expected * ranges * (np.arange(more) < forces.shape[1])) ** 2)
    sensing = np.hstack([filter.sensing, np.zeros((len(biases), forces.shape[1])), biases])
    filter = replace(
        filter, model=model, modes=longer(filter.modes, 1), sensing=sensing,
        prior=longer(filter.prior), prior_covariance=block_diag(filter.prior_covariance, expected),
        upset_covariance=block_diag(filter.upset_covariance, expected),
        most_variances=np.append(filter.most_variances, np.full(more, 1e300)),
        bounds=np.append(np.maximum(filter.bounds, 10 * np.abs(states[:, :size]).max()), np.full(more, np.inf)),
        counters=longer(filter.counters), shifts=longer(filter.shifts, 1), rest=longer(filter.rest),
    )  # fmt: skip
    dynamics = model.step(*np.split(filter.rest, [size + more]))[1]
    covariances = [block_diag(filter.process_covariance, share * np.diag(ranges**2)) for share in _PROCESS_NOISES]
    decays = np.array([_decay(dynamics, filter, covariance) for covariance in covariances])
    wanted = min(options.decay_a_horizon / (len(problem.times) - 1), options.of_the_fastest * decays.max())
    note = f"Only errors that act as disturbance does leave no offset, since {doubt}."
    return replace(filter, process_covariance=covariances[int(np.argmax(decays >= wanted))]), ([note] if doubt else [])
