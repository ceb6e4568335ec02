"""The problem that stands for one with additions: a small plant with more states, and stiff enough penalties."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sparse

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.stages import Safeguard, Signals
from ...controller.stages.extension import Extension, SteadyMap
from ...optimisation.attempts import best_attempt, is_kept_whole
from ...problem.arrays import dense
from ...problem.controls import ControlBox
from ...problem.cost import QuadraticCost
from ...problem.diffusion import Diffusion
from ...problem.endings import TerminalCost
from ...problem.factors import factors_to_solve_with
from ...problem.periods import turns_of
from ...problem.problem import Problem
from ...problem.samplers import MappedSampler
from ...problem.stepped import SteppedModel
from ...reduction.snapshots import Snapshots
from ...reduction.surrogate import Surrogate
from ...runtime.collective import on_root
from ...runtime.rows import owned_rows
from ...simulation.excess import step_excesses
from ...simulation.plant import Plant
from ...simulation.policies import Policy, with_memory
from ...simulation.rollouts import Rollouts
from ...synthesis.snapshots import given_snapshots, noisy_snapshots
from ...synthesis.spreading import farthest_first
from ...synthesis.task import Task
from .forces import with_a_force_for_each_sensor
from .padding import padded
from .penalty import Penalty, PenaltyOptions, penalty_of
from .steady import obstacle_at, steady_map
from .stepper import Extended

_MOST_BOUNDS = 256  # sides of bounds that the small model keeps
_CANDIDATE_BOUNDS = 20_000  # from which they are chosen
_SURROGATE_STARTS = 40  # on which the small model is built
_DRAWN_ROWS = 256  # starts that are paired with random set points
_TRIES = 20  # to draw parameters for which the limits allow an equilibrium
_SHRINKING = 0.9  # of a made-up start that breaks a curved constraint, in each try
_MORE_CONTROLS = 3  # times as many on a grid: along a constraint, a level too far is costly


@dataclass(frozen=True, eq=False)
class ExtendedPlant:
    """`problem` is for the states of `stepper`. That wraps the `padded` plant, which has the states of `base` first.

    `equilibria` are rows of (state, control) at which the plant may have to rest.
    """

    base: Surrogate
    padded: Plant
    equilibria: Array
    stepper: Extended
    problem: Problem
    warnings: list[str]

    @property
    def extension(self) -> Extension:
        return self.stepper.extension

    def steps_of(self, runs: Rollouts) -> tuple[Array, Array, Array]:
        """All steps of these runs, as rows of the states, controls and next states of the `padded` plant."""
        arrays = runs.states[:-1], runs.controls, runs.states[1:]
        return self.stepper.of_the_base(*(array.reshape(-1, array.shape[2]) for array in arrays))

    def excess(self, runs: Rollouts) -> Array:
        """The largest of each run over the true constraints; infinite for a run that failed."""
        by_step = step_excesses(self.padded, *(rows.T for rows in self.steps_of(runs)))
        largest = by_step.reshape(-1, len(runs)).max(axis=0, initial=0)
        return np.where(runs.costs < np.inf, largest, np.inf)

    def penalised_excess(self, runs: Rollouts) -> Array:
        """For each run and each row of the penalty, the largest excess that the penalty sees."""
        size = self.base.problem.model.size
        states, controls, next_states = self.steps_of(runs)
        excess = self.stepper.penalty.excess(states[:, :size], controls, next_states[:, :size])
        return excess.reshape(-1, len(runs), excess.shape[1]).max(axis=0)

    def _guarded(self, safeguard: Safeguard, states: Array, outputs: Array, time: float) -> Array:
        """The law's outputs for these rows, as the safeguard corrects them."""
        extension = self.extension
        points, previous = np.hsplit(self.stepper.plain(states), [self.base.problem.model.size])
        disturbances = states[:, states.shape[1] - extension.disturbances :]
        controls = extension.applied(outputs, previous)
        controls = safeguard.safe(np.hstack([points, disturbances]), controls, previous, time)[0]
        return controls - previous if extension.most_change.size else controls

    def policy_of(self, controller: Controller, safeguard: Safeguard | None = None) -> Policy:
        """The policy of the extended plant's own controller, with the corrections that the stages will make."""
        outputs = self.problem.controls
        extension = self.extension

        def policy(index: int, states: Array) -> Array:
            signals = Signals(extension.first_control, time=index * extension.step)
            found = outputs.nearest(
                extension.output(controller.chain, states, self.stepper.parameters(states), signals)
            )
            return found if safeguard is None else self._guarded(safeguard, states, found, signals.time)

        return policy

    def for_the_plant(self, policy: Policy) -> Policy:
        """One for the extended states, at the usual set point."""
        extension = self.extension
        controls = self.base.problem.controls
        usual = extension.parameters()

        def law(index: int, states: Array, previous: Array) -> Array:
            output = policy(index, extension.extended(states, previous, usual))
            return controls.nearest(extension.applied(output, previous))

        return with_memory(law, extension.first_control)

    def with_penalty(self, stiffness: float, penalty: Penalty | None = None) -> "ExtendedPlant":
        """The same plant with another stiffness, and perhaps another shape of its penalty."""
        stepper = replace(self.stepper, stiffness=stiffness, penalty=penalty or self.stepper.penalty)
        problem = self.problem
        assert isinstance(problem.model, SteppedModel)
        return replace(
            self,
            stepper=stepper,
            problem=problem.replaced(model=problem.model.stepping_by(stepper), scales=problem.scales),
        )


def _steady_responses(task: Task) -> Snapshots | None:
    """To each input and disturbance. No run of the undisturbed plant need show the second kind."""
    problem = task.problem
    pushes = problem.disturbance
    if pushes is None or task.settings.snapshots is not None:
        return given_snapshots(problem, task.settings, task.comm)

    def solve() -> Array:
        by_state, by_control = problem.model.jacobians(problem.target, problem.rest_control)
        mass = sparse.eye_array(problem.model.size) if problem.model.mass is None else problem.model.mass
        forces = np.hstack([by_control, pushes])
        found = []
        for rate in np.geomspace(0.1 / problem.times[-1], 1 / problem.typical_step, 4):
            found.append(factors_to_solve_with(sparse.csr_array(rate * mass - by_state), "disturbance").solve(forces))
        columns = np.hstack(found)
        return columns / (np.linalg.norm(columns, axis=0) + 1e-300)

    return Snapshots(on_root(task.comm, solve)[owned_rows(problem.model.size, task.comm)], problem.model.size)


def _small_model(task: Task) -> Surrogate:
    """Of a bound on each of many entries it keeps those that stand for all."""
    plant = task.plant.for_problem(task.problem.without_slew_weight())
    with task.progress.stage("snapshots"):
        given = None if is_kept_whole(task.problem) else _steady_responses(task) or noisy_snapshots(plant, task.comm)
        starts = task.initial_conditions.starts[:_SURROGATE_STARTS]
        model = best_attempt(plant, starts, task.settings, given, task.comm, task.progress).surrogate
    constraints = model.problem.constraints
    if constraints is None or len(constraints.faces.offset) <= _MOST_BOUNDS:
        return model
    # Over its distance from the target, a loose face is short, and faces that act alike are near each other.
    faces = constraints.faces
    matrix = dense(faces.matrix)
    room = np.maximum(-(matrix @ model.problem.target + faces.offset), PenaltyOptions.width)
    candidates = np.arange(0, len(room), 1 + len(room) // _CANDIDATE_BOUNDS)
    chosen = candidates[np.sort(farthest_first(matrix[candidates] / room[candidates, None], _MOST_BOUNDS))]
    return replace(model, problem=model.problem.replaced(constraints=replace(constraints, faces=faces[chosen])))


def _held_parameters(problem: Problem, steady: SteadyMap, random: np.random.Generator, moved: int) -> Array:
    """Some for which the limits allow a rest. The `moved` set points come first; small disturbances are likelier."""
    for _ in range(_TRIES):
        parameters = random.uniform(steady.lower, steady.upper)
        parameters[moved:] *= random.random()
        if not obstacle_at(problem, steady(parameters)):
            return parameters
    return 0 * steady.lower


def _within_the_limits(base: Problem, stepper: Extended, own_start: Array, starts: Array) -> Array:
    """Made-up starts, drawn towards their equilibrium until they keep the limits.

    A problem that ends may have its target outside the limits. They are then drawn towards its `own_start`.
    """
    size = base.model.size
    moving = size + len(stepper.extension.previous_units)  # the parameters stay
    starts = starts.copy()
    points = stepper.plain(starts)[:, :size]
    starts[:, :size] += base.admitted(points) - points
    anchors = starts.copy()
    anchors[:, :moving] = 0
    if base.ends and base.constraints is not None and base.constraints.broken_by(base.target, base.rest_control):
        anchors[:, :moving] = own_start[:moving]

    def excess(states: Array) -> Array:
        points, controls = np.hsplit(stepper.plain(states), [size])
        return stepper.penalty.excess(points, controls, points)

    here = excess(starts)
    at_anchors = excess(anchors)
    with np.errstate(all="ignore"):
        shares = np.where(here > 0, at_anchors / (at_anchors - here), 1).min(axis=1, initial=1).clip(0)
    starts = anchors + np.nan_to_num(shares)[:, None] * (starts - anchors)
    # That is exact for bounds. A curved constraint may still be broken, as within an obstacle.
    for _ in range(_TRIES if base.constraints is not None and base.constraints.function is not None else 0):
        is_broken = np.any(excess(starts) > np.maximum(at_anchors, 0) + PenaltyOptions.back_off, axis=1)
        starts[is_broken] = anchors[is_broken] + _SHRINKING * (starts - anchors)[is_broken]
    return starts


def _after_other_controls(base: Problem, stepper: Extended, random: np.random.Generator, starts: Array) -> Array:
    """The starts, with any admissible control before them."""
    size = base.model.size
    points, previous = np.hsplit(stepper.plain(starts), [size])
    previous = random.uniform(*base.working_box, previous.shape)
    return stepper.extension.of_coordinates(points, previous, stepper.parameters(starts))


def _sampler(
    base: Problem, stepper: Extended, points: Array, admit: Callable[[Array], Array]
) -> Callable[[np.random.Generator], Array]:
    """From one of the `points`, or from the rest for other parameters, as after a change of the set point."""
    extension = stepper.extension
    size = base.model.size

    def draw(random: np.random.Generator) -> Array:
        now, before = (_held_parameters(base, extension.steady, random, len(extension.set_point)) for _ in range(2))
        rest, rest_control = np.split(extension.steady(before), [size])
        after_a_change = extension.of_coordinates(rest, rest_control, now)
        # A disturbance that enters as the control does leaves the state at rest, where there is nothing to learn.
        is_at_rest = np.linalg.norm(after_a_change[: -len(now)]) < 1e-6 * extension.parameter_unit
        if random.random() < 0.5 or is_at_rest:
            point = points[random.integers(len(points))]
            return admit(extension.of_coordinates(point, extension.first_control, now)[None])[0]
        return after_a_change

    return draw


def _starts(task: Task, model: Surrogate, stepper: Extended) -> dict[str, object]:
    """The attributes of the extended problem that say from where it must serve."""
    problem = task.problem
    base = model.problem
    extension = stepper.extension

    def extended(states: Array) -> Array:
        return extension.extended(states, extension.first_control, extension.parameters())

    own_start = extended(problem.initial_state)
    admit = partial(_within_the_limits, base, stepper, own_start)
    starts: dict[str, object] = {"initial_state": own_start, "other_starts": None, "sampler": None}
    if extension.most_change.size:
        starts["vary"] = partial(_after_other_controls, base, stepper)
    if extension.steady.lower.size:
        if problem.other_starts is not None:
            points = model.project(problem.given_starts)
        else:
            points = task.initial_conditions.drawn_as(
                model.project, np.random.default_rng([task.settings.seed, 40]), _DRAWN_ROWS
            )
        return starts | {"sampler": _sampler(base, stepper, points, np.asarray if problem.has_other_starts else admit)}
    if problem.sampler is not None:
        return starts | {"sampler": MappedSampler(problem, extended)}
    others = None if problem.other_starts is None else extended(problem.other_starts)
    return starts | {"other_starts": others, "admit": admit}


def _extension(task: Task, model: Surrogate, steady: SteadyMap) -> Extension:
    """Its units make the further states about as large as the plant's coordinates."""
    problem = task.problem
    base = model.problem
    size = model.problem.model.size
    points = np.vstack(
        [model.project(task.initial_conditions.starts), steady(np.array([steady.lower, steady.upper]))[:, :size]]
    )
    usual = np.linalg.norm(base.wrapped(points) - steady.usual[:size], axis=1).max() / 2 or 1.0
    slew = problem.controls.max_slew
    step = problem.typical_step
    none = np.empty(0)
    remembers = slew is not None or problem.cost.slew_weight is not None
    return Extension(
        steady=steady,
        projector=np.ascontiguousarray(model.basis.projector),
        centre=model.basis.centre,
        periods=np.zeros(size) if base.turns is None else np.abs(base.turns.shifts).sum(axis=0),
        set_point=none if problem.set_points is None else problem.set_points.usual,
        first_control=problem.controls.nearest(steady.usual[size:]),
        previous_units=2 * usual / problem.control_scales if remembers else none,
        parameter_unit=np.array(usual),
        most_change=none if slew is None else np.minimum(slew * step, problem.controls.upper - problem.controls.lower),
        step=np.array(step),
        # Towards a target set or a terminal function, the optimal control need not be the steady one.
        removes_offset=np.array(problem.target_set is None and getattr(problem.terminal_cost, "is_quadratic", True)),
    )


def _endings(base: Problem, stepper: Extended, extended_size: int) -> dict[str, object]:
    """The attributes of the extended problem that end its runs, or make them diffuse."""
    size = base.model.size
    terminal = base.terminal_cost
    diffusion = base.diffusion
    target_set = base.target_set

    def coordinates(states: Array) -> Array:
        return stepper.plain(states.T)[:, :size].T

    def about_the_usual_rest(states: Array) -> Array:
        return states[:size] + stepper.extension.steady.usual[:size, None]

    def padded_forces(states: Array) -> Array:
        assert diffusion is not None
        return np.pad(diffusion(coordinates(states)), ((0, extended_size - size), (0, 0), (0, 0)))

    endings: dict[str, object] = dict.fromkeys(("terminal_cost", "diffusion", "target_set"))
    origin = np.zeros(extended_size)
    if terminal is not None:
        # A weight applies to the deviation from the set point's equilibrium, as the running cost does.
        seen = about_the_usual_rest if terminal.is_quadratic else coordinates
        endings["terminal_cost"] = TerminalCost(lambda states: terminal(seen(states)), origin, terminal.is_quadratic)
    if diffusion is not None:
        forces = padded_forces(origin[:, None]) if diffusion.is_additive else padded_forces
        endings["diffusion"] = Diffusion(
            forces, extended_size, diffusion.count, price=lambda states: diffusion.costs(coordinates(states))
        )
    if target_set is not None:
        endings["target_set"] = lambda states: target_set(coordinates(states))
    return endings


def _problem_of(task: Task, model: Surrogate, stepper: Extended) -> Problem:
    base = model.problem
    extension = stepper.extension
    step = task.problem.typical_step
    dynamics, form = stepper.local_model(step)
    size = len(dynamics)
    controls = base.controls
    rest = extension.steady.usual[base.model.size :]
    if extension.most_change.size and isinstance(controls, ControlBox):
        controls = ControlBox(
            -extension.most_change, extension.most_change, controls.counts if controls.levels_given else None
        )
        rest = 0 * rest
    if len(stepper.penalty) and isinstance(controls, ControlBox) and not controls.levels_given:
        controls = ControlBox(controls.lower, controls.upper)
        finer = _MORE_CONTROLS ** (1 / len(rest))
        controls.counts = [1 + 2 * round((count - 1) * finer / 2) for count in controls.counts]
    periods = np.pad(extension.periods, (0, size - len(extension.periods)))
    stepped = SteppedModel(stepper, size, len(rest), step, periods)
    weights = form[:size, :size] / step, form[size:-1, size:-1] / step
    cost = QuadraticCost(*weights, control_target=rest, cross_weight=form[:size, size:-1] / step)
    at_rest = np.concatenate([np.zeros(size), rest, [1]])
    cost.constant = float(at_rest @ form @ at_rest) / step
    return base.replaced(
        model=stepped,
        cost=cost.fitted_to(stepped, checked=False),
        controls=controls,
        stepping="discrete",
        scales=np.ones(size),
        periodic=None,
        turns=turns_of(periods) if periods.any() else None,
        notes=[],
        sensors=None,
        noise=0.0,
        state_bounds=None,
        constraints=None,
        set_points=None,
        disturbance=None,
        constants=len(extension.steady.lower),
        slowness_within=model.plant.slowness,
        has_penalty=bool(len(stepper.penalty)),
        **({"admit": None} | _starts(task, model, stepper) | _endings(base, stepper, size)),
    )


def extended_plant(task: Task) -> ExtendedPlant:
    """A small model of the task's plant, with its further states. Its penalty has no stiffness yet. Collective."""
    model = with_a_force_for_each_sensor(_small_model(task), task.problem.sensors)
    steady, warnings = on_root(task.comm, lambda: steady_map(model.problem))
    extension = _extension(task, model, steady)
    longer = padded(model.problem, steady)
    base = model.plant if longer.problem is model.problem else Plant(longer.problem)
    moved = np.arange(len(steady.lower)) < len(extension.set_point)
    equilibria = steady(np.array([0 * steady.lower, moved * steady.lower, moved * steady.upper]))
    penalty = penalty_of(model.problem, equilibria, PenaltyOptions())
    inputs = task.problem.model.inputs
    slew_weight = task.problem.cost.slew_weight
    weight = np.zeros((inputs, inputs)) if slew_weight is None else slew_weight
    stepper = Extended(base.stepper, longer.problem, longer.of_shift, extension, weight, penalty, 0.0)
    return ExtendedPlant(model, base, equilibria, stepper, _problem_of(task, model, stepper), warnings)
