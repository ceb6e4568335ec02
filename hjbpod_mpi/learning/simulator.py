"""Runs of an opaque model. Its calls are counted, and each step is written to a file as soon as it is paid for."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.data_model import Recording
from ..problem.model import StepModel
from ..problem.problem import Problem
from ..runtime.collective import dealt_out, on_root
from ..runtime.histories import History
from ..runtime.rows import blocks
from ..simulation.loop import march
from ..simulation.plant import Trajectory
from ..simulation.policies import Policy
from ..synthesis.task import Task

_DEFAULT_CALLS = 20_000  # without `max_plant_calls`
CHECKING_CALLS = 4  # kept back, for the checks of resumed solves
_BLOW_UP = 1e9  # times the size of the start and the target
_SAME_CONTROL = 1e-9  # share of its range within which a control equals the checkpoint's
_SAME_STEP = 1e-4  # share of its move within which a step equals the checkpoint's
_OF_RANDOMNESS = 5.0  # or so many times the difference between two calls
_ENTRIES_AT_ONCE = 2_000_000  # numbers in one block of work, which bounds its memory
_GAVE_NAN = "it returned NaN or infinity"


class Job(NamedTuple):
    """A run that `explores` ends where it has strayed, and takes over any steps that were kept under its name.

    Any other takes those that had the same controls. `strayed` tells the states that are not to be learnt from.
    """

    name: str
    start: Array
    law: Policy
    steps: int
    strayed: Callable[[Array], bool]
    explores: bool = True


class Simulated(NamedTuple):
    """The rank `owner` has the file. `cost` is infinite unless the run got to its end; `usable` steps did not stray."""

    path: Path
    owner: int
    controls: Array
    usable: int
    cost: float
    failure: str


class _Steps:
    """A stepper for one run. The simulator goes on from the very state that it returned, which is not wrapped.

    `call` takes a state and a control to the control that was held, the next state, and why that may be NaN.
    """

    def __init__(
        self, problem: Problem, start: Array, call: Callable[[Array, Array], tuple[Array, Array, str]]
    ) -> None:
        self._cost = problem.cost
        self._state = start
        self._call = call
        self._limit = _BLOW_UP * max(1.0, np.abs(start).max(), np.abs(problem.target).max())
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
        return self._state, step * float(self._cost.evaluate(state, held))


class Simulator:
    """Collective. A run's file has a row for each state, after the control that led to it; NaN marks a failure."""

    def __init__(self, task: Task, folder: Path) -> None:
        assert isinstance(model := task.problem.model, StepModel)
        self._task = task
        self._problem = task.as_written.problem
        self._comm = task.comm
        self._function = model.function
        self._folder = folder
        self._inputs = model.inputs
        self._width = model.inputs + model.size
        self.budget = task.settings.max_plant_calls or _DEFAULT_CALLS
        self.resumed_calls = 0
        self.runs: list[Simulated] = []
        self._own_calls = np.zeros(2, int)  # in all, and those whose results were kept; since the ranks last met
        self.calls = self.checking_calls = on_root(self._comm, self._require_the_same)

    def _rows(self, path: Path, first: int, stop: int) -> Array:
        count = (stop - first) * self._width
        offset = 8 * first * self._width
        return np.fromfile(path, "<f8", count, offset=offset).reshape(-1, self._width)

    def _states(self, path: Path, first: int, stop: int) -> Array:
        return self._rows(path, first, stop)[:, self._inputs :]

    def _require_the_same(self) -> int:
        """As the one whose runs were kept, by its first step. Gives the calls that this took."""
        for path in sorted(self._folder.glob("run-*.f8")):
            if path.stat().st_size < 16 * self._width or not np.isfinite(rows := self._rows(path, 0, 2)).all():
                continue
            start, kept = rows[:, self._inputs :]
            control = rows[1, : self._inputs]
            first = self._called(start, control)[0]
            off = np.linalg.norm(first - kept)
            if not off > _SAME_STEP * np.linalg.norm(kept - start):
                return 1
            if not off > _OF_RANDOMNESS * np.linalg.norm(first - self._called(start, control)[0]):
                return 2
            raise InputError(
                f"{self._folder}: its runs are from another simulator, since this one takes another first step. Use "
                "another output folder, or discard the checkpoint with --restart."
            )
        return 0

    def _called(self, state: Array, control: Array) -> tuple[Array, str]:
        """NaN, with the reason, if it fails."""
        try:
            with np.errstate(all="ignore"):
                return self._function(state, control), _GAVE_NAN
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
            if job.explores or np.all(np.abs(held - control) <= _SAME_CONTROL * self._problem.control_scales):
                self._own_calls[1] += 1
                return held, reached, "it failed before the solve was resumed"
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
        """`at_once` runs are being made, on as many ranks."""
        problem = self._problem
        path = self._folder / f"run-{job.name}.f8"
        discounts = np.exp(-problem.discount * problem.times)
        usable = job.steps
        cost = 0.0
        state = problem.wrapped(job.start)

        def has_ended() -> bool:
            return not job.explores and bool(problem.has_arrived(state[:, None])[0])

        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file, np.errstate(all="ignore"):
            self._begin(file, job.start)
            steps: Any = _Steps(problem, job.start, partial(self._step, file, job))
            stretches = march(problem.replaced(times=problem.times[: job.steps + 1]), steps, job.law, job.start)
            for stretch in () if has_ended() else stretches:
                if stretch.failed is not None:
                    break
                index = stretch.first
                state = stretch.next_states[0]
                cost += discounts[index] * stretch.costs[0]
                calls = min(self.calls + at_once * index, self.budget)
                self._task.progress.update(
                    f"simulator: {calls:,} of at most {self.budget:,} calls", calls / self.budget
                )
                if usable > index and job.strayed(state):
                    usable = index
                if has_ended() or (job.explores and usable == index):
                    break

        controls = np.reshape(steps.controls, (-1, self._inputs))
        if len(controls) == len(problem.times) - 1:
            cost += discounts[-1] * problem.last_costs(state[:, None])[0]
        if not job.explores:
            cost += float(problem.slew_costs(controls))
        is_complete = (len(controls) == job.steps or has_ended()) and np.isfinite(cost)
        cost = float(cost) if is_complete else np.inf
        return Simulated(path, self._comm.rank, controls, min(usable, len(controls)), cost, steps.failure)

    def _side_by_side(self, jobs: Sequence[Job]) -> list[Simulated]:
        parts, _ = dealt_out(self._comm, lambda some: [self._run(jobs[k], len(jobs)) for k in some], len(jobs))
        calls, resumed = self._comm.allreduce(self._own_calls).tolist()
        self._own_calls = np.zeros(2, int)
        self.calls, self.resumed_calls = self.calls + calls, self.resumed_calls + resumed
        return [run for runs in parts for run in runs]

    def run(self, jobs: Sequence[Job], needed: int, share: float) -> list[Simulated]:
        """Each rank takes one at a time. After the first `needed`, it stops at that share of the time limit."""
        checkpoints = self._task.checkpoints
        done: list[Simulated] = []
        with checkpoints.stoppable() if checkpoints else nullcontext(lambda: None) as stop_if_asked:
            for part in blocks(0, len(jobs), self._comm.size):
                if part.start >= needed and not self._task.clock.has_time_for(1 - share):
                    break
                done += self._side_by_side(jobs[part])
                stop_if_asked()
        self.runs += done
        return done

    def recordings(self, runs: Sequence[Simulated]) -> dict[int, Recording]:
        """This rank's, by their numbers among those that have usable steps."""
        return {
            number: Recording(partial(self._states, run.path), run.controls[: run.usable])
            for number, run in enumerate(run for run in runs if run.usable)
            if run.owner == self._comm.rank
        }

    def trajectory(self, run: Simulated) -> Trajectory:
        """On every rank."""
        comm = self._comm
        count = len(run.controls) + 1
        size = self._width - self._inputs
        history = History(count, size, comm)
        for part in blocks(0, count, 1 + _ENTRIES_AT_ONCE // size):
            states = self._states(run.path, part.start, part.stop) if comm.rank == run.owner else None
            history.put(part.start, self._problem.wrapped(comm.bcast(states, root=run.owner)))
        return Trajectory(self._problem.times[:count], history.finished(count), run.controls, run.cost)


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
def simulator_of(task: Task) -> Iterator[Simulator]:
    """Its runs are in the checkpoint, if there is one."""
    with nullcontext(task.checkpoints.opened()) if task.checkpoints else _scratch_folder() as folder:
        yield Simulator(task, folder)
