"""Run a model under a control law."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from .._types import Array, Comm, Matrix
from ..errors import InputError, SimulationError
from ..linalg.linear import DISTRIBUTED_FROM, layout_for
from ..plants.split_products import with_split_products
from ..plants.steppers import make_stepper
from ..plants.stepping import Stepper, step_matrix
from ..problem.arrays import as_vector, dense, real_array
from ..problem.model import FunctionModel
from ..problem.problem import MOST_COMPILED, Problem
from ..problem.ridges import ridges_of
from ..problem.sensors import whole_state
from ..problem.stacking import unstacked
from ..problem.traced import refusals
from ..runtime.collective import on_each
from ..runtime.histories import History, editable, parts_of, release
from .loop import Stretch, march
from .policies import Policy, feedback, open_loop
from .work import Work, work_of

_COMPILED_ACCURATE_WORK = 2  # of a compiled accurate step, over that of a semi-implicit one
_LONG_PRODUCT_GAIN = 4  # multiply-adds of a long product in the time of one of a short one
_OVERHEAD = 8000  # multiply-adds that any step of the optimiser is worth
_NUMPY_WORK = 12  # the same for a step in NumPy
_ONE_BY_ONE_WORK = 20  # a further factor, for a function that takes no columns


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One run, as `simulate` and a `Result` give it.

    Attributes:
        times: from 0.
        states: a row for each time.
        controls: a row for each step, which is held from its time to the next.
        cost: the discounted integral.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> run = hjb.simulate(hjb.load_case("semilinear"), comm=MPI.COMM_WORLD)
        >>> run.states.shape, run.controls.shape
        ((61, 99), (60, 1))
    """

    times: Array
    states: Array
    controls: Array
    cost: float


def _as_recorded(problem: Problem, states: Array, controls: Array) -> float:
    """The trapezoidal rule on a run's recorded states, which are those before the noise."""
    discounts = np.exp(-problem.discount * problem.times)
    halves = np.diff(problem.times) / 2
    total = 0.0
    for part in parts_of(states[1:]):
        for ends, weights in ((states[:-1], discounts[:-1]), (states[1:], discounts[1:])):
            total += float((halves * weights)[part] @ problem.cost.evaluate(ends[part].T, controls[part].T))
    return total


def _typical_step_matrix(problem: Problem) -> Matrix:
    with np.errstate(all="ignore"):
        jacobian = problem.model.jacobians(problem.initial_state, problem.rest_control)[0]
    return step_matrix(problem.model, jacobian, problem.typical_step)


class Plant:
    """A problem's model with its factorisations. Unless it `runs_alone`, its steps are collective on `comm`.

    So is `run` for any model from `DISTRIBUTED_FROM` unknowns, since the ranks share its history.
    """

    def __init__(self, problem: Problem, comm: Comm | None = None) -> None:
        self.problem = problem
        self.comm = comm
        layout = None
        if comm is not None and self.is_large and problem.stepping != "discrete":
            layout = layout_for(lambda: _typical_step_matrix(problem), problem.stepping == "accurate", comm)
        self.runs_alone = layout is None
        self._other_steppers: dict[float, Stepper] = {}
        self.stepper = make_stepper(problem if layout is None else with_split_products(problem, layout.comm), layout)

    @property
    def is_large(self) -> bool:
        return self.problem.model.size >= DISTRIBUTED_FROM

    @property
    def work(self) -> Work:
        return work_of(self.problem)

    @property
    def slowness(self) -> float:
        """The work of a step, over that of a semi-implicit one of the same size."""
        problem = self.problem
        model = problem.model
        native = self.stepper.native(problem.typical_step)
        if native and not native.calls_back and model.size <= MOST_COMPILED:
            return _COMPILED_ACCURATE_WORK if problem.stepping == "accurate" else 1
        ridges = ridges_of(model)
        if ridges is not None:  # its derivative is one long product, beside the optimiser's short ones
            width = model.size + model.inputs
            return 1 + ridges.outer.size * width / (_LONG_PRODUCT_GAIN * (width**3 + _OVERHEAD))
        is_in_numpy = not problem.is_linear_quadratic and not problem.has_matrix_steps
        is_one_by_one = isinstance(model, FunctionModel) and not model.function.takes_columns(
            problem.initial_state, problem.rest_control
        )
        return (_NUMPY_WORK if is_in_numpy else 1) * (_ONE_BY_ONE_WORK if is_one_by_one else 1)

    def affords(self, count: int) -> bool:
        """Whether so many closed loops on it take little time."""
        return not self.is_large and self.work.affords(count)

    @property
    def affordable_iterations(self) -> int:
        """Of an optimiser on one of its runs, within some ten seconds."""
        return self.work.affordable_iterations(self.slowness)

    def stepper_for(self, step: float) -> Stepper:
        """A stepper for many steps of another length. Some machine code is made for the usual length alone."""
        if self.stepper.native(self.problem.typical_step) is None or self.stepper.native(step) is not None:
            return self.stepper
        if step not in self._other_steppers:
            times = self.problem.times * (step / self.problem.typical_step)
            self._other_steppers[step] = make_stepper(self.problem.replaced(times=times))
        return self._other_steppers[step]

    def stepping_by(self, stepper: Stepper) -> "Plant":
        plant = copy.copy(self)
        plant.stepper = stepper
        return plant

    def on_its_own(self) -> "Plant":
        """One that `runs_alone`, for a rank that goes on without the others."""
        plant = copy.copy(self)
        plant.comm = MPI.COMM_SELF
        return plant

    def rough(self) -> "Plant":
        """For runs that only explore: it lets ripples die that would take many substeps to follow."""
        return self.stepping_by(self.stepper.rough())

    def for_problem(self, problem: Problem) -> "Plant":
        """With the same steps."""
        plant = copy.copy(self)
        plant.problem = problem
        return plant

    def under_noise(self, noise: float) -> "Plant":
        return self.for_problem(self.problem.replaced(noise=noise))

    def without_diffusion(self) -> "Plant":
        return self.for_problem(self.problem.replaced(diffusion=None))

    def shortened(self, steps: int) -> "Plant":
        """With the same factors, for the first steps only. Such a run does not reach the terminal cost."""
        if steps >= len(self.problem.times) - 1:
            return self
        return self.for_problem(self.problem.replaced(times=self.problem.times[: steps + 1], terminal_cost=None))

    def from_step(self, first: int) -> "Plant":
        """With the same factors, for what is left of the horizon. Costs are still discounted to the time 0."""
        return self.for_problem(self.problem.replaced(times=self.problem.times[first:]))

    def lengthened(self, horizons: int) -> "Plant":
        """With the same factors, for so many horizons in a row."""
        steps = np.tile(np.diff(self.problem.times), horizons)
        return self.for_problem(self.problem.replaced(times=np.append(0, np.cumsum(steps))))

    def march(self, law: Policy, start: Array, random: np.random.Generator | None = None) -> Iterator[Stretch]:
        """Of one run. Raises `SimulationError` where it fails."""
        stretches = march(self.problem, self.stepper, law, start, random)
        while True:
            with np.errstate(all="ignore"):
                stretch = next(stretches, None)
                if stretch is None:
                    return
            if stretch.failed is not None:
                raise self._failure(float(np.abs(stretch.next_states).max()), self.problem.times[stretch.first + 1])
            yield stretch

    def _failure(self, size: float, time: float) -> SimulationError:
        cause, remedy = "blew up", "Narrow the controls"
        if not self.problem.steps_are_the_plants:
            cause = "gave NaN, or a Newton step failed," if np.isnan(size) else cause
            remedy = "Use a smaller time step or stepping = 'accurate', narrow the controls"
        elif np.isnan(size):
            cause = "gave NaN"
        elif size == np.inf:
            cause = "blew up, or changed too fast to follow,"
        refused = "".join(f" Before, {text.rstrip('.')}." for text in refusals(self.problem) if np.isnan(size))
        return SimulationError(
            f"the simulation {cause} at t = {time:.4g}.{refused} {remedy}, or check the signs in the model."
        )

    def run(
        self, law: Policy, start: Array | None = None, noise: float = 0.0, seed: int = 0, strict: bool = True
    ) -> Trajectory:
        """Unless `strict`, a run that fails ends early with infinite cost instead of raising."""
        problem = self.problem
        start = problem.initial_state if start is None else problem.wrapped(start)
        cost = 0.0
        failure = None
        together = self.comm if self.comm is not None and self.is_large else MPI.COMM_SELF
        history = History(len(problem.times), len(start), together)
        done = 0
        controls = np.empty((len(problem.times) - 1, problem.model.inputs))
        discounts = np.exp(-problem.discount * problem.times)
        random = np.random.default_rng(seed) if noise else None
        history.put(0, start[None])

        def agreed(index: int, state: Array) -> Array:
            """The ranks write one history, so a law that draws at random must not send them different ways."""
            return together.bcast(law(index, state))

        try:
            for stretch in self.under_noise(noise).march(law if together.size == 1 else agreed, start.copy(), random):
                steps = slice(done, done + len(stretch.costs))
                done = done + len(stretch.costs)
                controls[steps], cost = stretch.controls, cost + float(discounts[steps] @ stretch.costs)
                history.put(steps.start + 1, stretch.next_states)
        except SimulationError as error:
            cost = np.inf
            failure = error
        states = history.finished(done + 1)
        controls = controls[:done]
        if noise and not failure and not problem.steps_are_the_plants:
            cost = _as_recorded(problem, states, controls)
        if problem.terminal_cost is not None and not failure:
            cost += float(discounts[-1] * problem.last_costs(states[-1:].T)[0])
        cost = together.bcast(cost + float(problem.slew_costs(controls)))
        if strict and not math.isfinite(cost):
            raise failure or SimulationError(
                "the running cost is NaN or infinite along a simulation. Check the cost function."
            )
        return Trajectory(problem.times[: len(states)], states, controls, cost if math.isfinite(cost) else np.inf)


def shared_out(plant: Plant, laws: Sequence[Policy], comm: Comm, starts: Array | None = None) -> list[Trajectory]:
    """One lenient run for each law, from its row of `starts`. If they are costly, the ranks take one each."""
    pairs = [(law, None if starts is None else starts[number]) for number, law in enumerate(laws)]
    if not plant.runs_alone or not (plant.is_large or plant.work.is_expensive) or comm.size == 1:
        return [plant.run(*pair, strict=False) for pair in pairs]
    alone = plant.on_its_own()
    size = plant.problem.model.size
    runs = []
    mine = on_each(comm, lambda: [alone.run(*pair, strict=False) for pair in pairs[comm.rank :: comm.size]])
    for owner in np.arange(len(laws)) % comm.size:
        own = mine.pop(0) if comm.rank == owner else None
        times, controls, cost = comm.bcast(own and (own.times, own.controls, own.cost), root=owner)
        history = History(len(times), size, comm)
        state = np.empty(size)
        for index in range(len(times)):
            if own:
                state[:] = own.states[index]
                release(own.states)
            comm.Bcast(state, root=owner)
            history.put(index, state[None])
        runs.append(Trajectory(times, history.finished(len(times)), controls, cost))
    return runs


def for_users(run: Trajectory) -> Trajectory:
    return replace(run, states=editable(run.states))


def _through_sensors(problem: Problem, observer: Any, seed: int) -> Policy:
    reads_all = problem.sensors is None and problem.disturbance is not None
    sensors = whole_state(problem.model.size) if reads_all else problem.sensors
    if sensors is None or len(sensors.noise) != observer.sensors:
        raise InputError(f"an observer for {observer.sensors} sensor(s) needs a problem with as many sensors.")
    random = np.random.default_rng([seed, 1])

    def policy(index: int, state: Array) -> Array:
        if not index:
            observer.reset()
        return observer(sensors.read(state, random))

    return policy


def as_law(problem: Problem, control: Any, seed: int = 0) -> Policy:
    """A law from what users pass: nothing, a function of the state, one control, or one a step."""
    inputs = problem.model.inputs
    steps = len(problem.times) - 1
    if hasattr(control, "reset") and hasattr(control, "sensors"):
        return _through_sensors(problem, control, seed)
    if hasattr(control, "first_control"):  # a `Controller`, which this layer does not know
        return feedback(control, problem.times)
    if callable(control):
        as_given = unstacked if problem.model.is_complex else np.copy
        return lambda _, state: as_vector(control(as_given(state)), "the control that the law returned", inputs)
    values = np.zeros(inputs) if control is None else dense(real_array(control, "control"))
    if values.size == inputs:
        return open_loop(values.ravel())
    if values.shape == (steps, inputs) or (inputs == 1 and values.size == steps):
        return open_loop(values.reshape(steps, inputs))
    raise InputError(f"control must have {inputs} entries, or be {steps} x {inputs} (one row a step).")
