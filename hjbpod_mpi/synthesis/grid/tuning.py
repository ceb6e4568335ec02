"""The default scheme's grid: solve on several, close the loop from every start, and keep the best."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array
from ...controller.riccati import RiccatiLaw
from ...optimisation.gap import gap
from ...optimisation.guesses import bettered, shared_runs
from ...optimisation.training import Training
from ...problem.controls import ControlBox
from ...runtime.stopping import OutOfTime
from ...simulation.rollouts import Rollouts, roll_out
from ..design import Advice, Design, controller_for
from ..riccati import riccati_law
from ..scoring import is_no_worse, meets_the_goal, score_of
from ..task import Task
from .default import EquationBuilder, GridChoice, automatic_budget, restricted
from .equation import Equation, Levers
from .handover import best_radius, falls_back
from .options import GridOptions
from .table import Handover, Table, table_design, table_law, tabulate, with_law, with_policy_on_levels

_LEAVE_OPEN = (
    "Leave out law and the settings of the grid (modes, nodes, spacing, box, levels), so that the search chooses "
    "them, and may fit a law."
)
_ADVICE_ON_SETTINGS = Advice(poor=_LEAVE_OPEN, basis=_LEAVE_OPEN, outside=_LEAVE_OPEN, value=_LEAVE_OPEN)
_ADVICE = Advice(
    poor="The search has tried other grids. Give other_starts like the states that matter, or try another seed.",
    basis="Give other_starts like these states.",
    outside="Add other_starts farther out.",
    value="Take `value` only as a rough estimate.",
)


@dataclass(frozen=True, eq=False)
class Trial:
    """A solved choice, with its closed loop on the surrogate from each start."""

    choice: GridChoice
    table: Table
    runs: Rollouts
    radius: float = 0.0  # of the hand-over

    @property
    def finite_runs(self) -> Rollouts:
        return self.runs[self.runs.costs < np.inf]

    def well_inside(self) -> bool:
        return self.table.equation.holds_well(self.finite_runs.states)


class GridTuner:
    def __init__(self, task: Task, training: Training, riccati: RiccatiLaw | None, levers: Levers) -> None:
        self._task = task
        self._options = GridOptions()
        self._settings = task.settings
        self._riccati = riccati
        self._levers = levers
        self._training = training
        self._solved: list[Trial] = []  # the best so far, and the last
        self._served = np.flatnonzero(training.optima.costs < np.inf)
        self._optima = training.optima[self._served]
        self._builder = EquationBuilder(task, training, self._optima)
        settings = task.settings
        self._size_is_ours = settings.spacing is None and settings.nodes is None and settings.memory_gb is None

    def run(self, may_stop_early: bool = False) -> Design:
        """If it `may_stop_early`, it does so once the grid is far from the goal, and leaves the rest for later."""
        options = self._options
        counts = self._mode_counts()
        pilot = None
        first = None
        is_complete = False
        hopeless = (options.hopeless_pilot, options.hopeless) if may_stop_early else (np.inf, np.inf)

        def tuned() -> Trial:
            return self._enriched(self._retuned(first or self._first(pilot, counts)))

        def attempt() -> Trial:
            nonlocal pilot, first, is_complete
            pilot = self._pilot(counts) if self._size_is_ours or len(counts) > 1 else None
            if pilot is not None and self._score(pilot) > hopeless[0]:
                return pilot
            first = self._first(pilot, counts)
            if self._score(first) > hopeless[1]:
                return first
            is_complete = True
            return tuned()

        design = self._finished(attempt)
        return design if is_complete else replace(design, with_more_effort=lambda: self._finished(tuned))

    def _first(self, pilot: Trial | None, counts: range) -> Trial:
        if pilot is None:
            return self._try(self._choice(counts[0]))
        if self._settings.spacing is None and not (self._size_is_ours and self._score(pilot) < self._options.excellent):
            return self._at_full_size(pilot, counts)
        return pilot

    def _finished(self, tune: Callable[[], Trial]) -> Design:
        """With the best trial so far, if time runs out. Without one it raises `OutOfTime`."""
        try:
            with self._task.making():
                best = tune()
        except OutOfTime:
            if not self._solved:
                raise
            best = self._solved[0]
        return self._for_full_model(self._with_handover(best))

    def _in_full_space(self, table: Table) -> Table:
        basis = table.equation.basis.within(self._training.surrogate.basis)
        return replace(table, equation=replace(table.equation, basis=basis))

    def _offer(self, trial: Trial) -> None:
        """Unless the Riccati law does better."""
        problem = self._task.problem
        local = self._training.local
        starts = self._optima.states[0]
        if local is not None:
            linear = roll_out(self._training.surrogate.plant, local.clipped(problem.controls), starts).costs
            if not self._task.comm.bcast(is_no_worse(trial.runs.costs, linear)):
                return
        law = table_law(
            self._in_full_space(trial.table), self._training.initial_conditions.starts[self._served], problem.scales
        )
        self._task.offer(controller_for(law, problem.controls))

    def missed_share(self) -> float:
        """Of the optimal states, in the POD's own measure, by the most modes that a grid can have."""
        options = self._options
        values = self._builder.pod(self._choice(1), None, options.most_modes).singular_values
        return float(np.sum(values[options.most_modes :] ** 2) / np.sum(values**2))

    def largest_equation(self) -> Equation:
        return self._builder.equation(self._choice(self._mode_counts()[-1]))

    def _choice(self, modes: int) -> GridChoice:
        return GridChoice(self._builder.samples, modes, self._builder.budget(modes), self._levers)

    def _mode_counts(self) -> range:
        options = self._options
        settings, builder = self._settings, self._builder
        surrogate = self._training.surrogate.problem
        goes_round = surrogate.turns is not None and surrogate.model.size <= options.most_modes and not settings.energy
        if not settings.reduction or settings.modes or goes_round:  # a period need not lie in a smaller space
            fixed = settings.modes or surrogate.model.size
            return range(fixed, fixed + 1)
        held = builder.pod(self._choice(1), None, None if settings.energy else options.most_modes).modes.shape[1]
        least = most = held if settings.energy else min(options.fewest_modes, held)
        # A small budget cannot feed many axes, and each axis multiplies a grid of fixed spacing.
        while most < held and builder.budget(most) >= options.fewest_nodes_an_axis ** (most + 1):
            choice = self._choice(most + 1)
            if settings.spacing is not None and builder.equation(choice).grid.size > choice.budget:
                break
            most += 1
        return range(least, most + 1)

    def _gaps(self, trial: Trial) -> Array:
        return gap(trial.runs.costs, self._optima.costs)

    def _score(self, trial: Trial) -> float:
        return score_of(self._gaps(trial), self._task.problem.has_other_starts) if trial.table.converged else np.inf

    def _close_loops(self, choice: GridChoice, table: Table, radius: float = 0.0) -> Trial:
        surrogate = self._training.surrogate
        local = self._training.local
        starts = self._optima.states[0]
        handover = None
        if radius and local is not None:
            riccati = riccati_law(local, surrogate.problem, None, starts)
            handover = Handover(riccati, restricted(self._builder.estimate, table.equation.basis), radius)
        law = table_law(table, starts, np.ones(starts.shape[1]), handover)
        controller = controller_for(law, surrogate.problem.controls)
        with self._task.progress.stage("closed_loop"):
            runs = shared_runs(
                self._task.comm,
                lambda some: roll_out(surrogate.plant, lambda _, x: controller(x), starts[some]),
                len(starts),
            )
        return Trial(choice, table, runs, radius)

    def _learn_from(self, trial: Trial) -> None:
        """A grid sees basins that the optimiser missed. This is the one place where the optima change."""
        with self._task.progress.stage("snapshots"):
            plant = self._training.surrogate.plant
            task = self._task
            self._optima = bettered(plant, self._optima, trial.runs, task.comm, task.progress)

    def _try(self, choice: GridChoice) -> Trial:
        trial = self._close_loops(choice, tabulate(self._builder.equation(choice), self._task))
        self._learn_from(trial)
        is_good = not self._score(trial) > self._options.good
        on_levels = None if is_good else with_policy_on_levels(trial.table, self._task.comm)
        if on_levels is not None:
            other = self._close_loops(choice, on_levels)
            self._learn_from(other)
            trial = other if self._beats(other, trial) else trial
        self._solved = [min([*self._solved, trial], key=self._score), trial]
        if trial.table.converged and trial is self._solved[0]:
            self._offer(trial)
        gaps = self._gaps(trial)
        own, worst = ("blows up" if one == np.inf else f"{one:.3%}" for one in (gaps[0], gaps.max()))
        self._task.progress.say(f"  {choice.modes} modes on the surrogate: gap {own}; worst initial condition: {worst}")
        return trial

    def _beats(self, trial: Trial, other: Trial) -> bool:
        return self._score(trial) < self._options.clearly_better * self._score(other)

    def _better(self, best: Trial, choice: GridChoice) -> Trial:
        trial = self._try(choice)
        return trial if self._beats(trial, best) else best

    def _pilot(self, counts: range) -> Trial:
        """Small grids, with more modes until they bring nothing."""
        options = self._options
        choices = [self._choice(modes) for modes in counts]
        first, *rest = (replace(one, budget=max(one.budget // options.pilot_share, 2**one.modes)) for one in choices)
        best = self._try(first)
        for choice in rest:
            fruitless = choice.modes > best.choice.modes + options.fruitless_pilots and self._score(best) < np.inf
            if self._score(best) < options.excellent or fruitless:
                break
            best = self._better(best, choice)
            has_worsened = self._score(self._solved[-1]) > options.clearly_worse * self._score(best)
            if has_worsened and self._score(best) < options.retune_above:
                break  # nodes are short and not modes, and a further axis would leave still fewer
        return best

    def _at_full_size(self, pilot: Trial, counts: range) -> Trial:
        # The pilots may have led to better optima than the training found.
        self._builder = EquationBuilder(self._task, self._training, self._optima)
        modes = pilot.choice.modes
        best = self._try(self._choice(modes))
        if not meets_the_goal(self._gaps(best), self._task.problem.has_other_starts) and modes + 1 in counts:
            # A finer grid can carry one mode more.
            best = self._better(best, self._choice(modes + 1))
        return pilot if self._size_is_ours and self._beats(pilot, best) else best

    def _retuned(self, best: Trial) -> Trial:
        """Where the usual choices do badly, try the others: even axes, a shorter step, all the nodes we can afford.

        On the grid's own ground, nothing but a lack of nodes keeps it from the goal.
        """
        options = self._options
        settings = self._settings
        size = self._training.surrogate.problem.model.size

        def is_poor() -> bool:
            poor = self._score(best) > options.retune_above
            if size <= options.own_ground:
                poor = poor or not meets_the_goal(self._gaps(best), self._task.problem.has_other_starts)
            return self._levers.retuning and best.table.converged and poor

        if settings.spacing is None and is_poor():
            best = self._better(
                best, replace(best.choice, levers=replace(self._levers, graded_axes=False, nodes_by_need=False))
            )
        affordable = automatic_budget(self._task.problem, best.choice.modes, modest=False)
        budget = best.choice.budget
        while self._size_is_ours and affordable > options.least_growth * budget and is_poor():
            budget = min(affordable, options.most_growth * budget)
            coarse = best
            best = self._better(best, replace(best.choice, budget=budget))
            if best is coarse and size > options.own_ground:
                break
            if abs(self._score(self._solved[-1]) - self._score(coarse)) < options.unchanged * self._score(coarse):
                break  # the nodes are not what it lacks
        if settings.hjb_step is None and self._builder.steps_a_move > 1 and is_poor():
            best = self._better(best, replace(best.choice, step_share=options.shorter_step))
        return best

    def _enriched(self, best: Trial) -> Trial:
        """Add the closed loops to the samples and solve again: the basis gains what it missed, and the box grows."""
        options = self._options
        for _ in range(options.enrichments if self._levers.enrichment else 0):
            inside = best.well_inside() or self._settings.box is not None
            if (
                not best.finite_runs
                or not best.table.converged
                or (inside and self._score(best) < options.enrich_above)
            ):
                break
            if inside and best.choice.modes == self._training.surrogate.problem.model.size:
                break  # there is nothing to gain
            samples = best.choice.samples + self._builder.samples_of(best.finite_runs)
            trial = self._try(replace(best.choice, samples=samples))
            allowed = options.clearly_better * self._score(best)
            if not inside:
                allowed = options.hardly_worse * self._score(best) + options.excellent
            if self._score(trial) > allowed:
                break
            best = trial
        return best

    def _with_handover(self, best: Trial) -> Trial:
        """With the radius round the equilibrium within which the Riccati law does best."""
        local = self._training.local
        is_listed = not isinstance(self._task.problem.controls, ControlBox)  # only the nodes know which member is best
        if local is None or not local.stabilising or not self._levers.handover or is_listed:
            return best
        trials = {0.0: best}

        def score_with(radius: float) -> float:
            trials[radius] = self._close_loops(best.choice, best.table, radius)
            return self._score(trials[radius])

        return trials[best_radius(local, best.table.equation.basis, self._score(best), score_with)]

    def is_on_its_own_ground(self) -> bool:
        """With few unknowns, and optimal controls that often cross most of their range in a step."""
        options = self._options
        if self._training.surrogate.problem.model.size > options.own_ground:
            return False
        lower, upper = self._task.problem.working_box
        jumps = np.abs(np.diff(self._optima.controls, axis=0)) > options.jump * (upper - lower)
        return bool(jumps.any(axis=(0, 2)).mean() > options.jumping_runs)

    def _for_full_model(self, best: Trial) -> Design:
        task = self._task
        equation = best.table.equation
        optima = self._training.optima.copy()
        optima[self._served] = self._optima
        table = self._in_full_space(best.table)
        riccati = self._riccati
        starts = self._training.initial_conditions.starts[self._served]
        handover = None
        if riccati is not None and self._levers.handover:
            handover = Handover(riccati, restricted(self._builder.estimate, equation.basis), best.radius)
            handover = replace(handover, falls_back=falls_back(task, self._training, table, handover, starts))
        covered = starts, task.problem.scales
        advice = _ADVICE if self._settings.chosen_law == "auto" else _ADVICE_ON_SETTINGS
        design = replace(table_design(task, table, table_law(table, *covered, handover), advice, None), optima=optima)
        if self.is_on_its_own_ground():
            design = replace(design, unbeaten_below=self._options.retune_above, is_laid_on_the_state=True)
        if handover is None:
            return design
        return replace(
            design, giving_way=with_law(design, table, table_law(table, *covered, replace(handover, radius=np.inf)))
        )


def design(task: Task, training: Training, riccati: RiccatiLaw | None) -> Design | str:
    """Under `auto`, a fit can follow where there is a Riccati law, so a grid that does badly need not take long."""
    options = GridOptions()
    tuner = GridTuner(task, training, riccati, Levers())
    others_follow = (
        task.settings.chosen_law == "auto"
        and training.local is not None
        and isinstance(task.problem.controls, ControlBox)
    )
    if others_follow and task.settings.reduction and (missed := tuner.missed_share()) > options.most_missed:
        return f"{options.most_modes} modes miss {100 * missed:.0f} % of the optimal states"
    return tuner.run(others_follow and not tuner.is_on_its_own_ground())
