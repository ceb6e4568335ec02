"""Plants with friction, square roots and angles, against closed forms and SciPy."""

import numpy as np
import pytest

import hjbpod_mpi as hjb

FREE, RICCATI = hjb.ControlBox(-np.inf, np.inf), hjb.Settings(law="riccati")


def problem_of(model, start, cost=None, controls=FREE, **options):
    options = {"discount": 0.5, "step": 0.1, "horizon": 8, "stepping": "accurate"} | options
    return hjb.Problem(model, cost or hjb.QuadraticCost(), controls, start, **options)


@pytest.mark.parametrize("copies", [1, 7])
def test_a_mass_with_dry_friction_slides_sticks_and_breaks_away(comm, copies):
    def rate(y, u):
        return np.concatenate([y[copies:], u[0] - 0.3 * np.sign(y[copies:])])

    def end(start, push, horizon):
        problem = problem_of(hjb.FunctionModel(rate, 2 * copies), np.repeat(start, copies), horizon=horizon)
        return hjb.simulate(problem, push, comm=comm).states[-1, ::copies]

    assert end([1, 0.6], 0, 1.5) == pytest.approx([1.5625, 0.15], abs=1e-4)
    assert end([1, 0.1], 0.1, 0.8) == pytest.approx([1.025, 0], abs=1e-3)
    assert end([1, 0], 0.8, 1) == pytest.approx([1.25, 0.5], abs=2e-3)


def test_a_model_that_is_stiff_only_at_its_target_moves(comm):
    model = hjb.FunctionModel(lambda y, u: u - 0.5 * y / (1e-6 + abs(y)), 1)
    result = hjb.solve(problem_of(model, [1], controls=hjb.ControlBox(-1, 1), horizon=4), comm=comm)
    assert result.cost == pytest.approx(0.414, abs=2e-3)
    assert result.summary["baselines"]["uncontrolled"] == pytest.approx(0.528, abs=1e-3)
    through = hjb.simulate(result.problem, -1, comm=comm, initial_state=[0])
    assert through.states[-1] == pytest.approx([-2], abs=2e-3)


def test_euler_steps_are_checked_from_all_starts(comm):
    model = hjb.Model([[-1, 0, 0], [0, 0, 6], [0, -6, 0]], [[1, 0], [0, 0], [0, 1]])
    options = {"controls": hjb.ControlBox([-0.25, -5], [0.25, 5]), "other_starts": [[0, 1, 0]]}
    stated = hjb.solve(problem_of(model, [1, 0, 0], stepping="semi-implicit", **options), RICCATI, comm=comm)
    assert any("From one of other_starts, half the step" in warning for warning in stated.warnings)
    left_out = hjb.solve(problem_of(model, [1, 0, 0], stepping=None, **options), RICCATI, comm=comm)
    assert left_out.controller.value([0, 1, 0]) == pytest.approx(1.018, abs=2e-3)


def test_the_error_of_euler_steps_is_in_the_headline(comm):
    result = hjb.solve(problem_of(hjb.Model(-2, 1), [1], stepping="semi-implicit"), comm=comm)
    exact = hjb.simulate(problem_of(hjb.Model(-2, 1), [1]), result.controller, comm=comm).cost
    assert result.summary["continuous"]["cost"] == pytest.approx(exact, rel=0.01)
    assert "so the differential equation is about 9." in result.summary["headline"]


def test_a_swing_up_on_euler_steps_has_its_error_estimated(comm):
    case, gravity = hjb.load_case("pendulum"), hjb.Pointwise(np.sin, inner=[1, 0], outer=[[0], [15]])
    options = {"other_starts": case.sampler, "periodic": {0: 2 * np.pi}, "discount": 0, "step": 0.05, "horizon": 10}
    model, cost = hjb.Model([[0, 1], [0, 0]], [0, 3], nonlinearity=gravity), hjb.QuadraticCost([1, 0.1], 0.001)
    problem = problem_of(model, case.initial_state, cost, case.controls, stepping="semi-implicit", **options)
    result = hjb.solve(problem, comm=comm)
    equation = problem_of(model, case.initial_state, cost, case.controls, **options)
    paid = hjb.simulate(equation, result.controller, comm=comm).cost
    assert result.cost != pytest.approx(paid, rel=0.02)
    assert result.summary["continuous"]["cost"] == pytest.approx(paid, rel=2e-3)
