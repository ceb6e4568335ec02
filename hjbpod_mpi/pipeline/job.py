"""What all steps of one run share."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._types import Comm
from ..analysis.baselines import Baselines
from ..errors import InputError
from ..hjb.checkpoint import Checkpoints
from ..hjb.schemes import require_contraction
from ..problem.problem import Problem, as_rows
from ..reduction.snapshots import Snapshots, collect_snapshots, distributed
from ..runtime.progress import Progress
from ..runtime.rows import sum_over_ranks
from ..simulation.plant import Plant
from ..simulation.steppers import times_mass
from .draft import PAPER_SPACING, checked_box, paper_step
from .settings import Settings, require_low_dimension

# These change how the equation is solved or judged, but not the equation.
_NOT_IN_FINGERPRINT = (
    "solver",
    "operators",
    "tolerance",
    "max_iterations",
    "feedback",
    "baselines",
    "checkpoint_seconds",
)


@dataclass(eq=False)
class Job:
    problem: Problem
    settings: Settings
    comm: Comm
    progress: Progress
    checkpoints: Checkpoints | None = None
    baselines: Baselines | None = None  # from an earlier run of the same problem, to save computing them again

    def __post_init__(self) -> None:
        """Refuse at once what can be seen to fail."""
        problem, settings = self.problem, self.settings
        if not isinstance(problem, Problem) or not isinstance(settings, Settings):
            raise InputError("solve takes a Problem and, optionally, Settings.")
        if not settings.reduction:
            require_low_dimension(problem.model.size)
        if settings.box is not None:
            checked_box(settings.box, problem.model.size)
        if settings.scheme == "default":
            require_contraction(problem.discount, settings.hjb_step or problem._typical_step)
        elif settings.hjb_step or not (settings.spacing == "balanced" or settings.nodes or settings.memory_gb):
            spacing = settings.spacing if isinstance(settings.spacing, float) else PAPER_SPACING
            require_contraction(problem.discount, paper_step(settings, spacing))

    @cached_property
    def plant(self) -> Plant:
        return Plant(self.problem, self.comm)

    def given_snapshots(self) -> Snapshots | None:
        """The user's snapshots, ready-made or simulated from their controls."""
        settings, model = self.settings, self.problem.model
        if settings.snapshot_controls is not None:
            return self.constant_control_snapshots()
        if settings.snapshots is None:
            return None
        given = settings.snapshots
        if not isinstance(given, Snapshots):
            given = as_rows(given, "snapshots", model.size)
            given = np.asarray(settings.snapshots) if given.shape == (model.size,) * 2 else given.T
        snapshots = distributed(given, self.comm)
        if snapshots.size != model.size:
            raise InputError(f"the snapshots have {snapshots.size} rows, but the model has {model.size} unknowns.")
        return snapshots

    def constant_control_snapshots(self) -> Snapshots:
        settings, controls = self.settings, None
        if settings.snapshot_controls is not None:
            controls = as_rows(settings.snapshot_controls, "snapshot_controls", self.problem.model.inputs)
        weights = "unit" if settings.weights == "auto" else settings.weights
        return collect_snapshots(
            self.problem, controls, comm=self.comm, weights=weights, derivatives=settings.derivatives
        )

    def fingerprint(self) -> str:
        """Tells one equation from another on any number of ranks. Functions are known by their values."""
        problem, settings, random = self.problem, self.settings, np.random.default_rng(0)
        scale = np.abs(problem.initial_state).max() or 1.0
        state = problem.initial_state + 0.1 * scale * random.random(problem.model.size)
        control = problem.controls.lower + 0.3 * (problem.controls.upper - problem.controls.lower)
        with np.errstate(all="ignore"):
            facts: list[Any] = [problem.model.rate(state, control), problem.cost._evaluate(state, control)]
        facts += [
            times_mass(problem.model, state),
            problem.initial_state,
            problem.controls.values,
            problem.times,
        ]
        facts += [
            np.array(problem.discount),
            problem.other_starts,
            settings.snapshot_controls,
            settings.vertices,
            settings.box,
        ]
        if settings.snapshots is not None and (snapshots := self.given_snapshots()):
            facts.append(sum_over_ranks(np.einsum("ij,ij->j", snapshots.rows, snapshots.rows), self.comm))
        # Only what was changed, so that a setting added later leaves older checkpoints valid.
        changed = settings._record().items() - Settings()._record().items()
        chosen = {name: value for name, value in changed if name not in _NOT_IN_FINGERPRINT}
        digest = hashlib.sha256(
            repr((sorted(chosen.items()), problem.stepping, type(problem.controls).__name__)).encode()
        )
        for fact in facts:  # single precision forgives another machine's rounding
            digest.update(b"none" if fact is None else np.asarray(fact, dtype="<f4").tobytes())
        return self.comm.bcast(digest.hexdigest())
