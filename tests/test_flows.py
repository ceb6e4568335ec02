"""Flows: quadratic terms as flow codes give them, their steps, and the cylinder wake."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sparse
from mpi4py import MPI
from scipy.integrate import solve_ivp
from small_problems import small_flow

import hjbpod_mpi as hjb
from hjbpod_mpi.linalg.batched import BatchedFactors
from hjbpod_mpi.plants.fixed_substeps import FixedSubsteps
from hjbpod_mpi.problem.factors import factors_to_solve_with
from hjbpod_mpi.report.panels import draw_states, new_figure
from hjbpod_mpi.simulation.plant import Plant

COMM = MPI.COMM_SELF


@pytest.mark.parametrize("seed", range(4))
def test_a_kronecker_form_and_its_derivatives(seed):
    random, size = np.random.default_rng(seed), 3 + seed
    matrix = sparse.random(size, size**2, 0.3, random_state=random)
    term, (y, costate) = hjb.QuadraticTerm.from_kronecker(matrix), random.standard_normal((2, size))
    jacobian = matrix @ (np.kron(y[:, None], np.eye(size)) + np.kron(np.eye(size), y[:, None]))
    assert term.evaluate(y) == pytest.approx(matrix @ np.kron(y, y))
    assert term.jacobian(y).toarray() == pytest.approx(jacobian)
    assert term.vjp(costate, y) == pytest.approx(costate @ jacobian)


def test_a_kronecker_form_needs_no_array_for_its_columns():
    size = 300_000
    matrix = sparse.coo_array(([2.0], ([7], [(size - 1) * size + 5])), (size, size**2))
    assert hjb.QuadraticTerm.from_kronecker(matrix).evaluate(np.arange(size))[7] == 2 * (size - 1) * 5


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: hjb.QuadraticTerm(np.ones((5, 3)), np.ones((4, 3)), outer=np.ones((3, 5))), "shape of left, 5 x 3"),
        (lambda: hjb.QuadraticTerm(np.ones((5, 3)), np.ones((5, 3)), outer=np.ones((5, 3))), "Transpose it"),
        (lambda: hjb.QuadraticTerm(np.ones((5, 4)), np.ones((5, 4)), outer=np.ones((3, 5))), "left is for 4 states"),
        (lambda: hjb.QuadraticTerm(np.ones((5, 3)), np.ones((5, 3)), outer=np.ones((2, 5))), "outer is for 2 states"),
        (lambda: hjb.QuadraticTerm.from_kronecker(np.ones((3, 6))), r"n x n\^2"),
        (lambda: hjb.QuadraticTerm.from_kronecker(np.ones((2, 4))), "zero rows in mass"),
    ],
)
def test_a_term_of_the_wrong_shape_is_named(make, words):
    with pytest.raises(hjb.InputError, match=words):
        hjb.Model(-np.eye(3), np.ones(3), nonlinearity=make())


def test_a_pressure_that_is_not_determined_is_named():
    twice = np.array([[1.0, 1, 0], [2, 2, 0]])
    model = hjb.Model(np.block([[-np.eye(3), twice.T], [twice, np.zeros((2, 2))]]), np.eye(5, 1), mass=[1, 1, 1, 0, 0])
    with pytest.raises(hjb.InputError, match="pressure .* is not determined"):
        hjb.steady_state(model, comm=COMM)


@pytest.mark.parametrize(
    ("model", "guess", "control", "state"),
    [
        (hjb.FunctionModel(lambda y, u: u - y**3, 1), 0, 8, 2),  # its Jacobian is singular at the guess
        (hjb.FunctionModel(lambda y, u: np.arctan(y - 30), 1), 0, 0, 30),  # plain Newton steps diverge
        (hjb.StepModel(lambda y, u: 3.9 * y * (1 - y), 1), 0.6, 0, 1 - 1 / 3.9),
        (hjb.Model([[1j]], [1], source=[2]), 0, 0, [0, 2]),
    ],
)
def test_steady_states_with_closed_forms(model, guess, control, state):
    assert hjb.steady_state(model, guess, control, comm=COMM) == pytest.approx(state, abs=1e-7)


@pytest.mark.parametrize(
    "term", ['kronecker = "m.mat:H"', '[[model.terms]]\nleft = "m.mat:L"\nright = "m.mat:R"\nouter = "m.mat:O"']
)
def test_lorenz_from_a_problem_file_is_stated_about_its_steady_state(tmp_path, term):
    left, right, outer = np.eye(3)[[0, 0]], np.eye(3)[[2, 1]], np.array([[0.0, 0], [-1, 0], [0, 1]])
    kronecker = sparse.csc_array(outer @ [np.kron(*pair) for pair in zip(left, right, strict=True)])
    scipy.io.savemat(tmp_path / "m.mat", {"H": kronecker, "L": left, "R": right, "O": outer})
    (tmp_path / "p.toml").write_text(
        "[model]\noperator = [[-10, 10, 0], [28, -1, 0], [0, 0, -3]]\ninput = [0, 1, 0]\ninitial_state = [1, 1, 1]\n"
        f'{term}\n[cost]\ncontrol_weight = 1\ndiscount = 0\ntarget = "steady"\nsteady_guess = [-7, -7, 20]\n'
        "[controls]\nlower = -9\nupper = 9\n[time]\nstep = 0.01\nhorizon = 1\n"
    )
    assert hjb.load_problem(tmp_path / "p.toml", comm=COMM)[0].target == pytest.approx([-9, -9, 27])


def test_a_flows_steps_follow_the_differential_equation():
    problem = small_flow(horizon=1)
    model, controls, size = problem.model, 2 * np.sin(np.arange(10.0))[:, None], problem.model.size
    state, cost = problem.initial_state, 0.0
    for number, control in enumerate(controls):
        found = solve_ivp(
            lambda _, y, u=control: (size + 1) * model.rate(y, u), (0, 0.1), state, "BDF", np.linspace(0, 0.1, 41),
            jac=lambda _, y, u=control: (size + 1) * model.jacobians(y, u)[0], rtol=1e-8, atol=1e-10,
        )  # fmt: skip
        running = problem.cost.evaluate(found.y, np.tile(control, (1, 41))) * np.exp(-0.1 * (found.t + 0.1 * number))
        state, cost = found.y[:, -1], cost + scipy.integrate.simpson(running, x=found.t)
    run = hjb.simulate(problem, controls, comm=COMM)
    assert run.cost == pytest.approx(cost, rel=2e-4) and run.states[-1] == pytest.approx(state, abs=2e-4)


def test_a_flows_batches_and_gradients_are_those_of_single_steps():
    problem, random = small_flow(), np.random.default_rng(0)
    stepper, states = Plant(problem).stepper, np.outer(problem.initial_state, np.linspace(-1, 1.5, 11))
    controls = random.uniform(-2, 2, (1, 11))
    ends, costs = stepper.advance(states, controls, 0.1)
    for k in (0, 10):
        end, cost = stepper.advance(states[:, k], controls[:, k], 0.1)
        assert ends[:, k] == pytest.approx(end, abs=1e-10) and costs[k] == pytest.approx(cost, rel=1e-9)
    costate, change = random.standard_normal(len(end)), np.cos(np.linspace(0, 9, len(end))) * states[:, 10]
    by_state, by_control = stepper.adjoint(costate, 2.0, states[:, 10], controls[:, 10], end, 0.1)
    perturbed = (stepper.advance(states[:, 10] + h * change, controls[:, 10] + h, 0.1) for h in (1e-6, -1e-6))
    ahead, behind = (costate @ end + 2 * cost for end, cost in perturbed)
    assert by_state @ change + by_control[0] == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_fixed_substeps_agree_with_controlled_ones():
    problem, states = small_flow(30), np.outer(np.sin(np.linspace(0.1, 3, 30)), [0.6, -0.3])
    dense = hjb.reduce(problem, hjb.Basis(np.eye(30), np.eye(30), np.zeros(30), np.ones(30), states), comm=COMM)
    controls, found = np.array([[1.0, -2.0]]), []
    for stepper in (FixedSubsteps(dense, states), Plant(dense).stepper):
        ends, costs = stepper.advance(states, controls, 0.1)
        smooth = np.append(np.sin(np.linspace(0.1, 6, 30)), 1)  # ripples die within a substep, and are not followed
        found.append((ends, costs, *(slopes @ smooth for slopes in stepper.linearise(states, controls, ends, 0.1))))
    for ours, theirs, tolerance in zip(*found, (1e-3, 1e-3, 2e-2, 2e-2), strict=True):
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


def test_a_flow_is_solved_with_the_full_models_riccati_law():
    result = hjb.solve(small_flow(), hjb.Settings(modes=3, nodes=20_000), comm=COMM)
    assert 0 <= result.gap < 0.01 and result.summary["baselines"]["lqr_unknowns"] == 520


def test_the_wake_sheds_at_the_benchmarks_strouhal_number_and_is_drawn_round_its_cylinder():
    problem = hjb.load_case("wake")
    run = hjb.simulate(problem.replaced(times=problem.times[:60]), comm=COMM)
    deviations = run.states - problem.target
    signal = deviations[:, np.ptp(deviations, axis=0).argmax()]
    rises = np.flatnonzero((signal[:-1] < 0) & (signal[1:] >= 0))
    period = 0.02 * np.diff(rises - signal[rises] / np.diff(signal)[rises]).mean()
    assert 0.295 < 0.1 / period < 0.305
    axes = new_figure(1)[1][0]
    draw_states(axes, problem, run.times, run.states, "street")
    (picture,) = axes.collections
    assert not any(path.contains_point((0.2, 0.2)) for path in picture.get_paths()) and picture.get_array().max() > 0.5


def test_the_rounding_of_a_steady_state_costs_nothing_without_a_discount():
    model = hjb.Model([[0.3, 1], [-1, 0.1]], [0, 1], source=[0.7, 0.2], nonlinearity=hjb.Polynomial([0, 0, 0.1]))
    steady = hjb.steady_state(model, comm=COMM)
    cost = hjb.QuadraticCost(target=steady + 1e-12)
    problem = hjb.Problem(model, cost, hjb.ControlBox(-9, 9), steady + 0.01, discount=0, step=0.1, horizon=12)
    result = hjb.solve(problem, hjb.Settings(law="riccati"), comm=COMM)
    assert result.controller.value(problem.initial_state) == pytest.approx(result.cost, rel=0.01)


@pytest.mark.parametrize("shift", [1.0, 1 + 2j])
def test_constraints_with_few_neighbours_are_factored_without_row_exchanges(shift):
    random, line = np.random.default_rng(0), sparse.diags_array([-1.2, 2, -0.8], offsets=[-1, 0, 1], shape=(24, 24))
    chosen = random.permutation(576)[:160]
    ties = sparse.csr_array((random.uniform(0.5, 2, 160), (np.arange(160) // 2, chosen)), shape=(80, 576))
    matrix = sparse.block_array([[sparse.kronsum(line, line) + shift * sparse.eye_array(576), ties.T], [ties, None]])
    factors, sides = factors_to_solve_with(matrix.tocsr(), "a test"), random.standard_normal((656, 9))
    assert np.array_equal(factors.factors.perm_r, factors.factors.perm_c)
    for transpose, dense in ((False, matrix.toarray()), (True, matrix.toarray().T)):
        exact = np.linalg.solve(dense, sides)
        assert factors.solve(sides, "NT"[transpose]) == pytest.approx(exact, abs=1e-10)
        vectors, blocks = [0, [0]], [slice(4), slice(8)]
        for some in (vectors if transpose else vectors + blocks) if shift == 1 else ():
            assert BatchedFactors(factors).solve(sides[:, some], transpose) == pytest.approx(exact[:, some], abs=1e-10)
