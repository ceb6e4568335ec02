"""Make the safeguard of a constrained plant: a model of its steps, and margins for what that model misses."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...codegen.tape import Tape
from ...controller.stages import Safeguard
from ...problem.arrays import dense
from ...problem.constraints import Constraints
from ...problem.controls import ControlList, all_combinations
from ...problem.problem import Problem
from ...problem.taped import TracedFunction
from ...simulation.excess import step_excesses
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts
from ...synthesis.step_model import step_model
from .extended import ExtendedPlant
from .padding import with_forces
from .penalty import PenaltyOptions, room_for_noise


@dataclass(frozen=True)
class SafeguardOptions:
    """The first safeguard, before closed loops have tuned it. Excesses are shares of a constraint's scale.

    Attributes:
        samples: steps of optimal runs on which its model is fitted and measured.
        substeps: the counts that are tried, until the prediction is `accurate` near the constraints. It takes two to
            see a peak within a step.
        accurate: a margin of twice this stays within the design's back-off, and so costs nothing.
        near: the distance from a constraint within which errors count.
        least_margin: it covers rounding in single precision, and the tolerance of another integrator.
        corners_up_to: inputs, for which every corner of their box is a backup. Beyond, one input moves at a time.
    """

    samples: int = 2000
    substeps: tuple[int, ...] = (2, 4, 8, 16)
    accurate: float = 5e-4
    near: float = 0.03
    least_margin: float = 1e-4
    corners_up_to: int = 3


def _backups(problem: Problem, options: SafeguardOptions) -> Array:
    """The steady control, and the extreme ones: a constraint is best kept by one of those."""
    lower, upper = problem.working_box
    steady = problem.rest_control
    if len(steady) <= options.corners_up_to:
        extremes = all_combinations(list(np.column_stack([lower, upper])))
    else:
        extremes = np.vstack([lower, upper, steady + np.diag(lower - steady), steady + np.diag(upper - steady)])
    return np.unique(problem.controls.nearest(np.vstack([steady, extremes])), axis=0)


def _tape_of(constraints: Constraints) -> Tape | None:
    return constraints.function.compiled.tape if isinstance(constraints.function, TracedFunction) else None


def _with_disturbances(extended: ExtendedPlant) -> Plant:
    """The small plant, with the disturbances as further states in the units of an observer's estimates."""
    problem = extended.base.problem
    extension = extended.extension
    if problem.disturbance is None:
        return extended.base.plant
    units = extension.steady.halves[len(extension.set_point) :] / extension.parameter_unit
    return Plant(with_forces(problem, problem.disturbance * units))


def _sampled_steps(extended: ExtendedPlant, runs: Rollouts, count: int) -> tuple[Array, Array]:
    """States and controls of the runs, half of them those nearest to a constraint; with the disturbances."""
    random = np.random.default_rng(0)
    size = extended.base.problem.model.size
    states, controls, next_states = extended.steps_of(runs[runs.costs < np.inf])
    nearness = extended.stepper.penalty.excess(states[:, :size], controls, next_states[:, :size]).max(axis=1)
    nearest = np.argsort(-nearness, kind="stable")[: max(len(states) // 4, 1)]
    chosen = np.append(random.choice(nearest, count // 2), random.integers(len(states), size=count // 2))
    reach = float(extended.extension.parameter_unit)
    disturbances = random.uniform(-reach, reach, (len(chosen), extended.extension.disturbances))
    return np.hstack([states[chosen, :size], disturbances]), controls[chosen]


def _errors(safeguard: Safeguard, plant: Plant, states: Array, controls: Array, near: float) -> Array:
    """For each of its constraints, the most by which the safeguard underrates a step's excess near it."""
    with np.errstate(all="ignore"):
        next_states = plant.stepper.advance(states.T, controls.T, plant.problem.typical_step)[0]
        true = step_excesses(plant, states.T, controls.T, next_states).T[:, : len(safeguard.margins)]
        predicted = np.maximum(safeguard.excess(states, controls), safeguard.along_a_step(states, controls)[2])
        return np.where(np.abs(true) < near, true - predicted, 0).max(axis=0, initial=0)


def first_safeguard(extended: ExtendedPlant, runs: Rollouts) -> Safeguard | None:
    """From optimal `runs` of the extended plant. It looks no further than one step. None if it could guard nothing."""
    options = SafeguardOptions()
    problem = extended.base.problem
    constraints = problem.constraints
    assert constraints is not None
    tape = _tape_of(constraints)
    count = len(constraints.faces.offset) if tape is None else constraints.count
    if not count or not np.any(runs.costs < np.inf):
        return None

    plant = _with_disturbances(extended)
    states, controls = _sampled_steps(extended, runs, options.samples)
    # The model also has to serve the backups and the corrections, which no optimal run shows.
    others = problem.controls.nearest(np.random.default_rng(1).uniform(*problem.working_box, controls.shape))
    is_continuous = problem.stepping == "accurate"
    step = problem.typical_step
    is_listed = isinstance(problem.controls, ControlList)
    for substeps in options.substeps if is_continuous else (1,):
        finer = plant.for_problem(plant.problem.replaced(times=plant.problem.times / substeps))
        finer = finer.stepping_by(plant.stepper_for(step / substeps))
        safeguard = Safeguard(
            model=step_model(finer, np.vstack([states, states]), np.vstack([controls, others]), False)[0],
            function=tape,
            projector=extended.extension.projector,
            centre=extended.extension.centre,
            faces=dense(constraints.faces.matrix),
            offsets=constraints.faces.offset,
            function_scales=constraints.function_scales,
            on_control=constraints.depends_on_control[:count],
            margins=np.zeros(count),
            is_continuous=np.array(is_continuous),
            substeps=np.array(substeps),
            lookahead=np.array(0),
            backups=_backups(problem, options),
            lower=problem.controls.lower,
            upper=problem.controls.upper,
            choices=problem.controls.values if is_listed else np.empty((0, problem.model.inputs)),
            units=problem.control_scales,
            most_change=extended.extension.most_change,
            disturbances=np.array(extended.extension.disturbances),
            step=np.array(step),
            horizon=np.array(np.inf if problem.terminal_cost is None or problem.recedes else problem.times[-1]),
        )
        errors = _errors(safeguard, plant, states, controls, options.near)
        if errors.max() <= options.accurate:
            break

    # A margin that reached an equilibrium would leave an offset, so only a measured error may.
    points, steady_controls = np.hsplit(extended.equilibria, [problem.model.size])
    room = -constraints.excess(points.T, steady_controls.T).max(axis=1)[:count]
    wanted = options.least_margin + room_for_noise(problem, PenaltyOptions())[:count]
    least = np.where(room >= 0, np.minimum(wanted, room / 2 + 1e-3 * options.least_margin), wanted)
    return replace(safeguard, margins=least + 2 * errors)
