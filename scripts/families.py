"""Default solves of the problems that need many modes, judged from starts that they never saw.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/families.py DATA [NAME ...] [--seed N]

DATA holds `test_starts.npz` and `textbook_optima.json` (starts and optimal costs) and `compleib/`. The linear systems
have the task of `linear_systems.py` with tight bounds and 256 standard normal training starts, and are priced by
separate code. LQR is the clipped Riccati law for the plant's own step, which is the stronger of the two kinds.
"""

import argparse
import json
import runpy
import time
import timeit
from pathlib import Path

import numpy as np
import scipy.io
from mpi4py import MPI

import hjbpod_mpi as hjb

COMM = MPI.COMM_WORLD
ExactPlant = runpy.run_path(str(Path(__file__).parents[1] / "tests/references.py"))["ExactPlant"]
TEXTBOOK = "pendulum", "van-der-pol", "cart-pole", "satellite"
BOUNDS = {"he3": 5.097288756, "cm1": 0.225211744, "dlr": 664.0246396}


def load(name: str, data: Path) -> hjb.Problem:
    if name not in BOUNDS:
        return hjb.load_case(name)
    system = scipy.io.loadmat(data / "compleib" / f"{name}.mat")
    model = hjb.Model(system["A"], system["B"])
    bound, starts = np.full(model.inputs, BOUNDS[name]), np.random.default_rng(1).standard_normal((257, model.size))
    return hjb.Problem(
        model, hjb.QuadraticCost(output=system["C_cost"]), hjb.ControlBox(-bound, bound), starts[0], discount=0.1,
        step=0.1, horizon=30, stepping="accurate", other_starts=starts[1:], name=name,
    )  # fmt: skip


def priced(problem: hjb.Problem, law: object, starts: np.ndarray) -> tuple[np.ndarray, float]:
    """The costs, and the largest entry of a last state as a share of its start's."""
    model = problem.model
    if problem.name in BOUNDS:
        weight = problem.cost.output.T @ problem.cost.output
        plant = ExactPlant(model.operator, model.input, weight, np.eye(model.inputs), 0.1, 0.1)
        form = plant.riccati()[0]
        return np.array([plant.run(law, start, 300, form)[0] for start in starts]), np.nan
    runs = [hjb.simulate(problem, law, comm=MPI.COMM_SELF, initial_state=start) for start in starts]
    return np.array([run.cost for run in runs]), max(
        np.abs(r.states[-1]).max() / np.abs(r.states[0]).max() for r in runs
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", default=[*TEXTBOOK, "burgers-2", *BOUNDS, "kuramoto"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    tests = dict(np.load(arguments.data / "test_starts.npz"))
    for name, stored in json.loads((arguments.data / "textbook_optima.json").read_text()).items():
        tests |= {f"{name.replace('-', '_')}_{key}": np.array(values) for key, values in stored.items()}
    tests["pendulum_costs"] *= 0.05  # they are plain sums over the steps
    if COMM.rank == 0:
        print(
            "| problem | law | modes | seconds | gap, % | LQR's | own verdict | in the mean | at last | µs a call |\n"
            + "| --- " * 10
            + "|"
        )
    for name in arguments.names:
        problem, started = load(name, arguments.data), time.perf_counter()
        result = hjb.solve(problem, hjb.Settings(seed=arguments.seed), comm=COMM)
        seconds, summary = time.perf_counter() - started, result.summary
        lqr = hjb.solve(
            problem.replaced(other_starts=None), hjb.Settings(law="riccati", baselines=False), comm=COMM
        ).controller
        if COMM.rank == 0:
            starts, optima = (tests[f"{name.replace('-', '_')}_{key}"] for key in ("starts", "costs"))
            (ours, last), (theirs, _) = (priced(problem, law, starts) for law in (result.controller, lqr))
            found = [100 * (costs / optima - 1) for costs in (ours, theirs)]
            spreads = (*found, 100 * np.array(summary["unseen_starts"]["gaps"], dtype=float))
            call = min(timeit.repeat(lambda c=result.controller, y=starts[0]: c(y), number=1000, repeat=5)) * 1e3
            cells = [f"`{name}`", summary["law"], summary["settings"]["modes"], f"{seconds:.0f}"]
            cells += [f"{np.median(gaps):.3g} / {gaps.max():.3g}" for gaps in spreads]
            cells.append(f"{100 * (ours.mean() / optima.mean() - 1):.3g}")
            print(f"| {' | '.join(map(str, cells))} | {last:.1g} | {call:.0f} |", *result.warnings, flush=True)
