"""Swing up Gymnasium's Pendulum-v1 with no equations: the solve only steps the environment. Needs gymnasium."""

import gymnasium
import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

env = gymnasium.make("Pendulum-v1")
problem = hjb.Problem(
    hjb.StepModel.from_gymnasium(env),  # its state is the angle from upright, and the speed
    hjb.QuadraticCost([1, 0.1], 0.001),
    hjb.ControlBox(-2, 2),
    [np.pi, 0],
    discount=0,
    step=0.05,
    horizon=10,
    periodic={0: 2 * np.pi},
    other_starts=lambda random: random.uniform([-np.pi, -1], [np.pi, 1]),
)
result = hjb.solve(problem, hjb.Settings(max_plant_calls=8000), comm=MPI.COMM_WORLD, verbose=True)

policy, returns = result.controller.to_policy(env), np.zeros(20)
for episode in range(len(returns)):
    (observation, _), truncated = env.reset(seed=episode), False
    while not truncated:
        observation, reward, _, truncated, _ = env.step(policy(observation))
        returns[episode] += reward
if MPI.COMM_WORLD.rank == 0:
    print(result.summary["headline"], *result.warnings, sep="\n")
    print(f"mean return of {len(returns)} episodes: {returns.mean():.1f}")
