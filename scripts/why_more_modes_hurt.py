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

    def solved(lower: np.ndarray, upper: np.ndarray, **changes: object) -> hjb.Controller:
        return hjb.solve_hjb(
            reduced,
            hjb.Settings(**({"scheme": "paper", "spacing": 0.1, "hjb_step": 0.01} | changes)),
            comm=COMM,
            basis=basis,
            box=(lower, upper),
        )

    tight = solved(low, high)
    gridless = sampled_law(reduced).clipped(problem.controls)

    def without_grid(state: np.ndarray) -> np.ndarray:
        return gridless(0, basis.project(state))

    def nearest_face(law: object) -> str:
        """Of the closed loop after its first step, in cells; negative if it is outside."""
        path = basis.project(hjb.simulate(problem, law, comm=COMM).states[1:].T).T
        distances = np.minimum(path - low, high - path).min(axis=0) / 0.1
        return ", ".join(f"{distance:.1f}" for distance in distances)

    cells = {"the paper's tight box": gap(tight), "no grid: Riccati on the reduced model": gap(without_grid)}
    padded = 1.25 * low - 0.25 * high, 1.25 * high - 0.25 * low
    cells["box padded 25 % a side"] = gap(solved(*padded))
    for label, changes in (
        ("padded, K = 0.05", {"spacing": 0.05}),
        ("padded, h = 0.002", {"hjb_step": 0.002}),
        ("padded, K = 0.05, h = 0.002", {"spacing": 0.05, "hjb_step": 0.002}),
        ("padded, the default scheme's step: the plant's own", {"scheme": "default", "hjb_step": 0.05}),
    ):
        cells[label] = gap(solved(*padded, **changes)) if modes < 4 else "not run"
    cells["cells from the near-optimal path to the tight box's faces, by axis"] = nearest_face(without_grid)
    cells["the same for the tight box's closed loop"] = nearest_face(tight)
    return cells


columns = [column(modes) for modes in (2, 3, 4)]
if COMM.rank == 0:
    print("| | 2 modes | 3 modes | 4 modes |\n| --- | --- | --- | --- |")
    for label in columns[0]:
        print(f"| {label} | {' | '.join(cells[label] for cells in columns)} |")
