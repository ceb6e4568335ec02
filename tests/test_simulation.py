import numpy as np
import pytest
from references import COSTS
from scipy.optimize import brentq

import hjbpod_mpi as hjb
from hjbpod_mpi.plants.steppers import make_stepper


def scalar(model, controls=None, **options):
    options = {"discount": 1, "times": [0, 0.1, 0.3, 0.35, 0.8]} | options
    return hjb.Problem(model, hjb.QuadraticCost(), controls or hjb.ControlBox(-1, 1), [1.5], **options)


@pytest.mark.parametrize("name", [name for name in COSTS if name != "steel"])
def test_uncontrolled_costs(comm, name):
    assert hjb.simulate(hjb.load_case(name), comm=comm, noise=0).cost == pytest.approx(COSTS[name][0], rel=1e-7)


def test_both_steppers_solve_their_equations_on_an_uneven_grid(comm):
    model = hjb.Model([[-1]], [[1]], mass=2, nonlinearity=hjb.Polynomial([0, 0, 0, -1]))
    as_function = hjb.FunctionModel(lambda y, u: u - y - 2 * y**3, 1, mass=2)
    semi, implicit = [1.5], [1.5]
    for dt in np.diff(scalar(model).times):
        semi.append((2 * (semi[-1] - dt * semi[-1] ** 3) + dt * 0.5) / (2 + dt))
        implicit.append(brentq(lambda y, dt=dt: 2 * (y - implicit[-1]) - dt * (0.5 - y - 2 * y**3), -5, 5, xtol=1e-14))
    for problem, expected in (
        (scalar(model, stepping="semi-implicit"), semi),
        (scalar(model, stepping="implicit"), implicit),
        (scalar(as_function, stepping="implicit"), implicit),
    ):
        assert hjb.simulate(problem, 0.5, comm=comm).states[:, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("bilinear", [False, True])
@pytest.mark.parametrize("stepping", ["semi-implicit", "implicit", "accurate"])
def test_derivatives_of_a_step_match_differences_and_columns_match_single_states(comm, stepping, bilinear):
    random = np.random.default_rng(1)
    model = hjb.Model(
        random.standard_normal((4, 4)),
        random.standard_normal((4, 2)),
        mass=[1, 2, 3, 4],
        nonlinearity=hjb.Pointwise(np.sin),
        bilinear=[None, random.standard_normal((4, 4))] if bilinear else None,
    )
    problem = hjb.Problem(
        model,
        hjb.QuadraticCost(),
        hjb.ControlBox([-1, -1], [1, 1]),
        np.ones(4),
        discount=1,
        step=0.1,
        horizon=1,
        stepping=stepping,
    )
    stepper, (y, dy, p), (u, du) = make_stepper(problem), random.standard_normal((3, 4)), random.standard_normal((2, 2))
    start = problem.replaced(initial_state=y, times=np.array([0, 0.1]))
    next_state = stepper.advance(y, u, 0.1)[0]
    (dynamics,), (slope,) = stepper.linearise(y[:, None], u[:, None], next_state[:, None], 0.1)
    ahead, behind = (hjb.simulate(start, u + s * du, comm=comm, initial_state=y + s * dy) for s in (1e-4, -1e-4))
    perturbation = np.append(dy, du)
    assert (ahead.states[1] - behind.states[1]) / 2e-4 == pytest.approx(dynamics @ perturbation, rel=1e-5)
    assert (ahead.cost - behind.cost) / 2e-4 == pytest.approx(slope @ perturbation, rel=1e-5)
    assert np.concatenate(stepper.adjoint(p, 2, y, u, next_state, 0.1)) == pytest.approx(
        p @ dynamics + 2 * slope, rel=1e-5
    )
    together = stepper.advance(np.column_stack([y, dy]), np.column_stack([u, du]), 0.1)[0]
    assert together[:, 0] == pytest.approx(next_state)


def test_newton_does_not_jump_to_a_root_that_is_no_step(comm):
    """From this stall the root of the step ends at a fold; the one that is left has the opposite sign."""
    with pytest.raises(hjb.SimulationError, match="Newton step failed"):
        hjb.simulate(hjb.load_case("aircraft"), -0.2, comm=comm, initial_state=[1.0227, -0.068, -0.83])


def test_noise_follows_its_seed(comm):
    costs = [hjb.simulate(hjb.load_case("semilinear-noise"), comm=comm, seed=seed).cost for seed in (1, 1, 2)]
    assert costs[0] == costs[1] != costs[2]


@pytest.mark.parametrize(
    "function", [lambda y, u: -y * y.sum() + u[0], lambda y, u: [-y[0] * float(y[1]), u[0]], lambda y, u: u - y]
)
def test_functions_for_single_states_are_not_misused_on_columns(function):
    states, controls = np.arange(8.0).reshape(2, 4), np.ones((1, 4))
    expected = np.transpose([function(state, np.ones(1)) for state in states.T])
    assert hjb.FunctionModel(function, 2).rate(states, controls) == pytest.approx(expected)


EYE = np.eye(3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hjb.Model(np.ones((3, 2)), np.ones(3)), "square"),
        (lambda: hjb.Model(EYE, np.ones(4)), "3 rows"),
        (lambda: hjb.ControlBox(-1j, 1), "complex"),
        (lambda: hjb.Model(np.nan * EYE, np.ones(3)), "NaN"),
        (lambda: hjb.Model(EYE, np.ones(3), mass=np.ones((3, 3))), "descriptor system"),
        (lambda: hjb.Model(1j * EYE, np.ones(3), nonlinearity=hjb.Pointwise(np.sin)), "CubicModulus"),
        (lambda: hjb.Model(EYE, np.ones(3), nonlinearity=np.sin), "Pointwise"),
        (lambda: hjb.Model(EYE, np.ones(3), nonlinearity=hjb.Pointwise(np.cumsum)), "entry by entry"),
        (lambda: hjb.Model(EYE, np.ones(3), bilinear=[EYE, EYE]), "one for each"),
        (lambda: hjb.Model(EYE, np.ones(3), bilinear=np.eye(2)), "3 x 3"),
        (lambda: hjb.ControlBox(1, -1), "empty"),
        (lambda: hjb.ControlList([]), "empty"),
        (lambda: hjb.ControlBox([-1] * 10, [1] * 10, 21), "limit is 4,096"),
        (lambda: scalar(hjb.Model([[1]], [[1]]), times=None, step=0, horizon=1), "step must be a positive"),
        (lambda: scalar(hjb.Model([[1]], [[1]]), times=[0, 1, 1]), "increase"),
        (lambda: scalar(hjb.Model([[1]], [[1]]), discount=-1), "discount"),
        (lambda: hjb.ControlBox([-1] * 65, [1] * 65), "limit is 64"),
        (lambda: hjb.ControlBox(np.inf, np.inf), "empty"),
        (lambda: hjb.ControlBox(np.nan, 1), "NaN"),
        (lambda: hjb.Settings(scheme="paper", law="riccati"), "on a grid"),
        (lambda: scalar(hjb.Model([[1]], [[1, 1]]), controls=hjb.ControlBox([-1], [1])), "each input"),
        (lambda: hjb.Settings(spacing=-1), "spacing"),
        (lambda: hjb.Settings(spacing=1, nodes=10), "not both"),
        (lambda: hjb.Settings(solver="fast"), "policy, value"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(hjb.InputError, match=message):
        build()
