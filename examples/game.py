"""A game on the Bellman operator's own matrices: for y' = -y + u + w, u minimises y² + u² - 4 w² and w maximises it."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

cost = hjb.FunctionCost(lambda y, u: y[0] ** 2 + u[0] ** 2 - 4 * u[1] ** 2)
moves = hjb.ControlBox([-0.5, -0.125], [0.5, 0.125], levels=[11, 7])
problem = hjb.Problem(hjb.Model(-1, [[1, 1]]), cost, moves, [1], discount=1, step=0.02, horizon=5)
bellman = hjb.Bellman(problem, hjb.Settings(nodes=[601]), comm=MPI.COMM_WORLD, box=(-1.5, 1.5))

v = bellman(0)
for _ in range(300):
    totals = [(paid + matrix * v).array for matrix, paid in zip(bellman.matrices, bellman.costs, strict=True)]
    v.array[:] = np.reshape(totals, (11, 7, -1)).max(axis=1).min(axis=0)

value = np.interp(1, bellman.axes[0], bellman.gather(v))
if MPI.COMM_WORLD.rank == 0:
    print(f"the exact value at y = 1 is 0.309401; this one is {value:.6f}")
