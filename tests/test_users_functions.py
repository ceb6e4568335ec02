"""Functions and objects as users write them."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sparse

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


@pytest.mark.parametrize("function", [lambda t, y, u: y, lambda t, y: y, lambda a, b, c: b])
def test_a_function_of_time_is_explained(function):
    for make in (lambda: hjb.FunctionModel(function, 2), lambda: hjb.FunctionCost(function)):
        with pytest.raises(hjb.InputError, match="time-invariant"):
            make()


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
