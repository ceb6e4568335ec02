from mpi4py import MPI

import hjbpod_mpi as hjb

comm = MPI.COMM_WORLD


def rate(y, u):
    if comm.rank == comm.size - 1:
        raise RuntimeError("the sensor is unplugged")
    return u - y


problem = hjb.Problem(
    hjb.FunctionModel(rate, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [1], discount=1, step=0.1, horizon=1
)
hjb.solve(problem, comm=comm)
