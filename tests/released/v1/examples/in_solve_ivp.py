"""A saved controller inside SciPy's integrator; needs neither PETSc nor MPI. Run pendulum.py first."""

import numpy as np
from scipy.integrate import solve_ivp

from hjbpod_mpi import Controller

controller = Controller.load("results/pendulum/controller")


def closed_loop(t, y):
    return [y[1], np.sin(y[0]) - 0.1 * y[1] + controller(y)[0]]


run = solve_ivp(closed_loop, (0, 30), [np.pi, 0], max_step=0.05)
print(f"predicted cost {controller.value(run.y[:, 0]):.2f}")
print(f"always within what the controller was built for: {controller.contains(run.y.T).all()}")
print(f"final angle {run.y[0, -1]:.5f}")
