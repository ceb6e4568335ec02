"""Calm the vortex street behind a cylinder, and draw it with and without control. Takes a quarter of an hour."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from mpi4py import MPI

import hjbpod_mpi as hjb

comm = MPI.COMM_WORLD
problem = hjb.load_case("wake")
result = hjb.solve(problem, comm=comm, verbose=True)
hjb.save_result(result, "results/wake", comm=comm)
runs = {"Without control": hjb.simulate(problem, comm=comm), "With control": result.trajectory}

if comm.rank == 0:
    print(result)
    nodes = np.unique(problem.coordinates, axis=1).shape[1]
    vertical = slice(nodes, 2 * nodes)  # the unknowns are the two components of the velocity, and then the pressure
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    for axes, (title, run) in zip(figure.subplots(2), runs.items(), strict=True):
        x, y = problem.coordinates[:, vertical]
        axes.tripcolor(x, y, run.states[-1, vertical], shading="gouraud", cmap="RdBu_r", vmin=-1, vmax=1)
        axes.add_patch(Circle((0.2, 0.2), 0.05, color="0.3"))
        axes.set(title=f"{title}: the vertical velocity at t = 5", aspect="equal", xlim=(0, 2.2), ylim=(0, 0.41))
    figure.savefig("results/wake/street.png", dpi=90)
