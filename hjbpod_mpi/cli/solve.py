"""`hjbpod solve`."""

import os
import shutil
import sys
import time
from argparse import Namespace
from itertools import count
from pathlib import Path

import psutil
from mpi4py import MPI

from .._types import Comm
from ..cases import CASES
from ..files.publishing import publishing, require_writable
from ..files.results import RESULT_FILES, read_summary, save_result, summary_for
from ..pipeline.solve import run_to_the_end
from ..pipeline.unjudged import Unjudged
from ..problem.problem import Problem
from ..report.terminal import brief_summary, terminal_summary
from ..runtime.collective import occupying, on_root
from ..runtime.progress import Progress, clear_bar
from ..settings import Settings
from ..tasks.setup import make_task
from .arguments import DO_NOT_RELY
from .loading import default_folder, from_arguments


def _source(arguments: Namespace, folder: Path) -> dict[str, object]:
    """Where `simulate` finds the plant again, also after the result and the problem file moved together."""
    if arguments.problem in CASES:
        return {"case": arguments.problem, "mesh": arguments.mesh}
    path = Path(arguments.problem).resolve()
    return {"file": str(path), "relative_file": os.path.relpath(path, folder.resolve())}


def _own_folder(arguments: Namespace) -> Path:
    """The default folder; or one with a number, if a problem file of the same name elsewhere has its result there."""
    folders = (default_folder(arguments.problem, f"-{number}" if number > 1 else "") for number in count(1))
    return next(folder for folder in folders if _may_be_of(read_summary(folder)[1].get("source"), arguments, folder))


def _may_be_of(source: object, arguments: Namespace, folder: Path) -> bool:
    if not isinstance(source, dict):
        return True
    own = _source(arguments, folder)
    return any(key in own and source.get(key) == own[key] for key in ("case", "file", "relative_file"))


def _left(unjudged: Unjudged, folder: Path) -> Path:
    """It moves up into the result's own folder, unless an earlier result is there."""
    assert unjudged.folder is not None
    if _holds_a_result(folder):
        return unjudged.folder
    with publishing(folder, MPI.COMM_SELF, RESULT_FILES) as staging:
        shutil.copytree(unjudged.folder, staging, dirs_exist_ok=True)
    unjudged.discard()
    return folder


def _holds_a_result(folder: Path) -> bool:
    return (folder / "summary.json").exists() and read_summary(folder)[1].get("judged", True)


def run(arguments: Namespace, comm: Comm) -> int:
    problem, settings = from_arguments(arguments, comm)
    folder = arguments.out or on_root(comm, lambda: _own_folder(arguments))
    on_root(comm, lambda: require_writable(folder, RESULT_FILES))
    with occupying(folder, comm):
        return _solve_into(folder, problem, settings, arguments, comm)


def _solve_into(folder: Path, problem: Problem, settings: Settings, arguments: Namespace, comm: Comm) -> int:
    progress = Progress(comm.rank == 0 and not arguments.brief)
    spent = time.time() - psutil.Process().create_time() if settings.time_limit else 0.0
    task = make_task(
        problem, settings, comm, progress, folder / "checkpoint", arguments.restart, spent, is_a_solve=True
    )
    unjudged = Unjudged(folder, comm)
    try:
        result = run_to_the_end(task, unjudged)
    except KeyboardInterrupt:
        if unjudged.is_on_disk:
            clear_bar()
            print(f"The best controller so far is in {_left(unjudged, folder)}. It is not judged.", flush=True)
        raise

    if not result.converged and on_root(comm, lambda: _holds_a_result(folder)):
        folder = folder / "unconverged"  # the earlier result stays whole
    result.summary["source"] = _source(arguments, folder)
    if comm.rank == 0:
        clear_bar()
        print((brief_summary if arguments.brief else terminal_summary)(summary_for(result, folder)), flush=True)
    save_result(result, folder, comm=comm)
    unjudged.discard()
    if result.converged and task.checkpoints and not task.was_cut_short:
        task.checkpoints.remove()
    if comm.rank == 0:
        print(f"Written to {folder}; open report.html there.", flush=True)
        if not result.converged:
            print(
                "error: the solve did not converge. Raise --max-iterations or --tolerance.", file=sys.stderr, flush=True
            )
    comm.Barrier()
    if not result.converged:
        return 1
    return DO_NOT_RELY if result.warnings else 0
