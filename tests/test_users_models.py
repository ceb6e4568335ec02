"""Mass matrices, constraints, complex models, targets and angles, against the same plants stated plainly."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from references import ExactPlant
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb
from hjbpod_mpi.linalg.linear import factorise
from hjbpod_mpi.problem.arrays import is_definite

FREE, TIME = hjb.ControlBox(-np.inf, np.inf), {"discount": 0.5, "step": 0.1, "horizon": 8}


def least_cost(a, b, q, start, r=1.0):
    plant = ExactPlant(a, b.reshape(len(a), -1), q, r, TIME["discount"], TIME["step"])
    gain = plant.riccati()[1]
    return plant.run(lambda y: -gain @ y, start, 80)[0]


def solved(comm, model, cost, start, controls=FREE, settings=None, **options):
    problem = hjb.Problem(model, cost, controls, start, **TIME | {"stepping": "accurate"} | options)
    return hjb.solve(problem, settings, comm=comm)


def rod(nodes):
    """Linear elements, with both ends among the unknowns."""
    h, ends = 1 / (nodes - 1), np.r_[0.5, np.ones(nodes - 2), 0.5]
    mass = h / 6 * sparse.diags([1, 4 * ends, 1], [-1, 0, 1], shape=(nodes, nodes)).toarray()
    stiffness = sparse.diags([-1, 2 * ends, -1], [-1, 0, 1], shape=(nodes, nodes)).toarray() / h
    return np.linspace(0, 1, nodes), mass, stiffness


def invertible_masses():
    _, m, k = rod(6)
    k, c, zero, identity = k + m, 0.3 * m + 0.01 * k, 0 * m, np.eye(6)
    with_identity_rows = scipy.linalg.block_diag(m, m)
    with_identity_rows[[0, -1]] = np.eye(12)[[0, -1]]
    yield with_identity_rows, -scipy.linalg.block_diag(k, k)
    yield np.block([[identity, zero], [c, m]]), np.block([[zero, identity], [-k, zero]])
    yield np.block([[c, m], [m, zero]]), np.block([[-k, zero], [zero, m]])


@pytest.mark.parametrize(("mass", "operator"), list(invertible_masses()))
def test_any_invertible_mass_matrix(comm, mass, operator):
    b, start = np.eye(12)[2] + np.eye(12)[8], np.linspace(1, 0, 12)
    result = solved(comm, hjb.Model(operator, b, mass=sparse.csr_array(mass)), hjb.QuadraticCost(), start)
    a, b = (np.linalg.solve(mass, part) for part in (operator, b))
    assert result.cost == pytest.approx(least_cost(a, b, np.eye(12), start), rel=1e-6) and not result.warnings


@pytest.mark.parametrize("stepping", ["semi-implicit", "implicit", "accurate"])
def test_gradients_hold_for_a_mass_matrix_that_is_not_symmetric(stepping):
    from hjbpod_mpi.plants.steppers import make_stepper

    model = hjb.Model(-np.eye(2), [1, 0], mass=[[1, 0], [2, 1]], nonlinearity=hjb.Polynomial([0, 0, -1]))
    stepper = make_stepper(hjb.Problem(model, hjb.QuadraticCost(), FREE, [1, 1], **TIME, stepping=stepping))
    state, control, costate = np.array([0.5, 0.2]), np.ones(1), np.array([1.0, -2.0])
    next_state = stepper.advance(state, control, 0.1)[0]
    slopes = [
        costate @ (stepper.advance(state + 1e-6 * unit, control, 0.1)[0] - next_state) / 1e-6 for unit in np.eye(2)
    ]
    assert stepper.adjoint(costate, 0.0, state, control, next_state, 0.1)[0] == pytest.approx(slopes, rel=1e-4)


@pytest.mark.parametrize("at_the_boundary", [False, True])
def test_dirichlet_rows_without_mass(comm, at_the_boundary):
    (x, m, k), inner = rod(12), slice(1, -1)
    m = np.diag(m.sum(axis=1))
    mass, operator, b = m.copy(), 2 * m - 0.1 * k, m @ np.exp(-50 * (x - 0.4) ** 2)
    plain_b = -0.1 * k[inner, 0] if at_the_boundary else b[inner].copy()
    mass[[0, -1]], operator[[0, -1]], b[[0, -1]] = 0, np.eye(12)[[0, -1]], 0
    b = -np.eye(12)[0] if at_the_boundary else b
    result = solved(comm, hjb.Model(operator, b, mass=mass), hjb.QuadraticCost(mass), np.ones(12))
    a, plain_b = (np.linalg.solve(m[inner, inner], part) for part in (operator[inner, inner], plain_b))
    assert result.cost == pytest.approx(least_cost(a, plain_b, m[inner, inner], np.ones(10)), rel=1e-4)
    assert not result.warnings and any("violates the constraints" in note for note in result.summary["notes"])


def stokes(cells):
    """On a staggered grid in a closed box, so that the pressure is known only up to a constant."""
    step, identity = sparse.diags([1.0, -1.0], [0, -1], shape=(cells, cells - 1)) * cells, sparse.eye(cells)
    along, across = step.T @ step, step @ step.T + sparse.diags(2.0 * cells**2 * np.r_[1, np.zeros(cells - 2), 1])
    divergence = sparse.hstack([sparse.kron(identity, step), sparse.kron(step, identity)])
    viscous = -0.02 * sparse.block_diag([sparse.kronsum(along, across), sparse.kronsum(across, along)])
    return sparse.csr_array(viscous), sparse.csr_array(divergence)


@pytest.mark.parametrize("stepping", ["accurate", "semi-implicit"])
def test_stokes_flow(comm, stepping):
    viscous, divergence = stokes(5)
    (pressures, speeds), random = divergence.shape, np.random.default_rng(0)
    free, force = scipy.linalg.null_space(divergence.toarray()), random.standard_normal(speeds)
    start, mass = random.standard_normal(free.shape[1]), np.r_[np.ones(speeds), np.zeros(pressures)]
    operator, padding = sparse.block_array([[viscous, divergence.T], [divergence, None]]), np.zeros(pressures)
    model = hjb.Model(operator, np.r_[force, padding], mass=mass)
    result = solved(comm, model, hjb.QuadraticCost(mass), np.r_[free @ start, padding], stepping=stepping)
    plain = hjb.Model(free.T @ viscous @ free, free.T @ force)
    assert result.cost == pytest.approx(
        solved(comm, plain, hjb.QuadraticCost(), start, stepping=stepping).cost, rel=1e-6
    )
    assert np.abs(divergence @ result.trajectory.states[:, :speeds].T).max() < 1e-7


def test_a_nonlinear_algebraic_equation(comm):
    model = hjb.FunctionModel(lambda y, u: np.array([u[0] - y[1], y[1] + y[1] ** 3 - y[0]]), 2, mass=[1, 0])
    run = hjb.simulate(hjb.Problem(model, hjb.QuadraticCost(), FREE, [2, 0], **TIME, stepping="accurate"), comm=comm)
    exact = solve_ivp(lambda t, z: -z / (1 + 3 * z**2), (0, 8), [1.0], t_eval=run.times, rtol=1e-10).y[0]
    assert run.states[:, 1] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize(
    ("mass", "operator"),
    [([[1, 1, 0], [1, 1, 0], [0, 0, 1]], -np.eye(3)), ([1, 1, 0], [[0, 1, 0], [0, 0, 1], [1, 0, 0]])],
)
def test_other_descriptor_systems_are_refused_with_a_way_out(mass, operator):
    with pytest.raises(hjb.InputError, match="descriptor system.*project on the null space"):
        hjb.Problem(hjb.Model(operator, [0, 1, 0], mass=mass), hjb.QuadraticCost(), FREE, np.ones(3), **TIME)


@pytest.mark.parametrize("kind", ["tiny", "saddle point"])
def test_large_factorisations_scale_and_pivot(kind):
    matrix = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(20_000, 20_000))
    matrix = 1e-15 * matrix if kind == "tiny" else sparse.block_array([[None, matrix], [matrix, None]])
    wanted = np.sin(np.arange(matrix.shape[0]))
    assert factorise(matrix).solve(matrix @ wanted) == pytest.approx(wanted, abs=1e-10)


def test_a_complex_model_follows_its_own_equation(comm):
    x = np.linspace(-1, 1, 8)
    a = (0.2 + 0.3j) * sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(8, 8)) + sparse.diags(0.3 - x**2 + 0j)
    b, start, mass, cubic = np.exp(-(x**2) + 1j * x), np.exp(2j * x), 1 + 0.5j * x, -1 + 0.4j
    model = hjb.Model(a, b, mass=mass, nonlinearity=hjb.CubicModulus(cubic))
    cost = hjb.QuadraticCost(2.0, 0.0, output=b.conj(), output_target=0.5j)
    run = hjb.simulate(hjb.Problem(model, cost, FREE, start, **TIME, stepping="accurate"), 0.3, comm=comm)

    def rate(t, z):
        y = z[:-1]
        return [
            *((a @ y + 0.3 * b) / mass + cubic * abs(y) ** 2 * y),
            2 * np.exp(-t / 2) * abs(b.conj() @ y - 0.5j) ** 2,
        ]

    *end, realised = solve_ivp(rate, (0, 8), np.append(start, 0), rtol=1e-10, atol=1e-12).y[:, -1]
    assert run.states[-1] == pytest.approx(np.r_[np.real(end), np.imag(end)], abs=1e-4)
    assert run.cost == pytest.approx(realised.real, rel=1e-4)


def test_the_controller_of_a_complex_model_takes_complex_states(comm, tmp_path):
    a, b, start = np.array([[0.2 + 1j, 1], [0, -1j]]), np.array([0.3, 1j]), np.array([1j, 1])
    result = solved(comm, hjb.Model(a, b), hjb.QuadraticCost([1, 2]), start)
    stacked = np.block([[a.real, -a.imag], [a.imag, a.real]]), np.r_[b.real, b.imag], np.diag([1, 2, 1, 2])
    assert result.cost == pytest.approx(least_cost(*stacked, np.array([0, 1, 1, 0])), rel=1e-6)
    result.controller.save(tmp_path)
    assert hjb.Controller.load(tmp_path)(start) == result.controller([0, 1, 1, 0])


def test_a_target_for_the_outputs(comm):
    a, c = -np.eye(3) + np.eye(3, k=-1), np.ones(3)
    with pytest.raises(hjb.InputError, match="output_target"):
        solved(comm, hjb.Model(a, [1, 0, 0]), hjb.QuadraticCost(output=c, target=[1.0]), np.zeros(3))
    cost = hjb.QuadraticCost(output=c, output_target=[1.0], control_target=1 / 3)
    result = solved(comm, hjb.Model(a, [1, 0, 0]), cost, np.zeros(3))
    assert c @ result.trajectory.states[-1] == pytest.approx(1, abs=5e-3) and not result.warnings
    assert result.cost == pytest.approx(least_cost(a, np.eye(3)[0], np.outer(c, c), -c / 3), rel=1e-6)


def test_outputs_that_cannot_all_be_met_cost_what_they_should():
    c, wanted, weights, y = np.array([[1.0, 0], [2, 0]]), np.array([1.0, 1]), np.array([1.0, 3]), np.array([0.3, 5])
    cost = hjb.QuadraticCost(weights, output=c, output_target=wanted)
    problem = hjb.Problem(hjb.Model(-np.eye(2), [1, 0]), cost, FREE, y, **TIME)
    assert problem.cost.evaluate(y, np.zeros(1)) == pytest.approx(weights @ (c @ y - wanted) ** 2)


def test_a_periodic_state(comm, tmp_path):
    model = hjb.FunctionModel(lambda y, u: np.array([y[1], np.sin(y[0]) + u[0]]), 2)
    arguments = hjb.QuadraticCost(), [0.2 + 2 * np.pi, 0], hjb.ControlBox(-2, 2), hjb.Settings(nodes=900)
    result = solved(comm, model, *arguments, periodic={0: 2 * np.pi}, stepping="implicit", step=0.05)
    result.controller.save(tmp_path)
    controller = hjb.Controller.load(tmp_path)
    assert controller([0.2 - 4 * np.pi, 0]) == pytest.approx(controller([0.2, 0]))
    gain = ExactPlant(np.array([[0, 1], [1, 0]]), np.array([[0], [1]]), np.eye(2), 1, 0.5, 0.05).riccati()[1]
    assert controller([0.2, 0]) == pytest.approx(-gain @ [0.2, 0], rel=0.05)
    assert not result.warnings and controller.contains([0.2 + 2 * np.pi, 0])
    with pytest.raises(hjb.InputError, match="changes when a period is added"):
        solved(comm, model, *arguments, periodic={0: 360})


@pytest.mark.parametrize(
    ("block", "definite"), [([[1, 0.9], [0.9, 1]], True), ([[1, 1], [1, 1]], False), ([[1, 2], [2, 1]], False)]
)
def test_a_large_mass_matrix_is_judged_by_its_worst_corner(block, definite):
    line = sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(110, 110))
    assert is_definite(sparse.block_diag([sparse.kron(line, line), block])) == definite


def test_sizes_are_refused_before_the_work(comm, monkeypatch):
    parts = hjb.Model(-1, 1), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [1]
    with pytest.raises(hjb.InputError, match="the limit is 1,000,000"):
        hjb.Problem(*parts, discount=1, times=np.arange(10**6 + 2) * 1e-6)
    monkeypatch.setattr("hjbpod_mpi.tasks.refusals.available_per_rank", lambda _: 3e7)
    dense = hjb.Model(-np.eye(600), np.ones(600)), *parts[1:3], np.ones(600)
    for problem, what in (
        (hjb.Problem(*parts, discount=1, step=1e-4, horizon=1), "10,000 steps need about 80 MB"),
        (hjb.Problem(*dense, discount=1, step=0.1, horizon=1), "600 states with a dense operator need about 35 MB"),
    ):
        with pytest.raises(hjb.InputError, match=what):
            hjb.solve(problem, comm=comm)
    with pytest.raises(hjb.InputError, match="memory ran out"):
        hjb.simulate(problem, lambda _: np.empty(10**15), comm=comm)


def test_a_dense_operator_is_factored_densely(comm):
    operator = np.random.default_rng(0).standard_normal((600, 600)) / 50
    parts = hjb.Model(operator, np.ones(600)), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), np.ones(600)
    run = hjb.simulate(hjb.Problem(*parts, discount=1, step=0.1, horizon=0.1, stepping="semi-implicit"), comm=comm)
    assert run.states[1] == pytest.approx(np.linalg.solve(np.eye(600) - 0.1 * operator, np.ones(600)))


def test_very_many_starts_are_all_looked_at(comm):
    starts = np.random.default_rng(0).uniform(-1, 1, (20_000, 2))
    parts = hjb.Model([[0, 1], [-1, -1]], [0, 1]), hjb.QuadraticCost(), hjb.ControlBox(-9, 9), [1, 0]
    problem = hjb.Problem(*parts, discount=0.5, step=0.1, horizon=8, stepping="accurate", other_starts=starts)
    assert hjb.solve(problem, comm=comm).summary["law_is_optimal"]
