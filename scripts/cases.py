"""Default solves of the built-in cases, as a table.

    mpirun -n 2 python scripts/cases.py [--data DATA] [CASE[:mesh=N][:seed=N] ...]

DATA holds `test_starts.npz` and `textbook_optima.json`: initial conditions, with optimal costs from separate code.
A case that has those is judged from them; any other from the solve's own unseen ones. To compare two checkouts, run
this with each in turn on PYTHONPATH.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.cases import CASES

COMM = MPI.COMM_WORLD
HEADER = "case", "law", "gap, %", "LQR's", "unseen, median / worst", "failures", "warnings", "seconds"


def stored_optima(folder: Path) -> dict[str, np.ndarray]:
    """`CASE_starts` and `CASE_costs`, with underscores in the case's name."""
    stored = dict(np.load(folder / "test_starts.npz"))
    for name, entry in json.loads((folder / "textbook_optima.json").read_text()).items():
        stored |= {f"{name.replace('-', '_')}_{key}": np.array(values) for key, values in entry.items()}
    stored["pendulum_costs"] *= 0.05  # they are plain sums over the steps
    return stored


def percent(share: float | None) -> str:
    if share is None or not np.isfinite(share):
        return "–"
    return "0" if abs(share) < 5e-6 else f"{100 * share:.2g}" if abs(share) < 0.1 else f"{100 * share:.0f}"


def unseen_gaps(result: hjb.Result, key: str, stored: dict[str, np.ndarray]) -> str:
    if f"{key}_starts" not in stored:
        unseen = result.summary["unseen_starts"] or {}
        return f"{percent(unseen.get('median_gap'))} / {percent(unseen.get('worst_gap'))}"
    runs = (
        hjb.simulate(result.problem, result.controller, comm=COMM, initial_state=y) for y in stored[f"{key}_starts"]
    )
    gaps = np.array([run.cost for run in runs]) / stored[f"{key}_costs"] - 1
    return f"{percent(np.median(gaps))} / {percent(gaps.max())} †"


def row(wanted: str, stored: dict[str, np.ndarray]) -> list[str]:
    name, *changes = wanted.split(":")
    options = {key: int(value) for key, value in (change.split("=") for change in changes)}
    problem = hjb.load_case(name, mesh=options.get("mesh"))
    started = time.perf_counter()
    result = hjb.solve(problem, hjb.Settings(seed=options.get("seed", 0)), comm=COMM)
    seconds = time.perf_counter() - started
    summary = result.summary
    lqr, optimum = (summary["baselines"][key] for key in ("lqr", "optimum"))
    certificate = summary.get("certificate")
    return [
        " ".join([f"`{name}`", *changes]),
        summary["law"],
        percent(result.gap),
        percent(lqr and optimum and lqr / optimum - 1),
        unseen_gaps(result, name.replace("-", "_"), stored),
        f"{certificate['failures']} of {certificate['starts']:,}" if certificate else "",
        str(len(result.warnings)),
        f"{seconds:.0f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    optima = stored_optima(arguments.data) if arguments.data else {}
    if COMM.rank == 0:
        print(f"| {' | '.join(HEADER)} |\n" + "| --- " * len(HEADER) + "|")
    for case in arguments.cases:
        cells = row(case, optima)
        if COMM.rank == 0:
            print(f"| {' | '.join(cells)} |", flush=True)
