"""Optimal runs along constraints: the barrier that damps their steps, and the control of their first guesses."""

from functools import partial
from unittest import mock

import numpy as np
import pytest
from limited_plants import least_cost, trolley

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation import trajectories
from hjbpod_mpi.optimisation.discounted import holding_or_discounted_law
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import open_loop
from hjbpod_mpi.simulation.rollouts import roll_out, substeps_along
from hjbpod_mpi.tasks.setup import make_task
from hjbpod_mpi.transforms.extension.extended import extended_plant
from hjbpod_mpi.transforms.extension.guessing import prepared_for_guesses


def extended(problem, comm):
    return extended_plant(make_task(problem, hjb.Settings(), comm, Progress(), is_a_solve=True))


def test_the_barrier_saves_iterations_and_leaves_the_optimum_where_it_is(comm):
    problem = trolley(state_bounds=hjb.StateBounds([-np.inf, -0.4], [np.inf, 0.4]))
    plant = Plant(extended(problem, comm).with_penalty(1e3).problem)
    terminal = holding_or_discounted_law(plant).value
    guesses = roll_out(plant, open_loop(np.zeros(1)), plant.problem.initial_state[None], terminal)
    found = trajectories.optimise(plant, guesses, 1e-6, 300, None, terminal)
    with mock.patch.object(trajectories, "OptimiserOptions", partial(trajectories.OptimiserOptions, first_barrier=0)):
        undamped = trajectories.optimise(plant, guesses, 1e-6, 300, None, terminal)
    assert found.converged[0] and found.iterations[0] < 0.7 * undamped.iterations[0]
    assert found.runs.costs[0] == pytest.approx(undamped.runs.costs[0], rel=1e-5)
    assert found.runs.costs[0] == pytest.approx(least_cost(problem.initial_state, 0.4), rel=0.01)


def glider(least_speed):
    """It slows down under no control, and holds its speed under half of the thrust."""
    return hjb.Problem(
        hjb.FunctionModel(lambda y, u: [y[1], u[0] - 0.5 * y[1] ** 2], 2), hjb.FunctionCost(lambda y, u: u[0] ** 2),
        hjb.ControlBox(0, 1), [0, 1], discount=0, step=0.1, horizon=3, terminal_cost=0,
        state_bounds=hjb.StateBounds([-np.inf, least_speed], np.inf),
    )  # fmt: skip


@pytest.mark.parametrize(("least_speed", "idle"), [(0.9, 0.5), (0.1, 0)])
def test_guesses_take_the_cheapest_constant_control_that_keeps_the_constraints(comm, least_speed, idle):
    problem = prepared_for_guesses(extended(glider(least_speed), comm), comm).problem
    assert problem.idle_control == pytest.approx([idle])


def test_the_counted_substeps_grow_with_the_frequency():
    def substeps(frequency):
        model = hjb.FunctionModel(lambda y, u: [frequency * y[1], u[0] - frequency * np.sin(y[0])], 2)
        cost, controls = hjb.QuadraticCost(1, 1), hjb.ControlBox(-1, 1)
        plant = Plant(hjb.Problem(model, cost, controls, [1, 0], discount=0, step=0.1, horizon=1))
        return substeps_along(plant, roll_out(plant, open_loop(np.zeros(1)), np.array([[1.0, 0]])))

    assert substeps(1) < 4 and substeps(400) == pytest.approx(4 * substeps(100), rel=0.3)
