"""Count the verdict's false passes and false alarms on random nonlinear plants.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/nonlinear_verdicts.py COUNT [FIRST_SEED]

The ranks share the plants of tests/nonlinear_plants.py, which also has the judge. Each gets a line on stderr.
"""

import sys
import time
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import hjbpod_mpi as hjb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from nonlinear_plants import KINDS, Plant, judge, outcome  # noqa: E402

OUTCOMES = "true pass", "true warning", "false alarm", "false pass", "refused"


def tried(seed: int) -> tuple[str, str]:
    plant, started = Plant(seed), time.perf_counter()
    try:
        result = hjb.solve(plant.problem(), hjb.Settings(**plant.settings), comm=MPI.COMM_SELF)
    except hjb.InputError as error:
        found, details, seconds = "refused", str(error), time.perf_counter() - started
    else:
        seconds, judged = time.perf_counter() - started, judge(plant, result)
        found, details = outcome(result, judged), f"{judged}, reported gap {result.gap} {result.warnings}"
    times = f"{seconds:.1f} + {time.perf_counter() - started - seconds:.1f} s"
    print(f"{seed}: {found}; {plant.kind}, {plant.size} states, {plant.settings}; {times}; {details}", file=sys.stderr)
    return plant.kind, found


world, (count, first) = MPI.COMM_WORLD, map(int, [*sys.argv[1:], 0][:2])
counts = world.reduce(Counter(map(tried, range(first + world.rank, first + count, world.size))))
if world.rank == 0:
    print("| plants |", " | ".join(OUTCOMES), "|\n|" + " --- |" * (1 + len(OUTCOMES)))
    for kind in KINDS:
        print(f"| {kind} |", " | ".join(str(counts[kind, found]) for found in OUTCOMES), "|")
