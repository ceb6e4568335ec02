"""The default scheme: try drafts, close the loop from every start, and keep the best."""

from dataclasses import dataclass, replace

import numpy as np

from ..analysis.riccati import LocalLaw
from ..controller import Controller
from ..runtime.collective import shared_map
from ..simulation.plant import Plant, Trajectory, feedback
from .draft import Draft, Levers
from .drafting import Drafter, Samples, restricted, samples_of
from .job import Job
from .tabulate import Table, make_controller, tabulate
from .training import Training, train

_MOST_AUTOMATIC_MODES = 5
_PILOT_SHARE = 8  # a pilot grid has this many times fewer nodes
_GOOD_ENOUGH = 2e-4  # as a score
_CLEARLY_BETTER = 0.85
_ROUNDS = 3
_MARGIN = 0.03  # of the box's width: a closed loop that comes nearer to the boundary is not well inside
_NEAR_RADII = (0.01, 0.03, 0.1, 0.3)  # of the farthest optimal state, in the Riccati norm
_FAR_RADIUS = 2.0


@dataclass(frozen=True, eq=False)
class Trial:
    table: Table
    samples: Samples
    runs: list[Trajectory]
    gaps: np.ndarray
    handover: float = 0.0

    @property
    def score(self) -> float:
        """The gap from the problem's own start, plus a tenth of the mean gap from the others."""
        gaps = self.gaps.clip(0) if self.table.converged else np.array([np.inf])
        return float(gaps[0] + 0.1 * np.minimum(gaps[1:], 1).sum() / max(len(gaps) - 1, 1))

    @property
    def modes(self) -> int:
        return self.table.draft.grid.dimension

    def well_inside(self) -> bool:
        draft = self.table.draft
        points = np.vstack(
            [draft.basis.project(run.states.T).T for run in self.runs if run.cost < np.inf] or [draft.grid.lower]
        )
        margin = _MARGIN * (draft.grid.upper - draft.grid.lower)
        return bool(np.all((points > draft.grid.lower + margin) & (points < draft.grid.upper - margin)))


@dataclass(frozen=True, eq=False)
class Design:
    """A controller for the full model, with the table behind it. Its draft's basis is of the full space."""

    table: Table
    controller: Controller
    training: Training | None = None
    other_gaps: tuple[float, ...] = ()


class Search:
    def __init__(self, job: Job, levers: Levers) -> None:
        self._job, self._levers = job, levers
        with job.progress.stage("snapshots"):
            given = job.given_snapshots() if levers.optimal_snapshots else job.constant_control_snapshots()
        self.training = train(job, levers.several_starts, given)
        self._drafter = Drafter(job, self.training, given, levers)

    def _local(self, draft: Draft) -> LocalLaw | None:
        """The Riccati law, if it stabilises, with its form and centre in the grid's coordinates."""
        local = self.training.local
        if local is None or not local.stabilising or not self._levers.handover:
            return None
        on_grid = restricted(self._drafter.estimate, draft.basis)
        return replace(local, form=on_grid.form, centre=on_grid.centre)

    def _close_loops(self, table: Table, samples: Samples, handover: float = 0.0) -> Trial:
        small, optima = self._drafter.small, self.training.optima
        law = feedback(make_controller(table, table.draft.basis, small, self._local(table.draft), handover))
        with self._job.progress.stage("closed_loop"):
            runs = shared_map(self._job.comm, lambda best: Plant(small).run(law, best.states[0], strict=False), optima)
        # Starts that cost almost nothing are judged against the dearer ones.
        floor = 0.05 * max(abs(best.cost) for best in optima) or 1.0
        gaps = np.array(
            [(run.cost - best.cost) / max(abs(best.cost), floor) for run, best in zip(runs, optima, strict=True)]
        )
        return Trial(table, samples, runs, gaps, handover)

    def _try(self, samples: Samples, modes: int, budget: int) -> Trial:
        trial = self._close_loops(tabulate(self._drafter.draft(samples, modes, budget), self._job), samples)
        self._job.progress.say(
            f"  {modes} modes: gap {trial.gaps[0]:.3%} on the surrogate, worst start {trial.gaps.max():.2%}"
        )
        return trial

    def mode_counts(self) -> range:
        settings, drafter = self._job.settings, self._drafter
        if not settings.reduction or settings.modes:
            fixed = settings.modes or drafter.small.model.size
            return range(fixed, fixed + 1)
        held = drafter.pod(drafter.samples, None, None if settings.energy else _MOST_AUTOMATIC_MODES).modes.shape[1]
        if settings.energy:
            return range(held, held + 1)
        counts = range(min(2, held), held + 1)
        # Each further mode multiplies a grid of fixed spacing, and a small budget cannot feed many axes.
        affordable = [
            n
            for n in counts[1:]
            if 4**n <= drafter.budget(n)
            and (settings.spacing is None or drafter.draft(drafter.samples, n, 0).grid.size <= drafter.budget(n))
        ]
        return range(counts[0], max(affordable, default=counts[0]) + 1)

    def largest_draft(self) -> Draft:
        modes = self.mode_counts()[-1]
        return self._drafter.draft(self._drafter.samples, modes, self._drafter.budget(modes))

    def _pilot(self, counts: range) -> Trial:
        """Small grids, with more modes until two in a row bring nothing."""
        best = None
        for modes in counts:
            trial = self._try(self._drafter.samples, modes, max(self._drafter.budget(modes) // _PILOT_SHARE, 3**modes))
            if best is None or trial.score < _CLEARLY_BETTER * best.score:
                best = trial
            if best.score < _GOOD_ENOUGH or modes > best.modes + 1 or not trial.table.converged:
                break
        assert best is not None
        return best

    def _enriched(self, best: Trial) -> Trial:
        """Add the closed loops to the samples and solve again: the basis gains what it missed, and the box grows."""
        for _ in range(_ROUNDS if self._levers.enrichment else 0):
            finite = [run for run in best.runs if run.cost < np.inf]
            inside = best.well_inside() or self._job.settings.box is not None
            if not finite or not best.table.converged or (inside and best.score < 10 * _GOOD_ENOUGH):
                break
            trial = self._try(
                best.samples + samples_of(finite, self._job), best.modes, self._drafter.budget(best.modes)
            )
            if trial.score > (_CLEARLY_BETTER * best.score if inside else 1.1 * best.score + _GOOD_ENOUGH):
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
            trial = self._close_loops(best.table, best.samples, radius * farthest)
            if trial.score < best.score - (5 * _GOOD_ENOUGH if radius == _FAR_RADIUS else 0):
                best = trial
            elif trial.score > 2 * best.score + 10 * _GOOD_ENOUGH:
                break
        return best

    def run(self) -> Design:
        settings, drafter, counts = self._job.settings, self._drafter, self.mode_counts()
        size_is_ours = settings.spacing is None and settings.nodes is None and settings.memory_gb is None
        pilot = self._pilot(counts) if size_is_ours or len(counts) > 1 else None
        if pilot and (settings.spacing is not None or (size_is_ours and pilot.score < _GOOD_ENOUGH)):
            best = pilot
        else:
            modes = pilot.modes if pilot else counts[0]
            best = self._try(drafter.samples, modes, drafter.budget(modes))
            if best.score > 5 * _GOOD_ENOUGH and modes + 1 in counts:  # a finer grid can carry one mode more
                best = min(
                    best,
                    self._try(drafter.samples, modes + 1, drafter.budget(modes + 1)),
                    key=lambda t: t.score,
                )
        return self._for_full_model(self._with_handover(self._enriched(best)))

    def _for_full_model(self, best: Trial) -> Design:
        outer, draft = self.training.surrogate.basis, best.table.draft
        table = replace(best.table, draft=replace(draft, basis=draft.basis._within(outer)))
        local = self._local(draft) if best.handover else None
        if local is not None:
            gain = local.gain @ outer.projector
            local = replace(local, gain=gain, offset=local.offset + gain @ outer.centre)
        starts = outer.lift(np.array([run.states[0] for run in self.training.optima]).T).T
        controller = make_controller(
            table, table.draft.basis, self._job.problem._replace(other_starts=starts), local, best.handover
        )
        return Design(table, controller, self.training, tuple(best.gaps[1:].tolist()))
