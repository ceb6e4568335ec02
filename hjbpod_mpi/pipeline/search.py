"""The default scheme: try drafts, close the loop from every start, and keep the best."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from ..analysis.riccati import LocalLaw
from ..controller import Controller
from ..runtime.collective import shared_map
from ..simulation.plant import Plant, Trajectory, feedback
from .draft import Draft, Levers
from .drafting import Drafter, Recipe, automatic_budget, restricted, samples_of
from .job import Job
from .tabulate import Table, make_controller, tabulate
from .training import Training, improved, train

_MOST_AUTOMATIC_MODES = 5
_PILOT_SHARE = 8  # a pilot grid has this many times fewer nodes
_EXCELLENT, _GOOD, _STUBBORN = 2e-4, 1e-3, 1e-2  # scores
_CLEARLY_BETTER = 0.85
_ROUNDS = 3
_MARGIN = 0.03  # of the box's width: a closed loop that comes nearer to the boundary is not well inside
_NEAR_RADII = (0.01, 0.03, 0.1, 0.3)  # of the farthest optimal state, in the Riccati norm
_FAR_RADIUS = 2.0


@dataclass(frozen=True, eq=False)
class Trial:
    """A solved recipe, with its closed loop on the surrogate from each start."""

    recipe: Recipe
    table: Table
    runs: list[Trajectory]
    handover: float = 0.0

    @property
    def finite_runs(self) -> list[Trajectory]:
        return [run for run in self.runs if run.cost < np.inf]

    def well_inside(self) -> bool:
        draft = self.table.draft
        margin = _MARGIN * (draft.grid.upper - draft.grid.lower)
        paths = (draft.basis.project(run.states.T).T for run in self.finite_runs)
        return all(np.all((path > draft.grid.lower + margin) & (path < draft.grid.upper - margin)) for path in paths)


@dataclass(frozen=True, eq=False)
class Design:
    """A controller for the full model, with the table behind it. Its draft's basis is of the full space.

    `surrogate_gaps` has one for each start, the problem's own first.
    """

    table: Table
    controller: Controller
    training: Training | None = None
    surrogate_gaps: tuple[float, ...] = ()


class Search:
    def __init__(self, job: Job, levers: Levers) -> None:
        self._job, self._levers = job, levers
        with job.progress.stage("snapshots"):
            self._given = job.given_snapshots() if levers.optimal_snapshots else job.constant_control_snapshots()
        self._training = train(job, levers.several_starts, self._given)
        self._drafter = Drafter(job, self._training, self._given)
        self._optima = list(self._training.optima)
        settings = job.settings
        self._size_is_ours = settings.spacing is None and settings.nodes is None and settings.memory_gb is None

    def run(self) -> Design:
        counts = self._mode_counts()
        best = self._pilot(counts) if self._size_is_ours or len(counts) > 1 else None
        if best is None:
            best = self._try(self._recipe(counts[0]))
        elif self._job.settings.spacing is None and not (self._size_is_ours and self._score(best) < _EXCELLENT):
            modes, pilot = best.recipe.modes, best
            # The pilots may have led to better optima than the training found.
            self._drafter = Drafter(self._job, replace(self._training, optima=self._optima), self._given)
            best = self._try(self._recipe(modes))
            if self._score(best) > _GOOD and modes + 1 in counts:  # a finer grid can carry one mode more
                best = self._better(best, self._recipe(modes + 1))
            if self._size_is_ours and self._score(pilot) < _CLEARLY_BETTER * self._score(best):
                best = pilot
        return self._for_full_model(self._with_handover(self._enriched(self._retuned(best))))

    def largest_draft(self) -> Draft:
        return self._drafter.draft(self._recipe(self._mode_counts()[-1]))

    def _recipe(self, modes: int) -> Recipe:
        return Recipe(self._drafter.samples, modes, self._drafter.budget(modes), self._levers)

    def _mode_counts(self) -> range:
        settings, drafter = self._job.settings, self._drafter
        if not settings.reduction or settings.modes:
            fixed = settings.modes or drafter.small.model.size
            return range(fixed, fixed + 1)
        held = drafter.pod(self._recipe(1), None, None if settings.energy else _MOST_AUTOMATIC_MODES).modes.shape[1]
        least = most = held if settings.energy else min(2, held)
        # A small budget cannot feed many axes, and each axis multiplies a grid of fixed spacing.
        while most < held and drafter.budget(most) >= 4 ** (most + 1):
            recipe = self._recipe(most + 1)
            if settings.spacing is not None and drafter.draft(recipe).grid.size > recipe.budget:
                break
            most += 1
        return range(least, most + 1)

    def _gaps(self, trial: Trial) -> Array:
        """A start that costs almost nothing is judged against the dearer ones."""
        costs, best = (np.array([run.cost for run in runs]) for runs in (trial.runs, self._optima))
        return (costs - best) / np.maximum(np.abs(best), 0.01 * np.median(np.abs(best)) or 1.0)

    def _score(self, trial: Trial) -> float:
        """The gap from the problem's own start, plus a tenth of the mean gap from the others."""
        own, *others = self._gaps(trial).clip(0)
        return own + 0.1 * np.minimum(others, 1).sum() / max(len(others), 1) if trial.table.converged else np.inf

    def _local(self, draft: Draft) -> LocalLaw | None:
        """The Riccati law, if it stabilises, with its form and centre in the grid's coordinates."""
        local = self._training.local
        if local is None or not local.stabilising or not self._levers.handover:
            return None
        on_grid = restricted(self._drafter.estimate, draft.basis)
        return replace(local, form=on_grid.form, centre=on_grid.centre)

    def _close_loops(self, recipe: Recipe, table: Table, handover: float = 0.0) -> Trial:
        small, comm = self._drafter.small, self._job.comm
        law = feedback(make_controller(table, table.draft.basis, small, self._local(table.draft), handover))
        with self._job.progress.stage("closed_loop"):
            runs = shared_map(comm, lambda best: Plant(small).run(law, best.states[0], strict=False), self._optima)
            self._optima = shared_map(
                comm, lambda pair: improved(small, *pair), list(zip(self._optima, runs, strict=True))
            )
        return Trial(recipe, table, runs, handover)

    def _try(self, recipe: Recipe) -> Trial:
        trial = self._close_loops(recipe, tabulate(self._drafter.draft(recipe), self._job))
        own, worst = (
            "blows up" if gap == np.inf else f"{gap:.3%}" for gap in (self._gaps(trial)[0], self._gaps(trial).max())
        )
        self._job.progress.say(f"  {recipe.modes} modes on the surrogate: gap {own}; worst start: {worst}")
        return trial

    def _better(self, best: Trial, recipe: Recipe) -> Trial:
        trial = self._try(recipe)
        return trial if self._score(trial) < _CLEARLY_BETTER * self._score(best) else best

    def _pilot(self, counts: range) -> Trial:
        """Small grids, with more modes until two in a row bring nothing."""
        first, *rest = (replace(r, budget=max(r.budget // _PILOT_SHARE, 2**r.modes)) for r in map(self._recipe, counts))
        best = self._try(first)
        for recipe in rest:
            if self._score(best) < _EXCELLENT or (recipe.modes > best.recipe.modes + 2 and self._score(best) < np.inf):
                break
            best = self._better(best, recipe)
        return best

    def _retuned(self, best: Trial) -> Trial:
        """Where the usual choices do badly, try the others: even axes, a shorter step, all the nodes we can afford."""
        settings = self._job.settings
        affordable = min(automatic_budget(self._job.problem, best.recipe.modes, modest=False), 8 * best.recipe.budget)
        changes = (
            (settings.spacing is None, {"levers": replace(self._levers, graded_axes=False, shared_nodes=False)}),
            (self._size_is_ours and affordable > 2 * best.recipe.budget, {"budget": affordable}),
            (settings.hjb_step is None and self._drafter.steps_a_move > 1, {"step_share": 1 / 3}),
        )
        for allowed, change in changes:
            if allowed and self._levers.retuning and best.table.converged and self._score(best) > _STUBBORN:
                best = self._better(best, replace(best.recipe, **change))
        return best

    def _enriched(self, best: Trial) -> Trial:
        """Add the closed loops to the samples and solve again: the basis gains what it missed, and the box grows."""
        for _ in range(_ROUNDS if self._levers.enrichment else 0):
            inside = best.well_inside() or self._job.settings.box is not None
            if not best.finite_runs or not best.table.converged or (inside and self._score(best) < 2 * _GOOD):
                break
            trial = self._try(
                replace(best.recipe, samples=best.recipe.samples + samples_of(best.finite_runs, self._job))
            )
            if self._score(trial) > (
                _CLEARLY_BETTER * self._score(best) if inside else 1.1 * self._score(best) + _EXCELLENT
            ):
                break
            best = trial
        return best

    def _with_handover(self, best: Trial) -> Trial:
        """The hand-over radius that does best. The Riccati law takes over everywhere only if it clearly wins."""
        local = self._local(best.table.draft)
        if local is None:
            return best
        offsets = best.table.draft.basis.coordinates - local.centre[:, None]
        farthest = float(np.sqrt(np.abs(np.einsum("ij,ij->j", offsets, local.form @ offsets)).max()))
        for radius in (*_NEAR_RADII, _FAR_RADIUS):
            trial = self._close_loops(best.recipe, best.table, radius * farthest)
            if self._score(trial) < self._score(best) - (_GOOD if radius == _FAR_RADIUS else 0):
                best = trial
            elif self._score(trial) > 2 * self._score(best) + 2 * _GOOD:
                break
        return best

    def _for_full_model(self, best: Trial) -> Design:
        outer, draft = self._training.surrogate.basis, best.table.draft
        table = replace(best.table, draft=replace(draft, basis=draft.basis._within(outer)))
        local = self._local(draft) if best.handover else None
        if local is not None:
            gain = local.gain @ outer.projector
            local = replace(local, gain=gain, offset=local.offset + gain @ outer.centre)
        problem = self._job.problem._replace(
            other_starts=outer.lift(np.array([run.states[0] for run in best.runs]).T).T
        )
        controller = make_controller(table, table.draft.basis, problem, local, best.handover)
        return Design(table, controller, self._training, tuple(self._gaps(best).tolist()))
