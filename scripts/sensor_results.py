"""Gaps through sensors, beside LQG: `sensor_results.py CASE[:SEED]... [FOLDER]`, with a folder of linear systems.

Each `.mat` file there holds `A`, `B`, `C_cost` and `C_sensor`. Under `mpirun` the ranks share the problems.
"""

import runpy
import sys
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from mpi4py import MPI

import hjbpod_mpi as hjb

ExactPlant = runpy.run_path(str(Path(__file__).parents[1] / "tests/references.py"))["ExactPlant"]
COUNTS, NOISE = {"allen-cahn": 2, "burgers-2": 6, "kuramoto": 8}, 0.02
STEPS, STARTS = 300, 8


def case_row(name: str, seed: int) -> str:
    """With evenly spaced point sensors."""
    case, count = hjb.load_case(name), COUNTS[name]
    entries = ((np.arange(count) + 0.5) * case.model.size / count).astype(int)
    same = {key: getattr(case, key) for key in ("discount", "times", "stepping", "other_starts")}
    sensors = hjb.Sensors(np.eye(case.model.size)[entries], NOISE)
    result = hjb.solve(
        hjb.Problem(case.model, case.cost, case.controls, case.initial_state, sensors=sensors, **same),
        hjb.Settings(seed=seed),
        comm=MPI.COMM_SELF,
    )
    found, observer = result.summary["sensors"], result.controller.observer()
    lists = result.summary["unseen_starts"]["gaps"], found["unseen_gaps"], found["lqg_unseen_gaps"]
    gaps = (100 * np.array([np.inf if gap is None else gap for gap in some]) for some in lists)
    step = min(timeit.repeat(lambda: observer(np.zeros(count)), number=200, repeat=5)) / 200
    cells = " | ".join(f"{np.median(some):.3g} / {some.max():.3g}" for some in gaps)
    lost = found["unsettled"] + found["blown_up"]
    return f"| `{name}` | {seed} | {count} | {cells} | {lost} | {1e6 * step:.0f} | {' '.join(result.warnings)}"


def linear_row(path: Path) -> str:
    """Against a Kalman filter that knows the starts to be standard normal, with the same starts and noise."""
    data, random = scipy.io.loadmat(path), np.random.default_rng(0)
    a, b, cost, c = (data[name].astype(float) for name in ("A", "B", "C_cost", "C_sensor"))
    (size, inputs), plant = b.shape, ExactPlant(a, b, cost.T @ cost, np.eye(b.shape[1]), 0.1, 0.1)
    try:
        gain, dynamics = plant.riccati()[1], plant.dynamics[:, :size]
    except np.linalg.LinAlgError:
        return f"| `{path.stem}` | has no LQG |"
    parts = hjb.Model(a, b), hjb.QuadraticCost(output=cost), hjb.ControlBox([-np.inf] * inputs, [np.inf] * inputs)
    options = {
        "sensors": hjb.Sensors(c, NOISE),
        "other_starts": lambda r: r.standard_normal(size),
        "stepping": "accurate",
    }
    result = hjb.solve(
        hjb.Problem(*parts, np.ones(size), discount=0.1, step=0.1, horizon=30, **options), comm=MPI.COMM_SELF
    )
    starts = random.standard_normal((STARTS, size))
    observers, states = [result.controller.observer() for _ in starts], [starts, starts]
    estimates, covariance, totals = 0 * starts, np.eye(size), np.zeros(2)
    for step in range(STEPS):
        noise = NOISE * random.standard_normal((STARTS, len(c)))
        blend = np.linalg.solve(c @ covariance @ c.T + NOISE**2 * np.eye(len(c)), c @ covariance)
        estimates = estimates + ((states[1] - estimates) @ c.T + noise) @ blend
        kept = dynamics @ (np.eye(size) - blend.T @ c)
        covariance = kept @ covariance @ kept.T + NOISE**2 * (dynamics @ blend.T) @ (blend @ dynamics.T)
        ours = [observer(reading) for observer, reading in zip(observers, states[0] @ c.T + noise, strict=True)]
        points = [np.hstack(pair) for pair in zip(states, (ours, -estimates @ gain.T), strict=True)]
        totals += [plant.factor**step * np.sum(point @ plant.cost * point) for point in points]
        states, estimates = (
            [p @ plant.dynamics.T for p in points],
            np.hstack([estimates, -estimates @ gain.T]) @ plant.dynamics.T,
        )
    return f"| `{path.stem}` | {100 * (totals[0] / totals[1] - 1):+.3f} % | {' '.join(result.warnings)}"


def jobs_for(word: str) -> list[Callable[[], str]]:
    name, _, seed = word.partition(":")
    return (
        [partial(case_row, name, int(seed or 0))]
        if name in COUNTS
        else [partial(linear_row, p) for p in sorted(Path(word).glob("*.mat"))]
    )


for job in [job for word in sys.argv[1:] for job in jobs_for(word)][MPI.COMM_WORLD.rank :: MPI.COMM_WORLD.size]:
    print(job(), flush=True)
