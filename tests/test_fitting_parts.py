"""The modes of a fit, and its search for cheaper basins."""

import numpy as np
import pytest

import hjbpod_mpi as hjb
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.rollouts import roll_out
from hjbpod_mpi.synthesis.fitted.examples import fitting_basis
from hjbpod_mpi.synthesis.fitted.restarts import cheapest_restarts


def integrators(size, cost):
    return hjb.Problem(
        hjb.Model(np.zeros((size, size)), np.eye(size, 1)), cost, hjb.ControlBox([-9], [9]), np.ones(size),
        discount=0.1, step=0.1, horizon=3, stepping="semi-implicit",
    )  # fmt: skip


def test_a_mode_that_the_riccati_value_overrates_does_not_crowd_out_the_others(comm):
    states, form = np.random.default_rng(0).standard_normal((4000, 10)), np.diag([1e8, *[1.0] * 9])
    problem = integrators(10, hjb.QuadraticCost(1, 1))
    basis = fitting_basis(states, form, problem, comm, mean_cost=10.0)
    sizes = basis.project(states.T).std(axis=1)
    assert len(sizes) == 10 and sizes.max() == pytest.approx(1, abs=0.01)
    assert basis.lift(basis.project(states.T)) == pytest.approx(states.T, abs=1e-6)


def test_detours_cross_a_misplaced_border_between_two_wells():
    plant = Plant(integrators(1, hjb.FunctionCost(lambda y, u: (y[0] ** 2 - 1) ** 2 + u[0] ** 2)))
    starts = np.linspace(-1.5, 1.5, 61)[:, None]

    def law(_, states):
        return 1.5 * (np.where(states > -0.6, 1, -1) - states)

    restarts = cheapest_restarts(plant, law, starts, 60, np.random.default_rng(0))
    direct, shorter = (roll_out(plant, one, starts).costs for one in (law, restarts.taken_by(law)))
    mirrored, misled = roll_out(plant, law, -starts).costs, (starts[:, 0] > -0.59) & (starts[:, 0] < -0.29)
    assert np.all(shorter <= direct) and shorter == pytest.approx((1 - restarts.savings) * direct)
    assert np.all(shorter[misled] < 1.3 * mirrored[misled]) and np.all(direct[misled] > 2 * mirrored[misled])
