"""`hjbpod study`."""

from argparse import Namespace
from typing import Any

import numpy as np

from .._types import Comm
from ..errors import InputError
from ..files.publishing import publishing, require_writable
from ..files.records import RecordFolder, write_records
from ..report.study import STUDY_FIGURES, study_figures, terminal_table
from ..runtime.collective import on_root
from ..runtime.progress import Progress, clear_bar
from ..settings import Settings
from ..studies.study import COLUMNS, Study, run_all
from ..synthesis.schemes import largest_equation
from .loading import default_folder, load, overridden

_SWEPT = ("modes", "spacing", "hjb_step")
_HALVINGS = np.array([1, 0.5, 0.25])


def _coarse_to_fine(values: list[Any] | None) -> list[Any]:
    return sorted(set(values or [None]), key=lambda value: -value if isinstance(value, float) else 0)


def _automatic(study: Study, settings: Settings, modes: int | None) -> tuple[list[Any], list[Any]]:
    """Three spacings and three steps on the problem's own scales, rounded so that a resumed study meets them again."""
    step = study.problem.typical_step
    steps = (4 * step if settings.scheme == "default" else step) * _HALVINGS
    steps /= max(1, 2 * steps[0] * study.problem.discount)
    if settings.scheme == "vertices":
        return [None], steps.tolist()
    small = overridden(settings, {"modes": modes, "nodes": 5000, "hjb_step": steps[0]})
    grid = largest_equation(study.task(small)).grid
    coarsest = float(f"{(grid.upper - grid.lower).max() / 16:.1g}")
    return (coarsest * _HALVINGS).tolist(), [float(f"{step:.6g}") for step in steps]


def run(arguments: Namespace, comm: Comm) -> int:
    problem, settings = load(arguments.problem, arguments.mesh, arguments.noise, comm)
    scheme = arguments.scheme or ("vertices" if settings.scheme == "vertices" else "paper")
    settings = overridden(settings, vars(arguments) | dict.fromkeys(_SWEPT) | {"scheme": scheme, "law": "grid"})
    folder = arguments.out or default_folder(arguments.problem, "-study")
    on_root(comm, lambda: require_writable(folder, ("study.csv", *STUDY_FIGURES)))
    study = Study(problem, RecordFolder(folder / "runs", comm), comm, Progress(comm.rank == 0))

    usual_modes = sorted({min(count, problem.model.size) for count in (2, 3)}) if settings.reduction else [None]
    modes: list[Any] = sorted(set(arguments.modes)) if arguments.modes else usual_modes
    spacings = _coarse_to_fine(arguments.spacing)
    steps = _coarse_to_fine(arguments.hjb_step)
    if not arguments.spacing:
        spacings, automatic_steps = _automatic(study, settings, modes[0])
        steps = steps if arguments.hjb_step else automatic_steps
    variants = [
        [
            [overridden(settings, dict(zip(_SWEPT, (count, spacing, step), strict=True))) for step in steps]
            for spacing in spacings
        ]
        for count in modes
    ]
    records = run_all(study, variants)
    if not any("cost" in record for record in records):
        raise InputError(f"no run of the study could be solved: {records[0]['note']}")

    with publishing(folder, comm) as staging:
        if comm.rank == 0:
            write_records(staging / "study.csv", COLUMNS, records)
            for name, image in study_figures(records, len(steps) > 1).items():
                (staging / name).write_bytes(image)
    unconverged = sum(record.get("converged") is False for record in records)
    if comm.rank == 0:
        clear_bar()
        print(terminal_table(records))
        if all(record.get("bound") is None for record in records):
            print(
                "The hypotheses of the paper's theorems do not hold here, so the terms show trends and bound nothing."
            )
        if unconverged:
            print(f"warning: {unconverged} run(s) did not converge. Raise --max-iterations or --tolerance.")
        print(f"Written to {folder}.", flush=True)
    return 1 if unconverged else 0
