"""Default solves of parallel PETSc codes, whose sources are in `tests/distributed_plants.py`.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/distributed.py [-v] [quasilinear-64] [schloegl-100]

The number is that of the points on an axis. Our own time and memory are what the plant's steps do not take.
"""

import resource
import runpy
import sys
import time
from pathlib import Path

from mpi4py import MPI

import hjbpod_mpi as hjb

COMM = MPI.COMM_WORLD
PLANTS = runpy.run_path(str(Path(__file__).parents[1] / "tests/distributed_plants.py"))


def peak_gigabytes() -> float:
    return max(COMM.allgather(1e-6 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss))


def row(name: str) -> str:
    kind, size = name.split("-")
    if kind == "quasilinear":
        problem = PLANTS["Quasilinear"](int(size), COMM).problem()
    else:
        problem = PLANTS["Schloegl"]([int(size)] * 3, COMM, tolerance=1e-6).problem()
    advance, in_the_plant = problem.model.advance, []

    def timed(*arguments: object) -> None:
        started = time.perf_counter()
        advance(*arguments)
        in_the_plant.append(time.perf_counter() - started)

    advance(problem.initial_state.copy(), [0.0, 0.0], problem.times[1])
    problem.model.advance = timed
    before, started = peak_gigabytes(), time.perf_counter()
    result = hjb.solve(problem, comm=COMM, verbose="-v" in sys.argv)
    seconds = time.perf_counter() - started
    cells = (
        name, COMM.size, len(in_the_plant), len(result.controller.compression.modes), f"{result.cost:.6f}",
        result.summary["settles"], len(result.warnings), f"{seconds:.0f}", f"{seconds - sum(in_the_plant):.0f}",
        f"{peak_gigabytes():.2f}", f"{peak_gigabytes() - before:.2f}",
    )  # fmt: skip
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    if COMM.rank == 0:
        print("| plant | ranks | steps | modes | cost | settles | warnings | seconds | ours | GB a rank | ours |")
        print("| --- " * 11 + "|")
    for chosen in (word for word in sys.argv[1:] if word != "-v"):
        line = row(chosen)
        if COMM.rank == 0:
            print(line, flush=True)
