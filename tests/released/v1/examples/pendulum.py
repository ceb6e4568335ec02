"""Swing up a pendulum whose motor is too weak to lift it directly. Two states, so no reduction."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb


def swing(y, u):
    angle, speed = y  # the angle is measured from upright
    return np.array([speed, np.sin(angle) - 0.1 * speed + u[0]])


def effort(y, u):
    return y[0] ** 2 + 0.1 * y[1] ** 2 + 0.1 * u[0] ** 2


problem = hjb.Problem(
    hjb.FunctionModel(swing, size=2),
    hjb.FunctionCost(effort),
    hjb.ControlBox(-0.8, 0.8),
    initial_state=[np.pi, 0],
    other_starts=[[-np.pi, 0]],
    discount=0.1,
    step=0.1,
    horizon=20,
    name="pendulum",
)

if __name__ == "__main__":
    result = hjb.solve(problem, hjb.Settings(reduction=False, box=([-6, -3], [6, 3])), comm=MPI.COMM_WORLD)
    hjb.save_result(result, "results/pendulum", comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
