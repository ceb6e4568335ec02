"""Plants with friction, square roots and angles, against closed forms and SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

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
    assert any("On the continuous plant from one of other_starts" in warning for warning in stated.warnings)
    left_out = hjb.solve(problem_of(model, [1, 0, 0], stepping=None, **options), RICCATI, comm=comm)
    assert left_out.controller.value([0, 1, 0]) == pytest.approx(1.018, abs=2e-3)


def test_the_error_of_euler_steps_is_in_the_headline(comm):
    result = hjb.solve(problem_of(hjb.Model(-2, 1), [1], stepping="semi-implicit"), comm=comm)
    exact = hjb.simulate(problem_of(hjb.Model(-2, 1), [1]), result.controller, comm=comm).cost
    assert (
        f"itself it pays {exact:.4g}, which differs by {100 * (1 - exact / result.cost):.1f} %"
        in result.summary["headline"]
    )


def test_a_square_root_of_math_is_numpys(comm):
    cost, box = hjb.QuadraticCost(target=1, control_target=1), hjb.ControlBox(0, 2)
    model = hjb.FunctionModel(lambda y, u: [u[0] - math.sqrt(float(y[0]))], 1)
    assert hjb.solve(problem_of(model, [0.5], cost, box, stepping=None), comm=comm).cost == pytest.approx(
        0.123, rel=0.03
    )


def reactor(y, u):
    rate = 7.2e10 * np.exp(-8750 / y[1]) * y[0]
    return np.array([1 - y[0] - rate, 350 - y[1] + 209 * rate + 2.09 * (u[0] - y[1])])


@pytest.mark.parametrize(
    ("rate", "start", "output", "targets", "rest", "cost"),
    [
        (
            lambda y, u: np.array([u[0] - y[0] ** 0.5, y[0] ** 0.5 - y[1] ** 0.5]),
            [0.8, 0.8],
            [0, 1],
            (1, 1),
            [1, 1],
            0.045,
        ),
        (
            lambda y, u: np.array([y[1], 1 - (y[2] / y[0]) ** 2, u[0] - y[2]]),
            [1.05, 0, 1],
            [1, 0, 0],
            (1, 1),
            [1, 0, 1],
            0.020,
        ),
        (reactor, [0.6, 340], [1, 0], (0.5, 300), [0.5, 350], None),
    ],
)
def test_the_rest_with_an_output_is_found_within_the_domain(comm, rate, start, output, targets, rest, cost):
    aim = hjb.QuadraticCost(output=output, output_target=targets[0], control_target=targets[1])
    problem = problem_of(
        hjb.FunctionModel(rate, len(start)), start, aim, hjb.ControlBox(0, 3 * targets[1]), stepping="implicit"
    )
    assert problem.target == pytest.approx(rest, abs=0.01)
    if cost is not None:
        found = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm)
        assert found.cost == pytest.approx(cost, abs=1e-3)


def test_a_cross_term_in_a_cost_function(comm):
    cost = hjb.FunctionCost(lambda y, u: y[0] ** 2 + 1.5 * y[0] * u[0] + u[0] ** 2)
    result = hjb.solve(problem_of(hjb.Model(1, 1), [1], cost, hjb.ControlBox(-5, 5), step=0.01), RICCATI, comm=comm)
    assert result.controller([1]) == pytest.approx([-1.41], abs=0.01)
    assert [result.cost, result.summary["baselines"]["lqr"]] == pytest.approx([0.661] * 2, abs=1e-3)


def test_plain_numbers_bound_each_input_and_plain_modes_make_a_basis(comm):
    problem = problem_of(hjb.Model(-np.eye(2), np.eye(2)), [1, 1], controls=hjb.ControlBox(-1, 1, max_slew=2))
    assert problem.controls.lower.tolist() == [-1, -1] and problem.controls.max_slew.tolist() == [2, 2]
    assert hjb.ControlBox(0, [1, 2]).lower.tolist() == [0, 0]
    assert hjb.reduce(problem_of(problem.model, [1, 1]), np.ones((2, 1)), comm=comm).model.operator == pytest.approx(-1)


def test_a_cost_without_an_end_is_named(comm):
    result = hjb.solve(problem_of(hjb.Model(-1, 1, source=0.01), [2], discount=0), comm=comm)
    assert any("Without a discount the cost has no end" in warning for warning in result.warnings)


def test_no_advice_names_infinite_bounds(comm):
    result = hjb.solve(problem_of(hjb.Model(np.diag([0.5, -1]), [0, 1]), [0, 1], other_starts=[[1, 1]]), comm=comm)
    assert result.warnings and "bounds" not in " ".join(result.warnings)


def test_the_headline_knows_which_starts_were_given_and_which_cannot_be_held(comm):
    options = {"other_starts": [[0.95], [-0.95], [0.9]], "step": 0.05, "stepping": None}
    problem = problem_of(hjb.Model(1, 1), [0.5], hjb.QuadraticCost(100, 0.01), hjb.ControlBox(-1, 1), **options)
    headline = hjb.solve(problem, RICCATI, comm=comm).summary["headline"]
    assert "drawn round the given ones" in headline and "no control was found that holds" in headline
    assert "other_starts" not in headline


def pushed(observer, start, force=0.0, steps=400, kick=0.0, blind=()):
    """The positions of x'' = u + force, with a kick to the speed at step 100."""
    state, positions = np.array(start, float), []
    for step in range(steps):
        state[1] += kick * (step == 100)
        held = observer([np.nan if step in blind else state[0]])[0] + force
        positions.append((state := solve_ivp(lambda _, y, a=held: [y[1], a], (0, 0.1), state).y[:, -1])[0])
    observer.reset()
    return np.abs(positions)


@pytest.mark.parametrize("others", [None, [[-1, 0], [0.5, 0], [2, 0]]])
def test_the_observer_keeps_heeding_its_readings(comm, others):
    options = {"controls": hjb.ControlBox(-5, 5), "other_starts": others, "sensors": hjb.Sensors([1, 0], 0.01)}
    result = hjb.solve(problem_of(hjb.Model([[0, 1], [0, 0]], [0, 1]), [1, 0], **options), comm=comm)
    observer = result.controller.observer()
    assert all(result.summary["sensors"]["recovers"].values()) and not result.warnings
    assert (positions := pushed(observer, [0, 0.5])).max() < 0.4 and positions[-1] < 1e-3
    assert pushed(observer, [1, 0], force=0.01)[-100:].max() < 4 * 0.016
    assert (positions := pushed(observer, [1, 0], kick=0.5)[100:]).max() < 0.5 and positions[-1] < 1e-3
    assert pushed(observer, [1, 0], kick=0.5, blind=range(90, 130))[-1] < 1e-3
    assert observer(np.ma.array([-999.0], mask=[True])) == pytest.approx(observer.reset() or observer([np.nan]))


def test_a_complex_reading_is_missing_as_a_whole(comm):
    problem = problem_of(hjb.Model(-1 + 2j, 1), [1 + 1j], sensors=hjb.Sensors([1], 0.01))
    observer = hjb.solve(problem, comm=comm).controller.observer()
    observer(np.array([1 + 1j])), observer(np.array([np.nan], complex))
    assert observer.state == pytest.approx([0.677, 1.064], abs=2e-3)


def test_a_difference_of_angles_is_wrapped(comm):
    options = {"periodic": {0: 2 * np.pi, 1: 2 * np.pi}, "sensors": hjb.Sensors([[1, 0], [1, -1]], 0.01)}
    problem = problem_of(hjb.Model(np.zeros((2, 2)), np.eye(2)), [0.5, -0.5], None, hjb.ControlBox(-5, 5), **options)
    controller = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm).controller
    plain, turned = (controller.observer()([0.5, angle]) for angle in (1, 1 - 2 * np.pi))
    assert turned == pytest.approx(plain) and plain == pytest.approx([-0.373, 0.372], rel=0.02)


def test_a_swing_up_on_euler_steps_is_warned_of(comm):
    case, gravity = hjb.load_case("pendulum"), hjb.Pointwise(np.sin, inner=[1, 0], outer=[[0], [15]])
    options = {"other_starts": case.sampler, "periodic": {0: 2 * np.pi}, "discount": 0, "step": 0.05, "horizon": 10}
    model, cost = hjb.Model([[0, 1], [0, 0]], [0, 3], nonlinearity=gravity), hjb.QuadraticCost([1, 0.1], 0.001)
    problem = problem_of(model, case.initial_state, cost, case.controls, stepping="semi-implicit", **options)
    assert any("On the continuous plant" in warning for warning in hjb.solve(problem, comm=comm).warnings)
