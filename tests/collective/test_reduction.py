from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.rows import distribute, owned_rows


def build(size, nonlinearity, cost=None, **model):
    x = np.linspace(0, 1, size + 2)[1:-1]
    operator = 0.05 * (size + 1) ** 2 * sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(size, size))
    return hjb.Problem(
        hjb.Model(operator, np.column_stack([x, x**2]), nonlinearity=nonlinearity, **model),
        cost or hjb.QuadraticCost(1 / size, [0.1, 0.2]), hjb.ControlBox([-1, -1], [1, 1]), np.sin(np.pi * x),
        discount=1, step=0.1, horizon=1,
    )  # fmt: skip


def reduce(problem, comm, **options):
    basis = hjb.pod(hjb.collect_snapshots(problem, comm=comm), 3, comm=comm, **options)
    return basis, hjb.reduce(problem, basis, comm=comm)


def test_polynomial_and_bilinear_terms_and_costs_are_projected_exactly(comm):
    random = np.random.default_rng(0)
    mass, output = np.diag(random.uniform(1, 2, 70)), random.standard_normal((2, 70))
    terms = [hjb.Polynomial([0.1, 1, 0.3, -1]), hjb.Polynomial([0, 0, 0.01], inner=output, outer=output.T)]
    cost = hjb.QuadraticCost([1, 3], 0.1, output=output, target=random.random(70))
    problem = build(70, terms, cost, mass=mass, source=random.random(70), bilinear=random.random((2, 70, 70)))
    basis = replace(reduce(build(70, terms, mass=mass), comm, product=mass)[0], centre=random.random(70))
    reduced = hjb.reduce(problem, basis, comm=comm)
    points, controls = random.standard_normal((3, 6)), random.standard_normal((2, 6))
    states = basis.lift(points)
    assert reduced.model.rate(points, controls) == pytest.approx(basis.modes.T @ problem.model.rate(states, controls))
    assert reduced.model.rate(points[:, 0], controls[:, 0]) == pytest.approx(reduced.model.rate(points, controls)[:, 0])
    assert reduced.cost.evaluate(points, controls) == pytest.approx(problem.cost.evaluate(states, controls))


@pytest.mark.parametrize("size", [300, 3000])
@pytest.mark.heavy
def test_deim_is_accurate_from_a_bounded_number_of_entries(comm, size):
    lengths = []

    def source(values):
        lengths.append(len(values))
        return np.sin(2 * values)

    problem = build(size, hjb.Pointwise(source))
    basis, reduced = reduce(problem, comm)
    controls = np.zeros((2, basis.coordinates.shape[1]))
    found = reduced.model.rate(basis.coordinates, controls)
    assert lengths[-1] <= 48
    expected = basis.projector @ problem.model.rate(basis.lift(basis.coordinates), controls)
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


def test_a_reduced_polynomial_model_keeps_nothing_of_full_size(comm):
    _, reduced = reduce(build(2000, hjb.Polynomial([0, 1, 0, -1])), comm)
    held = [*vars(reduced.model).values(), *vars(reduced.model.terms[0]).values(), *vars(reduced.cost).values()]
    assert max(array.size for array in held if isinstance(array, np.ndarray)) <= 60


def test_petsc_matrices_make_the_same_model(comm):
    model = build(11, ()).model
    operator = distribute(model.operator, comm, owned_rows(11, comm))
    column = operator.createVecLeft()
    column.array[:] = model.input[owned_rows(11, comm), 0]
    state = np.arange(11.0)
    assert hjb.Model(operator, column).rate(state, np.ones(1)) == pytest.approx(model.rate(state, np.array([1.0, 0])))
