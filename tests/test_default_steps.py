"""Without `stepping`, every entry point takes the differential equation itself. Stated steps are checked once."""

import numpy as np
import pytest
from references import ExactPlant
from scipy.linalg import expm

import hjbpod_mpi as hjb

FREE = hjb.ControlBox(-np.inf, np.inf)
X = np.arange(1, 21) / 21
HEAT = 0.5 * 21**2 * (np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20))
HEATER = np.exp(-50 * (X - 0.4) ** 2)[:, None]


def heated(**options):
    parts = hjb.Model(HEAT, HEATER), hjb.QuadraticCost(1 / 20, 0.1), FREE, np.sin(np.pi * X)
    return hjb.Problem(*parts, discount=0, step=0.05, horizon=3, **options)


def paid_by_the_rod(controller):
    return ExactPlant(HEAT, HEATER, np.eye(20) / 20, 0.1, 0, 0.05).run(controller, np.sin(np.pi * X), 60)[0]


def test_solve_reports_the_cost_that_the_plant_pays(comm):
    result = hjb.solve(heated(), comm=comm)
    assert result.cost == pytest.approx(paid_by_the_rod(result.controller), rel=1e-6)
    assert result.summary["stepping"] == "accurate" and result.warnings == []


def test_stated_steps_are_the_plant_and_half_the_step_shows_their_error(comm):
    result = hjb.solve(heated(stepping="semi-implicit"), comm=comm)
    paid = paid_by_the_rod(result.controller)
    assert result.problem.stepping == "semi-implicit" and result.cost != pytest.approx(paid, rel=0.05)
    assert result.summary["continuous"]["cost"] == pytest.approx(paid, rel=0.02)
    assert "half the step" in result.summary["headline"]


@pytest.mark.parametrize("as_function", [False, True])
def test_simulate_lets_a_growing_oscillation_grow(comm, as_function):
    operator = np.array([[0.3, 2], [-2, 0.3]])
    model = hjb.FunctionModel(lambda y, u: operator @ y, 2) if as_function else hjb.Model(operator, [0, 1])
    problem = hjb.Problem(model, hjb.QuadraticCost(), FREE, [1, 0], discount=0, step=0.2, horizon=20)
    assert hjb.simulate(problem, comm=comm).states[-1] == pytest.approx(expm(20 * operator)[:, 0], rel=1e-3)


def test_one_grid_does_not_damp_a_spring(comm):
    operator, pushes = np.array([[0.0, 1], [-25, 0]]), np.array([[0.0], [1]])
    parts = hjb.Model(operator, pushes), hjb.QuadraticCost(), hjb.ControlBox(-5, 5), [1, 0]
    problem = hjb.Problem(*parts, discount=0.1, step=0.1, horizon=20)
    controller = hjb.solve_hjb(problem, comm=comm, box=([-1.5, -7], [1.5, 7]))
    plant = ExactPlant(operator, pushes, np.eye(2), 1, 0.1, 0.1)
    gain = plant.riccati()[1]
    lqr = plant.run(lambda y: np.clip(-gain @ y, -5, 5), np.array([1.0, 0]), 200)[0]
    assert plant.run(controller, np.array([1.0, 0]), 200)[0] == pytest.approx(lqr, rel=0.01)
    assert controller.value([1, 0]) == pytest.approx(lqr, rel=0.05)
