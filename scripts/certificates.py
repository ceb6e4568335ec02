"""Certificates of default solves, against closed loops from separate code.

    mpirun -n 2 python scripts/certificates.py [PART ...]

A PART is reactor, crane, hot-spot, obstacle, satellite or burgers-2; or FIRST:LAST, the seeds of random plants with
constraints, which the ranks share out.
"""

import runpy
import sys
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.stats import binom

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.guesses import by_growing_horizon
from hjbpod_mpi.optimisation.trajectories import optimise
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.policies import feedback
from hjbpod_mpi.simulation.rollouts import roll_out
from hjbpod_mpi.synthesis.models import Models
from hjbpod_mpi.tasks.setup import make_task

COMM = MPI.COMM_WORLD
PLANTS = runpy.run_path(str(Path(__file__).parents[1] / "tests/constrained_plants.py"))
FRESH_STARTS = 10_000
X = np.arange(1, 31) / 31


def react(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    reacting = 7.2e10 * np.exp(-8750 / y[1]) * y[0]
    return np.array([1 - y[0] - reacting, 350 - y[1] + 50000 / 239 * reacting + 500 / 239 * (u[0] - y[1])])


def heat(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    second = 31**2 * np.diff(y, 2, axis=0, prepend=0, append=0)
    return 0.05 * second - y * y * y + np.exp(-50 * (X - 0.3) ** 2)[:, None] * u


# The rate, and the excess over the constraints in their own units
REFERENCES = {
    "reactor": (react, lambda y, u: np.abs(y[1] - 324) - 3),
    "crane": (
        lambda y, u: np.array([y[2], y[3], u[0], -4 * np.sin(y[1]) - u[0] * np.cos(y[1])]),
        lambda y, u: np.abs(y[1:3]) - [[0.25], [1]],
    ),
    "hot-spot": (heat, lambda y, u: y - 0.65),
    "obstacle": (lambda y, u: np.vstack([y[2:], u]), PLANTS["within_the_disc"]),
}


def solved(problem: hjb.Problem, **settings: int) -> tuple[hjb.Result, float]:
    started = time.perf_counter()
    return hjb.solve(problem, hjb.Settings(**settings), comm=COMM), time.perf_counter() - started


def described(result: hjb.Result, seconds: float) -> str:
    certificate = result.summary["certificate"]
    counted = f"{certificate['failures']} of {certificate['starts']} fail, bound {100 * certificate['bound']:.2g} %"
    return (
        f"{result.problem.name}: {result.summary['law']}, {seconds:.0f} s, {len(result.warnings)} warning(s); {counted}"
    )


def constrained(name: str) -> str:
    problem = PLANTS["obstacle"]() if name == "obstacle" else hjb.load_case(name)
    result, seconds = solved(problem)
    starts = problem.sampled_starts(np.random.default_rng(2718), FRESH_STARTS)[COMM.rank :: COMM.size]
    loops = PLANTS["closed_loops"]
    arguments = result.controller, *REFERENCES[name]
    grid = problem.times[1], len(problem.times) - 1
    excess = np.concatenate(COMM.allgather(loops(*arguments, starts, *grid)[0]))
    contained = COMM.allreduce(result.controller.contains(starts, previous=problem.rest_control).sum())
    line = f"{described(result, seconds)}; of {len(excess):,} fresh starts {np.sum(excess > 0)} exceed"
    line += f" (nearest {excess.max():.2g}), and {contained:,} are contained"
    if name == "obstacle":
        optima = PLANTS["OBSTACLE_OPTIMA"]
        costs = loops(
            *arguments, [[*point, 0, 0] for point in optima], *grid,
            cost=lambda y, u: [1, 1, 0.1, 0.1] @ y**2 + 0.1 * (u**2).sum(axis=0),
        )[2]  # fmt: skip
        line += f"; gaps {(100 * (costs / list(optima.values()) - 1)).round(2)} %"
    return line


def satellite() -> str:
    """The optima are our optimiser's: from the closed loop, over a growing horizon, and to each equilibrium."""
    problem = hjb.load_case("satellite")
    result, seconds = solved(problem)
    starts = problem.sampled_starts(np.random.default_rng(2718), 2000)[COMM.rank :: COMM.size]
    training = Models(make_task(problem, hjb.Settings(), COMM, Progress(False), is_a_solve=True)).train()
    model = training.surrogate
    plant, points = model.plant, model.project(starts)
    loops = roll_out(plant, model.policy(feedback(result.controller)), points)
    guesses = [loops, by_growing_horizon(plant, training.basins.laws[0], points)]
    guesses += [roll_out(plant, law, points) for law in training.basins.laws]
    least = np.min([optimise(plant, runs, 1e-5, 40).runs.costs for runs in guesses], axis=0)
    gaps = 100 * np.concatenate(COMM.allgather(loops.costs / least - 1))
    spread = f"gaps {np.median(gaps):.2g} / {gaps.max():.2g} %"
    return f"{described(result, seconds)}; {spread}, {np.sum(gaps > 2)} of {len(gaps):,} above 2 %"


def burgers() -> str:
    problem = hjb.load_case("burgers-2")
    return f"{described(*solved(problem))}; without a certificate {solved(problem, certificate_starts=0)[1]:.0f} s"


def random_plants(seeds: range) -> str:
    """A certificate is refuted if so many failures would have a chance below 1 % under its bound."""
    found = []
    for seed in seeds[COMM.rank :: COMM.size]:
        plant = PLANTS["RandomPlant"](seed)
        started = time.perf_counter()
        # A coarse grid is quicker, and its poorer law tries the certificate harder.
        settings = hjb.Settings(nodes=3000, baselines=False) if seed % 10 else None
        result = hjb.solve(plant.problem(), settings, comm=MPI.COMM_SELF)
        certificate = result.summary["certificate"]
        failures = plant.failures(result.controller, 2000)
        is_refuted = binom.sf(failures - 1, 2000, certificate["bound"]) < 0.01
        found.append([is_refuted, not certificate["failures"], failures * (not certificate["failures"])])
        seconds = time.perf_counter() - started
        print(seed, plant.kind, described(result, seconds), f"; separately {failures} of 2000", file=sys.stderr)
    refuted, clean, missed = np.sum([row for some in COMM.allgather(found) for row in some], axis=0)
    return f"{len(seeds)} random plants: {refuted} refuted; {clean} clean, and {missed} of their runs fail"


for part in sys.argv[1:] or [*REFERENCES, "satellite", "burgers-2", "0:200"]:
    if ":" in part:
        said = random_plants(range(*map(int, part.split(":"))))
    else:
        said = constrained(part) if part in REFERENCES else {"burgers-2": burgers, "satellite": satellite}[part]()
    if COMM.rank == 0:
        print(said, flush=True)
