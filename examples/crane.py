"""Move a hanging load four metres, with limits on its swing and on the trolley's speed."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb


def hoist(y, u):
    _, swing, speed, spin = y
    return np.array([speed, spin, u[0], -4 * np.sin(swing) - u[0] * np.cos(swing)])


limits = np.array([np.inf, 0.25, 1, np.inf])
problem = hjb.Problem(
    hjb.FunctionModel(hoist, size=4),
    hjb.QuadraticCost([1, 1, 0.1, 0.1], 0.01),
    hjb.ControlBox(-2, 2),
    initial_state=[4, 0, 0, 0],
    other_starts=lambda random: random.uniform(-1, 1, 4) * [4, 0.1, 0.2, 0.1],
    state_bounds=hjb.StateBounds(-limits, limits),
    discount=0,
    step=0.1,
    horizon=10,
    name="crane",
)
result = hjb.solve(problem, comm=MPI.COMM_WORLD)
hjb.save_result(result, "results/crane", comm=MPI.COMM_WORLD)
print(result)
