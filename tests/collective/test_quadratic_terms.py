"""Quadratic terms, steady states and the full model's Riccati law, on any number of ranks."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sparse
from mpi4py import MPI
from small_problems import small_flow

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.full_riccati import full_laws
from hjbpod_mpi.runtime.libraries import petsc
from hjbpod_mpi.runtime.progress import Progress

COMM = MPI.COMM_WORLD


@pytest.mark.parametrize(("products", "modes"), [(5, 12), (300, 3), (300, 30)])
def test_a_quadratic_term_is_reduced_exactly(products, modes):
    random, size = np.random.default_rng(products + modes), 40
    left, right, outer = (sparse.random(products, size, 0.2, random_state=random) for _ in range(3))
    term = hjb.QuadraticTerm(1e3 * left, right / 1e3, outer=outer.T)
    model = hjb.Model(-np.eye(size), np.ones(size), nonlinearity=term)
    problem = hjb.Problem(
        model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), np.ones(size), discount=1, step=1, horizon=1
    )
    space = np.linalg.qr(random.standard_normal((size, modes)))[0]
    basis = hjb.Basis(space, space.T, random.standard_normal(size), np.ones(modes), np.eye(modes))
    reduced, points, control = (
        hjb.reduce(problem, basis, comm=COMM).model,
        random.standard_normal((modes, 4)),
        np.ones(1),
    )
    full = space.T @ model.rate(basis.lift(points), np.ones((1, 4)))
    assert reduced.rate(points, np.ones((1, 4))) == pytest.approx(full, abs=1e-9)
    slopes = space.T @ model.jacobians(basis.lift(points[:, 0]), control)[0] @ space
    assert reduced.column_jacobians(points, np.ones((1, 4)))[0][0] == pytest.approx(slopes, abs=1e-9)


def test_an_unstable_steady_state_is_found():
    """Bratu's problem has an upper branch, with a closed form."""
    size, strength = 199, 2.0
    x = np.linspace(0, 1, size + 2)[1:-1]
    operator = (size + 1) ** 2 * sparse.diags([1.0, -2, 1], [-1, 0, 1], (size, size))
    model = hjb.Model(operator, np.ones(size), nonlinearity=hjb.Pointwise(lambda y: strength * np.exp(y)))
    theta = 8.507199570713027  # the larger root of theta = sqrt(2 strength) cosh(theta / 4)
    exact = -2 * np.log(np.cosh((x - 0.5) * theta / 2) / np.cosh(theta / 4))
    assert hjb.steady_state(model, 3 * np.sin(np.pi * x), comm=COMM) == pytest.approx(exact, abs=1e-3)


def test_a_missing_steady_state_is_an_error_on_every_rank():
    with pytest.raises(hjb.InputError, match="no steady state was found"):
        hjb.steady_state(hjb.FunctionModel(lambda y, u: 1 + y**2, 1), comm=COMM)


@pytest.mark.heavy
def test_the_large_riccati_gain_of_a_descriptor_system_is_that_on_its_constraints():
    petsc(COMM)
    plain, random = small_flow(), np.random.default_rng(0)
    size, a, b = plain.model.size, plain.model.operator, plain.model.input
    constraints = sparse.csr_array(random.standard_normal((3, size)) * (random.random((3, size)) < 0.02))
    mass = sparse.block_diag([plain.model.mass, sparse.csr_array((3, 3))])
    term = hjb.QuadraticTerm.from_kronecker(sparse.csr_array((size, size**2)))
    model = hjb.Model(
        sparse.bmat([[a, constraints.T], [constraints, None]]), np.append(b, [0, 0, 0]), mass=mass, nonlinearity=term
    )
    cost = hjb.QuadraticCost(mass, 0.05)
    problem = hjb.Problem(
        model, cost, plain.controls, np.zeros(size + 3), discount=0.1, step=0.1, horizon=3, stepping="accurate"
    )
    free = scipy.linalg.null_space(constraints.toarray())
    a_free, pushes = (size + 1) * free.T @ a @ free - 0.05 * np.eye(size - 3), (size + 1) * free.T @ b
    hamiltonian = np.block([[a_free, -pushes @ pushes.T / 0.05], [-np.eye(size - 3) / (size + 1), -a_free.T]])
    stable = scipy.linalg.schur(hamiltonian, sort="lhp")[1][:, : size - 3]
    gain = pushes.T @ stable[size - 3 :] @ np.linalg.inv(stable[: size - 3]) / 0.05
    found = full_laws(problem, COMM, Progress()).lqr.gain[:, :size] @ free
    assert np.linalg.norm(found - gain) < 2e-3 * np.linalg.norm(gain)
