"""Functions and objects as users write them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.interpolate import interp1d

import hjbpod_mpi as hjb
from hjbpod_mpi.problem.functions import ColumnFunction

A, B = np.array([[0, 1], [-1, -0.2]]), np.array([0, 1.0])


def problem(model=None, cost=None, start=(1.0, 0.1), **options):
    arguments = model or hjb.Model(A, B), cost or hjb.QuadraticCost(), hjb.ControlBox(-1, 1), start
    return hjb.Problem(*arguments, **{"discount": 0.5, "step": 0.1, "horizon": 4} | options)


def shifting_cost(y, u):
    y -= 0.5
    return y[0] ** 2 + u[0] ** 2


def clipping_term(v):
    v[v < 0] = 0
    return -v


def scaling_model(y, u):
    u *= 2
    y[0] *= -1
    return np.array([y[1], y[0] + u[0]])


@pytest.mark.parametrize("stepping", ["implicit", "accurate"])
@pytest.mark.parametrize(
    ("part", "impure", "pure"),
    [
        ("cost", hjb.FunctionCost(shifting_cost), hjb.FunctionCost(lambda y, u: (y[0] - 0.5) ** 2 + u[0] ** 2)),
        ("model", *(hjb.Model(A, B, nonlinearity=hjb.Pointwise(f)) for f in (clipping_term, lambda v: -v.clip(0)))),
        ("model", *(hjb.FunctionModel(f, 2) for f in (scaling_model, lambda y, u: np.array([y[1], 2 * u[0] - y[0]])))),
    ],
)
def test_functions_may_write_into_their_arguments(comm, part, impure, pure, stepping):
    def law(y):
        y *= 0.5
        return -y[1]

    problems = [problem(**{part: given}, stepping=stepping) for given in (impure, pure)]
    first, second = (
        hjb.simulate(p, rule, comm=comm) for p, rule in zip(problems, (law, lambda y: -y[1] / 2), strict=True)
    )
    assert first.cost == pytest.approx(second.cost, rel=1e-9) and first.states == pytest.approx(second.states)
    assert problems[0].initial_state.tolist() == [1.0, 0.1]


@pytest.mark.parametrize("threshold", [0.4, 7.0, 1e4])
@pytest.mark.parametrize(
    "term",
    [
        lambda y, u, t: max(0, np.max(abs(y[1])) - t),
        lambda y, u, t: max(0, np.linalg.norm(u) - t),
        lambda y, u, t: y[0] * np.any(y[1] > t),
    ],
)
def test_a_term_that_mixes_columns_is_caught_wherever_it_wakes(term, threshold):
    def cost(y, u):
        return y[0] ** 2 + term(y, u, threshold)

    function, random = ColumnFunction(cost, "cost", ()), np.random.default_rng(0)
    for size in [0.01] * 9 + [3 * threshold]:
        states, controls = size * random.standard_normal((2, 30)), size * random.standard_normal((1, 30))
        assert function(states, controls) == pytest.approx(
            [cost(*pair) for pair in zip(states.T, controls.T, strict=True)]
        )


def test_a_function_of_columns_keeps_getting_columns():
    calls = []
    function = ColumnFunction(lambda y, u: calls.append(1) or np.sqrt(y[0]) + u[0], "cost", ())
    for _ in range(200):
        function(np.ones((2, 50)), np.ones((1, 50)))
    assert len(calls) < 400


def test_a_pointwise_term_that_mixes_entries_is_refused():
    with pytest.raises(hjb.InputError, match="entry by entry"):
        hjb.Model(A, B, nonlinearity=hjb.Pointwise(lambda v: v * max(1, np.abs(v).max())))


@pytest.mark.parametrize(
    "given",
    [np.poly1d([-1, 0, 1, 0]), np.polynomial.Polynomial([0, 1, 0, -1]), np.polynomial.Chebyshev([0, 0.25, 0, -0.25])],
)
def test_numpys_polynomials_mean_what_they_say(given):
    term = pickle.loads(pickle.dumps(hjb.Polynomial(given)))
    assert hjb.Model([[0]], [0], nonlinearity=term).rate(np.array([2.0]), np.zeros(1)) == pytest.approx(-6)


@pytest.mark.parametrize("weights", [(1e7, -1), (1e12, -1), [[1e8, 1e5], [1e5, 1]]])
def test_an_indefinite_weight_is_refused_in_any_units(weights):
    with pytest.raises(hjb.InputError, match="not positive semidefinite"):
        problem(cost=hjb.QuadraticCost(weights))


@pytest.mark.parametrize("function", [lambda t, y: y, lambda a, b, c: b])
def test_a_function_with_other_arguments_is_explained(function):
    for make in (lambda: hjb.FunctionModel(function, 2), lambda: hjb.FunctionCost(function)):
        with pytest.raises(hjb.InputError, match="and t for the time"):
            make()


def test_the_time_may_come_first_as_in_scipy(comm):
    parts = hjb.FunctionModel(lambda t, y, u: 2 * t + u, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), 0
    run = hjb.simulate(hjb.Problem(*parts, discount=0, step=0.5, horizon=2, terminal_cost=0), 1, comm=comm)
    assert run.states[-1] == pytest.approx(6)


def test_a_flat_sparse_input_and_no_nonlinearity():
    model = hjb.Model(A, sparse.coo_array(B), nonlinearity=None)
    assert model.input.ravel().tolist() == [0, 1] and model.is_linear


@pytest.mark.parametrize("stepping", ["implicit", "accurate"])
def test_a_result_survives_pickling(comm, stepping):
    model = hjb.FunctionModel(lambda y, u: np.array([y[1], u[0] - np.sin(y[0]) - y[1]]), 2)
    settings = hjb.Settings(scheme="paper" if stepping == "implicit" else "default", nodes=100, baselines=False)
    result = hjb.solve(problem(model, stepping=stepping, step=0.25, horizon=2), settings, comm=comm)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.summary == result.summary and copy.minimising_law([1, 0]) == result.minimising_law([1, 0])
    assert hjb.simulate(copy.problem, copy.controller, comm=comm).cost == result.cost


QUICK = hjb.Settings(nodes=2000, certificate_starts=0)


@pytest.mark.parametrize("inside", [lambda y: abs(y[0]) < 0.1, lambda y: float(abs(y[0]) < 0.1)])
def test_a_target_set_that_is_a_test_is_refused(inside):
    with pytest.raises(hjb.InputError, match="true or false"):
        problem(target_set=inside)


def test_a_function_with_side_effects_is_solved_and_its_object_stays_sound(comm):
    class Pendulum:
        peak = 0.0

        def rate(self, y, u):
            self.peak = max(self.peak, abs(u[0]))
            return [y[1], -np.sin(y[0]) + u[0]]

    pendulum = Pendulum()
    result = hjb.solve(problem(hjb.FunctionModel(pendulum.rate, 2)), QUICK, comm=comm)
    assert result.gap < 0.02 and isinstance(pendulum.peak, float) and pendulum.peak > 0


def test_a_run_that_leaves_a_functions_domain_is_lost_and_no_more(comm):
    outflow = interp1d([0, 2], [0, 1])
    cost = hjb.QuadraticCost(1, 0.1, target=[1], control_target=0.5)
    model = hjb.FunctionModel(lambda y, u: u - outflow(y), 1)
    tank = hjb.Problem(model, cost, hjb.ControlBox(-2, 3), [0.5], discount=0, step=0.1, horizon=3)
    linear = hjb.Problem(hjb.Model(-0.5, 1), cost, tank.controls, [0.5], discount=0, step=0.1, horizon=3)
    result = hjb.solve(tank, comm=comm)
    assert result.cost == pytest.approx(hjb.solve(linear, comm=comm).cost, rel=0.01) and not result.warnings
    with pytest.raises(hjb.SimulationError, match="raised ValueError: A value .* is above"):
        hjb.simulate(tank, 3, comm=comm)


def test_runs_that_diverge_do_not_reach_a_loop_that_wraps_an_angle(comm):
    def cost(y, u):
        angle = y[0]
        while abs(angle) > np.pi:
            angle -= 2 * np.pi * np.sign(angle)
        return angle**2 + 0.1 * u[0] ** 2

    wrapping = ColumnFunction(cost, "the cost", ())
    assert wrapping(np.array([7.0, 1e9]), np.zeros(1)) == pytest.approx((7 - 2 * np.pi) ** 2)
    assert np.isnan(wrapping(np.array([[1e11, np.inf], [0, 0]]), np.zeros((1, 2)))).all()
    assert wrapping(np.array([1.0, 1e11]), np.zeros(1)) == 1


def test_an_unstable_rotor_whose_cost_wraps_in_a_loop_is_solved(comm):
    def cost(y, u):
        angle = y[0]
        while angle > np.pi:
            angle -= 2 * np.pi
        while angle < -np.pi:
            angle += 2 * np.pi
        return angle**2 + 0.1 * y[1] ** 2 + 0.1 * u[0] ** 2

    rotor = hjb.Model([[0, 1], [0, 3]], [0, 10])
    result = hjb.solve(problem(rotor, hjb.FunctionCost(cost), horizon=8), QUICK, comm=comm)
    plain = hjb.solve(problem(rotor, hjb.QuadraticCost([1, 0.1], 0.1), horizon=8), comm=comm)
    assert result.cost == pytest.approx(plain.cost, rel=0.02)


@pytest.mark.parametrize(
    "force",
    [
        lambda x: -50.0 if 0.54 < x < 0.56 else 0.0,
        lambda x: np.where(np.abs(x - 0.55) < 0.01, -50, 0),
        lambda x: -50.0 * ((x - 0.55) ** 2 <= 1e-4),
    ],
)
def test_a_narrow_branch_is_not_stepped_over(comm, force):
    """It enters at t = 0.54, turns after 0.02, and leaves at 0.58 with the speed -1."""
    model = hjb.FunctionModel(lambda y, u: [y[1], force(y[0])], 2)
    for step in (1, 0.25):
        run = hjb.simulate(problem(model, start=(0, 1), step=step, horizon=1), comm=comm)
        assert run.states[-1] == pytest.approx([0.12, -1], abs=5e-3)
