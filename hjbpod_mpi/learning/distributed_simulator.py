"""Runs of a `DistributedModel`. All ranks take each together, and keep only its coordinates in a growing POD."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from .._types import Array
from ..controller.distributed import OwnRows
from ..controller.feedback import Controller
from ..controller.stages import Compression
from ..errors import InputError
from ..problem.distributed import CompressedModel
from ..problem.state_space import StateSpace, room_for
from ..reduction.incremental import CompressionOptions, compress
from ..runtime.collective import on_each, stop_together_if_due
from ..runtime.memory import return_freed_memory
from ..runtime.rows import blocks
from ..runtime.tables import folder_for_all, write_table
from ..simulation.distributed import StateFile, VectorRun
from ..simulation.plant import Plant
from ..synthesis.spreading import farthest_first
from ..synthesis.task import Task
from ..vectors import let_go
from .budget import least_budget
from .simulator import REPEATED_STEPS, Job, Simulated, Simulator, Step, T

_MODES_FILE = "modes.npy"


@dataclass(frozen=True)
class DistributedOptions:
    """The work that is spent on whole states, apart from the plant's steps.

    Attributes:
        drawn_entries: in all the starts that are drawn from a sampler to design for, so far as `drawn_starts` allows.
        drawn_starts: the fewest and the most.
        certified_entries: the same for the certificate, which draws afresh; but 459 starts bound a failure at 1 %.
        share_for_starts: of the modes. Rough starts would otherwise leave none for the runs.
        watched_states: visited ones. Of many bounds, the design holds those that these come nearest to.
        same_control: the share of its range within which a control equals the checkpoint's.
    """

    drawn_entries: float = 1e8
    drawn_starts: tuple[int, int] = (64, 512)
    certified_entries: float = 4e8
    certified_starts: tuple[int, int] = (459, 5000)
    share_for_starts: float = 1 / 3
    watched_states: int = 100
    same_control: float = 1e-6


class _ModeFile:
    """A space's modes in the natural order, which any number of ranks can read. Only written pages take room."""

    def __init__(self, space: StateSpace, folder: Path) -> None:
        self._space = space
        self._path = folder / _MODES_FILE
        self._written = 0
        self._write(np.empty(0), 0)
        table = on_each(space.layout.comm, lambda: np.asarray(np.load(self._path, mmap_mode="r")))
        self.table = table.reshape(space.room, space.layout.size)

    def _write(self, entries: Array, first: int) -> None:
        layout = self._space.layout
        write_table(self._path, entries, first, self._space.room * layout.size, layout.comm)

    def write_the_new(self) -> None:
        layout = self._space.layout
        for number in range(self._written, self._space.count):
            self._write(layout.in_natural_order(self._space.modes[number]), number * layout.size + layout.own.start)
        self._written = self._space.count

    def read(self, count: int) -> None:
        """So many, into the empty space."""
        for whole in self.table[:count]:
            self._space.append(whole[self._space.layout.numbers])
            let_go(whole)
        self._written = count


class _Steps:
    """Gives a law the coordinates on the modes so far. Every few steps the modes grow, and `states` get theirs."""

    def __init__(self, simulator: "DistributedSimulator", run: VectorRun, job: Job) -> None:
        self._simulator = simulator
        self._run = run
        self._highest_cost = job.highest_cost
        self._block = np.empty((CompressionOptions().block, len(run.state)))
        self._are_usable: list[bool] = []
        self.file = StateFile(simulator.task.comm) if job.keeps_states else None
        self.states: list[Array] = []
        self.controls: list[Array] = []
        self.failure = ""
        self._record()

    def _record(self) -> None:
        self._block[len(self._are_usable)] = self._run.state
        self._are_usable.append(self.cost_at_rest(self._run.state) <= self._highest_cost)
        if self.file is not None:
            self.file.append(self._run.state)
        if len(self._are_usable) == len(self._block):
            self.flush()

    def flush(self) -> None:
        if self._are_usable:
            return_freed_memory()  # a multigrid's set-up leaves more of it than the modes need
            block = self._block[: len(self._are_usable)]
            self.states += list(self._simulator.compressed(block, np.array(self._are_usable)))
        self._are_usable = []

    def native(self, step: float) -> None:
        return None

    def advance(self, state: Array, control: Array, step: float) -> tuple[Array, float]:
        comm = self._simulator.task.comm
        stop_together_if_due(comm)
        control = comm.bcast(control)
        cost = self._run.advance(control)
        self.failure = self._run.failure
        if self.failure:
            return np.full(len(state), np.nan), np.nan
        self.controls.append(control)
        self._record()
        return self._simulator.space.coordinates(self._run.state), cost

    def cost_at_rest(self, state: Array) -> float:
        return self._run.state_cost + self._simulator.price_of_rest

    def last_cost(self, state: Array) -> float:
        return self._run.last_cost


def _between(states: Array, first: int, stop: int) -> Array:
    return states[first:stop]


class DistributedSimulator(Simulator):
    """Its task's problem is in the coordinates of `space`. A checkpoint holds the modes and each finished run.

    Attributes:
        kept_states: those of the last job that `keeps_states`.
    """

    same_step = 1e-2  # the plant's own solvers stop early, and elsewhere on other ranks

    def __init__(self, task: Task, folder: Path) -> None:
        problem = task.problem
        assert isinstance(problem.model, CompressedModel)
        super().__init__(task, task.settings.max_plant_calls or least_budget(len(problem.times) - 1))
        self.stated = problem.model.stated
        self.has_adjoint = self.stated.model.adjoint is not None
        self.price_of_rest = float(problem.cost.of_control(problem.rest_control))  # type: ignore[union-attr]
        self.space = StateSpace(self.stated.layout, room_for(self.stated.layout.size))
        self.kept_states: StateFile | None = None
        self._options = DistributedOptions()
        self._file = _ModeFile(self.space, folder)
        self._first_steps: list[Step] = []
        self._visited = np.empty((0, self.space.width))
        # A cost on outputs names no state to end at, so distances are taken from where the runs begin.
        self._centre = self.stated.own_start if problem.cost.aims_at_outputs else self.stated.own_target  # type: ignore[union-attr]
        self._reach = self.stated.layout.norm(self.stated.own_start - self._centre)
        self._starts = self._resumed_starts()
        if not len(self._starts):
            self._starts = self._new_starts()
            self._keep_the_space()
        self._require_the_same(folder)
        self._update_the_task()

    def _start(self, number: int) -> Array:
        """This rank's entries of a start, exactly as the user gave it. The initial state is number 0."""
        stated = self.stated
        if not number:
            return stated.own_start
        if stated.sampler is None:
            return stated.listed_start(number - 1)
        return stated.drawn_start(np.random.default_rng([self.task.settings.seed, 34, number]))

    def _start_at(self, coordinates: Array) -> Array:
        return self._start(int(np.linalg.norm(self._starts - coordinates, axis=1).argmin()))

    def _new_starts(self) -> Array:
        """The coordinates of the initial state, and of those listed or of a sample."""
        options = self._options
        drawn = int(np.clip(options.drawn_entries / self.stated.layout.size, *options.drawn_starts))
        count = 1 + (drawn if self.stated.sampler else self.stated.listed_starts)
        starts = [self.stated.first_coordinates(self.space)[None]]
        most_modes = self.space.count + int(options.share_for_starts * self.space.room)
        for part in blocks(1, count, CompressionOptions().block):
            block = np.array([self._start(number) for number in range(count)[part]])
            starts.append(self.compressed(block, np.ones(len(block), bool), most_modes))
        return np.vstack(starts)

    def compressed(self, block: Array, are_usable: Array, most_modes: int | None = None) -> Array:
        """The coordinates of some states, once the space has the modes that the usable ones need."""
        distances = np.sqrt(self.stated.layout.summed([np.sum((state - self._centre) ** 2) for state in block]))
        self._reach = max(self._reach, distances[are_usable].max(initial=0))
        sizes = np.hypot(distances, CompressionOptions().small_state * self._reach or 1.0)
        return compress(self.space, block, np.where(are_usable, sizes, np.inf), most_modes)

    def _keep_the_space(self) -> None:
        """The modes go first, so that a kill leaves no coordinates without theirs."""
        self._file.write_the_new()
        if self.task.checkpoints:
            steps = [np.concatenate(step) for step in self._first_steps]
            arrays = {"modes": self.space.count, "starts": self._starts, "reach": self._reach, "first_steps": steps}
            self.task.checkpoints.keep_fit("space", arrays | {"split": self.stated.layout.split})

    def _resumed_starts(self) -> Array:
        kept = self.task.checkpoints and self.task.checkpoints.kept_fit("space")
        if not kept:
            return np.empty((0, self.space.width))
        if not np.array_equal(kept["split"], self.stated.layout.split):
            raise InputError(
                f"this checkpoint numbers the entries by their split among {len(kept['split'])} rank(s). Resume on "
                "those, or discard it with --restart."
            )
        self._file.read(int(kept["modes"]))
        self._reach = float(kept["reach"])
        width = self.space.width
        self._first_steps = [(row[:width], row[width:-width], row[-width:]) for row in kept["first_steps"]]
        return kept["starts"]

    def _update_the_task(self) -> None:
        task = self.task
        options = self._options
        watched = np.vstack([self._starts, self._visited])
        watched = watched[farthest_first(watched - self._starts[0], options.watched_states)]
        plant = Plant(self.stated.in_coordinates(self.space, self._starts, watched), task.comm)
        settings = task.settings
        affordable = int(np.clip(options.certified_entries / self.stated.layout.size, *options.certified_starts))
        if settings.certificate_starts is None and affordable < options.certified_starts[1]:
            settings = replace(settings, certificate_starts=affordable)
        self.task = replace(task, plant=plant, as_written=plant, settings=settings)

    def _calling(self, work: Callable[[], T]) -> T:
        return work()

    def _telling_steps(self) -> list[Step]:
        """The first of some runs, since no other state is known exactly."""
        return self._first_steps

    def _taken_again(self, step: Step) -> Array:
        start, control, earlier = step
        run = VectorRun(self.stated, self._start_at(start))
        run.advance(control)
        return np.where(earlier != 0, np.nan if run.failure else self.space.coordinates(run.state), 0)

    def _resumed(self, job: Job) -> dict[str, Array] | None:
        """The run that was kept under a job's name, if it serves."""
        checkpoints = self.task.checkpoints
        kept = checkpoints.kept_fit(f"run-{job.name}") if checkpoints and not job.keeps_states else None
        if kept is None or not np.array_equal(kept["start"], job.start) or kept["steps"] != job.steps:
            return None
        if job.explores:
            return kept
        controls = [job.law(index, state) for index, state in enumerate(kept["states"][:-1])]
        allowed = self._options.same_control * self.task.problem.control_scales
        return kept if self.task.comm.bcast(np.all(np.abs(controls - kept["controls"]) <= allowed)) else None

    def _run_together(self, jobs: Sequence[Job]) -> list[Simulated]:
        (job,) = jobs
        failure = ""
        found = self._resumed(job)
        self.resumed_calls += len(found["controls"]) if found else 0
        if found is None:
            run = VectorRun(self.stated, self._start_at(job.start))
            steps = _Steps(self, run, job)
            controls, usable, cost = self._taken(job, steps, 1)
            steps.flush()
            failure = steps.failure
            self.kept_states = steps.file or self.kept_states
            if usable and len(self._first_steps) < REPEATED_STEPS:
                self._first_steps.append((job.start, controls[0], steps.states[1]))
            self._keep_the_space()
            arrays = {"start": job.start, "steps": job.steps, "states": steps.states, "controls": controls}
            arrays |= {"usable": usable, "cost": cost, "excess": run.excess}
            found = {name: np.asarray(array) for name, array in arrays.items()}
            if self.task.checkpoints and not failure:  # after a failure it may be mended
                self.task.checkpoints.keep_fit(f"run-{job.name}", found)
        self.calls += len(found["controls"]) + bool(failure)
        self._visited = np.vstack([self._visited, found["states"][: found["usable"] + 1]])
        outcome = int(found["usable"]), float(found["cost"]), failure, float(found["excess"])
        return [Simulated(partial(_between, found["states"]), 0, found["controls"], *outcome)]

    def run(self, jobs: Sequence[Job], needed: int, share: float) -> list[Simulated]:
        runs = super().run(jobs, needed, share)
        self._update_the_task()
        return runs

    def for_vectors(self, controller: Controller, count: int) -> Controller:
        """A controller of the coordinates on the first `count` modes, as one of the plant's own vectors."""
        space = self.space
        stage = Compression(self._file.table[:count], np.array(space.width), space.layout.split)
        return controller.with_stages(stage).for_rows(OwnRows(space.layout, space.modes[:count], space.width))


@contextmanager
def distributed_simulator(task: Task) -> Iterator[Simulator]:
    """Its modes are in the checkpoint, if there is one. A controller maps their file, and so outlives it."""
    with nullcontext(task.checkpoints.opened()) if task.checkpoints else folder_for_all(task.comm) as folder:
        yield DistributedSimulator(task, folder)
