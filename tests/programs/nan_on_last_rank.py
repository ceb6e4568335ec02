import itertools
import sys

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

comm, calls = MPI.COMM_WORLD, itertools.count()


def rate(y, u):
    fails = comm.rank == comm.size - 1 and next(calls) >= int(sys.argv[1])
    return np.array([y[1], np.sin(y[0]) + u[0]]) * (np.nan if fails else 1)


parts = hjb.FunctionModel(rate, 2), hjb.QuadraticCost(), hjb.ControlBox(-2, 2), [1, 0]
hjb.solve(hjb.Problem(*parts, discount=0.5, step=0.1, horizon=8), comm=comm)
