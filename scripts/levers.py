"""Measure what each part of the default scheme is worth, by turning it off.

    source .venv/mpi-env.sh
    $HJBPOD_LAUNCHER -n 2 .venv/bin/python scripts/levers.py [PROBLEM ...]

Each cell is the gap in percent from the problem's own start / the worst gap from three unseen starts.
"""

import runpy
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.starts import varied_starts
from hjbpod_mpi.optimisation.training import train
from hjbpod_mpi.runtime.collective import guard
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import feedback
from hjbpod_mpi.synthesis.grid.equation import Levers
from hjbpod_mpi.synthesis.grid.tuning import GridTuner
from hjbpod_mpi.synthesis.models import Models
from hjbpod_mpi.synthesis.riccati import full_riccati_law
from hjbpod_mpi.synthesis.snapshots import constant_control_snapshots
from hjbpod_mpi.tasks.setup import make_task

COMM, GRID = MPI.COMM_WORLD, hjb.Settings(law="grid")


def load(name: str) -> hjb.Problem:
    examples = Path(__file__).parents[1] / "examples"
    if name == "plate":
        return runpy.run_path(str(examples / "finite_elements.py"))["problem"]
    if name == "weak-pendulum":  # barely strong enough for a quick swing-up, so its value is close to discontinuous
        problem = runpy.run_path(str(examples / "pendulum.py"))["problem"]
        return problem.replaced(controls=hjb.ControlBox(-0.5, 0.5), other_starts=None)
    return hjb.load_case(name)


def column(problem: hjb.Problem) -> list[str]:
    starts = [problem.initial_state, *varied_starts(Plant(problem), np.random.default_rng(99))[[2, 3, 8]]]
    costs = []
    for levers in (Levers(), *(Levers(**{field.name: False}) for field in fields(Levers))):
        task = make_task(problem, GRID, COMM, Progress())
        given = None if levers.optimal_snapshots else constant_control_snapshots(problem, task.settings, COMM)
        initial_conditions = task.initial_conditions
        trained_on = initial_conditions.starts if levers.several_starts else initial_conditions.starts[:1]
        training = train(task.plant, initial_conditions, trained_on, task.settings, given, COMM, task.progress)
        models = Models(task)
        models.training = training
        riccati = full_riccati_law(task, models.linearise())
        controller = GridTuner(task, training, riccati, levers).run().controller
        costs.append([Plant(problem).run(feedback(controller), start, strict=False).cost for start in starts])
    solved = [hjb.solve(problem.replaced(initial_state=start), GRID, comm=COMM).summary for start in starts]
    optima = np.min([[summary["baselines"]["optimum"] for summary in solved], *costs], axis=0)
    return [f"{gaps[0]:.3f} / {gaps[1:].max():.2f}" for gaps in 100 * (costs / optima - 1)]


if __name__ == "__main__":
    names = sys.argv[1:] or ["advection-diffusion", "allen-cahn", "burgers", "plate"]
    with guard(COMM):
        columns = [column(load(name)) for name in names]
    if COMM.rank == 0:
        labels = ["nothing", *(field.name.replace("_", " ") for field in fields(Levers))]
        for row in (["turned off", *names], ["---"] * (1 + len(names)), *zip(labels, *columns, strict=True)):
            print(f"| {' | '.join(row)} |")
