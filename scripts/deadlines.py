"""Gaps, excesses and times of the problems with a deadline and state bounds, under default settings.

    mpirun -n 2 python scripts/deadlines.py [bryson-denham] [batch] [rod]

The closed loops are run by SciPy's integrator, and the optima are from separate code.
"""

import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import deadline_plants as plants  # noqa: E402

COMM = MPI.COMM_WORLD


def closed_loop(problem, controller, start):
    """Its cost, and its largest excess over a bound at the steps' ends, as a share of that bound's range."""
    point, previous, excess = np.append(start, 0.0), np.zeros(1), -np.inf

    def rate(_, z, control):
        return np.append(problem.model.rate(z[:-1], control), problem.cost.evaluate(z[:-1], control))

    for span in zip(problem.times, problem.times[1:], strict=False):
        control = controller(point[:-1], previous=previous, time=span[0])
        point = solve_ivp(rate, span, point, "LSODA", args=(control,), rtol=1e-9, atol=1e-11).y[:, -1]
        if problem.cost.slew_weight is not None:
            point[-1] += (control - previous) @ problem.cost.slew_weight @ (control - previous) / (span[1] - span[0])
        previous, excess = control, max(excess, problem.constraints.excess(point[:-1, None], control[:, None]).max())
    return point[-1] + problem.terminal_cost(point[:-1, None])[0], excess


def measure(label, problem, starts, optimum_from):
    started = time.perf_counter()
    result = hjb.solve(problem, comm=COMM)
    seconds = time.perf_counter() - started
    mine = [
        (*closed_loop(problem, result.controller, starts[k]), optimum_from(k))
        for k in range(len(starts))[COMM.rank :: COMM.size]
    ]
    costs, excesses, optima = np.array(COMM.allreduce(mine)).T
    gaps = 100 * (costs - optima) / np.abs(optima)
    if COMM.rank == 0:
        spread = f"{np.median(gaps):.2f} / {gaps.max():.2f}"
        kept = "kept" if excesses.max() <= 0 else f"{100 * excesses.max():.3f} % over"
        print(f"| {label} | {spread} | {kept} | {len(result.warnings)} | {seconds:.0f} |", flush=True)


wanted = sys.argv[1:] or ["bryson-denham", "batch", "rod"]
if COMM.rank == 0:
    print("| problem | gap, % | bounds | warnings | seconds |\n" + "| --- " * 5 + "|")
if "bryson-denham" in wanted:
    measure("bryson-denham", plants.bryson_denham(), [[0, 1]], lambda _: 4)
if "batch" in wanted:
    starts, optimum_from = plants.BATCH_STARTS, plants.BATCH_OPTIMA.__getitem__
    measure("batch", plants.batch(), starts, optimum_from)
if "rod" in wanted:
    random, optimiser = np.random.default_rng(99), plants.rod_optimiser()
    starts = [plants.rod_start(random) for _ in range(20)]
    measure("heated rod", plants.heated_rod(), starts, lambda k: optimiser(starts[k]))
