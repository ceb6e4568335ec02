"""The result folder of a solve."""

import csv
import json
import os
import shutil
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from mpi4py import MPI

from .._types import Array, Comm
from ..controller import storage
from ..controller.feedback import Controller
from ..pipeline.result import Result
from ..pipeline.summary import finite_only
from ..problem.problem import Problem
from ..report.figures import FIGURES, draw_figures
from ..report.page import report_page
from ..runtime.collective import collective, dealt_out, on_root
from ..runtime.rows import owned_rows
from ..runtime.tables import write_table
from ..simulation.plant import Trajectory
from ..verdict.distances import distances_to_target, traced
from .publishing import holds_ours, publishing

RESULT_FILES = (
    "summary.json",
    "trajectory.csv",
    "report.html",
    *FIGURES,
    *(f"controller/{name}" for name in storage.FILES),
)
_DERIVED = {"c": "export", "simulation": "simulate"}


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(finite_only(content), indent=2, allow_nan=False) + "\n")


def read_summary(folder: Path) -> tuple[Path, dict[str, Any]]:
    """The result's own folder, and its summary; empty if there is none to read."""
    folder = folder.parent if (folder / storage.HEADER).exists() else folder
    try:
        return folder, dict(json.loads((folder / "summary.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return folder, {}


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def write_trajectory(path: Path, problem: Problem, controller: Controller, run: Trajectory) -> None:
    points, outside, _ = traced(controller, run)
    distances = distances_to_target(problem, run)
    header = ["t", *(f"u{index}" for index in range(controller.inputs)), "distance", "distance_after", "outside_box"]
    header += [f"x{index}" for index in range(points.shape[1])]
    columns = zip(run.times, run.controls, distances, distances[1:], outside, points, strict=False)
    write_csv(
        path,
        header,
        (
            [f"{t:.12g}", *u.tolist(), float(d), float(after), int(out), *x.tolist()]
            for t, u, d, after, out, x in columns
        ),
    )


def _place_for_the_earlier(result: Result, folder: Path) -> Path | None:
    """Where the result that the folder holds has to be kept, if that is of another problem."""
    earlier = read_summary(folder)[1]
    if (
        not earlier.get("judged", bool(earlier))
        or earlier.get("problem_identity") == result.summary["problem_identity"]
    ):
        return None
    return next(place for number in count(1) if not os.path.lexists(place := folder / "earlier" / str(number)))


def _keep_the_earlier(result: Result, folder: Path) -> None:
    """It is copied, so that the folder holds a whole result at every moment."""
    place = _place_for_the_earlier(result, folder)
    if place is None:
        return
    with publishing(place, MPI.COMM_SELF) as staging:
        (staging / "controller").mkdir()
        for name in RESULT_FILES:
            if (folder / name).is_file():
                shutil.copy2(folder / name, staging / name)


def summary_for(result: Result, folder: Path) -> dict[str, Any]:
    """With a note on what the folder holds from an earlier controller."""
    stale = [
        f"{name}/ is outdated: run {command} again." for name, command in _DERIVED.items() if holds_ours(folder / name)
    ]
    notes = [" ".join(["This folder held another controller.", *stale])] if stale else []
    kept = _place_for_the_earlier(result, folder)
    if kept is not None:
        notes.append(f"This folder held the result of another problem, which is now in {kept}.")
    return result.summary | {"notes": [*result.summary["notes"], *notes]}


@collective
def save_result(result: Result, path: str | os.PathLike[str], *, comm: Comm) -> None:
    """Write the report, the summary, the trajectory, the figures and the controller into a folder.

    An earlier result there is replaced at one stroke, and other files are left alone. If it is of another problem, it
    is kept in the subfolder `earlier`.

    Args:
        result: from `solve`.
        path: the folder.
        comm: the ranks that take part, such as `MPI.COMM_WORLD`.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> result = hjb.solve(hjb.load_case("semilinear"), hjb.Settings(law="riccati"), comm=MPI.COMM_WORLD)
        >>> hjb.save_result(result, "results/semilinear", comm=MPI.COMM_WORLD)
        >>> hjb.Controller.load("results/semilinear").size
        99
    """

    def write_own_rows(file: Path, table: Array) -> None:
        rows = owned_rows(len(table), comm)
        write_table(file, table[rows], rows.start, len(table), comm)

    def write_the_rest() -> None:
        summary = summary_for(result, Path(path))
        storage.write_the_rest(staging / "controller", result.controller.parts)
        write_trajectory(
            staging / "trajectory.csv",
            result.verdict.problem,
            result.controller.of_extended_states(),
            result.closed_loop,
        )
        for name, image in images.items():
            (staging / name).write_bytes(image)
        (staging / "report.html").write_text(report_page(summary, images), "utf-8", "replace")
        write_json(staging / "summary.json", summary)

    parts = dealt_out(comm, lambda numbers: draw_figures(result, numbers), len(FIGURES))[0]
    images = {name: part[name] for name in FIGURES for part in parts if name in part}
    with publishing(Path(path), comm, RESULT_FILES) as staging:
        on_root(comm, (staging / "controller").mkdir)
        storage.write_tables(staging / "controller", result.controller.law, write_own_rows)
        on_root(comm, write_the_rest)
        on_root(comm, lambda: _keep_the_earlier(result, Path(path)))
