"""Runs of a distributed plant. All is collective, and a state is this rank's entries of it."""

import os
import tempfile
import weakref
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import InputError, SimulationError
from ..problem.arrays import as_vector
from ..problem.distributed import DistributedProblem
from ..runtime.collective import failure_of, on_each
from ..runtime.libraries import free_dropped_objects
from ..vectors import Vectors, have_the_same_ranks
from .plant import Plant, Trajectory, as_law
from .policies import Policy, feedback

BLOW_UP = 1e9  # times the size of the start and the target
GAVE_NAN = "it returned NaN or infinity"


def require_its_ranks(problem: DistributedProblem, comm: Comm) -> None:
    """A call must be made by the ranks that the plant lives on."""
    if not have_the_same_ranks(problem.layout.comm, comm):
        raise InputError(
            "comm has other ranks than the communicator of the model's like. Pass like.getComm().tompi4py()."
        )


class StateFile:
    """Some states in a nameless file of this rank's, so that they take no memory."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        folder = os.environ.get("HJBPOD_SCRATCH") or None
        self._file = on_each(comm, lambda: tempfile.TemporaryFile("w+b", dir=folder))  # noqa: SIM115 - closed with this
        weakref.finalize(self, self._file.close)
        self._length = 0
        self.count = 0

    def append(self, state: Array) -> None:
        """Add one after the others."""
        self._file.seek(self.count * state.nbytes)
        on_each(self._comm, lambda: self._file.write(state.data))
        self._length = len(state)
        self.count += 1

    def read(self, number: int) -> Array:
        """One of them."""
        self._file.seek(8 * number * self._length)
        return np.frombuffer(self._file.read(8 * self._length))


class VectorRun:
    """One run on the user's own `Vec`, which goes on from the very state that it reached.

    Attributes:
        state: now.
        state_cost: the running cost of that state alone.
        excess: the largest so far over a bound.
        failure: why the last step failed, if it did.
    """

    def __init__(self, problem: DistributedProblem, start: Array) -> None:
        self._problem = problem
        layout = problem.layout
        free_dropped_objects(layout.comm)  # the vectors of earlier runs, and of the user's sampler
        self.vector = layout.vector(start)
        self._limit = BLOW_UP * max(1.0, layout.norm(start), layout.norm(problem.own_target))
        self.excess = 0.0
        self.failure = ""
        self.reached(start)

    def reached(self, state: Array) -> None:
        """Take this as the state."""
        problem = self._problem
        self.state = state
        self.state_cost = problem.running.cost(state)
        if problem.bounds is not None:
            self.excess = max(self.excess, problem.bounds.excess(state))

    def advance(self, control: Array) -> float:
        """Take a step, and give its cost; NaN if it fails."""
        problem = self._problem
        layout = problem.layout
        step = problem.typical_step
        cost = step * (self.state_cost + float(problem.outline.cost.of_control(control)))  # type: ignore[union-attr]
        with np.errstate(all="ignore"):
            self.failure = failure_of(lambda: problem.model.advance(self.vector, control, step), layout.comm)
            state = self.vector.array_r.copy()
            size = layout.norm(state)
        if not self.failure and not size < self._limit:
            self.failure = "its state blew up" if np.isfinite(size) else GAVE_NAN
        if self.failure:
            return np.nan
        self.reached(state)
        return cost

    @property
    def last_cost(self) -> float:
        """The terminal cost of the state."""
        return 0.0 if self._problem.terminal is None else self._problem.terminal.cost(self.state)


class _RecordedSteps:
    """A stepper that the one loop over time can take. That loop sees none of the states, which go into a file."""

    def __init__(self, problem: DistributedProblem, start: Array, seed: int) -> None:
        self._problem = problem
        self._random = np.random.default_rng([seed, 50])
        self.run = VectorRun(problem, start)
        self.states = StateFile(problem.layout.comm)
        self.states.append(start)

    def native(self, step: float) -> None:
        return None

    def advance(self, unseen: Array, control: Array, step: float) -> tuple[Array, float]:
        run = self.run
        cost = run.advance(self._problem.layout.comm.bcast(control))
        if run.failure:
            time = self._problem.times[self.states.count]
            raise SimulationError(f"the simulation failed at t = {time:.4g}: {run.failure}. Check the model's step.")
        if self._problem.outline.diffusion is not None:
            run.reached(run.state + self._problem.process_noise(self._random))
            run.vector.array[:] = run.state
        self.states.append(run.state)
        return unseen, cost


def _law_on(run: VectorRun, problem: DistributedProblem, control: Any, seed: int) -> Policy:
    """As `as_law`, but a function or a controller gets a Vec."""
    if hasattr(control, "reset") and hasattr(control, "sensors"):
        as_law(problem.outline, control)  # refuses other sensors than the observer's
        control.reset()
        random = np.random.default_rng([seed, 1])
        return lambda _, __: control(problem.readings(run.state, random))
    if hasattr(control, "first_control"):
        law = feedback(control, problem.times)
        return lambda index, _: law(index, run.vector)
    if not callable(control):
        return as_law(problem.outline, control)
    copy = problem.layout.vector(run.state)

    def on_a_copy(index: int, unseen: Array) -> Array:
        copy.array[:] = run.state
        return as_vector(control(copy), "the control that the law returned", problem.model.inputs)

    return on_a_copy


def distributed_path(problem: DistributedProblem, control: Any, initial_state: Any, seed: int) -> Trajectory:
    """One run under what `simulate` takes. Its states are Vecs, which are read from a file when they are asked for."""
    layout = problem.layout
    start = problem.own_start if initial_state is None else layout.entries_of(initial_state, "initial_state")
    steps = _RecordedSteps(problem, start, seed)
    plant = Plant(problem.outline.replaced(terminal_cost=None)).stepping_by(steps)  # type: ignore[arg-type]
    run = plant.run(_law_on(steps.run, problem, control, seed))
    cost = run.cost + np.exp(-problem.discount * problem.times[-1]) * steps.run.last_cost
    states: Any = Vectors(layout, steps.states.read, steps.states.count)
    return Trajectory(run.times, states, run.controls, float(cost))
