"""Count how often the verdict's promise fails on random plants: `verdict_property.py [COUNT [FIRST_SEED]]`.

Under `mpirun` the ranks share the plants.
"""

import sys
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import hjbpod_mpi as hjb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from random_plants import KINDS, broken_promises, price, random_case  # noqa: E402

count, first = (int(word) for word in [*sys.argv[1:], *["500", "0"][len(sys.argv) - 1 :]])
world, counts, worst = MPI.COMM_WORLD, Counter(), 0.0
for seed in range(first + world.rank, first + count, world.size):
    case = random_case(seed)
    try:
        result = hjb.solve(case.problem, comm=MPI.COMM_SELF)
    except hjb.InputError as error:
        print(f"seed {seed} ({case.kind}) is refused: {error}", flush=True)
        counts[case.kind, "refused"] += 1
        continue
    found = price(case, result.controller)
    broken = broken_promises(result, found)
    counts.update((case.kind, outcome) for outcome in ["warned" if result.warnings else "no warning", *broken])
    worst = max(worst, 0 if result.warnings else found.gap)
    if broken or result.warnings and found.growth < 1:
        print(f"seed {seed} ({case.kind}) {broken}: {found} {result.warnings}", flush=True)
counts, worst = world.reduce(counts), world.reduce(worst, MPI.MAX)
if world.rank == 0:
    outcomes = (
        "no warning",
        "warned",
        "refused",
        "silently off",
        "silently growing",
        "silently mispriced",
        "called poor",
    )
    print("| plants |", " | ".join(outcomes), "|\n|" + " --- |" * (1 + len(outcomes)))
    for kind in KINDS:
        print(f"| {kind} |", " | ".join(str(counts[kind, outcome]) for outcome in outcomes), "|")
    print(f"The largest gap without a warning is {worst:.3%}.")
