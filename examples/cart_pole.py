"""Swing up a pole on a cart, from a plain NumPy function. The solver traces and compiles it."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

CART, POLE, LENGTH, GRAVITY = 1.0, 0.1, 0.8, 9.81


def cart_pole(y, u):
    _, angle, speed, spin = y  # the angle is measured from upright
    sin, cos = np.sin(angle), np.cos(angle)
    push = (u[0] + POLE * sin * (GRAVITY * cos - LENGTH * spin**2)) / (CART + POLE * sin**2)
    return np.array([speed, spin, push, (push * cos + GRAVITY * sin) / LENGTH])


hanging = np.array([0, np.pi, 0, 0])
problem = hjb.Problem(
    hjb.FunctionModel(cart_pole, size=4),
    hjb.QuadraticCost([1000, 1000, 0.01, 0.01], 0.01),
    hjb.ControlBox(-80, 80),
    hanging,
    other_starts=lambda random: hanging + random.uniform(-1, 1, 4) * [0.3, 0.3, 0.5, 0.5],
    discount=0,
    step=0.02,
    horizon=3,
    name="cart-pole",
)

if __name__ == "__main__":
    result = hjb.solve(problem, comm=MPI.COMM_WORLD, verbose=True)
    hjb.save_result(result, "results/cart-pole", comm=MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank == 0:
        print(result)
