"""Why the gap of the paper's scheme on its test 1 does not fall with the number of modes.

    .venv/bin/python scripts/why_more_modes_hurt.py

Keeps the paper's basis, K = 0.1 and h = 0.01, and changes one thing at a time. It also runs under mpirun.
"""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.riccati import sampled_law
from hjbpod_mpi.simulation.plant import Plant

COMM = MPI.COMM_WORLD
problem = hjb.load_case("advection-diffusion")
optimum = hjb.solve(problem, comm=COMM).summary["baselines"]["optimum"]
snapshots = hjb.collect_snapshots(problem, comm=COMM)


def gap(law: object) -> str:
    return f"{100 * (hjb.simulate(problem, law, comm=COMM).cost / optimum - 1):.3f} %"


def column(modes: int) -> dict[str, str]:
    basis = hjb.pod(snapshots, modes, comm=COMM)
    reduced, start = hjb.reduce(problem, basis, comm=COMM), problem.initial_state
    low, high = basis.coordinates.min(axis=1), basis.coordinates.max(axis=1)
    wider = 1.25 * low - 0.25 * high, 1.25 * high - 0.25 * low

    def solved(box: tuple[np.ndarray, np.ndarray], **changes: object) -> hjb.Controller:
        settings = hjb.Settings(**({"scheme": "paper", "spacing": 0.1, "hjb_step": 0.01} | changes))
        return hjb.solve_hjb(reduced, settings, comm=COMM, basis=basis, box=box)

    tight, padded = solved((low, high)), solved(wider)
    gridless = sampled_law(Plant(reduced)).clipped(problem.controls)
    room = np.minimum(reduced.initial_state - low, high - reduced.initial_state) / 0.1
    cells = {
        "the paper's scheme": gap(tight),
        "no grid: Riccati on the same reduced model": gap(lambda y: gridless(0, basis.project(y))),
        "cells between the start and the nearest face": f"{room.min():.2f}",
        "first control: tight box, padded box": f"{tight(start)[0]:.2f}, {padded(start)[0]:.2f}",
        "only the first control from the padded box": gap(
            lambda y: padded(y) if np.array_equal(y, start) else tight(y)
        ),
        "box padded by 25 % a side": gap(padded),
    }
    for label, changes in (
        ("padded, K = 0.05, h = 0.002", {"spacing": 0.05, "hjb_step": 0.002}),
        ("padded, with the default scheme's step", {"scheme": "default", "hjb_step": 0.05}),
    ):
        cells[label] = gap(solved(wider, **changes)) if modes < 4 else "not run"
    return cells


columns = [column(modes) for modes in (2, 3, 4)]
if COMM.rank == 0:
    print("| | 2 modes | 3 modes | 4 modes |\n| --- | --- | --- | --- |")
    for label in columns[0]:
        print(f"| {label} | {' | '.join(cells[label] for cells in columns)} |")
