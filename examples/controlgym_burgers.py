"""Control controlgym's Burgers equation, of 256 unknowns and 8 inputs, as a black box. Needs controlgym."""

import controlgym
import numpy as np
from mpi4py import MPI

import hjbpod_mpi as hjb

env = controlgym.make("burgers")


def draw(random):
    env.rng = random
    return env.select_init_state()


unbounded = np.full(env.n_action, np.inf)
problem = hjb.Problem(
    hjb.StepModel.from_gymnasium(env),
    hjb.QuadraticCost(),
    hjb.ControlBox(-unbounded, unbounded),
    draw(np.random.default_rng(0)),
    discount=1 / env.n_steps,
    step=1,
    horizon=env.n_steps,
    other_starts=draw,
)
result = hjb.solve(problem, hjb.Settings(max_plant_calls=5000), comm=MPI.COMM_WORLD, verbose=True)


def episode(policy):
    observation, _ = env.reset(seed=1)
    return sum(-env.step(policy(observation))[1] for _ in range(env.n_steps))


if MPI.COMM_WORLD.rank == 0:
    print(result.summary["headline"], *result.warnings, sep="\n")
    controlled, free = episode(result.controller.to_policy(env)), episode(lambda _: np.zeros(env.n_action))
    print(f"an episode costs {controlled:.4g}, and {free:.4g} without control")
