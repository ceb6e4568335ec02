"""From matrices, through two sensors, to a saved controller that `hjbpod export` turns into C."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import hjbpod_mpi as hjb

x = np.linspace(0, 1, 82)[1:-1]
A = 0.05 * 81**2 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(80, 80))
B = np.exp(-50 * (x - 0.4) ** 2)

problem = hjb.Problem(
    hjb.Model(A, B, nonlinearity=hjb.Polynomial([0, 1, 0, -1])),  # y - y^3
    hjb.QuadraticCost(state_weight=1 / 81, control_weight=0.01),
    hjb.ControlBox(-3, 3),
    initial_state=np.sin(np.pi * x),
    discount=1,
    step=0.05,
    horizon=4,
    sensors=hjb.Sensors(np.eye(80)[[25, 55]], noise=0.01),
)

comm = MPI.COMM_WORLD
result = hjb.solve(problem, comm=comm, verbose=True)
hjb.save_result(result, "results/heat", comm=comm)
if comm.rank == 0:
    print(result)
