"""Default solves of the problems in `tests/family_plants.py`, against optima from separate code.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/parameters.py DATA [-v] [NAME ...]

DATA holds `posed_optima.json`. Each run is by `simulate`, and its bounds are read at the ends of its steps.
"""

import json
import runpy
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

COMM, VERBOSE = MPI.COMM_WORLD, "-v" in sys.argv
PLANTS = runpy.run_path(str(Path(__file__).parents[1] / "tests/family_plants.py"))
PROBLEMS = {
    "cstr": PLANTS["cstr"],
    "cstr-unmeasured": lambda: PLANTS["cstr"](measured=False),
    "rod-family": PLANTS["rod_family"],
    "schedule": lambda: PLANTS["schedule"](False),
    "schedule-feed": lambda: PLANTS["schedule"](True),
    "kite": PLANTS["kite"],
}


def cases(name: str, data: Path) -> list[tuple[dict, float]]:
    """Arguments of `simulate`, each with the optimal cost."""
    if name.startswith("cstr"):
        return [({"parameters": values}, best) for values, best in PLANTS["CSTR_OPTIMA"].items()]
    if name == "rod-family":
        stored = json.loads((data / "posed_optima.json").read_text())[name]
        rows = zip(stored["starts"], stored["parameters"], stored["costs"], strict=True)
        return [({"initial_state": start, "parameters": values}, best) for start, values, best in rows]
    return [({}, PLANTS["BEST_KITE"] if name == "kite" else PLANTS["SCHEDULE_OPTIMA"][name.endswith("feed")])]


def row(name: str, data: Path) -> str:
    problem, started = PROBLEMS[name](), time.perf_counter()
    result = hjb.solve(problem, comm=COMM, verbose=VERBOSE)
    seconds = time.perf_counter() - started
    runs = [(hjb.simulate(problem, result.controller, comm=COMM, **case), best) for case, best in cases(name, data)]
    gaps = [100 * (run.cost - best) / abs(best) for run, best in runs]
    states = np.vstack([run.states for run, _ in runs])
    limit = f"T up to {states[:, 2].max():.2f}" if name.startswith("cstr") else ""
    if name == "kite":
        limit = f"height from {400 * (np.sin(states[:, 0]) * np.cos(states[:, 1])).min():.2f}"
    if VERBOSE and COMM.rank == 0:
        print(np.round(gaps, 2), result.summary["headline"], *result.warnings, *result.summary["notes"], sep="\n")
    spread = (np.format_float_positional(gap, 2, fractional=False, trim="-") for gap in (np.median(gaps), max(gaps)))
    return f"| `{name}` | {' / '.join(spread)} | {limit} | {len(result.warnings)} | {seconds:.0f} |"


if __name__ == "__main__":
    folder, *names = (word for word in sys.argv[1:] if word != "-v")
    if COMM.rank == 0:
        print("| problem | gap, % | constraint | warnings | seconds |\n" + "| --- " * 5 + "|")
    for chosen in names or PROBLEMS:
        line = row(chosen, Path(folder))
        if COMM.rank == 0:
            print(line, flush=True)
