"""Chains of lightly damped Duffing oscillators as opaque simulators, against optima from their equations.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/duffing_chains.py [-v] [grounded-5 coupled-10 ...]

Unit masses are joined by unit springs, damped by 0.02, and pushed at both ends. In a `grounded` chain each has a
hardening spring to the ground; in a `coupled` one the springs between them harden. The optima are by iterative LQR on
the true step, from 32 starts that the design never saw.
"""

import sys
import time

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.discounted import holding_or_discounted_law
from hjbpod_mpi.optimisation.guesses import optima_from
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.runtime.threads import one_thread
from hjbpod_mpi.simulation.rollouts import roll_out
from hjbpod_mpi.tasks.tapes import traced_plants

COMM, VERBOSE = MPI.COMM_WORLD, "-v" in sys.argv


def chain(kind: str, masses: int, opaque: bool) -> hjb.Problem:
    def rate(state: np.ndarray, control: np.ndarray) -> np.ndarray:
        x, v = state[:masses], state[masses:]
        wall = 0 * x[:1]
        stretch = np.concatenate([x, wall]) - np.concatenate([wall, x])
        tension = stretch + stretch**3 if kind == "coupled" else stretch
        grounded = 0.5 * x + x**3 if kind == "grounded" else 0 * x
        pushes = np.eye(masses)[:, [0, -1]] @ control
        return np.concatenate([v, tension[1:] - tension[:-1] - grounded - 0.02 * v + pushes])

    def step(state: np.ndarray, control: np.ndarray) -> np.ndarray:
        for _ in range(2):
            a = rate(state, control)
            b = rate(state + 0.05 * a, control)
            c = rate(state + 0.05 * b, control)
            state = state + (a + 2 * b + 2 * c + rate(state + 0.1 * c, control)) / 60
        return state

    def draw(random: np.random.Generator) -> np.ndarray:
        return np.append(random.uniform(-1, 1, masses), random.uniform(-0.5, 0.5, masses))

    return hjb.Problem(
        hjb.StepModel(step, 2 * masses, 2, opaque=opaque), hjb.QuadraticCost(1, 0.1), hjb.ControlBox([-2, -2], [2, 2]),
        draw(np.random.default_rng(0)), discount=0.1, step=0.2, horizon=30, other_starts=draw,
    )  # fmt: skip


def row(name: str) -> str:
    kind, masses = name.split("-")
    started = time.perf_counter()
    result = hjb.solve(chain(kind, int(masses), opaque=True), comm=COMM, verbose=VERBOSE)
    seconds = time.perf_counter() - started
    known = chain(kind, int(masses), opaque=False)
    starts = known.sampled_starts(np.random.default_rng(98), 32)
    plant = traced_plants(known, {}, COMM)[0]
    with one_thread():
        optima = optima_from(plant, holding_or_discounted_law(plant), starts, COMM, Progress()).runs.costs
        gaps = 100 * (roll_out(plant, lambda _, states: result.controller(states), starts).costs / optima - 1)
    learnt = result.summary["learnt"]
    spread = f"{np.median(gaps):.2g} / {gaps.max():.2g}"
    return f"| {name} | {learnt['plant_calls']:,} | {100 * learnt['error']:.2g} | {seconds:.0f} | {spread} |"


if __name__ == "__main__":
    if COMM.rank == 0:
        print("| chain | calls | model's error, % | seconds | gap, % |\n" + "| --- " * 5 + "|")
    for chosen in [word for word in sys.argv[1:] if word != "-v"] or ["grounded-5", "grounded-10", "coupled-5"]:
        line = row(chosen)
        if COMM.rank == 0:
            print(line, flush=True)
