"""Runs of an opaque `StepModel`. Each rank makes its own, and writes each step to a file as soon as it is taken."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.model import StepModel
from ..problem.problem import Problem
from ..runtime.collective import PATIENCE_SECONDS, completes_within, dealt_out, on_each, on_root
from ..runtime.rows import ENTRIES_AT_ONCE
from ..simulation.distributed import BLOW_UP, GAVE_NAN
from ..synthesis.spreading import farthest_first
from ..synthesis.task import Task
from .budget import default_budget
from .simulator import REPEATED_STEPS, Job, Simulated, Simulator, Step, T

_SAMPLED_STEPS = 64  # among which the telling ones are chosen
_SAME_CONTROL = 1e-9  # share of its range within which a control equals the checkpoint's
_TIMES_AS_LONG = 10  # as a call of all ranks took, for which that of one rank is awaited


class _Steps:
    """The simulator goes on from the very state that it returned, which is not wrapped.

    `call` takes a state and a control to the control that was held, the next state, and why that may be NaN.
    """

    def __init__(
        self, problem: Problem, start: Array, call: Callable[[Array, Array], tuple[Array, Array, str]]
    ) -> None:
        self._problem = problem
        self._state = start
        self._call = call
        self._limit = BLOW_UP * max(1.0, np.abs(start).max(), np.abs(problem.target).max())
        self.controls: list[Array] = []
        self.failure = ""

    def native(self, step: float) -> None:
        return None

    def advance(self, state: Array, control: Array, step: float) -> tuple[Array, float]:
        held, self._state, reason = self._call(self._state, control)
        size = np.abs(self._state).max()
        if not size < self._limit:
            self.failure = "its state blew up" if np.isfinite(size) else reason
            return np.full(len(state), np.nan), np.nan
        self.controls.append(held)
        return self._state, step * float(self._problem.cost.evaluate(state, held))

    def cost_at_rest(self, state: Array) -> float:
        return float(self._problem.cost.evaluate(state, self._problem.rest_control))

    def last_cost(self, state: Array) -> float:
        return float(self._problem.last_costs(state[:, None])[0])


def _rows(path: Path, width: int, first: int, stop: int) -> Array:
    return np.fromfile(path, "<f8", (stop - first) * width, offset=8 * first * width).reshape(-1, width)


def _states(path: Path, width: int, inputs: int, first: int, stop: int) -> Array:
    return _rows(path, width, first, stop)[:, inputs:]


class OpaqueSimulator(Simulator):
    """A run's file has a row for each state, after the control that led to it; NaN marks a failure."""

    def __init__(self, task: Task, folder: Path) -> None:
        super().__init__(task, task.settings.max_plant_calls or 0)
        problem = self._problem = task.as_written.problem
        assert isinstance(problem.model, StepModel)
        self.side_by_side = task.comm.size
        self._function = problem.model.function
        self._folder = folder
        self._inputs = problem.model.inputs
        self._width = problem.model.inputs + problem.model.size
        self._own_calls = np.zeros(2, int)  # in all, and those whose results were kept; since the ranks last met
        first_call = partial(self._called, problem.initial_state, problem.rest_control)
        self._require_no_collective_step(first_call)
        self._require_the_same(folder)
        if not self.budget:
            self.budget, calls = self._calling(lambda: default_budget(first_call, len(problem.times) - 1, folder))
            self._count_checking_calls(calls)

    def _calling(self, work: Callable[[], T]) -> T:
        return on_root(self.task.comm, work)

    def _require_no_collective_step(self, call: Callable[[], object]) -> None:
        """All ranks call it, and then the last one alone. If that waits for the others, they join it and refuse."""
        comm = self.task.comm
        if comm.size == 1:
            return
        started = time.monotonic()
        on_each(comm, call)
        patience = PATIENCE_SECONDS + _TIMES_AS_LONG * (time.monotonic() - started)
        side_channel = comm.Dup()
        if comm.rank == comm.size - 1:
            call()
        request = side_channel.Ibarrier()
        waits = comm.rank < comm.size - 1 and not completes_within(request, patience)
        if waits:
            call()
        request.Wait()
        side_channel.Free()
        self._count_checking_calls(comm.size + 1)
        if any(comm.allgather(waits)):
            raise InputError(
                "the step of this StepModel waits for other ranks, but each rank must be able to call it alone, with "
                "a state of its own. Pass a parallel code as a DistributedModel."
            )

    def _telling_steps(self) -> list[Step]:
        """They are unlike, so that each term of a model acts."""
        random = np.random.default_rng(0)
        lengths = {path: path.stat().st_size // (8 * self._width) for path in sorted(self._folder.glob("run-*.f8"))}
        paths = [path for path, length in lengths.items() if length > 1]
        count = max(min(_SAMPLED_STEPS, ENTRIES_AT_ONCE // self._width), REPEATED_STEPS) if paths else 0
        chosen = [paths[number] for number in random.integers(len(paths) or 1, size=count)]
        firsts = [int(random.integers(lengths[path] - 1)) for path in chosen]
        pairs = [_rows(path, self._width, first, first + 2) for path, first in zip(chosen, firsts, strict=True)]
        inputs = self._inputs
        steps = [(a[inputs:], b[:inputs], b[inputs:]) for a, b in pairs if np.abs(b).max() < BLOW_UP**2]
        if not steps:
            return []
        arguments = np.array([np.append(state, control) for state, control, _ in steps])
        arguments = np.tanh(arguments / (np.median(np.abs(arguments), axis=0) + 1e-300))
        return [steps[number] for number in farthest_first(arguments, REPEATED_STEPS)]

    def _taken_again(self, step: Step) -> Array:
        return self._called(*step[:2])[0]

    def _called(self, state: Array, control: Array) -> tuple[Array, str]:
        """NaN, with the reason, if it fails."""
        try:
            with np.errstate(all="ignore"):
                return self._function(state, control), GAVE_NAN
        except InputError:
            raise
        except Exception as error:
            return np.full(len(state), np.nan), f"it raised {type(error).__name__}: {error!s:.200}"

    def _step(self, file: BinaryIO, job: Job, state: Array, control: Array) -> tuple[Array, Array, str]:
        """The control that was held, the next state, and the reason if that is not finite."""
        place = file.tell()
        kept = file.read(8 * self._width)
        self._own_calls[0] += 1
        if len(kept) == 8 * self._width:
            held, reached = np.split(np.frombuffer(kept, "<f8"), [self._inputs])
            is_same = np.all(np.abs(held - control) <= _SAME_CONTROL * self._problem.control_scales)
            if np.isfinite(reached).all() and (job.explores or is_same):  # after a failure it may have been mended
                self._own_calls[1] += 1
                return held, reached, ""
        file.truncate(file.seek(place))
        reached, reason = self._called(state, control)
        file.write(np.append(control, reached).astype("<f8").tobytes())
        file.flush()
        return control, reached, reason

    def _begin(self, file: BinaryIO, start: Array) -> None:
        """Keeps the file's rows only if they are from this start."""
        first = np.append(np.zeros(self._inputs), start).astype("<f8").tobytes()
        if file.read(8 * self._width) != first:
            file.truncate(file.seek(0))
            file.write(first)

    def _run(self, job: Job, at_once: int) -> Simulated:
        path = self._folder / f"run-{job.name}.f8"
        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            self._begin(file, job.start)
            steps = _Steps(self._problem, job.start, partial(self._step, file, job))
            taken = self._taken(job, steps, at_once)
        return Simulated(partial(_states, path, self._width, self._inputs), self.task.comm.rank, *taken, steps.failure)

    def _run_together(self, jobs: Sequence[Job]) -> list[Simulated]:
        comm = self.task.comm
        parts, _ = dealt_out(comm, lambda some: [self._run(jobs[k], len(jobs)) for k in some], len(jobs))
        calls, resumed = comm.allreduce(self._own_calls).tolist()
        self._own_calls = np.zeros(2, int)
        self.calls += calls
        self.resumed_calls += resumed
        return [run for runs in parts for run in runs]


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        scratch = tempfile.TemporaryDirectory(prefix=".hjbpod-", dir=os.environ.get("HJBPOD_SCRATCH") or None)
    except OSError as error:
        raise InputError(f"no folder for the simulator's runs ({error}). Set HJBPOD_SCRATCH to one.") from None
    try:
        yield Path(scratch.name)
    finally:
        with suppress(OSError):
            scratch.cleanup()


@contextmanager
def opaque_simulator(task: Task) -> Iterator[Simulator]:
    """Its runs are in the checkpoint, if there is one."""
    with nullcontext(task.checkpoints.opened()) if task.checkpoints else _scratch_folder() as folder:
        yield OpaqueSimulator(task, folder)
