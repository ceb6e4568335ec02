"""Why the gap of the paper's scheme on its test 1 does not fall with the number of modes.

    .venv/bin/python scripts/why_more_modes_hurt.py

Keeps the paper's basis, K = 0.1 and h = 0.01, and changes one thing at a time. It also runs under mpirun.
"""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.analysis.riccati import sampled_law

COMM = MPI.COMM_WORLD
problem = hjb.load_case("advection-diffusion")
optimum = hjb.solve(problem, comm=COMM).summary["baselines"]["optimum"]
snapshots = hjb.collect_snapshots(problem, comm=COMM)


def gap(law: object) -> str:
    return f"{100 * (hjb.simulate(problem, law, comm=COMM).cost / optimum - 1):.3f} %"


def column(modes: int) -> dict[str, str]:
    basis = hjb.pod(snapshots, modes, comm=COMM)
    reduced = hjb.reduce(problem, basis, comm=COMM)
    low, high = basis.coordinates.min(axis=1), basis.coordinates.max(axis=1)

    def solved(lower: np.ndarray, upper: np.ndarray) -> hjb.Controller:
        return hjb.solve_hjb(reduced, hjb.Settings(scheme="paper"), comm=COMM, basis=basis, box=(lower, upper))

    tight = solved(low, high)
    run = hjb.simulate(problem, tight, comm=COMM)
    path = basis.project(run.states.T).T
    outside = ((path < low - 1e-9) | (path > high + 1e-9))[:-1].sum(axis=0)
    gridless = sampled_law(reduced).clipped(problem.controls)
    cells = {
        "the paper's tight box: gap": gap(tight),
        "its steps outside the box, by axis": ", ".join(map(str, outside)),
        "its value at the start over the optimal cost": f"{tight.value(problem.initial_state) / optimum:.2f}",
        "no grid (Riccati on the reduced model): gap": gap(lambda y: gridless(0, basis.project(y))),
    }
    padded = solved(low - 0.25 * (high - low), high + 0.25 * (high - low))
    cells["box padded 25 % a side: gap"] = gap(padded)
    cells["its value over the optimal cost"] = f"{padded.value(problem.initial_state) / optimum:.2f}"
    return cells


columns = [column(modes) for modes in (2, 3, 4)]
if COMM.rank == 0:
    print("| | 2 modes | 3 modes | 4 modes |\n| --- | --- | --- | --- |")
    for label in columns[0]:
        print(f"| {label} | {' | '.join(cells[label] for cells in columns)} |")
