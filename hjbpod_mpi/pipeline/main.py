"""The whole method: snapshots, POD, reduction, HJB solve, closed loop, verdict."""

import os
from pathlib import Path

from .._types import Comm
from ..hjb.checkpoint import Checkpoints
from ..problem.problem import Problem
from ..runtime.collective import collective
from ..runtime.progress import Progress
from .draft import Draft, Levers
from .job import Job
from .judging import judge
from .paper import draft_by_paper
from .result import Result
from .search import Design, Search
from .settings import Settings
from .tabulate import make_controller, tabulate


def run(job: Job, levers: Levers | None = None) -> Result:
    if job.settings.scheme == "default":
        return judge(job, Search(job, levers or Levers()).run(), None)
    draft, domain_errors = draft_by_paper(job)
    table = tabulate(draft, job)
    return judge(job, Design(table, make_controller(table, draft.basis, job.problem)), domain_errors)


def largest_draft(job: Job) -> Draft:
    """The largest equation that `run` would solve, without solving any."""
    return Search(job, Levers()).largest_draft() if job.settings.scheme == "default" else draft_by_paper(job)[0]


def keep_checkpoints(job: Job, folder: Path, restart: bool = False) -> Checkpoints:
    job.checkpoints = Checkpoints(folder, job.fingerprint(), job.settings.checkpoint_seconds, restart, job.comm)
    return job.checkpoints


@collective
def solve(
    problem: Problem,
    settings: Settings | None = None,
    *,
    comm: Comm,
    checkpoint: str | os.PathLike[str] | None = None,
    verbose: bool = False,
) -> Result:
    """Compute a feedback controller and judge it on the full model. Read `converged` and `warnings`.

    Collective: every rank of `comm` passes the same problem and settings. With the folder `checkpoint`,
    long solves save their state there and resume from it, and SIGTERM raises `Interrupted`.
    """
    job = Job(problem, settings or Settings(), comm, Progress(verbose and comm.rank == 0))
    if checkpoint is not None:
        keep_checkpoints(job, Path(checkpoint))
    result = run(job)
    if job.checkpoints and result.converged:
        job.checkpoints.remove()
    return result
