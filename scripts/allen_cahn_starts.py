"""One allen-cahn controller from random smooth starts that it has not seen, against each start's own optimum.

$HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/allen_cahn_starts.py
"""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import feedback
from hjbpod_mpi.synthesis.models import train_on_all_starts
from hjbpod_mpi.tasks.setup import make_task
from hjbpod_mpi.verdict.baselines import best_from

COMM, STARTS = MPI.COMM_WORLD, 40
problem = hjb.load_case("allen-cahn")
controller, plant = hjb.solve(problem, hjb.Settings(baselines=False), comm=COMM).controller, Plant(problem)
surrogate = train_on_all_starts(make_task(problem, hjb.Settings(), COMM, Progress())).surrogate


def gap(seed: int) -> float:
    """A mean of size 1.5 to 2.5 and either sign, plus four cosines of amplitude up to 1 each."""
    random = np.random.default_rng(seed)
    waves = np.cos(np.pi / 2 * np.outer(np.arange(1, 5), problem.coordinates[0] + 1))
    run = plant.run(feedback(controller), (-1) ** seed * random.uniform(1.5, 2.5) + random.uniform(-1, 1, 4) @ waves)
    return run.cost / best_from(plant, run, surrogate, (1e-6, 60), Progress()).trajectory.cost - 1


gaps = 100 * np.concatenate(COMM.allgather([gap(seed) for seed in range(COMM.rank, STARTS, COMM.size)]))
if COMM.rank == 0:
    print(f"{STARTS} starts: median gap {np.median(gaps):.2f} %, worst {gaps.max():.2f} %")
