"""Diffusions over accurate steps against closed forms, and observers at the edge of a model."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov
from test_c_export import self_test

import hjbpod_mpi as hjb


def decaying(rate, diffusion, cost, **options):
    parts = hjb.Model(-rate, 1), cost, hjb.ControlBox(-1, 1), [0.0]
    return hjb.Problem(*parts, discount=0, step=0.1, horizon=1, diffusion=diffusion, **options)


@pytest.mark.parametrize("one", [1, np.float32(1), np.array(1, np.float32), lambda y: np.ones(1, np.float32)])
def test_a_fast_plant_damps_the_noise_within_a_step(comm, one):
    """The variance of dy = -50 y dt + dW is 1 / 100, and no control pays."""
    problem = decaying(50, one, hjb.QuadraticCost(0, 1), terminal_cost=1)
    result = hjb.solve(problem, hjb.Settings(certificate_starts=0), comm=comm)
    assert result.controller.value([0.0], time=0) == pytest.approx(0.01, rel=0.02)
    assert result.cost == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("rate", [0.3, 50])
def test_the_noise_of_a_step_costs_within_that_step(comm, rate):
    problem = decaying(rate, 1, hjb.QuadraticCost(1, 1e9), terminal_cost=0)
    exact = (1 + np.expm1(-2 * rate) / (2 * rate)) / (2 * rate)
    controller = hjb.solve(problem, hjb.Settings(certificate_starts=0), comm=comm).controller
    assert controller.value([0.0], time=0) == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_has_the_covariance_of_the_equation(seed):
    random = np.random.default_rng(seed)
    operator = 5 * random.standard_normal((3, 3)) - np.diag([15, 40, 300])
    forces = random.standard_normal((3, 1 + seed % 2))
    parts = hjb.Model(operator, np.ones(3)), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), np.ones(3)
    problem = hjb.Problem(*parts, discount=1, step=0.1, horizon=1, diffusion=forces)
    settled, after = solve_continuous_lyapunov(operator, -forces @ forces.T), expm(0.1 * operator)
    effect = problem.diffusion(np.zeros((3, 1)))[:, :, 0]
    assert 0.1 * effect @ effect.T == pytest.approx(settled - after @ settled @ after.T, abs=0.02 * settled.max())


def test_bellman_refuses_what_it_would_get_wrong(comm):
    parts = hjb.Model(0, 1), hjb.QuadraticCost(0, 1), hjb.ControlBox(-2, 2), [1]
    problem = hjb.Problem(*parts, discount=0, step=0.05, horizon=1, terminal_cost=10)
    bellman = hjb.Bellman(problem, hjb.Settings(nodes=[41]), comm=comm, box=(-2, 2))
    with pytest.raises(hjb.InputError, match="changes with the time"):
        bellman.controller(bellman.solve())
    with pytest.raises(hjb.InputError, match="NaN"):
        bellman(np.where(bellman.nodes[:, 0] > 1.9, np.nan, 0))


def test_an_empty_tank_fills_after_a_negative_reading(comm, tmp_path):
    cost = hjb.QuadraticCost(1, 0.1, target=[1], control_target=1)
    parts = hjb.FunctionModel(lambda y, u: u - np.sqrt(y), 1), cost, hjb.ControlBox(0, 3), [0.2]
    tank = hjb.Problem(*parts, discount=0, step=0.1, horizon=3, sensors=hjb.Sensors([1], 0.01))
    controller = hjb.solve(tank, hjb.Settings(certificate_starts=0), comm=comm).controller
    observer, level = controller.observer(), 0.0
    for error in [-0.01, *np.random.default_rng(0).normal(0, 0.01, 40)]:
        level += 0.1 * (observer([level + error])[0] - np.sqrt(level))
    assert level == pytest.approx(1, abs=0.03)
    self_test(controller, tmp_path, ["double"])


def test_wide_bounds_do_not_make_a_disturbance_observer_nervous(comm):
    def deviation_at_rest(bound):
        parts = hjb.Model([[0, 1], [-1, -0.5]], [0, 1]), hjb.QuadraticCost(1, 0.1), hjb.ControlBox(-bound, bound)
        options = {"disturbance": [0, 1], "sensors": hjb.Sensors([1, 0], 0.01), "discount": 0.1, "step": 0.1}
        problem = hjb.Problem(*parts, [1, 0], horizon=10, **options)
        observer = hjb.solve(problem, hjb.Settings(certificate_starts=0), comm=comm).controller.observer()
        at_rest = hjb.Problem(*parts, [0, 0], horizon=50, **options)
        return hjb.simulate(at_rest, observer, comm=comm).controls[100:].std()

    assert deviation_at_rest(1e6) == pytest.approx(deviation_at_rest(2), rel=0.5)


def test_a_drag_with_a_norm_has_its_slope_at_rest(comm):
    def lqg_cost(floor):
        cart = hjb.FunctionModel(lambda y, u: [y[1], u[0] - 0.3 * np.sqrt(y[1] * y[1] + floor) * y[1]], 2)
        parts = cart, hjb.QuadraticCost(1, 0.1), hjb.ControlBox(-2, 2), [1, 0]
        problem = hjb.Problem(*parts, discount=0.1, step=0.1, horizon=6, sensors=hjb.Sensors([1, 0], 0.01))
        settings = hjb.Settings(law="riccati", certificate_starts=0)
        return hjb.solve(problem, settings, comm=comm).summary["sensors"]["lqg_cost"]

    assert lqg_cost(0) == pytest.approx(lqg_cost(1e-20), rel=0.01)
