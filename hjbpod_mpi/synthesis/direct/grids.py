"""A grid that is laid round its own closed loops: small ones until those stay well inside, then the full one."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...optimisation.training import Training
from ...reduction.snapshots import random_controls
from ...runtime.stopping import OutOfTime
from ...simulation.paths import paths
from ...simulation.policies import open_loop, timed_feedback
from ...simulation.rollouts import Rollouts, joined
from ..grid.default import EquationBuilder, GridChoice, automatic_budget
from ..grid.equation import Levers
from ..grid.samples import Samples
from ..grid.table import Table, table_controller, table_design, table_law, tabulate
from ..scoring import mean_gaps
from ..task import Advice, Design, Task

_ADVICE = Advice(*["Give more nodes or modes, or other_starts farther out."] * 4)
_KEPT_WHOLE, _MODE_COUNTS = 4, (2, 3, 4)
_PILOT_SHARE, _MOST_PILOTS = 8, 5
_USUAL_SWEEPS, _MOVES_TO_ARRIVE, _MOST_STEPS_A_MOVE = 300, 60, 4
_RANDOM_RUNS = 16


@dataclass(frozen=True, eq=False)
class _Trial:
    """`runs` are on the surrogate. Those that are not `served` blew up, or missed the target set."""

    table: Table
    runs: Rollouts
    served: Array

    @property
    def costs(self) -> Array:
        return np.where(self.served, self.runs.costs, np.inf)

    def is_well_inside(self) -> bool:
        return bool(self.served[0]) and self.table.equation.holds_well(self.runs.states[:, self.served])


class _Grids:
    """`known` are runs that every box holds."""

    def __init__(self, task: Task, training: Training, known: Rollouts) -> None:
        model, settings = training.surrogate, task.settings
        size = task.problem.model.size
        if size <= _KEPT_WHOLE and settings.modes in (None, size) and not settings.energy:
            task = replace(task, settings=replace(settings, reduction=False, modes=None))
        self._task, self._model, self._starts = task, model, known.states[0]
        self._builder = EquationBuilder(task, training, known[known.costs < np.inf])
        self._builder.steps_a_move = 1
        self._levers = Levers(riccati_value_subtracted=False)
        self.best: _Trial | None = None

    def _budget(self, modes: int) -> int:
        problem, settings = self._model.problem, self._task.settings
        if settings.nodes or settings.memory_gb:
            return self._builder.budget(modes)
        nodes = automatic_budget(self._task.problem, modes, modest=problem.target_set is None or modes == 1)
        affordable = automatic_budget(self._task.problem, max(_MODE_COUNTS))  # there only the work limits it
        affordable //= 1 if problem.diffusion is None else 2 * min(problem.diffusion.count, modes)
        sweeps = len(problem.times) if problem.terminal_cost else 1
        return max(int(min(nodes, affordable * min(_USUAL_SWEEPS / sweeps, 1))), 4**modes)

    def _mode_counts(self, samples: Samples) -> list[int]:
        settings, size = self._task.settings, self._model.problem.model.size
        if settings.modes or not settings.reduction:
            return [settings.modes or size]
        held = self._builder.pod(GridChoice(samples, 1, 0, self._levers), None).modes.shape[1]
        return [held] if settings.energy else sorted({min(count, held) for count in _MODE_COUNTS})

    def _try(self, samples: Samples, modes: int, share: int = 1) -> _Trial:
        task, problem = self._task, self._model.problem
        choice = GridChoice(samples, modes, max(self._budget(modes) // share, 2**modes), self._levers)
        table = tabulate(self._builder.equation(choice), task)
        law = timed_feedback(table_controller(table, problem, self._starts), problem.times)
        with task.progress.stage("closed_loop"):
            runs = task.comm.bcast(paths(self._model.plant, law, self._starts, task.settings.seed))
        served = (runs.costs < np.inf) & (problem.target_set is None or problem.has_arrived(runs.states[-1].T))
        trial = _Trial(table, runs, task.comm.bcast(served))
        task.progress.say(f"  {modes} modes on the surrogate: {served.sum()} of {len(served)} runs end well")
        if self.best is None or np.less_equal(*mean_gaps(trial.costs, self.best.costs)):
            self.best = trial
        return trial

    def _explored(self) -> Samples:
        """Under random controls, since nothing else says where the way to a target set leads."""
        problem, random = self._model.problem, np.random.default_rng([self._task.settings.seed, 51])
        controls = np.stack([random_controls(problem, random) for _ in range(_RANDOM_RUNS)], axis=1)
        runs = paths(
            self._model.plant, open_loop(controls), np.resize(self._starts, (_RANDOM_RUNS, problem.model.size))
        )
        return self._task.comm.bcast(
            self._builder.samples_of(joined([runs[runs.costs < np.inf], self._at_the_starts()]))
        )

    def _at_the_starts(self) -> Rollouts:
        problem, count = self._model.problem, len(self._starts)
        controls = np.zeros((len(problem.times) - 1, count, problem.model.inputs))
        return Rollouts(np.tile(self._starts, (len(problem.times), 1, 1)), controls, np.zeros(count))

    def run(self) -> Table:
        """The first grid is made however long it takes."""
        task, problem, builder = self._task, self._model.problem, self._builder
        seeks, settings = problem.target_set is not None, task.settings
        samples = self._explored() if seeks else builder.samples
        kept, counts = builder.samples_of(self._at_the_starts()) if seeks else samples, self._mode_counts(samples)
        share = 1 if settings.spacing or settings.shape else _PILOT_SHARE
        trial = self._try(samples, counts[0], share)
        with suppress(OutOfTime), task.making():
            for modes in counts[1:]:
                self._try(samples, modes, share)
            trial = self.best or trial
            modes = trial.table.equation.grid.dimension
            for _ in range(_MOST_PILOTS if settings.box is None else 0):
                if trial.served[0]:
                    samples = kept + builder.samples_of(trial.runs[trial.served])
                elif seeks:
                    samples = samples + replace(samples, states=2 * samples.states - problem.target[:, None])
                if trial.is_well_inside() or not (seeks or trial.served[0]):
                    break
                trial = self._try(samples, modes, share)
            if (
                seeks
                and trial.served[0]
                and not (problem.diffusion or problem.terminal_cost or problem.stepping == "discrete")
            ):
                steps = task.comm.bcast(int(problem.has_arrived(trial.runs.states[:, 0].T).argmax()))
                builder.steps_a_move = int(np.clip(steps // _MOVES_TO_ARRIVE, 1, _MOST_STEPS_A_MOVE))
            full = self._try(samples, modes)
            if full.served.sum() >= trial.served.sum() or settings.nodes or settings.memory_gb:
                return full.table
        return (self.best or trial).table


def grid_design(task: Task, training: Training, known: Rollouts) -> Design:
    """`known` are runs on the surrogate from the training starts, the problem's own first."""
    table, problem, starts = _Grids(task, training, known).run(), task.problem, training.family.starts
    table = replace(
        table, equation=replace(table.equation, basis=table.equation.basis.within(training.surrogate.basis))
    )
    first = table.at_the_start()
    design = table_design(task, first, table_law(first, starts, problem.scales), _ADVICE, None)
    controller = table_controller(table, problem, np.vstack([starts, training.surrogate.lift(known.states[-1])]))
    return replace(design, controller=controller, minimising_law=None)
