"""Default solves of flows from data files.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/flows.py DATA [wake] [cylinder]

DATA holds `wake.mat`, with phases of its vortex street and the optimal costs from two of them, which are kept out of
training here; and `cylinder_5824.mat`, the cylinder wake of J. Heiland's dolfin_navier_scipy.
"""

import sys
import time
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sparse
from mpi4py import MPI

import hjbpod_mpi as hjb

COMM = MPI.COMM_WORLD


def solved(problem: hjb.Problem) -> tuple[hjb.Controller, str]:
    """The controller, and the cells of its row."""
    started = time.perf_counter()
    result = hjb.solve(problem, comm=COMM, verbose=True)
    seconds = time.perf_counter() - started
    baselines, unseen = result.summary["baselines"], result.summary["unseen_starts"]
    gaps = f"{100 * result.gap:.2f} | {100 * (baselines['lqr'] / baselines['optimum'] - 1):.0f}"
    spread = f"{100 * unseen['median_gap']:.2f} / {100 * unseen['worst_gap']:.2f}"
    return result.controller, f"{problem.model.size:,} | {gaps} | {spread} | {len(result.warnings)} | {seconds:.0f}"


def wake(folder: Path) -> str:
    data = scipy.io.loadmat(folder / "wake.mat")
    convection = hjb.QuadraticTerm(data["left"], data["right"], outer=data["outer"])
    model, optima = hjb.Model(data["A"], data["B"], mass=data["E"], nonlinearity=convection), data["cost_best"][0]
    own, *others = data["starts"][np.isnan(optima)]
    problem = hjb.Problem(
        model, hjb.QuadraticCost(data["Q"], 1e-3), hjb.ControlBox([-5, -5], [5, 5]), own, discount=0, step=0.02,
        horizon=5, stepping="accurate", other_starts=others, coordinates=data["points"],
    )  # fmt: skip
    controller, text = solved(problem)
    gaps = (
        hjb.simulate(problem, controller, comm=COMM, initial_state=data["starts"][k]).cost / optima[k] - 1
        for k in np.flatnonzero(~np.isnan(optima))
    )
    return f"{text} | {', '.join(f'{100 * gap:.2f}' for gap in gaps)}"


def cylinder(folder: Path, reynolds: float = 80) -> str:
    """From the Stokes flow to the steady one."""
    data = scipy.io.loadmat(folder / "cylinder_5824.mat")
    divergence, pressures = data["J"], data["J"].shape[0]
    model = hjb.Model(
        sparse.bmat([[-data["A"] / reynolds - data["L1"] - data["L2"], divergence.T], [divergence, None]]),
        sparse.vstack([data["B"], sparse.csr_array((pressures, 6))]),
        mass=sparse.block_diag([data["M"], sparse.csr_array((pressures, pressures))]),
        source=np.append(data["fv"] + data["fv_diff"] / reynolds + data["fv_conv"], -data["fp_div"]),
        nonlinearity=hjb.QuadraticTerm.from_kronecker(-data["H"]),
    )
    steady = hjb.steady_state(model, comm=COMM)
    problem = hjb.Problem(
        model, hjb.QuadraticCost(model.mass / 2, 1e-4, target=steady), hjb.ControlBox([-20] * 6, [20] * 6),
        np.append(data["v_ss_stokes"], np.zeros(pressures)), discount=0, step=0.02, horizon=3, stepping="accurate",
    )  # fmt: skip
    return f"{solved(problem)[1]} |"


if __name__ == "__main__":
    if COMM.rank == 0:
        print("| flow | states | gap, % | LQR's | unseen | warnings | seconds | against separate code |")
        print("| --- " * 8 + "|")
    for name in sys.argv[2:] or ["wake", "cylinder"]:
        line = {"wake": wake, "cylinder": cylinder}[name](Path(sys.argv[1]))
        if COMM.rank == 0:
            print(f"| {name} | {line} |", flush=True)
