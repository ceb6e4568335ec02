"""Balance a buckled beam between its two wells, from nothing but recorded runs."""

import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb


def record(random):
    """Stands for your test rig: 60 samples, a tenth of a second apart, under a force that jumps at random."""
    forces, states = random.uniform(-1, 1, 20).repeat(3), [random.uniform(-1.5, 1.5, 2)]
    for force in forces:
        bend, speed = states[-1]
        speed += 0.1 * (bend - bend**3 - 0.2 * speed + force)
        states.append([bend + 0.1 * speed, speed])
    return np.array(states), forces


model = hjb.DataModel([record(np.random.default_rng(seed)) for seed in range(30)])
cost, bounds = hjb.QuadraticCost(1, 0.1), hjb.ControlBox(-0.8, 0.8)
problem = hjb.Problem(model, cost, bounds, [1, 0], discount=0.1, step=0.1, horizon=10, name="beam")
result = hjb.solve(problem, comm=MPI.COMM_WORLD)
hjb.save_result(result, "results/beam", comm=MPI.COMM_WORLD)
print(result)
