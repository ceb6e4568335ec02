"""A grid for a problem that is no regulation, and so has no Riccati value to guide it.

The box is laid round the grid's own closed loops: small grids until those stay well inside, then the full one.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...optimisation.gap import gap
from ...optimisation.guesses import TOLERANCE
from ...optimisation.training import Training
from ...optimisation.trajectories import optimise, tracking
from ...problem.controls import ControlBox
from ...reduction.snapshots import random_controls
from ...runtime.stopping import OutOfTime
from ...simulation.paths import paths
from ...simulation.policies import feedback, open_loop
from ...simulation.rollouts import Rollouts, joined
from ..design import Advice, Design
from ..scoring import mean_gaps, score_of
from ..task import Task
from .default import EquationBuilder, GridChoice, automatic_budget
from .equation import Levers
from .options import GridOptions
from .samples import Samples
from .table import Table, table_controller, table_design, table_law, tabulate

_ADVICE = Advice(*["Give more nodes or modes, or other_starts farther out."] * 4)


@dataclass(frozen=True)
class BoxSearchOptions:
    """The search for a box that holds its grid's closed loops.

    Attributes:
        kept_whole: states, up to which the grid is laid on the model's own. Without a Riccati value no POD knows what
            matters.
        mode_counts: that are tried beyond that.
        most_pilots: small grids that are solved to find the box.
        usual_sweeps: a longer horizon gets fewer nodes, for the same work.
        moves_to_arrive: at a target set, which are aimed at. Each move blurs the value, so a long way takes several
            steps a move.
        most_steps_a_move: since the control is held over a move.
        random_runs: round which the first box is laid, where there is a target set.
        noisy_runs: paths that the box must hold, under a diffusion.
    """

    kept_whole: int = 4
    mode_counts: tuple[int, ...] = (2, 3, 4)
    most_pilots: int = 5
    usual_sweeps: int = 300
    moves_to_arrive: int = 60
    most_steps_a_move: int = 4
    random_runs: int = 16
    noisy_runs: int = 64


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


class _Tuner:
    """`known` are runs that every box holds."""

    def __init__(self, task: Task, training: Training, known: Rollouts) -> None:
        model, settings = training.surrogate, task.settings
        size = task.problem.model.size
        if size <= BoxSearchOptions().kept_whole and settings.modes in (None, size) and not settings.energy:
            task = replace(task, settings=replace(settings, reduction=False, modes=None))
        self._task = task
        self._model = model
        self._starts = known.states[0]
        self._known = known
        self._builder = EquationBuilder(task, training, known[known.costs < np.inf])
        self._builder.steps_a_move = 1
        self._levers = Levers(riccati_value_subtracted=False)
        self.best: _Trial | None = None

    def _budget(self, modes: int) -> int:
        options = BoxSearchOptions()
        problem, settings = self._model.problem, self._task.settings
        if settings.nodes or settings.memory_gb:
            return self._builder.budget(modes)
        nodes = automatic_budget(self._task.problem, modes, modest=problem.target_set is None or modes == 1)
        affordable = automatic_budget(self._task.problem, max(options.mode_counts))  # there only the work limits it
        affordable //= 1 if problem.diffusion is None else 2 * min(problem.diffusion.count, modes)
        sweeps = len(problem.times) if problem.terminal_cost else 1
        return max(int(min(nodes, affordable * min(options.usual_sweeps / sweeps, 1))), 4**modes)

    def _mode_counts(self, samples: Samples) -> list[int]:
        settings = self._task.settings
        size = self._model.problem.model.size
        if settings.modes or not settings.reduction:
            return [settings.modes or size]
        held = self._builder.pod(GridChoice(samples, 1, 0, self._levers), None).modes.shape[1]
        return [held] if settings.energy else sorted({min(count, held) for count in BoxSearchOptions().mode_counts})

    def _try(self, samples: Samples, modes: int, share: int = 1) -> _Trial:
        task = self._task
        problem = self._model.problem
        choice = GridChoice(samples, modes, max(self._budget(modes) // share, 2**modes), self._levers)
        table = tabulate(self._builder.equation(choice), task)
        law = feedback(table_controller(table, problem, self._starts))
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
        options = BoxSearchOptions()
        problem = self._model.problem
        random = np.random.default_rng([self._task.settings.seed, 51])
        controls = np.stack([random_controls(problem, random) for _ in range(options.random_runs)], axis=1)
        runs = paths(
            self._model.plant, open_loop(controls), np.resize(self._starts, (options.random_runs, problem.model.size))
        )
        finite = joined([runs[runs.costs < np.inf], self._at_the_starts()])
        return self._task.comm.bcast(self._builder.samples_of(finite))

    def _at_the_starts(self) -> Rollouts:
        problem = self._model.problem
        count = len(self._starts)
        controls = np.zeros((len(problem.times) - 1, count, problem.model.inputs))
        states = np.tile(self._starts, (len(problem.times), 1, 1))
        return Rollouts(states, controls, np.zeros(controls.shape[:2]), np.zeros(count))

    def _is_hopeless(self, pilot: _Trial) -> bool:
        """Whether it is so far from the optima that more nodes seldom reach the goal."""
        finite = self._known.costs < np.inf
        gaps = gap(pilot.costs[finite], self._known.costs[finite])
        return score_of(gaps, self._task.problem.has_other_starts) > GridOptions.hopeless_pilot

    def _choose_steps_a_move(self, trial: _Trial) -> None:
        options = BoxSearchOptions()
        problem = self._model.problem
        if problem.diffusion or problem.terminal_cost or problem.stepping == "discrete" or not trial.served[0]:
            return
        steps = self._task.comm.bcast(int(problem.has_arrived(trial.runs.states[:, 0].T).argmax()))
        self._builder.steps_a_move = int(np.clip(steps // options.moves_to_arrive, 1, options.most_steps_a_move))

    def run(self, may_stop_early: bool) -> Table:
        """The first grid is made however long it takes. If it `may_stop_early`, a hopeless pilot is the last."""
        task = self._task
        problem = self._model.problem
        builder = self._builder
        settings = self._task.settings
        has_target_set = problem.target_set is not None
        samples = self._explored() if has_target_set else builder.samples
        always_held = builder.samples_of(self._at_the_starts()) if has_target_set else samples
        first_modes, *more_modes = self._mode_counts(samples)
        share = 1 if settings.spacing or settings.shape else GridOptions.pilot_share
        trial = self._try(samples, first_modes, share)
        with suppress(OutOfTime), task.making():
            for modes in more_modes:
                self._try(samples, modes, share)
            trial = self.best or trial
            if may_stop_early and self._is_hopeless(trial):
                return trial.table
            modes = trial.table.equation.grid.dimension
            for _ in range(BoxSearchOptions().most_pilots if settings.box is None else 0):
                if trial.served[0]:
                    samples = always_held + builder.samples_of(trial.runs[trial.served])
                elif has_target_set:  # the way there may lead outside the box, so double that
                    samples = samples + replace(samples, states=2 * samples.states - problem.target[:, None])
                if trial.is_well_inside() or not (has_target_set or trial.served[0]):
                    break
                trial = self._try(samples, modes, share)
            if has_target_set:
                self._choose_steps_a_move(trial)
            full = self._try(samples, modes)
            if full.served.sum() >= trial.served.sum() or settings.nodes or settings.memory_gb:
                return full.table
        return (self.best or trial).table


def _known_runs(task: Task, training: Training) -> Rollouts:
    """The optimal runs without a diffusion, and paths that follow them under it."""
    model, optima = training.surrogate, training.optima
    if model.problem.diffusion is None:
        return optima
    found = optimise(model.plant, optima[optima.costs < np.inf], TOLERANCE, 1)
    each = np.arange(BoxSearchOptions().noisy_runs) % len(found.runs)
    law = tracking(model.problem, found.runs.states, found.runs.controls[:, each], found.gains, each)
    noisy = paths(model.plant, law, found.runs.states[0, each], task.settings.seed)
    return task.comm.bcast(joined([optima, noisy]))


def design(task: Task, training: Training) -> Design:
    """The grid's law, for the plant's own states."""
    problem, surrogate = task.problem, training.surrogate
    a_fit_follows = (
        task.settings.chosen_law == "auto" and task.traits.has_optima and isinstance(problem.controls, ControlBox)
    )
    with task.progress.stage("snapshots"):
        known = _known_runs(task, training)
    table = _Tuner(task, training, known).run(may_stop_early=a_fit_follows)
    table = replace(table, equation=replace(table.equation, basis=table.equation.basis.within(surrogate.basis)))

    starts = training.initial_conditions.starts
    first = table.at_the_start()
    found = table_design(task, first, table_law(first, starts, problem.scales), _ADVICE, None)
    controller = table_controller(table, problem, np.vstack([starts, surrogate.lift(known.states[-1])]))
    # With no optimum to fall short of, a grid that holds the whole state is the best that can be known.
    is_final = not task.traits.has_optima and table.equation.grid.dimension == problem.model.size
    found = replace(found, controller=controller, minimising_law=None, reduced=None)
    return replace(found, unbeaten_below=np.inf, is_laid_on_the_state=True) if is_final else found
