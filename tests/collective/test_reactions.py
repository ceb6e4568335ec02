"""Fields that react with each other: as a `Pointwise` term, and as a function that a trace separates."""

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.integrate import solve_ivp

import hjbpod_mpi as hjb
from hjbpod_mpi.codegen.graph import Untraceable
from hjbpod_mpi.problem.arrays import dense
from hjbpod_mpi.problem.functions import difference_jacobians
from hjbpod_mpi.problem.separation import SeparatedModel, separated
from hjbpod_mpi.problem.traced import traced
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.tasks.tapes import traced_plants


def brusselator(fields):
    a, b = fields
    return [a * a * b - 3 * a, 2 * a - a * a * b]


def its_derivative(fields):
    a, b = fields
    return [[2 * a * b - 3, a * a], [2 - 2 * a * b, -a * a]]


def laplacian(cells):
    return 0.02 * cells**2 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells))


def heater(cells):
    return np.append(np.exp(-20 * (np.linspace(0, 1, cells) - 0.3) ** 2), np.zeros(cells))


def as_matrices(cells, derivative=None):
    term = hjb.Pointwise(brusselator, derivative, fields=2)
    return hjb.Model(sparse.block_diag([laplacian(cells)] * 2), heater(cells), nonlinearity=term)


def as_a_function(cells):
    matrix = laplacian(cells).tocsr()

    def rate(y, u):
        a, b = y[:cells], y[cells:]
        return np.concatenate([matrix @ a + a * a * b - 3 * a, matrix @ b + 2 * a - a * a * b]) + heater(cells) * u[0]

    return hjb.FunctionModel(rate, 2 * cells)


def posed(model, **more):
    wave = np.sin(np.pi * np.linspace(0, 1, model.size // 2))
    parts = model, hjb.QuadraticCost(2 / model.size, 0.01), hjb.ControlBox(-2, 2), np.append(1.5 * wave, wave)
    return hjb.Problem(*parts, discount=0.1, step=0.1, horizon=2, **more)


@pytest.mark.parametrize("source", ["differences", "stated", "traced"])
def test_the_derivatives_of_fields_are_those_of_differences(source):
    problem = posed(as_matrices(5, its_derivative if source == "stated" else None))
    model = (traced(problem, {})[0] if source == "traced" else problem).model
    states, costates = np.random.default_rng(0).standard_normal((2, 10, 3))
    controls = np.ones((1, 3))
    assert model.rate(states, controls)[:, 1] == pytest.approx(as_a_function(5).rate(states[:, 1], controls[:, 1]))
    expected = difference_jacobians(model.rate, states[:, 1], controls[:, 1])[0]
    assert dense(model.jacobians(states[:, 1], controls[:, 1])[0]) == pytest.approx(expected, abs=1e-6)
    assert model.column_jacobians(states, controls)[0][1] == pytest.approx(expected, abs=1e-6)
    assert model.vjp(costates, states, controls)[0][:, 1] == pytest.approx(costates[:, 1] @ expected, abs=1e-6)


@pytest.mark.parametrize("stepping", ["accurate", "semi-implicit"])
def test_compiled_steps_of_fields_and_their_derivatives(stepping):
    problem = traced(posed(as_matrices(11), stepping=stepping), {})[0]
    stepper, start, control = Plant(problem).stepper, problem.initial_state, np.array([0.5])
    assert stepper.native(0.1) is not None
    rate = as_a_function(11).rate
    if stepping == "accurate":
        expected = solve_ivp(lambda _, y: rate(y, control), (0, 0.1), start, rtol=1e-10, atol=1e-12).y[:, -1]
    else:
        expected = start + np.linalg.solve(np.eye(22) / 0.1 - problem.model.operator.toarray(), rate(start, control))
    end = stepper.advance(start, control, 0.1)[0]
    assert end == pytest.approx(expected, abs=1e-4)
    differenced = np.hstack(difference_jacobians(lambda y, u: stepper.advance(y, u, 0.1)[0], start, control))
    found = stepper.linearise(start[:, None], control[:, None], end[:, None], 0.1)[0][0]
    assert found == pytest.approx(differenced, abs=5e-3)
    costate = np.linspace(-1, 1, 22)
    assert np.append(*stepper.adjoint(costate, 0, start, control, end, 0.1)) == pytest.approx(
        costate @ differenced, abs=1e-2
    )


def test_a_firing_neuron_takes_compiled_steps_that_agree_with_scipy():
    problem = hjb.load_case("fitzhugh-nagumo")
    plant, control = Plant(problem), np.array([5.0])
    assert plant.stepper.native(problem.typical_step) is not None
    state = problem.initial_state
    for _ in range(20):
        state = plant.stepper.advance(state, control, 0.01)[0]
    run = solve_ivp(lambda _, y: problem.model.rate(y, control), (0, 0.2), problem.initial_state, rtol=1e-8, atol=1e-10)
    assert state.max() > 0.9 and state == pytest.approx(run.y[:, -1], abs=1e-3)


@pytest.mark.parametrize("make", [as_matrices, as_a_function])
@pytest.mark.parametrize("cells", [100, 400])
@pytest.mark.heavy
def test_a_reduced_step_needs_few_points_on_any_mesh(comm, make, cells):
    problem = traced(posed(make(cells)), {})[0]
    basis = hjb.pod(hjb.collect_snapshots(problem, comm=comm), 6, comm=comm)
    (term,) = (reduced := hjb.reduce(problem, basis, comm=comm)).model.terms
    assert term.inner.shape[0] <= 2 * 48
    point, control = basis.coordinates[:, 3], np.ones(1)
    expected = basis.projector @ as_a_function(cells).rate(basis.lift(point), control)
    assert reduced.model.rate(point, control) == pytest.approx(expected, abs=1e-3 * np.abs(expected).max())


def random_stencil(random, size):
    """Linear parts, coefficients that vary in space, fluxes, a kink, a mean, and a control times the state."""
    weights, forces = random.uniform(0.5, 2, size), random.standard_normal((size, 2))

    def faces(y):
        return np.concatenate([[0.0], (y[1:] + y[:-1]) / 2, [0.3]])

    pieces = [
        lambda y, u: forces @ u + weights - np.roll(y, 1) / 3,
        lambda y, u: np.tanh(weights * y + 1) * weights,
        lambda y, u: np.diff(faces(y) ** 2),
        lambda y, u: np.maximum(y, 0.1) * np.exp(-(np.roll(y, 2) ** 2)),
        lambda y, u: y * np.mean(y),
        lambda y, u: (1 + u[0] - 2 * u[1]) * np.diff(faces(y)),
        lambda y, u: y / (1 + y[::-1] ** 2),
    ]
    chosen = [pieces[k] for k in random.permutation(len(pieces))[:4]]
    return lambda y, u: sum(piece(y, u) for piece in chosen)


@pytest.mark.parametrize("seed", range(8))
def test_a_separated_function_is_that_function(seed):
    random = np.random.default_rng(seed)
    function = random_stencil(random, 30)
    model = separated(hjb.FunctionModel(function, 30, 2))
    state, control = random.standard_normal(30), random.standard_normal(2)
    assert model.rate(state, control) == pytest.approx(function(state, control), abs=1e-12)
    assert len(model.terms) <= 8


@pytest.mark.parametrize(
    ("function", "reason"),
    [(lambda y, u: np.sin(y * u[0]), "a control enters"), (lambda y, u: y * np.sum(y**2) + u, "couples the whole")],
)
def test_a_function_without_that_form_keeps_its_own_tape(function, reason):
    model = hjb.FunctionModel(function, 250)
    with pytest.raises(Untraceable, match=reason):
        separated(model)
    assert traced(posed(model), {})[0].model.function.is_traced


@pytest.mark.heavy
def test_a_function_and_its_matrices_give_the_same_cost(comm):
    assert isinstance(traced(posed(as_a_function(30)), {})[0].model, SeparatedModel)
    settings = hjb.Settings(modes=3, nodes=2000)
    of_matrices, of_a_function = (
        hjb.solve(posed(make(30)), settings, comm=comm) for make in (as_matrices, as_a_function)
    )
    assert of_a_function.cost == pytest.approx(of_matrices.cost, rel=2e-3)
    assert of_matrices.gap < 0.01 and not of_a_function.warnings
    run = hjb.simulate(of_a_function.problem, of_a_function.controller, comm=comm)
    assert run.cost == pytest.approx(of_a_function.cost, rel=1e-4)


def test_a_large_function_that_differs_from_its_trace_runs_as_it_is_written(comm):
    rate = as_a_function(26).function.function
    model = hjb.FunctionModel(lambda y, u: rate(y, u) - y * (y.dtype == object), 52)
    plant, _, notes = traced_plants(posed(model), {}, comm)
    assert plant.problem.model is model and "its trace gave other values" in notes[0]


@pytest.mark.parametrize(
    ("function", "fields", "message"),
    [
        (brusselator, 3, "10 values cannot be 3 fields"),
        (lambda y: [y[0] * y[1]], 2, "must give 2 rows, not 1"),
        (lambda y: [y[0] * y[1].max(), y[1]], 2, "column by column"),
        (brusselator, 0, "fields"),
    ],
)
def test_wrong_fields_are_refused(function, fields, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.Model(np.eye(10), np.ones(10), nonlinearity=hjb.Pointwise(function, fields=fields))


@pytest.mark.heavy
def test_the_tubular_reactor_without_control_costs_what_separate_code_found(comm):
    assert hjb.simulate(hjb.load_case("tubular"), comm=comm).cost == pytest.approx(0.7516, rel=1e-3)
