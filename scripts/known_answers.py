"""Default solves of the standard problems of dynamic programming, and of `allen-cahn` with an end or a diffusion.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/known_answers.py [-v] [NAME ...]

A NAME is one of tests/known_answers.py, or ended, diffusing or sweep.
"""

import runpy
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.hjb.solver import Method, solve_bellman
from hjbpod_mpi.pipeline.one_grid import one_equation
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.paths import paths
from hjbpod_mpi.simulation.plant import Plant

COMM, VERBOSE = MPI.COMM_WORLD, "-v" in sys.argv
KNOWN = runpy.run_path(str(Path(__file__).parents[1] / "tests/known_answers.py"))


def solved(problem: hjb.Problem) -> tuple[hjb.Result, str]:
    started, result = time.perf_counter(), hjb.solve(problem, comm=COMM, verbose=VERBOSE)
    if COMM.rank == 0:
        print(result.summary["headline"], *result.warnings, *result.summary["notes"], file=sys.stderr)
    return result, f"{result.summary['law']} | {time.perf_counter() - started:.0f}"


def expected_cost(name: str, controller: hjb.Controller, step: float = 0.01) -> tuple[float, float]:
    """With its standard error, by separate code. The exact value serves as a control variate."""
    exact, random, y = KNOWN["VALUES"][name], np.random.default_rng(0), np.ones(20_000)
    square = exact / 1.25 if name == "additive" else exact  # the value is square * y^2 + exact - square
    totals, middle, factor = np.full(len(y), exact), step / 2, np.exp(-step)
    for time_now in np.arange(0, 12, step):
        u, noise = controller(y[:, None])[:, 0], 0.5 if name == "additive" else 0.8 * y
        paid = step * np.exp(-middle) * ((y + middle * u) ** 2 + u**2)
        to_come = square * ((y + step * u) ** 2 + step * noise**2) + exact - square
        totals += np.exp(-time_now) * (paid + factor * to_come - square * y**2 - exact + square)
        y = y + step * u + np.sqrt(step) * noise * random.standard_normal(len(y))
    return totals.mean(), totals.std() / np.sqrt(len(y))


def against_the_answer(name: str) -> str:
    (result, cells), exact = solved(KNOWN["known"](name)), KNOWN["VALUES"][name]
    paid, error = expected_cost(name, result.controller) if result.summary["expectation"] else (result.cost, 0)
    cost, value = (100 * (found / exact - 1) for found in (paid, result.summary["value_at_initial_state"]))
    return f"{cells} | cost {cost:+.2f} ± {100 * error / exact:.2f} % | value {value:+.2f} %"


def allen_cahn(**options: Any) -> hjb.Problem:
    case = hjb.load_case("allen-cahn")
    options = {"discount": case.discount, "step": 0.02, "stepping": case.stepping} | options
    return hjb.Problem(case.model, case.cost, case.controls, case.initial_state, **options)


def ended() -> str:
    result, cells = solved(allen_cahn(horizon=1, terminal_cost=10 * hjb.load_case("allen-cahn").cost.state_weight))
    return f"{cells} | gap {100 * result.gap:.3f} %"


def diffusing() -> str:
    """A noise that is alike at all points, on 1,000 new paths."""
    problem = allen_cahn(horizon=20, diffusion=np.full(100, 0.8))
    (result, cells), unaware = solved(problem), solved(allen_cahn(horizon=20))[0]
    laws = [lambda _, y: result.controller(y), lambda _, y: unaware.controller(y), unaware.verdict.baselines.lqr_law]
    starts, seeds = np.tile(problem.initial_state, (100, 1)), range(100 + COMM.rank, 110, COMM.size)
    costs = np.hstack(
        COMM.allgather([np.hstack([paths(Plant(problem), f, starts, k).costs for k in seeds]) for f in laws])
    )
    figures = [f"{row.mean():.3f} ± {row.std() / len(row) ** 0.5:.3f}" for row in (*costs, costs[1] - costs[0])]
    return "{} | this law {} | designed without it {} | LQR {} | saving {}".format(cells, *figures)


def sweep(count: int = 200) -> str:
    """A user's loop over `bellman(v)` against the solver's own value iteration, without their assembly."""
    arguments = KNOWN["known"]("switching"), hjb.Settings(nodes=(600, 600))
    bellman, v = hjb.Bellman(*arguments, comm=COMM, box=([-1, -1], [1, 1])), 0.0
    started = time.perf_counter()
    for _ in range(count):
        v = bellman(v)
    own, equation = time.perf_counter() - started, one_equation(*arguments, COMM, None, ([-1, -1], [1, 1]))[1]
    solve_bellman(equation.scheme, equation.grid, Method("value", "assembled", 1e-30, count), COMM, clock := Progress())
    return f"{own / clock.seconds['solve']:.2f} times the solver's"


if __name__ == "__main__":
    others = {"ended": ended, "diffusing": diffusing, "sweep": sweep}
    for name in [word for word in sys.argv[1:] if word != "-v"] or [*KNOWN["VALUES"], *others]:
        line = others[name]() if name in others else against_the_answer(name)
        if COMM.rank == 0:
            print(f"| {name} | {line} |", flush=True)
