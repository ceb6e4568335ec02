"""From matrices to a controller: w_t = 0.05 w_xx + w - w^3 + b(x) u. Run with python or under mpirun."""

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

import hjbpod_mpi as hjb

x = np.linspace(0, 1, 82)[1:-1]
A = 0.05 * 81**2 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(80, 80))
model = hjb.Model(A, np.exp(-50 * (x - 0.4) ** 2), nonlinearity=hjb.Polynomial([0, 1, 0, -1]))
cost, bounds = hjb.QuadraticCost(state_weight=1 / 81, control_weight=0.01), hjb.ControlBox(-3, 3)
problem = hjb.Problem(model, cost, bounds, np.sin(np.pi * x), discount=1, step=0.05, horizon=4)
result = hjb.solve(problem, comm=MPI.COMM_WORLD)
hjb.save_result(result, "results/heat", comm=MPI.COMM_WORLD)
print(result)
