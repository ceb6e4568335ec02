"""Runs of a plant that may only be called. Its calls are counted, and checked for what the learning assumes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .._types import Array
from ..environments import PROBING_CALLS
from ..errors import InputError
from ..problem.data_model import Recording
from ..runtime.histories import History
from ..runtime.rows import blocks, blocks_of_rows
from ..simulation.loop import march
from ..simulation.plant import Trajectory
from ..simulation.policies import Policy
from ..synthesis.task import Task
from .budget import BUDGET

REPEATED_STEPS = 5  # with fewer, chance would too often make a random simulator look like another one
FEW_RANKS = 4  # each takes a call of the checks. Up to so many, that changes no run.
CHECKING_CALLS = 2 * REPEATED_STEPS + PROBING_CALLS + BUDGET.timed_calls + FEW_RANKS + 1  # kept back
_OF_A_MOVE = 3.0  # noise is a part of a step's move, so it cannot make two calls differ by so many moves
_OF_RANDOMNESS = 5.0  # times the difference between two calls, within which a step equals the checkpoint's

Step = tuple[Array, Array, Array]  # a state, a control, and the next state
T = TypeVar("T")


class Job(NamedTuple):
    """A run that `explores` ends where it has strayed, and takes over any steps that were kept under its name.

    Any other takes those that had the same controls. A state has strayed, and is not to be learnt from, once it costs
    more than `highest_cost` under the steady control. One that `keeps_states` can be taken backwards by an adjoint.
    """

    name: str
    start: Array
    law: Policy
    steps: int
    highest_cost: float
    explores: bool = True
    keeps_states: bool = False


class Simulated(NamedTuple):
    """On the rank `owner`, `read(first, stop)` gives its states. The first `usable` steps did not stray.

    `cost` is infinite unless the run got to its end. `excess` is one over a bound that its states do not show.
    """

    read: Callable[[int, int], Array]
    owner: int
    controls: Array
    usable: int
    cost: float
    failure: str
    excess: float = 0.0


class Steps(Protocol):
    """A stepper for one run, which knows the `controls` that were held, and why it failed if it did."""

    controls: list[Array]
    failure: str

    def advance(self, state: Array, control: Array, step: float) -> tuple[Array, float]: ...

    def cost_at_rest(self, state: Array) -> float:
        """The running cost of the last state, under the steady control."""

    def last_cost(self, state: Array) -> float:
        """Its terminal cost."""


class Simulator(ABC):
    """Collective.

    Attributes:
        task: its problem holds all that the runs so far have shown of the states.
        calls: so far, of at most `budget`. Of those, the `resumed_calls` were kept, and the `checking_calls` no runs'.
    """

    same_step = 1e-4  # share of its move within which a step equals an earlier one
    side_by_side = 1  # runs at a time
    has_adjoint = False

    def __init__(self, task: Task, budget: int) -> None:
        self.task = task
        self.budget = budget
        self.calls = self.resumed_calls = self.checking_calls = 0
        self.runs: list[Simulated] = []
        self.is_repeatable = True
        self._was_repeated = False

    @abstractmethod
    def _calling(self, work: Callable[[], T]) -> T:
        """Do some work that calls the plant, on as few ranks as it takes, and give all its result."""

    @abstractmethod
    def _telling_steps(self) -> list[Step]:
        """A few steps of the runs that were made or kept."""

    @abstractmethod
    def _taken_again(self, step: Step) -> Array:
        """The state that it leads to now; NaN if it fails."""

    @abstractmethod
    def _run_together(self, jobs: Sequence[Job]) -> list[Simulated]:
        """Up to `side_by_side` jobs. It counts their calls."""

    def _count_checking_calls(self, calls: int) -> None:
        self.calls += calls
        self.checking_calls += calls

    def _repeated(self, steps: list[Step]) -> tuple[list[Step], float]:
        """The steps as the simulator takes them now; and by how much they differ, over their moves."""
        now = [(*step[:2], self._taken_again(step)) for step in steps]
        moves = np.array([np.linalg.norm(kept - state) for state, _, kept in steps])
        differences = np.array([np.linalg.norm(new[2] - old[2]) for new, old in zip(now, steps, strict=True)])
        # Each step counts by its own move, or one that was about to blow up would hide the others.
        shares = np.nan_to_num(differences / (moves + np.median(moves) + 1e-300), nan=np.inf, posinf=np.inf)
        return now, float(2 * np.sqrt(np.mean(shares**2)))

    def _require_the_same(self, folder: Path) -> None:
        """As the one whose runs were kept in the folder, if any were."""

        def repeat() -> int:
            steps = self._telling_steps()
            now, difference = self._repeated(steps) if steps else ([], 0.0)
            if difference <= self.same_step:
                return len(steps)
            if difference < np.inf and difference <= _OF_RANDOMNESS * self._repeated(now)[1]:
                return 2 * len(steps)
            raise InputError(
                f"{folder}: its runs are from another simulator, since this one takes other steps. Use another "
                "output folder, or discard the checkpoint with --restart."
            )

        calls = self._calling(repeat)
        self._count_checking_calls(calls)
        self._was_repeated = calls > 0
        self.is_repeatable = calls <= REPEATED_STEPS

    def check_its_memory(self) -> None:
        """Repeats some steps out of their order, unless a resumed solve has. The state must tell where each begins."""

        def repeat() -> tuple[int, float]:
            steps = self._telling_steps()
            return len(steps), self._repeated(steps)[1] if steps else 0.0

        if self._was_repeated:
            return
        calls, difference = self._calling(repeat)
        self._count_checking_calls(calls)
        self.is_repeatable = not self.same_step < difference < np.inf
        if _OF_A_MOVE < difference < np.inf:
            raise InputError(
                "the simulator does not go on from the state that it is given: a step that is repeated ends far from "
                "where it did. Set all that it remembers from that state; for Gymnasium, give set_state."
            )

    def _taken(self, job: Job, steps: Steps, at_once: int) -> tuple[Array, int, float]:
        """The controls of a job, its usable steps, and its cost. `at_once` runs are being made."""
        problem = self.task.as_written.problem
        discounts = np.exp(-problem.discount * problem.times)
        usable = job.steps
        cost = 0.0
        state = problem.wrapped(job.start)

        def has_ended() -> bool:
            return not job.explores and bool(problem.has_arrived(state[:, None])[0])

        shortened = problem.replaced(times=problem.times[: job.steps + 1])
        with np.errstate(all="ignore"):
            for stretch in () if has_ended() else march(shortened, steps, job.law, job.start):  # type: ignore[arg-type]
                if stretch.failed is not None:
                    break
                index = stretch.first
                state = stretch.next_states[0]
                cost += discounts[index] * stretch.costs[0]
                calls = min(self.calls + at_once * index, self.budget)
                self.task.progress.update(f"simulator: {calls:,} of at most {self.budget:,} calls", calls / self.budget)
                if usable > index and steps.cost_at_rest(state) > job.highest_cost:
                    usable = index
                if has_ended() or (job.explores and usable == index):
                    break

        controls = np.reshape(steps.controls, (-1, problem.model.inputs))
        if len(controls) == len(problem.times) - 1:
            cost += discounts[-1] * steps.last_cost(state)
        if not job.explores:
            cost += float(problem.slew_costs(controls))
        is_complete = (len(controls) == job.steps or has_ended()) and np.isfinite(cost)
        return controls, min(usable, len(controls)), float(cost) if is_complete else np.inf

    def run(self, jobs: Sequence[Job], needed: int, share: float) -> list[Simulated]:
        """After the first `needed`, it stops at that share of the time limit."""
        checkpoints = self.task.checkpoints
        done: list[Simulated] = []
        with checkpoints.stoppable() if checkpoints else nullcontext(lambda: None) as stop_if_asked:
            for part in blocks(0, len(jobs), self.side_by_side):
                if part.start >= needed and not self.task.clock.has_time_for(1 - share):
                    break
                done += self._run_together(jobs[part])
                stop_if_asked()
        self.runs += done
        return done

    def recordings(self, runs: Sequence[Simulated]) -> dict[int, Recording]:
        """This rank's, by their numbers among those that have usable steps."""
        return {
            number: Recording(run.read, run.controls[: run.usable])
            for number, run in enumerate(run for run in runs if run.usable)
            if run.owner == self.task.comm.rank
        }

    def trajectory(self, run: Simulated) -> Trajectory:
        """On every rank."""
        comm = self.task.comm
        problem = self.task.as_written.problem
        count = len(run.controls) + 1
        size = problem.model.size
        history = History(count, size, comm)
        for part in blocks_of_rows(count, size):
            states = run.read(part.start, part.stop) if comm.rank == run.owner else None
            history.put(part.start, problem.wrapped(comm.bcast(states, root=run.owner)))
        return Trajectory(problem.times[:count], history.finished(count), run.controls, run.cost)
