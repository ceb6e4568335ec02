"""How the value converges in the spacing and the step, for y' = u with the cost y² + u²; exactly, it is 0.618 y²."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

comm, controls = MPI.COMM_WORLD, hjb.ControlBox(-1, 1, levels=101)
problem = hjb.Problem(hjb.Model(0, 1), hjb.QuadraticCost(), controls, [1], discount=1, step=0.1, horizon=5)


def error(spacing, step):
    bellman = hjb.Bellman(
        problem, hjb.Settings(scheme="paper", spacing=[spacing], hjb_step=step), comm=comm, box=(-1, 1)
    )
    return np.abs(bellman.gather(bellman.solve()) - (5**0.5 - 1) / 2 * bellman.axes[0] ** 2).max()


halvings = 0.5 ** np.arange(4)
for name, errors in {
    "spacing": [error(0.1 * share, 0.001) for share in halvings],
    "step": [error(0.001, 0.4 * share) for share in halvings],
}.items():
    if comm.rank == 0:
        order = np.polyfit(np.log(halvings), np.log(errors), 1)[0]
        print(f"errors {np.round(errors, 4)}; order in the {name}: {order:.2f}")
