"""Hold the level of the second of two tanks anywhere from 0.5 to 1.5, from one noisy gauge, whatever leaks."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb


def levels(y, u):
    outflows = np.sqrt(y)
    return np.array([u[0] - outflows[0], outflows[0] - outflows[1]])


problem = hjb.Problem(
    hjb.FunctionModel(levels, size=2),
    hjb.QuadraticCost(1, 0.1, output=[0, 1], output_target=1, control_target=1),
    hjb.ControlBox(0.5, 1.5),
    initial_state=[0.6, 0.6],
    set_point_range=(0.5, 1.5),
    disturbance=[1, 0],
    sensors=hjb.Sensors([0, 1], noise=0.002),
    discount=0.1,
    step=0.25,
    horizon=15,
    name="tanks",
)
result = hjb.solve(problem, comm=MPI.COMM_WORLD)
hjb.save_result(result, "results/tanks", comm=MPI.COMM_WORLD)
print(result, result.controller.observer()([0.6], set_point=1.2))
