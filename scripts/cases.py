"""Cost, gap and time of the built-in cases under default settings, one JSON line each.

    mpirun -n 2 python scripts/cases.py [CASE ...]

To compare two checkouts, run it with each of them in turn on PYTHONPATH.
"""

import json
import sys
import time

from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.cases import CASES

for name in sys.argv[1:] or CASES:
    problem = hjb.load_case(name)
    started = time.perf_counter()
    result = hjb.solve(problem, comm=MPI.COMM_WORLD)
    unseen = result.summary["unseen_starts"] or {}
    record = {
        "case": name,
        "law": result.summary["law"],
        "cost": result.cost,
        "gap": result.gap,
        "median_gap": unseen.get("median_gap"),
        "worst_gap": unseen.get("worst_gap"),
        "warnings": len(result.warnings),
        "seconds": round(time.perf_counter() - started, 1),
    }
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(record), flush=True)
