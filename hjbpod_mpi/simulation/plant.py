"""Run a model under a control law."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm, Matrix
from ..errors import InputError, SimulationError
from ..problem.arrays import as_vector, dense, fraction, real_array, whole_number
from ..problem.cost import FunctionCost, QuadraticCost
from ..problem.model import FunctionModel
from ..problem.problem import Problem
from ..problem.stacking import unstacked
from ..runtime.collective import collective, on_each
from ..runtime.histories import History, by_parts, editable, parts_of, release
from ..runtime.rows import owned_rows
from .dense_steps import DenseSteps
from .euler import SemiImplicit
from .linear import DISTRIBUTED_FROM, layout_for
from .split_products import with_split_products
from .steering import Affine, OpenLoop
from .steppers import make_stepper
from .stepping import step_matrix
from .substeps import Substepping

Steering: TypeAlias = Callable[[int, Array], Array]  # (step number, state) -> control

_MOST_WORK = 5_000_000  # unknowns times steps, times the unknowns again where derivatives are differenced
_BLOW_UP = 1e12


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`states[k]` at `times[k]`; `controls[k]` is held from there to the next time. `cost` is discounted."""

    times: Array
    states: Array
    controls: Array
    cost: float


def trapezoidal_costs(problem: Problem, states: Array, controls: Array) -> Array:
    """Discounted, and indexed like states and controls by step and run. A step's control counts at both its ends."""
    discounts, halves, cost = np.exp(-problem.discount * problem.times), np.diff(problem.times) / 2, problem.cost

    def columns(array: Array) -> Array:
        return array.reshape(-1, array.shape[2]).T

    if isinstance(cost, QuadraticCost):  # then each state is priced once
        of_states = by_parts(lambda some: cost.of_state(columns(some)), states).reshape(states.shape[:2])
        of_controls = cost.of_control(columns(controls)).reshape(controls.shape[:2])
        early, late = of_states[:-1] + of_controls, of_states[1:] + of_controls
    else:
        early, late = np.empty((2, *controls.shape[:2]))
        for part in parts_of(states[:-1]):
            for running, ends in ((early, states[:-1]), (late, states[1:])):
                running[part] = cost.evaluate(columns(ends[part]), columns(controls[part])).reshape(-1, states.shape[1])
    return (halves * discounts[:-1])[:, None] * early + (halves * discounts[1:])[:, None] * late


def _shared_cost(problem: Problem, states: Array, controls: Array, comm: Comm) -> float:
    """Of one run, of which each rank prices some steps."""
    steps, cost = owned_rows(len(controls), comm), 0.0
    if steps.stop > steps.start:
        ends = slice(steps.start, steps.stop + 1)
        part = problem.replaced(times=problem.times[ends])
        with np.errstate(all="ignore"):
            cost = float(trapezoidal_costs(part, states[ends, None], controls[steps, None]).sum())
    return comm.allreduce(cost)


def differenced_too_often(problem: Problem) -> bool:
    """Whether a gradient along one run would take too long, because it comes from differences."""
    model = problem.model
    differenced = isinstance(problem.cost, FunctionCost) or (
        isinstance(model, FunctionModel) and model.jacobian is None
    )
    return differenced and model.size**2 * (len(problem.times) - 1) > _MOST_WORK


def too_large_to_repeat(problem: Problem) -> str | None:
    """Why the many full simulations of an optimisation would take too long, if they would."""
    size, steps = problem.model.size, len(problem.times) - 1
    how = ", with derivatives by differences," if differenced_too_often(problem) else ""
    if not how and size * steps <= _MOST_WORK:
        return None
    return f"{size:,} unknowns over {steps:,} steps{how} are too many to simulate again and again"


def open_loop(controls: Array) -> Steering:
    """The law that applies one control throughout, or one row a step."""
    return OpenLoop(controls)


def feedback(controller: Callable[[Array], Array]) -> Steering:
    return lambda _, state: controller(state)


def blow_up_limit(*sizes: Array | float) -> float:
    """A run has blown up once an entry is so large beside these: its start, and where it is pushed or meant to go."""
    return _BLOW_UP * max(1.0, *(float(np.abs(size).max()) for size in sizes))


def _typical_step_matrix(problem: Problem) -> Matrix:
    with np.errstate(all="ignore"):
        jacobian = problem.model.jacobians(problem.initial_state, problem.rest_control)[0]
    return step_matrix(problem.model, jacobian, problem.typical_step)


class Plant:
    """A problem's model with its factorisations. Unless it `runs_alone`, its steps are collective on `comm`.

    So is `run` for any model from `DISTRIBUTED_FROM` unknowns, since the ranks share its history.
    """

    def __init__(self, problem: Problem, comm: Comm | None = None) -> None:
        self.problem, self.comm, layout = problem, comm, None
        if comm is not None and self.is_large:
            layout = layout_for(lambda: _typical_step_matrix(problem), problem.stepping == "accurate", comm)
        self.runs_alone = layout is None
        self.stepper = make_stepper(problem if layout is None else with_split_products(problem, layout.comm), layout)

    @property
    def is_large(self) -> bool:
        return self.problem.model.size >= DISTRIBUTED_FROM

    def on_its_own(self) -> "Plant":
        """One that `runs_alone`, for a rank that goes on without the others."""
        plant = copy.copy(self)
        plant.comm = MPI.COMM_SELF
        return plant

    def rough(self) -> "Plant":
        """For runs that only explore: it lets ripples die that would take many substeps to follow."""
        plant = copy.copy(self)
        if isinstance(self.stepper, Substepping):
            plant.stepper = self.stepper.rough()
        return plant

    def shortened(self, steps: int) -> "Plant":
        """With the same factors, for the first steps only."""
        plant = copy.copy(self)
        plant.problem = self.problem.replaced(times=self.problem.times[: steps + 1])
        return plant

    def lengthened(self, horizons: int) -> "Plant":
        """With the same factors, for so many horizons in a row."""
        plant, steps = copy.copy(self), np.tile(np.diff(self.problem.times), horizons)
        plant.problem = self.problem.replaced(times=np.append(0, np.cumsum(steps)))
        return plant

    @property
    def compiled(self) -> DenseSteps | None:
        """Its steps as kernels that can take whole runs, where there are such."""
        if isinstance(self.stepper, SemiImplicit) and self.problem.turns is None:
            return self.stepper.dense_for(self.problem.times[1])
        return None

    def rolled(self, law: Steering, start: Array) -> tuple[Array, Array] | None:
        """States and controls of one run, if compiled code can take all of it without calling back."""
        if not isinstance(law, Affine | OpenLoop) or (compiled := self.compiled) is None:
            return None
        model, steps, limit = self.problem.model, len(self.problem.times) - 1, blow_up_limit(start)
        states, controls = np.tile(start, (steps + 1, 1, 1)), np.empty((steps, 1, model.inputs))
        return (states[:, 0], controls[:, 0]) if compiled.roll(law, 0, limit, states, controls) == steps else None

    def adjoints(self, states: Array, controls: Array) -> Callable[[int, Array], tuple[Array, Array]]:
        """The stepper's `adjoint` with weight 1, as a function of a step of this run and the costate."""
        stepper, steps = self.stepper, np.diff(self.problem.times).tolist()
        fast = stepper.adjoints(states, controls, steps[0]) if isinstance(stepper, SemiImplicit) else None
        return fast or (
            lambda k, costate: stepper.adjoint(costate, 1.0, states[k], controls[k], states[k + 1], steps[k])
        )

    def march(
        self,
        law: Steering,
        start: Array,
        visit: Callable[[int, Array, Array], bool | None],
        noise: float = 0.0,
        seed: int = 0,
    ) -> float | None:
        """Call `visit(step number, control, arrival)` after each step, until it returns True.

        Gives the cost so far if the stepper integrates it.
        """
        times = self.problem.times
        random = np.random.default_rng(seed) if noise else None
        state, limit, paid, total = self.problem.wrapped(start), np.inf, None, 0.0
        with np.errstate(all="ignore"):
            for index, step in enumerate(np.diff(times).tolist()):
                if random is not None:
                    state = state * (1 + random.uniform(-noise, noise, len(state)))
                control = law(index, state)
                state, paid = self.stepper.advance(state, control, step)
                state = self.problem.wrapped(state)
                if paid is not None:
                    total += math.exp(-self.problem.discount * times[index]) * float(paid)
                size = float(np.abs(state).max())
                if not size < limit:
                    raise self._failure(size, times[index + 1])
                if limit == np.inf and size:
                    limit = blow_up_limit(start, size)
                if visit(index, control, state):
                    break
        return None if paid is None else total

    def _failure(self, size: float, time: float) -> SimulationError:
        cause, remedy = "blew up", "Narrow the controls"
        if self.problem.stepping != "accurate":
            cause = "gave NaN, or a Newton step failed," if np.isnan(size) else cause
            remedy = "Use a smaller time step or stepping = 'accurate', narrow the controls"
        elif np.isnan(size):
            cause = "gave NaN"
        elif size == np.inf:
            cause = "blew up, or changed too fast to follow,"
        return SimulationError(f"the simulation {cause} at t = {time:.4g}. {remedy}, or check the signs in the model.")

    def run(
        self, law: Steering, start: Array | None = None, noise: float = 0.0, seed: int = 0, strict: bool = True
    ) -> Trajectory:
        """Unless `strict`, a run that fails ends early with infinite cost instead of raising."""
        problem = self.problem
        start = problem.initial_state if start is None else problem.wrapped(start)
        cost, failure, together = None, None, self.comm if self.comm is not None and self.is_large else MPI.COMM_SELF
        if not noise and (rolled := self.rolled(law, start)):
            states, controls = rolled
        else:
            history, done = History(len(problem.times), len(start), together), 0
            controls = np.empty((len(problem.times) - 1, problem.model.inputs))
            history.put(0, start)

            def record(index: int, control: Array, arrival: Array) -> None:
                nonlocal done
                controls[index], done = control, index + 1
                history.put(done, arrival)

            def agreed(index: int, state: Array) -> Array:
                """The ranks write one history, so a law that draws at random must not send them different ways."""
                return together.bcast(law(index, state))

            try:
                cost = self.march(law if together.size == 1 else agreed, start.copy(), record, noise, seed)
            except SimulationError as error:
                cost, failure = np.inf, error
            states, controls = history.finished(done + 1), controls[:done]
        if cost is None:
            cost = _shared_cost(problem, states, controls, together)
        if strict and not math.isfinite(cost):
            raise failure or SimulationError(
                "the running cost is NaN or infinite along a simulation. Check the cost function."
            )
        return Trajectory(problem.times[: len(states)], states, controls, cost if math.isfinite(cost) else np.inf)


def shared_out(plant: Plant, laws: Sequence[Steering], comm: Comm) -> list[Trajectory]:
    """One lenient run for each law. If they are dear, the ranks take one each, and pass it on."""
    if not plant.runs_alone or not plant.is_large or comm.size == 1:
        return [plant.run(law, strict=False) for law in laws]
    alone, size, runs = plant.on_its_own(), plant.problem.model.size, []
    mine = on_each(comm, lambda: [alone.run(law, strict=False) for law in laws[comm.rank :: comm.size]])
    for owner in np.arange(len(laws)) % comm.size:
        own = mine.pop(0) if comm.rank == owner else None
        times, controls, cost = comm.bcast(own and (own.times, own.controls, own.cost), root=owner)
        history, state = History(len(times), size, comm), np.empty(size)
        for index in range(len(times)):
            if own:
                state[:] = own.states[index]
                release(own.states)
            comm.Bcast(state, root=owner)
            history.put(index, state)
        runs.append(Trajectory(times, history.finished(len(times)), controls, cost))
    return runs


def for_users(run: Trajectory) -> Trajectory:
    return replace(run, states=editable(run.states))


def _through_sensors(problem: Problem, observer: Any, seed: int) -> Steering:
    if (sensors := problem.sensors) is None or len(sensors.noise) != observer.sensors:
        raise InputError(f"an observer for {observer.sensors} sensor(s) needs a problem with as many sensors.")
    random = np.random.default_rng([seed, 1])

    def steering(index: int, state: Array) -> Array:
        if not index:
            observer.reset()
        return observer(sensors.read(state, random))

    return steering


def as_law(problem: Problem, control: Any, seed: int = 0) -> Steering:
    """A law from what users pass: nothing, a function of the state, one control, or one a step."""
    inputs, steps = problem.model.inputs, len(problem.times) - 1
    if hasattr(control, "reset") and hasattr(control, "sensors"):
        return _through_sensors(problem, control, seed)
    if callable(control):
        as_given = unstacked if problem.model.is_complex else np.copy
        return lambda _, state: as_vector(control(as_given(state)), "the control that the law returned", inputs)
    values = np.zeros(inputs) if control is None else dense(real_array(control, "control"))
    if values.size == inputs:
        return open_loop(values.ravel())
    if values.shape == (steps, inputs) or (inputs == 1 and values.size == steps):
        return open_loop(values.reshape(steps, inputs))
    raise InputError(f"control must have {inputs} entries, or be {steps} x {inputs} (one row a step).")


@collective
def simulate(
    problem: Problem,
    control: Any = None,
    *,
    comm: Comm,
    initial_state: Any = None,
    noise: float | None = None,
    seed: int = 0,
) -> Trajectory:
    """Run the problem's model on its time grid; every rank gets the trajectory.

    `control` is a function of the state (such as a `Controller`), one control, one control a step, or
    None for zero. An `Observer` is reset, and gets the noisy readings of the problem's sensors.
    With `noise` (the problem's by default), each entry of the state is multiplied before
    each step by `1 + eta`, `eta` uniform within `noise` of 0.
    Raises `SimulationError` on NaN or blow-up.
    """
    noise = problem.noise if noise is None else fraction(noise, "noise")
    start = None if initial_state is None else problem.as_start(initial_state, "initial_state")
    seed = whole_number(seed, "seed", least=0)
    return for_users(Plant(problem, comm).run(as_law(problem, control, seed), start, noise, seed))
