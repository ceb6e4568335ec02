"""The problem that stands for one with additions: a small plant with more states, and stiff enough penalties."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..controller.extension import Extension, SteadyMap
from ..controller.feedback import Controller
from ..errors import SimulationError
from ..optimisation.attempts import best_attempt, is_kept_whole
from ..optimisation.discounted import holding_or_discounted_law
from ..optimisation.family import Family
from ..optimisation.guesses import MOST_ITERATIONS, TOLERANCE, first_guesses, shared_runs, simple_policies
from ..optimisation.trajectories import optimise, tracking
from ..problem.arrays import dense
from ..problem.controls import ControlBox
from ..problem.cost import QuadraticCost
from ..problem.factors import factors_to_solve_with
from ..problem.periods import turns_of
from ..problem.problem import Problem
from ..problem.stepped import SteppedModel
from ..reduction.snapshots import Snapshots
from ..reduction.surrogate import Surrogate
from ..runtime.collective import on_root
from ..runtime.rows import owned_rows
from ..simulation.plant import Plant
from ..simulation.policies import Policy, with_memory
from ..simulation.rollouts import Rollouts, roll_out
from ..synthesis.snapshots import given_snapshots
from ..synthesis.spreading import farthest_first
from ..synthesis.task import Task
from .padding import padded
from .steady import obstacle_at, steady_map
from .stepper import ROUNDED_OVER, Extended, Walls

_MOST_BOUNDS, _CANDIDATE_BOUNDS = 128, 20_000
_PILOT_STARTS, _DRAWN_ROWS, _TRIES = 16, 256, 20
_FIRST_STIFFNESS, _STIFFER, _MOST_RAISES = 20.0, 2.0, 12  # the first is times a usual run's cost
_MORE_CONTROLS = 3  # times as many on a grid: along a wall, a level too far is dear
_ALLOWED, _YIELDING = 1e-3, 0.9  # an optimum's excess; and the share of it that a stiffer penalty leaves, at most


@dataclass(frozen=True, eq=False)
class ExtendedPlant:
    """`problem` is for the states of `stepper`, which wraps the plant of `base`."""

    base: Surrogate
    stepper: Extended
    problem: Problem
    warnings: list[str]

    @property
    def extension(self) -> Extension:
        return self.stepper.extension

    def excess(self, runs: Rollouts) -> Array:
        """The largest of each run, as a share of its bound's range; infinite for a run that failed."""
        if (bounds := self.base.problem.state_bounds) is None:
            return np.where(runs.costs < np.inf, 0.0, np.inf)
        points = self.stepper.plain(runs.states[1:].reshape(-1, runs.states.shape[2]))[
            :, : self.base.problem.model.size
        ]
        worst = bounds.excess(points.T).max(axis=0).reshape(len(runs.controls), -1).max(axis=0, initial=0)
        return np.where(runs.costs < np.inf, worst, np.inf)

    def policy_of(self, controller: Controller) -> Policy:
        """For the extended states."""
        outputs = self.problem.controls
        return lambda _, z: outputs.nearest(self.extension.output(controller.law, z, self.stepper.parameters(z)))

    def for_the_plant(self, policy: Policy) -> Policy:
        """One for the extended states, at the usual set point."""
        extension, controls = self.extension, self.base.problem.controls
        usual = extension.parameters(None, None)

        def law(index: int, states: Array, previous: Array) -> Array:
            output = policy(index, extension.extended(states, previous, usual))
            return controls.nearest(extension.control(output, previous))

        return with_memory(law, extension.first_control)

    def with_stiffness(self, stiffness: float) -> "ExtendedPlant":
        stepper, problem = replace(self.stepper, stiffness=stiffness), self.problem
        assert isinstance(problem.model, SteppedModel)
        return replace(
            self,
            stepper=stepper,
            problem=problem.replaced(model=problem.model.stepping_by(stepper), scales=problem.scales),
        )


def _steady_responses(task: Task) -> Snapshots | None:
    """To each input and disturbance. No run of the undisturbed plant need show the second kind."""
    problem = task.problem
    if (pushes := problem.disturbance) is None or task.settings.snapshots is not None:
        return given_snapshots(problem, task.settings, task.comm)

    def solve() -> Array:
        by_state, by_control = problem.model.jacobians(problem.target, problem.rest_control)
        mass = sparse.eye_array(problem.model.size) if problem.model.mass is None else problem.model.mass
        forces, found = np.hstack([by_control, pushes]), []
        for rate in np.geomspace(0.1 / problem.times[-1], 1 / problem.typical_step, 4):
            found.append(factors_to_solve_with(sparse.csr_array(rate * mass - by_state), "disturbance").solve(forces))
        return (columns := np.hstack(found)) / (np.linalg.norm(columns, axis=0) + 1e-300)

    return Snapshots(on_root(task.comm, solve)[owned_rows(problem.model.size, task.comm)], problem.model.size)


def _small_model(task: Task, family: Family) -> Surrogate:
    """Of a bound on each of many entries it keeps those that stand for all."""
    plant = task.plant.for_problem(task.problem.without_slew_weight())
    with task.progress.stage("snapshots"):
        given = _steady_responses(task) if not is_kept_whole(task.problem) else None
        model = best_attempt(plant, family.starts[:40], task.settings, given, task.comm, task.progress).surrogate
    if (bounds := model.problem.state_bounds) is None or len(bounds.rows) <= _MOST_BOUNDS:
        return model
    bounds = bounds.some(slice(None, None, 1 + len(bounds.rows) // _CANDIDATE_BOUNDS))
    room = np.maximum(-bounds.excess(model.problem.target), ROUNDED_OVER) * bounds.ranges
    chosen = np.sort(farthest_first(dense(bounds.matrix) / room[:, None], _MOST_BOUNDS))
    return replace(model, problem=model.problem.replaced(state_bounds=bounds.some(chosen)))


def _walls(problem: Problem, steady: SteadyMap, rests: Array) -> Walls:
    """A penalty does not reach any of the `rests`, or the plant would stop short of it."""
    size, inputs, bounds = problem.model.size, problem.model.inputs, problem.state_bounds
    parts = (
        []
        if bounds is None
        else [
            (
                np.pad(dense(bounds.matrix), ((0, 0), (0, inputs))),
                bounds.lower - bounds.offset,
                bounds.upper - bounds.offset,
                bounds.ranges,
            )
        ]
    )
    if problem.controls.max_slew is not None:
        parts.append(
            (
                np.eye(inputs, size + inputs, size),
                problem.controls.lower,
                problem.controls.upper,
                problem.control_scales,
            )
        )
    faces = np.vstack(
        [
            np.empty((0, size + inputs)),
            *(sign * rows / ranges[:, None] for rows, _, _, ranges in parts for sign in (-1, 1)),
        ]
    )
    offsets = np.concatenate([[], *(side / ranges for _, lower, upper, ranges in parts for side in (lower, -upper))])
    faces, offsets = faces[np.isfinite(offsets)], offsets[np.isfinite(offsets)]
    return Walls(faces, offsets, np.clip(-(rests @ faces.T + offsets).max(axis=0), 1e-9, ROUNDED_OVER))


def _held_parameters(problem: Problem, steady: SteadyMap, random: np.random.Generator, moved: int) -> Array:
    """Some for which the limits allow a rest. The `moved` set points come first; small disturbances are likelier."""
    for _ in range(_TRIES):
        parameters = random.uniform(steady.lower, steady.upper)
        parameters[moved:] *= random.random()
        if not obstacle_at(problem, steady(parameters)):
            return parameters
    return 0 * steady.lower


def _within_the_limits(base: Problem, stepper: Extended, starts: Array) -> Array:
    """Made-up starts are drawn towards their rest until they are."""
    size, extension = base.model.size, stepper.extension
    starts, last = starts.copy(), size + len(extension.previous_units)
    points = base.admitted(stepper.plain(starts)[:, :size])
    starts[:, :size] += points - stepper.plain(starts)[:, :size]
    here, at_rest = (
        stepper.walls.excess(stepper.plain(s)) for s in (starts, starts * (np.arange(starts.shape[1]) >= last))
    )
    with np.errstate(all="ignore"):
        starts[:, :last] *= np.where(here > 0, -at_rest / (here - at_rest), 1).min(axis=1, initial=1).clip(0)[:, None]
    return starts


def _sampler(
    base: Problem, stepper: Extended, points: Array, are_given: bool
) -> Callable[[np.random.Generator], Array]:
    """From one of the `points`, or from the rest for other parameters, as after a change of the set point."""
    extension, size = stepper.extension, base.model.size

    def draw(random: np.random.Generator) -> Array:
        now, before = (_held_parameters(base, extension.steady, random, len(extension.set_point)) for _ in range(2))
        point, previous = np.split(extension.steady(before), [size])
        if random.random() < 0.5:
            point, previous = points[random.integers(len(points))], extension.first_control
            start = extension.of_coordinates(point, previous, now)
            return start if are_given else _within_the_limits(base, stepper, start[None])[0]
        return extension.of_coordinates(point, previous, now)

    return draw


def _starts(task: Task, family: Family, model: Surrogate, stepper: Extended) -> dict[str, object]:
    """The attributes of the extended problem that say from where it must serve."""
    problem, base, extension = task.problem, model.problem, stepper.extension

    def extended(states: Array) -> Array:
        return extension.extended(states, extension.first_control, extension.parameters(None, None))

    starts: dict[str, object] = {
        "initial_state": extended(problem.initial_state),
        "other_starts": None,
        "sampler": None,
    }
    if extension.steady.lower.size:
        if problem.other_starts is not None:
            points = model.project(problem.given_starts)
        else:
            points = family.drawn_as(model.project, np.random.default_rng([task.settings.seed, 40]), _DRAWN_ROWS)
        return starts | {"sampler": _sampler(base, stepper, points, problem.has_family)}
    if problem.sampler is not None:
        return starts | {"sampler": lambda random: extended(problem.sampled_starts(random, 1)[0])}
    others = None if problem.other_starts is None else extended(problem.other_starts)
    return starts | {"other_starts": others, "admit": partial(_within_the_limits, base, stepper)}


def _extension(task: Task, family: Family, model: Surrogate, steady: SteadyMap) -> Extension:
    """Its units make the further states about as large as the plant's coordinates."""
    problem, base, size = task.problem, model.problem, model.problem.model.size
    points = np.vstack([model.project(family.starts), steady(np.array([steady.lower, steady.upper]))[:, :size]])
    usual = np.linalg.norm(base.wrapped(points) - steady.usual[:size], axis=1).max() / 2 or 1.0
    slew, step, none = problem.controls.max_slew, problem.typical_step, np.empty(0)
    remembers = slew is not None or problem.cost.slew_weight is not None
    return Extension(
        steady, np.ascontiguousarray(model.basis.projector), model.basis.centre,
        np.zeros(size) if base.turns is None else np.abs(base.turns.shifts).sum(axis=0),
        none if problem.set_points is None else problem.set_points.usual,
        problem.controls.nearest(steady.usual[size:]), 2 * usual / problem.control_scales if remembers else none,
        np.array(usual),
        none if slew is None else np.minimum(slew * step, problem.controls.upper - problem.controls.lower),
        np.array(step),
    )  # fmt: skip


def _problem_of(task: Task, family: Family, model: Surrogate, stepper: Extended) -> Problem:
    base, extension, step = model.problem, stepper.extension, task.problem.typical_step
    dynamics, form = stepper.local_model(step)
    size, controls, rest = len(dynamics), base.controls, extension.steady.usual[base.model.size :]
    if extension.most_change.size and isinstance(controls, ControlBox):
        controls = ControlBox(
            -extension.most_change, extension.most_change, controls.counts if controls.levels_given else None
        )
        rest = 0 * rest
    if len(stepper.walls.faces) and isinstance(controls, ControlBox) and not controls.levels_given:
        controls, finer = ControlBox(controls.lower, controls.upper), _MORE_CONTROLS ** (1 / len(rest))
        controls.counts = [1 + 2 * round((count - 1) * finer / 2) for count in controls.counts]
    periods = np.pad(extension.periods, (0, size - len(extension.periods)))
    stepped = SteppedModel(stepper, size, len(rest), step, periods)
    weights = form[:size, :size] / step, form[size:-1, size:-1] / step
    cost = QuadraticCost(*weights, control_target=rest, cross_weight=form[:size, size:-1] / step)
    problem = base.replaced(model=stepped, cost=cost.fitted_to(stepped, checked=False), controls=controls)
    return problem.replaced(
        stepping="discrete", stepping_is_stated=True, scales=np.ones(size), periodic=None, notes=[],
        turns=turns_of(periods) if periods.any() else None, sensors=None, noise=0.0, admit=None,
        state_bounds=None, set_points=None, disturbance=None,
        constants=len(extension.steady.lower), has_walls=bool(len(stepper.walls.faces)),
    ).replaced(**_starts(task, family, model, stepper))  # fmt: skip


def _stiff_enough(task: Task, extended: ExtendedPlant) -> ExtendedPlant:
    """The penalty grows until the optima keep the bounds, apart from those that no longer yield to it."""
    plant, comm = Plant(extended.problem), task.comm
    starts = Family(plant, task.settings.seed, comm).starts[:_PILOT_STARTS]
    local = on_root(comm, lambda: holding_or_discounted_law(plant))

    def optimised(plant: Plant, guesses: Rollouts) -> Rollouts:
        return shared_runs(
            comm,
            lambda some: (
                optimise(plant, guesses[some], 10 * TOLERANCE, MOST_ITERATIONS // 2, report=task.progress.update).runs
            ),
            len(starts),
        )

    runs = optimised(plant, first_guesses(plant, simple_policies(plant, local), starts))
    if not (finite := runs.costs < np.inf).any():
        raise SimulationError(
            "the plant blows up from every start, under every control that was tried. Widen the limits."
        )
    usual = np.quantile(np.abs(runs.costs[finite]), 0.75)
    stiffness, excess = _FIRST_STIFFNESS * (usual or 1.0), np.full(len(starts), np.inf)
    for _ in range(_MOST_RAISES):
        plant = Plant((extended := extended.with_stiffness(stiffness)).problem)
        gains = (
            np.zeros((1, len(runs), runs.controls.shape[2], starts.shape[1]))
            if local is None
            else np.tile(-local.gain, (1, len(runs), 1, 1))
        )
        guesses = roll_out(
            plant, tracking(plant.problem, runs.states, runs.controls, np.repeat(gains, len(runs.controls), 0)), starts
        )
        runs, before = optimised(plant, guesses), excess
        points = extended.stepper.plain(runs.states[1:].reshape(-1, starts.shape[1]))
        excess = comm.bcast(extended.stepper.walls.excess(points).max(axis=1).reshape(-1, len(runs)).max(axis=0))
        if not np.any((excess > _ALLOWED) & (excess < _YIELDING * before) & finite):
            break
        stiffness *= _STIFFER
    return extended


def extended_plant(task: Task, family: Family) -> ExtendedPlant:
    """Collective."""
    model = _small_model(task, family)
    steady, warnings = on_root(task.comm, lambda: steady_map(model.problem))
    extension, longer = _extension(task, family, model, steady), padded(model.problem, steady)
    base = model.plant if longer.problem is model.problem else Plant(longer.problem)
    moved = np.arange(len(steady.lower)) < len(extension.set_point)
    walls = _walls(
        model.problem, steady, steady(np.array([0 * steady.lower, moved * steady.lower, moved * steady.upper]))
    )
    inputs, slew_weight = task.problem.model.inputs, task.problem.cost.slew_weight
    weight = np.zeros((inputs, inputs)) if slew_weight is None else slew_weight
    stepper = Extended(base.stepper, longer.problem, longer.of_shift, extension, weight, walls, 0.0)
    extended = ExtendedPlant(model, stepper, _problem_of(task, family, model, stepper), warnings)
    with task.progress.stage("snapshots"):
        return _stiff_enough(task, extended) if len(walls.faces) else extended
