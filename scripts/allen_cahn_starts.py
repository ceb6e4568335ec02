"""One allen-cahn controller from random smooth starts that it has not seen, against each start's own optimum.

$HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/allen_cahn_starts.py
"""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.training import train
from hjbpod_mpi.optimisation.trajectories import optimise
from hjbpod_mpi.runtime.collective import shared_map
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant, feedback

COMM, STARTS = MPI.COMM_WORLD, 40
problem = hjb.load_case("allen-cahn")
controller = hjb.solve(problem, hjb.Settings(baselines=False), comm=COMM).controller
surrogate = train(Plant(problem), hjb.Settings(), COMM, Progress()).surrogate


def gap(seed: int) -> float:
    """A mean of size 1.5 to 2.5 and either sign, plus four cosines of amplitude up to 1 each."""
    random, plant = np.random.default_rng(seed), Plant(problem)
    waves = np.cos(np.pi / 2 * np.outer(np.arange(1, 5), problem.coordinates[0] + 1))
    run = plant.run(feedback(controller), (-1) ** seed * random.uniform(1.5, 2.5) + random.uniform(-1, 1, 4) @ waves)
    return run.cost / optimise(plant, run, 1e-6, 60, surrogate.problem, surrogate.basis).trajectory.cost - 1


gaps = 100 * np.array(shared_map(COMM, gap, range(STARTS)))
if COMM.rank == 0:
    print(f"{STARTS} starts: median gap {np.median(gaps):.2f} %, worst {gaps.max():.2f} %")
