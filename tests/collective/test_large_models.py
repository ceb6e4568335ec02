"""The ways of large models, on small ones."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sparse

import hjbpod_mpi as hjb
from hjbpod_mpi.linalg.dissection import SplitFactors, dissected
from hjbpod_mpi.linalg.linear import factorise, layout_for, solved_with_mass
from hjbpod_mpi.problem.factors import factor_bytes
from hjbpod_mpi.problem.mass import is_invertible
from hjbpod_mpi.runtime.histories import History, editable, release
from hjbpod_mpi.runtime.rows import distribute, gather_rows, owned_rows
from hjbpod_mpi.runtime.tables import write_table
from hjbpod_mpi.simulation.plant import Plant


@pytest.fixture
def as_if_large(monkeypatch):
    for module in ("problem.arrays", "problem.mass", "problem.algebraic"):
        monkeypatch.setattr(f"hjbpod_mpi.{module}.LARGE", 200)
    for module in ("linalg.linear", "simulation.plant"):
        monkeypatch.setattr(f"hjbpod_mpi.{module}.DISTRIBUTED_FROM", 200)
    monkeypatch.setattr("hjbpod_mpi.simulation.work._MOST_REPEATED", 30_000)
    monkeypatch.setattr("hjbpod_mpi.runtime.histories.IN_A_FILE_FROM", 10_000)
    monkeypatch.setattr("hjbpod_mpi.runtime.rows.ENTRIES_AT_ONCE", 5000)
    monkeypatch.setattr("hjbpod_mpi.synthesis.closed_loops._LIFTED_UP_TO", 200)
    monkeypatch.setattr("hjbpod_mpi.reduction.deim._CANDIDATES", 400)
    monkeypatch.setattr("hjbpod_mpi.runtime.tables._SHARED_FROM", 1000)
    for module in ("rows", "tables"):
        monkeypatch.setattr(f"hjbpod_mpi.runtime.{module}.ROWS_AT_ONCE", 100)


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize("pieces", [1, 2])
def test_split_factors_solve_like_whole_ones(comm, pieces, is_symmetric):
    random = np.random.default_rng(pieces)
    mesh = sparse.csr_array(hjb.load_case("reaction-2d", mesh=14).model.operator)
    mesh.data *= random.random(mesh.nnz)
    matrix = sparse.csr_array(sparse.block_diag([mesh] * pieces + [[[1.0]]]))
    matrix = matrix + sparse.eye_array(matrix.shape[0], k=5)
    matrix = matrix + matrix.T if is_symmetric else matrix
    matrix = matrix + sparse.diags_array(abs(matrix).sum(axis=1) + 1)
    solver, right_side = SplitFactors(matrix, dissected(matrix, comm.size), comm), random.random((matrix.shape[0], 2))
    assert solver.solve(right_side) == pytest.approx(np.linalg.solve(matrix.toarray(), right_side), abs=1e-12)
    assert matrix.T @ solver.solve(right_side[:, 0], transpose=True) == pytest.approx(right_side[:, 0], abs=1e-12)


def test_a_matrix_that_needs_pivots_is_not_split(comm, as_if_large, monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.linalg.linear._WORTH_SPLITTING", 0)
    matrix = sparse.lil_array(sparse.eye_array(400) + abs(hjb.load_case("reaction-2d", mesh=20).model.operator))
    matrix.setdiag(1e-300)
    matrix = sparse.csr_array(matrix + sparse.eye_array(400, k=2))
    solver = factorise(matrix, layout_for(lambda: matrix, False, comm))
    assert matrix @ solver.solve(matrix @ np.ones(400)) == pytest.approx(matrix @ np.ones(400))


@pytest.mark.parametrize("solves", ["whole", "split", "iterative"])
@pytest.mark.parametrize("stepping", ["semi-implicit", "accurate"])
def test_time_steps_of_a_large_model_match_those_of_a_small_one(comm, monkeypatch, request, solves, stepping):
    problem = hjb.load_case("reaction-2d", mesh=15).replaced(stepping=stepping, times=np.linspace(0, 0.5, 11))
    local = hjb.simulate(problem, [1, -1], comm=comm)
    request.getfixturevalue("as_if_large")
    monkeypatch.setattr("hjbpod_mpi.linalg.linear._FACTORS_SHARE", float(solves != "iterative"))
    monkeypatch.setattr("hjbpod_mpi.linalg.linear._WORTH_SPLITTING", 0 if solves == "split" else np.inf)
    assert Plant(problem, comm).runs_alone == (solves == "whole" or (solves, comm.size) == ("split", 1))
    assert hjb.simulate(problem, [1, -1], comm=comm).states == pytest.approx(local.states, abs=1e-8)


@pytest.mark.parametrize("splitting", [0, np.inf])
@pytest.mark.heavy
def test_a_large_model_gets_the_gap_that_a_small_one_would(comm, as_if_large, monkeypatch, splitting):
    monkeypatch.setattr("hjbpod_mpi.linalg.linear._WORTH_SPLITTING", splitting)
    problem = hjb.load_case("reaction-2d", mesh=24)
    result = hjb.solve(problem, hjb.Settings(modes=2, nodes=400), comm=comm)
    assert 0 <= result.gap < 5e-3 and not result.warnings and not result.summary["unseen_starts"]["on_full_model"]
    assert result.gap == pytest.approx(result.summary["surrogate_gaps"][0], abs=2e-4)
    assert hjb.simulate(problem, result.controller, comm=comm).states == pytest.approx(result.trajectory.states)


def test_a_model_that_will_not_fit_is_refused_beforehand(comm, monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.optimisation.training.available_per_rank", lambda _: 10_000)
    with pytest.raises(hjb.InputError, match="reducing 144 states needs"):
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


def plate(side, comm=None, edge="zero rows", start_on_edge=0.0):
    """Bilinear elements, with the Dirichlet conditions as finite-element codes leave them."""
    x, spacing = np.linspace(0, 1, side), 1 / (side - 1)
    stiffness, mass = (
        sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(side, side))
        for stencil in (np.array([-1, 2, -1]) / spacing, np.array([1, 4, 1]) * spacing / 6)
    )
    free = np.kron(*[(x > 0) & (x < 1)] * 2).astype(float)
    inner, rim = sparse.diags_array(free), sparse.diags_array(1 - free)
    operator = -0.05 * inner @ sparse.csr_array(sparse.kron(stiffness, mass) + sparse.kron(mass, stiffness))
    weight = inner @ sparse.csr_array(sparse.kron(mass, mass)) @ inner
    mass = weight if edge == "zero rows" else inner @ sparse.csr_array(sparse.kron(mass, mass)) + rim
    operator = (operator @ inner if edge == "zero rows" else operator) - rim
    if comm is not None:
        operator, mass, weight = (distribute(m, comm, owned_rows(side**2, comm)) for m in (operator, mass, weight))
    heater = free * spacing**2 * np.kron(*[np.exp(-((x - 0.4) ** 2) / 0.04)] * 2)
    return hjb.Problem(
        hjb.Model(operator, heater, mass=mass, nonlinearity=hjb.Polynomial([0, 2, 0, -2], outer=weight)),
        hjb.QuadraticCost(weight, 0.01), hjb.ControlBox(-5, 5), np.kron(*[np.sin(np.pi * x)] * 2) + start_on_edge,
        discount=1, step=0.1, horizon=2, stepping="semi-implicit",
    )  # fmt: skip


@pytest.mark.parametrize("edge", ["zero rows", "identity rows"])
def test_no_rank_factors_a_whole_finite_element_matrix(comm, monkeypatch, request, edge):
    small = plate(24, edge=edge, start_on_edge=0.1 * (edge == "zero rows"))
    plain = hjb.solve(small, hjb.Settings(modes=2, nodes=400), comm=comm)
    request.getfixturevalue("as_if_large")
    monkeypatch.setattr("hjbpod_mpi.linalg.linear._WORTH_SPLITTING", 0)
    monkeypatch.setattr("hjbpod_mpi.simulation.work._MOST_REPEATED", 5000)
    with monkeypatch.context() as patch:
        patch.setattr("hjbpod_mpi.problem.factors.splu", None)
        patch.setattr("hjbpod_mpi.linalg.linear._is_sound", lambda solver, _: solver_is_split(solver, comm))
        large = plate(24, comm, edge, 0.1 * (edge == "zero rows"))
        result = hjb.solve(large, hjb.Settings(modes=2, nodes=400), comm=comm)
    assert large.initial_state == pytest.approx(small.initial_state, abs=1e-10)
    assert result.cost == pytest.approx(plain.cost, rel=1e-4) and not result.warnings
    assert result.gap == pytest.approx(plain.gap, abs=2e-4)
    state, step = small.initial_state, 0.1
    matrix = sparse.linalg.splu(sparse.csc_array(small.model.mass - step * small.model.operator))
    for control in result.trajectory.controls:
        state = matrix.solve(small.model.mass @ state + step * small.model.explicit_rate(state, control))
    assert result.trajectory.states[-1] == pytest.approx(state, abs=1e-9)
    assert pickle.loads(pickle.dumps(result)).trajectory.states == pytest.approx(result.trajectory.states)


def solver_is_split(solver, comm):
    assert isinstance(solver, SplitFactors) or comm.size == 1
    return True


def test_dirichlet_rows_do_not_hide_the_size_of_the_factors():
    model = plate(60).model
    matrix = sparse.csc_array(model.mass - 0.1 * model.operator)
    factors = sparse.linalg.splu(matrix, "MMD_AT_PLUS_A")
    assert 1 < factor_bytes(matrix) / (12 * (factors.L.nnz + factors.U.nnz)) < 3  # it is to err high


def test_a_singular_mass_is_not_passed_for_want_of_factors(as_if_large):
    floating = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300), format="lil")
    floating[0, 0] = floating[-1, -1] = 1
    assert not is_invertible(sparse.block_diag([floating, [[1.0]]]))


@pytest.mark.parametrize("kind", ["mild", "stiff", "no diagonal"])
def test_any_large_mass_is_solved_with(comm, as_if_large, kind):
    matrix = sparse.diags_array([-1.0, 2 + 2 * (kind == "mild"), -1], offsets=[-1, 0, 1], shape=(600, 600))
    matrix = sparse.csr_array(matrix)[:: -1 if kind == "no diagonal" else 1]
    wanted = np.random.default_rng(0).random((600, 2))
    assert solved_with_mass(matrix, matrix @ wanted, 0 * wanted, comm) == pytest.approx(wanted, abs=1e-7)


def test_ranks_fill_one_history_and_a_users_changes_stay_their_own(comm, as_if_large):
    wanted, history = np.random.default_rng(0).random((11, 1000)), History(12, 1000, comm)
    for index, state in enumerate(wanted):
        history.put(index, state[None])
    mine = editable(states := history.finished(11))
    mine += comm.rank + 1
    comm.Barrier()
    release(mine)
    assert np.array_equal(states, wanted) and np.array_equal(mine, wanted + (comm.rank + 1))


def test_a_law_that_differs_among_the_ranks_still_gives_one_run(comm, as_if_large):
    problem = hjb.load_case("reaction-2d", mesh=15)
    run = hjb.simulate(problem, lambda _: [comm.rank + 1, 0], comm=comm)
    assert run.states == pytest.approx(hjb.simulate(problem, [1, 0], comm=comm).states, abs=1e-12)


def test_whole_factors_that_will_not_fit_are_refused_beforehand(monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.runtime.memory.free_for_this_rank", lambda: 1000)
    swapped = sparse.csr_array(sparse.eye_array(10_000))[::-1]
    with pytest.raises(hjb.InputError, match="checking this mass matrix needs the whole factors"):
        hjb.Model(-swapped, np.ones(10_000), mass=swapped)
