"""Keep a particle in the right one of two wells, though noise throws it over the hill between them."""

from mpi4py import MPI

import hjbpod_mpi as hjb

problem = hjb.Problem(
    hjb.Model(1, 1, nonlinearity=hjb.Polynomial([0, 0, 0, -1])),
    hjb.QuadraticCost(1, 0.5, target=1),
    hjb.ControlBox(-1, 1),
    initial_state=[-1],
    diffusion=0.6,
    discount=0.3,
    step=0.05,
    horizon=12,
    name="double well",
)
result = hjb.solve(problem, comm=MPI.COMM_WORLD)
hjb.save_result(result, "results/double-well", comm=MPI.COMM_WORLD)
print(result)
