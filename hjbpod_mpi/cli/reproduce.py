"""`hjbpod reproduce`."""

from argparse import Namespace
from itertools import product
from pathlib import Path

import numpy as np

from .._types import Comm
from ..cases import load_case
from ..files.publishing import publishing, require_writable
from ..files.records import RecordFolder, write_records
from ..optimisation.riccati import lqr_law
from ..report.paper_figures import PAPER_FIGURES, PaperTest, paper_figures
from ..report.study import terminal_table
from ..runtime.collective import on_root
from ..runtime.progress import Progress
from ..settings import Settings
from ..simulation.plant import Plant
from ..simulation.policies import open_loop
from ..studies.study import COLUMNS, Record, Study
from ..synthesis.schemes import largest_equation

_TESTS = ("advection-diffusion", "semilinear", "semilinear-noise")
_MODES = (2, 3, 4)  # the paper's numbers of modes
_SPACINGS = (0.1, 0.05)  # the paper's grid spacings
_NOISE_LEVELS = (0.5, 0.9)  # the paper's levels of noise
_QUICK_NODES = 300_000  # the largest grid of a quick reproduction


def _paper_runs(study: Study, quick: bool) -> list[Record]:
    variants = [Settings(scheme="paper", modes=modes, spacing=spacing) for spacing, modes in product(_SPACINGS, _MODES)]
    if quick:
        variants = [
            settings for settings in variants if largest_equation(study.task(settings)).grid.size <= _QUICK_NODES
        ]
    return [study.try_record(settings) for settings in variants]


def run(arguments: Namespace, comm: Comm) -> int:
    folder = arguments.out or Path("results/paper")
    on_root(comm, lambda: require_writable(folder, ("results.csv", *PAPER_FIGURES)))
    store = RecordFolder(folder / "runs", comm)
    progress = Progress(comm.rank == 0)
    tests, table = [], []
    for number, name in enumerate(_TESTS, 1):
        progress.say(f"test {number}: {name}")
        case = load_case(name)
        problem = case.replaced(noise=0.0)
        study = Study(problem, store, comm, progress)
        plant = Plant(problem)
        attempted = _paper_runs(study, arguments.quick)
        by_scheme = {"paper": attempted, "default": [study.try_record(Settings(modes=modes)) for modes in _MODES]}
        table += [
            record | {"test": number, "scheme": scheme, "noise": 0.0}
            for scheme, records in by_scheme.items()
            for record in records
        ]

        records = [record for record in attempted if "cost" in record]
        # The finest spacing that every mode count has, so that the differences are due to the modes alone.
        shown = max(reversed(_SPACINGS), key=lambda spacing: sum(record["spacing"] == spacing for record in records))
        runs = {r["modes"]: plant.run(open_loop(np.array(r["controls"]))) for r in records if r["spacing"] == shown}
        others = {"no control": plant.run(open_loop(np.zeros(1)))}
        if number == 1 and (law := lqr_law(plant)):
            others["LQR"] = plant.run(law.clipped(problem.controls))
        for noise in _NOISE_LEVELS if case.noise else ():
            noisy = Study(problem.replaced(noise=noise), store, comm, progress)
            for settings in (Settings(modes=max(runs)), Settings(scheme="paper", modes=max(runs), spacing=shown)):
                table.append(noisy.record(settings) | {"test": number, "scheme": settings.scheme, "noise": noise})
            others[f"{100 * noise:g} % noise"] = plant.run(open_loop(np.array(table[-1]["controls"])), noise=noise)
        tests.append(PaperTest(problem, records, runs, others))

    with publishing(folder, comm) as staging:
        if comm.rank == 0:
            kept = tuple(column for column in COLUMNS if "order" not in column and column != "vertex_projection_error")
            write_records(staging / "results.csv", ("test", "scheme", "noise", *kept), table)
            for name, image in paper_figures(*tests).items():
                (staging / name).write_bytes(image)
    if comm.rank == 0:
        for number, name in enumerate(_TESTS, 1):
            print(f"\nTest {number}: {name}; rows without K are the default scheme")
            print(terminal_table([record for record in table if record["test"] == number and not record["noise"]]))
        print(f"Written to {folder}.", flush=True)
    return 0 if all(record.get("converged") for record in table) else 1
