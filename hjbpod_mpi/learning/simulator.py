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
from ..environments import PROBING_CALLS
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
from ..synthesis.spreading import farthest_first
from ..synthesis.task import Task
from .budget import BUDGET, default_budget

_REPEATED_STEPS = 5  # with fewer, chance would too often make a random simulator look like another one
CHECKING_CALLS = 2 * _REPEATED_STEPS + PROBING_CALLS + BUDGET.timed_calls  # kept back, for the checks of the simulator
_SAMPLED_STEPS = 64  # among which those are chosen
_OF_A_MOVE = 3.0  # noise is a part of a step's move, so it cannot make two calls differ by so many moves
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
        self.resumed_calls = 0
        self.runs: list[Simulated] = []
        self._own_calls = np.zeros(2, int)  # in all, and those whose results were kept; since the ranks last met
        self.is_repeatable = True
        self._repeated_calls = on_root(self._comm, self._require_the_same)
        self.budget, timed_calls = on_root(self._comm, self._budget)
        self.calls = self.checking_calls = self._repeated_calls + timed_calls

    def _budget(self) -> tuple[int, int]:
        """And the calls that it took to find it."""
        problem = self._problem
        if self._task.settings.max_plant_calls:
            return self._task.settings.max_plant_calls, 0
        call = partial(self._called, problem.initial_state, problem.rest_control)
        return default_budget(call, len(problem.times) - 1, self._folder)

    def _rows(self, path: Path, first: int, stop: int) -> Array:
        count = (stop - first) * self._width
        offset = 8 * first * self._width
        return np.fromfile(path, "<f8", count, offset=offset).reshape(-1, self._width)

    def _states(self, path: Path, first: int, stop: int) -> Array:
        return self._rows(path, first, stop)[:, self._inputs :]

    def _telling_steps(self) -> list[tuple[Array, Array, Array]]:
        """A few stored steps, as state, control and next state. They are unlike, so that each term of a model acts."""
        random = np.random.default_rng(0)
        lengths = {path: path.stat().st_size // (8 * self._width) for path in sorted(self._folder.glob("run-*.f8"))}
        paths = [path for path, length in lengths.items() if length > 1]
        count = max(min(_SAMPLED_STEPS, _ENTRIES_AT_ONCE // self._width), _REPEATED_STEPS) if paths else 0
        chosen = [paths[number] for number in random.integers(len(paths) or 1, size=count)]
        firsts = [int(random.integers(lengths[path] - 1)) for path in chosen]
        pairs = [self._rows(path, first, first + 2) for path, first in zip(chosen, firsts, strict=True)]
        inputs = self._inputs
        steps = [(a[inputs:], b[:inputs], b[inputs:]) for a, b in pairs if np.abs(b).max() < _BLOW_UP**2]
        if not steps:
            return []
        arguments = np.array([np.append(state, control) for state, control, _ in steps])
        arguments = np.tanh(arguments / (np.median(np.abs(arguments), axis=0) + 1e-300))
        return [steps[number] for number in farthest_first(arguments, _REPEATED_STEPS)]

    def _repeated(self, steps: list[tuple[Array, Array, Array]]) -> tuple[list[tuple[Array, Array, Array]], float]:
        """The steps as the simulator takes them now; and by how much they differ, over their moves."""
        now = [(state, control, self._called(state, control)[0]) for state, control, _ in steps]
        moves = np.array([np.linalg.norm(kept - state) for state, _, kept in steps])
        differences = np.array([np.linalg.norm(new[2] - old[2]) for new, old in zip(now, steps, strict=True)])
        # Each step counts by its own move, or one that was about to blow up would hide the others.
        shares = np.nan_to_num(differences / (moves + np.median(moves) + 1e-300), nan=np.inf, posinf=np.inf)
        return now, float(2 * np.sqrt(np.mean(shares**2)))

    def _require_the_same(self) -> int:
        """As the one whose runs were kept, by some of their steps. Gives the calls that this took."""
        steps = self._telling_steps()
        if not steps:
            return 0
        now, difference = self._repeated(steps)
        if difference <= _SAME_STEP:
            return len(steps)
        if difference < np.inf and difference <= _OF_RANDOMNESS * self._repeated(now)[1]:
            return 2 * len(steps)
        raise InputError(
            f"{self._folder}: its runs are from another simulator, since this one takes other steps. Use another "
            "output folder, or discard the checkpoint with --restart."
        )

    def check_its_memory(self) -> None:
        """Repeats some steps out of their order, unless a resumed solve has. The state must tell where each begins."""

        def repeated() -> tuple[int, float]:
            steps = self._telling_steps()
            return len(steps), self._repeated(steps)[1] if steps else 0.0

        if self._repeated_calls:
            self.is_repeatable = self._repeated_calls <= _REPEATED_STEPS
            return
        calls, difference = on_root(self._comm, repeated)
        self.checking_calls += calls
        self.calls += calls
        self.is_repeatable = not _SAME_STEP < difference < np.inf
        if _OF_A_MOVE < difference < np.inf:
            raise InputError(
                "the simulator does not go on from the state that it is given: a step that is repeated ends far from "
                "where it did. Set all that it remembers from that state; for Gymnasium, give set_state."
            )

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
