"""`stepping="accurate"` against closed forms, matrix exponentials and SciPy's integrators."""

import numpy as np
import pytest
import scipy.sparse as sparse
from references import ExactPlant
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb
from hjbpod_mpi.linalg.phi import DensePhi, SeriesPhi
from hjbpod_mpi.plants import steppers
from hjbpod_mpi.plants.additive import Additive
from hjbpod_mpi.plants.exponential import Exponential
from hjbpod_mpi.plants.rosenbrock import Rosenbrock


def accurate(model, start, cost=None, **options):
    options = {"discount": 0.3, "step": 0.1, "horizon": 1} | options
    bounds = hjb.ControlBox([-9] * model.inputs, [9] * model.inputs)
    return hjb.Problem(model, cost or hjb.QuadraticCost(), bounds, start, stepping="accurate", **options)


def integrated(problem, law, method="Radau", **options):
    """Cost and last state from `solve_ivp`, with the control held over each step."""
    mass = np.eye(problem.model.size) if problem.model.mass is None else sparse.csr_array(problem.model.mass).toarray()
    unmass, point = np.linalg.inv(mass), np.append(problem.initial_state, 0)

    def rate(t, z, u):
        return np.append(
            unmass @ problem.model.rate(z[:-1], u), np.exp(-problem.discount * t) * problem.cost.evaluate(z[:-1], u)
        )

    for span in zip(problem.times, problem.times[1:], strict=False):
        with np.errstate(over="ignore"):
            point = solve_ivp(rate, span, point, method, args=(law(point[:-1]),), rtol=1e-8, atol=1e-10, **options).y[
                :, -1
            ]
    return point[-1], point[:-1]


def test_a_very_stiff_linear_model_is_exact(comm):
    rates, times = np.array([1e-3, 1.0, 1e12]), np.array([0, 0.1, 0.35, 2])
    problem = accurate(hjb.Model(np.diag(-rates), np.zeros(3)), np.ones(3), step=None, horizon=None, times=times)
    run = hjb.simulate(problem, comm=comm)
    assert run.states == pytest.approx(np.exp(-np.outer(times, rates)), abs=1e-13)
    assert run.cost == pytest.approx(np.sum(-np.expm1(-2 * (2 * rates + 0.3)) / (2 * rates + 0.3)), rel=1e-13)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["linear", "function cost", "nonlinear", "function"])
def test_random_models_with_mass_source_and_target(comm, kind, seed):
    random = np.random.default_rng(seed)
    root, target, gain = random.standard_normal((4, 4)), random.standard_normal(4), random.standard_normal((2, 4))
    matrices = 4 * random.standard_normal((4, 4)) - np.diag([1, 10, 100, 1000]), random.standard_normal((4, 2))
    term = hjb.Polynomial([0, 0, 1, -2]) if kind in ("nonlinear", "function") else ()
    model = hjb.Model(*matrices, mass=root @ root.T + np.eye(4), source=random.standard_normal(4), nonlinearity=term)
    model = hjb.FunctionModel(model.rate, 4, 2, mass=model.mass) if kind == "function" else model
    cost = hjb.QuadraticCost([1, 2, 3, 4], target=target)
    if kind == "function cost":
        cost = hjb.FunctionCost(lambda y, u: np.log(np.cosh(y)).sum(axis=0) + u[0] ** 4)
    problem = accurate(model, random.standard_normal(4), cost, horizon=0.5)
    run, (cost, state) = (
        hjb.simulate(problem, lambda y: np.tanh(gain @ y), comm=comm),
        integrated(problem, lambda y: np.tanh(gain @ y)),
    )
    assert run.cost == pytest.approx(cost, rel=1e-7 if kind == "linear" else 1e-4)
    assert run.states[-1] == pytest.approx(state, abs=1e-4 * np.abs(state).max())


def oscillators():
    model = hjb.Model([[0, 3], [-3, -0.2]], [0, 1], mass=[[2, 0.5], [0.5, 1]], nonlinearity=hjb.Pointwise(np.sin))
    return accurate(model, [1.0, 0.5])


METHODS = {
    "rosenbrock": lambda p, t: Rosenbrock(p, t, None),
    "dense": lambda p, t: Exponential(p, t, DensePhi(t, p.model.mass), None),
    "series": lambda p, t: Exponential(p, t, SeriesPhi(t, p.model.mass, 500.0, np.ones(2)), None),
}


@pytest.mark.parametrize("name", METHODS)
def test_substeps_have_order_three_with_a_wrong_jacobian_and_a_matching_adjoint(name):
    problem, control = oscillators(), np.array([[0.7]])
    method, exact = (
        METHODS[name](problem, np.array([[-1.0, 2], [0, -1]])).substep,
        integrated(problem, lambda _: control[0], "DOP853")[1],
    )
    errors = []
    for count in (20, 40):
        state = problem.initial_state[:, None]
        for _ in range(count):
            state = method(state, control, 1 / count).next_states
        errors.append(np.abs(state[:, 0] - exact).max())
    assert np.log2(errors[0] / errors[1]) > 2.8
    costate, perturbation = np.array([0.3, -1.1]), np.array([[0.4], [0.9], [-0.6]])
    ahead, behind = (
        method(state + s * perturbation[:2], control + s * perturbation[2:], 0.2).next_states for s in (1e-4, -1e-4)
    )
    cotangent = np.concatenate(method(state, control, 0.2).vjp(costate))
    assert cotangent @ perturbation == pytest.approx(costate @ (ahead - behind) / 2e-4, rel=1e-5)


def test_an_additive_span_has_order_four_at_its_end_and_in_its_middle_and_a_matching_adjoint():
    problem, control = oscillators(), np.array([[0.7]])
    method, start = Additive(problem, np.array([[-1.0, 2], [0, -1]]), None), problem.initial_state[:, None]

    def local_errors(length):
        span = method.span(start, control, length)
        halfway, end = (
            integrated(problem.replaced(times=np.array([0, time])), lambda _: control[0], "DOP853")[1]
            for time in (length / 2, length)
        )
        return np.array([np.abs(span.middle[:, 0] - halfway).max(), np.abs(span.end[:, 0] - end).max()])

    assert np.all(np.log2(local_errors(0.06) / local_errors(0.03)) > [3.7, 4.7])
    at_middle, at_end, move = np.array([0.8, 0.5]), np.array([0.3, -1.1]), np.array([[0.4], [0.9], [-0.6]])
    ahead, behind = (method.span(start + s * move[:2], control + s * move[2:], 0.2) for s in (1e-4, -1e-4))
    change = at_middle @ (ahead.middle - behind.middle) + at_end @ (ahead.end - behind.end)
    gradient = np.concatenate(method.span(start, control, 0.2).vjp(at_middle, at_end))
    assert gradient @ move == pytest.approx(change / 2e-4, rel=1e-5)


def test_stiffness_that_is_absent_at_the_target(comm):
    model = hjb.FunctionModel(lambda y, u: np.array([y[1], 1e3 * ((1 - y[0] ** 2) * y[1] - y[0]) + u[0]]), 2)
    problem = accurate(model, [2, 0], hjb.QuadraticCost([1, 0]), discount=0)
    assert hjb.simulate(problem, comm=comm).cost == pytest.approx(
        integrated(problem, lambda _: np.zeros(1))[0], rel=1e-4
    )


def test_a_cost_that_jumps(comm):
    problem = accurate(hjb.Model([[0]], [1]), [0.0], hjb.FunctionCost(lambda y, u: 1.0 * (y[0] > 0.4321)), discount=0)
    assert hjb.simulate(problem, 1, comm=comm).cost == pytest.approx(1 - 0.4321, rel=1e-5)


def test_a_finite_escape_time_is_found(comm):
    with pytest.raises(hjb.SimulationError, match="blew up.* at t = 0.5"):
        hjb.simulate(accurate(hjb.FunctionModel(lambda y, u: y**2, 1), [1 / 0.45]), comm=comm)


def test_allen_cahn_agrees_with_solve_ivp(comm):
    case = hjb.load_case("allen-cahn")
    problem = case.replaced(stepping="accurate", times=case.times[:151])

    def law(state):
        return np.clip([-6 * state.mean()], -8, 8)

    assert hjb.simulate(problem, law, comm=comm).cost == pytest.approx(integrated(problem, law, "LSODA")[0], rel=1e-5)


@pytest.mark.parametrize("longest_series", [3000, 0])
def test_a_wave_too_large_for_dense_matrices_is_not_damped(comm, monkeypatch, longest_series):
    case = hjb.load_case("wave")
    problem, model = case.replaced(times=case.times[:101]), case.model
    plant = ExactPlant(model.operator.toarray(), model.input, case.cost.state_weight.toarray(), 0.1, 0.01, 0.05)
    monkeypatch.setattr(steppers, "DENSE_UP_TO", 10)
    monkeypatch.setattr(steppers, "_LONGEST_SERIES", longest_series)
    expected = plant.run(lambda _: np.ones(1), case.initial_state, 100)[0]
    assert hjb.simulate(problem, 1, comm=comm).cost == pytest.approx(expected, rel=2e-4)
