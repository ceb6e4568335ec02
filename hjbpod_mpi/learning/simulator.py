"""Runs of an opaque model. Its calls are counted, and each step is written to a file as soon as it is paid for."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError
from ..problem.data_model import Recording
from ..problem.model import StepModel
from ..runtime.collective import dealt_out, on_root
from ..runtime.histories import History
from ..runtime.rows import blocks
from ..runtime.stopping import stop_if_due
from ..simulation.plant import Trajectory
from ..simulation.policies import Policy
from ..synthesis.task import Task

_DEFAULT_CALLS = 20_000
CHECKING_CALLS = 4  # kept back, for the checks of resumed solves
_BLOW_UP = 1e9  # times the size of the start and the target
_SAME_CONTROL, _SAME_STEP, _OF_RANDOMNESS = 1e-9, 1e-4, 5.0
_ENTRIES_AT_ONCE = 2_000_000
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


class Simulator:
    """Collective. A run's file has a row for each state, after the control that led to it; NaN marks a failure."""

    def __init__(self, task: Task, folder: Path) -> None:
        assert isinstance(model := task.problem.model, StepModel)
        self._task, self._problem, self._comm = task, task.as_written.problem, task.comm
        self._function, self._folder = model.function, folder
        self._inputs, self._width = model.inputs, model.inputs + model.size
        self.budget, self.resumed_calls = task.settings.max_plant_calls or _DEFAULT_CALLS, 0
        self.runs: list[Simulated] = []
        self._own_calls = np.zeros(2, int)  # in all, and those whose results were kept; since the ranks last met
        self.calls = self.checking_calls = on_root(self._comm, self._require_the_same)

    def _rows(self, path: Path, first: int, stop: int) -> Array:
        count, offset = (stop - first) * self._width, 8 * first * self._width
        return np.fromfile(path, "<f8", count, offset=offset).reshape(-1, self._width)

    def _states(self, path: Path, first: int, stop: int) -> Array:
        return self._rows(path, first, stop)[:, self._inputs :]

    def _require_the_same(self) -> int:
        """As the one whose runs were kept, by its first step. Gives the calls that this took."""
        for path in sorted(self._folder.glob("run-*.f8")):
            if path.stat().st_size < 16 * self._width or not np.isfinite(rows := self._rows(path, 0, 2)).all():
                continue
            (start, kept), control = rows[:, self._inputs :], rows[1, : self._inputs]
            first = self._called(start, control)[0]
            if not (off := np.linalg.norm(first - kept)) > _SAME_STEP * np.linalg.norm(kept - start):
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
        place, kept = file.tell(), file.read(8 * self._width)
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

    def _run(self, job: Job, at_once: int) -> Simulated:
        problem, path, state = self._problem, self._folder / f"run-{job.name}.f8", job.start
        weights = problem.typical_step * np.exp(-problem.discount * problem.times)
        limit = _BLOW_UP * max(1.0, np.abs(state).max(), np.abs(problem.target).max())
        controls, usable, cost, failure = list[Array](), job.steps, 0.0, ""
        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            if file.read(8 * self._width) != (
                first := np.append(np.zeros(self._inputs), state).astype("<f8").tobytes()
            ):
                file.truncate(file.seek(0))
                file.write(first)
            for index in range(job.steps):
                stop_if_due()
                calls = min(self.calls + at_once * index, self.budget)
                self._task.progress.update(
                    f"simulator: {calls:,} of at most {self.budget:,} calls", calls / self.budget
                )
                seen = problem.wrapped(state)
                control, state, reason = self._step(file, job, state, job.law(index, seen))
                if not (size := np.abs(state).max()) < limit:
                    failure = reason if np.isnan(size) or size == np.inf else "its state blew up"
                    break
                controls.append(control)
                cost += weights[index] * float(problem.cost.evaluate(seen, control))
                if usable > index and job.strayed(problem.wrapped(state)):
                    usable = index
                    if job.explores:
                        break
        cost = cost if len(controls) == job.steps and np.isfinite(cost) else np.inf
        held = np.reshape(controls, (-1, self._inputs))
        cost += 0.0 if job.explores else float(problem.slew_costs(held))
        return Simulated(path, self._comm.rank, held, min(usable, len(controls)), cost, failure)

    def _side_by_side(self, jobs: Sequence[Job]) -> list[Simulated]:
        parts, _ = dealt_out(self._comm, lambda some: [self._run(jobs[k], len(jobs)) for k in some], len(jobs))
        (calls, resumed), self._own_calls = self._comm.allreduce(self._own_calls).tolist(), np.zeros(2, int)
        self.calls, self.resumed_calls = self.calls + calls, self.resumed_calls + resumed
        return [run for runs in parts for run in runs]

    def run(self, jobs: Sequence[Job], needed: int, share: float) -> list[Simulated]:
        """Each rank takes one at a time. After the first `needed`, it stops at that share of the time limit."""
        checkpoints, done = self._task.checkpoints, list[Simulated]()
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
        comm, count, size = self._comm, len(run.controls) + 1, self._width - self._inputs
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
