"""The optimum of a plant whose runs are costly, beside SciPy's minimum of the same cost."""

import copy

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import minimize
from small_problems import small_flow

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.large import optimum_near
from hjbpod_mpi.reduction.surrogate import Surrogate
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import open_loop
from hjbpod_mpi.simulation.rollouts import roll_out

COMM = MPI.COMM_SELF


@pytest.fixture(scope="module")
def flow():
    """The plant, its idle run, a surrogate of five modes, and the least cost."""
    problem = small_flow(horizon=0.6)
    plant = Plant(problem)
    idle = plant.run(open_loop(np.zeros(1)))
    pushed = plant.run(open_loop(np.ones(1)))
    basis = hjb.pod(np.vstack([idle.states, pushed.states]).T, 5, comm=COMM)

    def cost_and_slopes(controls):
        varied = controls[:, None] + 1e-6 * np.eye(6, 7, 1)
        costs = roll_out(plant, lambda step, _: varied[step, :, None], np.tile(problem.initial_state, (7, 1))).costs
        return costs[0], (costs[1:] - costs[0]) / 1e-6

    bounds = [(problem.controls.lower[0], problem.controls.upper[0])] * 6
    least = minimize(cost_and_slopes, np.zeros(6), jac=True, bounds=bounds, tol=1e-9).fun
    assert least < 0.95 * idle.cost
    return plant, idle, Surrogate(hjb.reduce(problem, basis, comm=COMM), basis), least


@pytest.mark.parametrize("rough_steps_mislead", [False, True])
def test_it_is_the_plants_own_whatever_the_rough_steps_say(flow, monkeypatch, rough_steps_mislead):
    plant, idle, surrogate, least = flow
    if rough_steps_mislead:
        cheap_control = copy.copy(plant.problem.cost)
        cheap_control.control_weight = cheap_control.control_weight / 3
        monkeypatch.setattr(plant, "rough", lambda: Plant(plant.problem.replaced(cost=cheap_control)))
    found = optimum_near(plant, idle, surrogate)
    assert found.converged
    assert found.trajectory.cost == pytest.approx(least, rel=2e-3)
    assert found.trajectory.cost == pytest.approx(plant.run(open_loop(found.trajectory.controls)).cost, rel=1e-9)
