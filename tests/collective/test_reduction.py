from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse

import hjbpod_mpi as hjb
from hjbpod_mpi.runtime.rows import distribute, gather_rows, owned_rows
from hjbpod_mpi.runtime.tables import write_table
from hjbpod_mpi.simulation.dissection import SplitFactors, dissected
from hjbpod_mpi.simulation.linear import factorise
from hjbpod_mpi.simulation.plant import Plant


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


@pytest.fixture
def as_if_large(monkeypatch):
    for module in ("simulation.linear", "simulation.plant", "reduction.growth", "optimisation.groundwork"):
        monkeypatch.setattr(f"hjbpod_mpi.{module}.DISTRIBUTED_FROM", 200)
    monkeypatch.setattr("hjbpod_mpi.simulation.plant._MOST_WORK", 30_000)
    monkeypatch.setattr("hjbpod_mpi.runtime.histories.IN_A_FILE_FROM", 10_000)
    monkeypatch.setattr("hjbpod_mpi.runtime.histories._ENTRIES_AT_ONCE", 5000)
    monkeypatch.setattr("hjbpod_mpi.synthesis.closed_loops._LIFTED_UP_TO", 200)
    monkeypatch.setattr("hjbpod_mpi.reduction.deim._CANDIDATES", 400)
    monkeypatch.setattr("hjbpod_mpi.runtime.tables._SHARED_FROM", 1000)
    monkeypatch.setattr("hjbpod_mpi.runtime.rows._ROWS_AT_ONCE", 100)


@pytest.mark.parametrize("pieces", [1, 2])
def test_split_factors_solve_like_whole_ones(comm, pieces):
    random = np.random.default_rng(pieces)
    mesh = sparse.csr_array(hjb.load_case("reaction-2d", mesh=14).model.operator)
    mesh.data *= random.random(mesh.nnz)
    matrix = sparse.csr_array(sparse.block_diag([mesh] * pieces + [[[1.0]]]))
    matrix = matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 1) + sparse.eye_array(matrix.shape[0], k=5)
    solver, right_side = SplitFactors(matrix, dissected(matrix, comm.size), comm), random.random((matrix.shape[0], 2))
    assert solver.solve(right_side) == pytest.approx(np.linalg.solve(matrix.toarray(), right_side), abs=1e-12)
    assert matrix.T @ solver.solve(right_side[:, 0], transpose=True) == pytest.approx(right_side[:, 0], abs=1e-12)


def test_a_matrix_that_needs_pivots_is_not_split(comm, as_if_large, monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.simulation.linear._WORTH_SPLITTING", 0)
    matrix = sparse.lil_array(sparse.eye_array(400) + abs(hjb.load_case("reaction-2d", mesh=20).model.operator))
    matrix.setdiag(1e-300)
    matrix = sparse.csr_array(matrix + sparse.eye_array(400, k=2))
    assert matrix @ factorise(matrix, comm).solve(matrix @ np.ones(400)) == pytest.approx(matrix @ np.ones(400))


@pytest.mark.parametrize("solves", ["whole", "split", "iterative"])
@pytest.mark.parametrize("stepping", ["semi-implicit", "accurate"])
def test_time_steps_of_a_large_model_match_those_of_a_small_one(comm, monkeypatch, request, solves, stepping):
    problem = hjb.load_case("reaction-2d", mesh=15).replaced(stepping=stepping, times=np.linspace(0, 0.5, 11))
    local = hjb.simulate(problem, [1, -1], comm=comm)
    request.getfixturevalue("as_if_large")
    monkeypatch.setattr("hjbpod_mpi.simulation.linear._FACTORS_SHARE", float(solves != "iterative"))
    monkeypatch.setattr("hjbpod_mpi.simulation.linear._WORTH_SPLITTING", 0 if solves == "split" else np.inf)
    assert Plant(problem, comm).runs_alone == (solves == "whole" or (solves, comm.size) == ("split", 1))
    assert hjb.simulate(problem, [1, -1], comm=comm).states == pytest.approx(local.states, abs=1e-8)


@pytest.mark.parametrize("splitting", [0, np.inf])
def test_a_large_model_gets_the_gap_that_a_small_one_would(comm, as_if_large, monkeypatch, splitting):
    monkeypatch.setattr("hjbpod_mpi.simulation.linear._WORTH_SPLITTING", splitting)
    problem = hjb.load_case("reaction-2d", mesh=24)
    result = hjb.solve(problem, hjb.Settings(modes=2, nodes=400), comm=comm)
    assert 0 <= result.gap < 5e-3 and not result.warnings and not result.summary["unseen_starts"]["on_full_model"]
    assert result.gap == pytest.approx(result.summary["surrogate_gaps"][0], abs=2e-4)
    assert hjb.simulate(problem, result.controller, comm=comm).states == pytest.approx(result.trajectory.states)


def test_a_model_that_will_not_fit_is_refused_beforehand(comm, monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.optimisation.training.available_per_rank", lambda _: 10_000)
    with pytest.raises(hjb.InputError, match="reducing 144 unknowns needs"):
        hjb.solve(hjb.load_case("reaction-2d", mesh=12), comm=comm)


def test_rows_are_gathered_and_written_in_pieces(comm, monkeypatch, shared_folder):
    monkeypatch.setattr("hjbpod_mpi.runtime.rows._ENTRIES_A_MESSAGE", 3)
    monkeypatch.setattr("hjbpod_mpi.runtime.tables._BYTES_A_MESSAGE", 40)
    monkeypatch.setattr("hjbpod_mpi.runtime.tables.ranks_on_this_node", lambda _: 0)
    table, rows = np.arange(22.0).reshape(11, 2) % 5, owned_rows(11, comm)
    assert np.array_equal(gather_rows(sparse.csr_array(table[rows]), comm).toarray(), table)
    write_table(shared_folder / "table.npy", table[rows], rows.start, 11, comm)
    assert np.array_equal(np.load(shared_folder / "table.npy"), table)


def test_a_large_petsc_matrix_is_mapped_and_not_gathered(comm, as_if_large, monkeypatch):
    operator = hjb.load_case("reaction-2d", mesh=20).model.operator
    if comm.size > 1:
        monkeypatch.setattr("hjbpod_mpi.runtime.tables.gather_rows", None)
    model = hjb.Model(distribute(operator, comm, owned_rows(400, comm)), np.ones(400))
    assert (model.operator != operator).nnz == 0
