"""Compare forms of the fitted law's correction, each after two rounds.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/ansatz.py DATA [NAME ...]

DATA and the names are as for `families.py`. Each cell is the median / worst gap in percent from the starts kept out
of training, and the seconds.
"""

import runpy
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.synthesis.fitted import rounds

COMM, PLAN = MPI.COMM_WORLD, rounds.FitPlan
load = runpy.run_path(str(Path(__file__).with_name("families.py")))["load"]
FORMS = {
    "one layer of 256": {"layers": (256,)},
    "two of 32": {"layers": (32, 32)},
    "three of 96": {},
    "three of 96, no nudges": {"nudge": 0.0},
    "three of 160": {"layers": (160, 160, 160)},
}


def cell(problem: hjb.Problem, form: dict[str, object]) -> str:
    plan = {"usual_rounds": 2, "most_rounds": 2, "done_below": 0.0, "wide_layers": form.get("layers", PLAN.layers)}
    rounds.FitPlan, started = partial(PLAN, **plan, **form), time.perf_counter()
    unseen = hjb.solve(problem, hjb.Settings(law="fitted"), comm=COMM).summary["unseen_starts"]
    median, worst = (float("inf") if gap is None else 100 * gap for gap in (unseen["median_gap"], unseen["worst_gap"]))
    return f"{median:.2g} / {worst:.2g}, {time.perf_counter() - started:.0f} s"


names = sys.argv[2:] or ["burgers-2", "dlr"]
problems = [load(name, Path(sys.argv[1])) for name in names]
if COMM.rank == 0:
    print(f"| correction | {' | '.join(f'`{name}`' for name in names)} |\n" + "| --- " * (1 + len(names)) + "|")
for label, form in FORMS.items():
    cells = [cell(problem, form) for problem in problems]
    if COMM.rank == 0:
        print(f"| {label} | {' | '.join(cells)} |", flush=True)
