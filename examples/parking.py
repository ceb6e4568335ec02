"""Bring a trolley to a stop at the origin in the least time, with full thrust either way or none."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

problem = hjb.Problem(
    hjb.Model([[0, 1], [0, 0]], [0, 1]),
    hjb.FunctionCost(lambda y, u: 1 + 0 * y[0]),
    hjb.ControlList([-1, 0, 1]),
    initial_state=[1, 0],
    target_set=lambda y: np.hypot(y[0], y[1]) - 0.1,
    discount=0,
    step=0.02,
    horizon=4,
    name="parking",
)
result = hjb.solve(problem, comm=MPI.COMM_WORLD)
hjb.save_result(result, "results/parking", comm=MPI.COMM_WORLD)
print(result)
