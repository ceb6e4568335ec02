"""Every operator and solver against dense policy iteration on independently built matrices."""

import signal

import numpy as np
import pytest
from known_answers import known
from references import exact_value, kuhn_row
from small_problems import problem as small_problem

import hjbpod_mpi as hjb
from hjbpod_mpi.grids import TensorGrid
from hjbpod_mpi.hjb import evaluation
from hjbpod_mpi.hjb.bellman import Assembled
from hjbpod_mpi.hjb.checkpoint import Checkpoints
from hjbpod_mpi.hjb.partition import Partition, indices_in
from hjbpod_mpi.hjb.schemes import explicit_euler, plant_steps, with_exit_charge
from hjbpod_mpi.hjb.solver import Method, solve_bellman
from hjbpod_mpi.problem.quadratic import Quadratic
from hjbpod_mpi.runtime.libraries import petsc
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.runtime.rows import gather_rows

PATHS = [(solver, operators) for solver in ("value", "policy") for operators in ("assembled", "matrix-free")]


def random_case(shape, graded, seed=0):
    random, size = np.random.default_rng(seed), len(shape)
    model = hjb.Model(
        random.standard_normal((size, size)), random.standard_normal(size), nonlinearity=hjb.Polynomial([0, 0, 0, -1])
    )
    problem = hjb.Problem(
        model, hjb.QuadraticCost(1, 0.1), hjb.ControlBox(-1, 1, 3), np.ones(size), discount=1, step=0.1, horizon=1
    )
    grid = TensorGrid([np.sinh(np.linspace(-1, 0.8, n)) if graded else np.linspace(-1, 1, n) for n in shape])
    if graded:
        return plant_steps(problem, problem.controls.values, 0.3, grid.lower, grid.upper), grid
    return explicit_euler(problem, problem.controls.values, 0.3), grid


def reference(scheme, grid):
    moves = [scheme.move(grid.nodes(np.arange(grid.size)), control) for control in scheme.controls]
    matrices = [[kuhn_row(grid.axes, point) for point in next_states.T] for next_states, _ in moves]
    return exact_value(matrices, [costs for _, costs in moves], scheme.discount_factor)


def solved(scheme, grid, comm, *method):
    solution = solve_bellman(scheme, grid, Method(*method), comm, Progress())
    return solution, gather_rows(solution.values, comm)


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("shape", [(2,), (17,), (7, 6), (5, 4, 3), (3, 3, 2, 3), (2, 2, 2, 2, 2)])
def test_all_paths_meet_their_bound(comm, shape, graded):
    """The grid of two nodes leaves a third rank without rows."""
    scheme, grid = random_case(shape, graded, seed=len(shape))
    expected = reference(scheme, grid)
    for solver, operators in PATHS:
        solution, values = solved(scheme, grid, comm, solver, operators, 1e-5)
        assert solution.converged
        assert np.abs(values - expected).max() <= solution.bounds[-1] + 1e-12 <= 1e-5


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("shape", [(31, 24, 13), (8, 9, 70)], ids=["slabs", "blocks"])
def test_coarse_start_and_halos_agree_with_plain_value_iteration_on_one_rank(comm, graded, shape):
    from mpi4py import MPI

    scheme, grid = random_case(shape, graded)
    expected = solved(scheme, grid, MPI.COMM_SELF, "value", "assembled", 1e-9)[1]
    for operators in ("assembled", "matrix-free"):
        assert np.abs(solved(scheme, grid, comm, "policy", operators, 1e-7)[1] - expected).max() < 1.01e-7


@pytest.mark.parametrize("kind", ["cubic", "sine"])
def test_generated_code_and_pruned_sweeps_give_the_assembled_value(comm, kind):
    box, values = ([-2] * 3, [2] * 3), []
    for operators in ("assembled", "matrix-free"):
        settings = hjb.Settings(nodes=8000, operators=operators, tolerance=1e-8)
        values.append(hjb.solve_hjb(small_problem(kind), settings, comm=comm, box=box).law.values)
    assert values[0] == pytest.approx(values[1], abs=2e-8)


@pytest.mark.parametrize("alone", [False, True])
def test_a_checkpoint_of_blocks_is_in_the_grids_order(comm, tmp_path, alone):
    """On SIGTERM each rank writes alone."""
    folder, partition = comm.bcast(tmp_path), Partition((3, 4, 30), comm.size, np.zeros(3))
    own = indices_in(partition.block(comm.rank), partition.shape).astype(float)
    checkpoints = Checkpoints(folder, {"fingerprint": ""}, 1e9 if alone else 0, False, comm)
    checkpoints.begin_solve(partition)
    with checkpoints.watching(partition) as reached:
        reached(own)
        if alone:
            signal.raise_signal(signal.SIGTERM)
    comm.Barrier()
    assert partition.in_order == (comm.size == 1)
    assert np.array_equal(np.load(folder / "values-1-3x4x30.npy"), np.arange(360))
    assert np.array_equal(Checkpoints(folder, {"fingerprint": ""}, 0, False, comm).begin_solve(partition), own)


@pytest.mark.parametrize(("option", "value"), [("ksp_type", "bcgs"), ("mat_type", "sell"), ("mat_type", "aij")])
def test_petsc_options_are_used_and_keep_the_answer(comm, monkeypatch, option, value):
    used, sweep, configure = set(), Assembled.sweep, evaluation.configure
    monkeypatch.setattr(Assembled, "sweep", lambda b, *fields: (used.add(b.matrices[0].getType()), sweep(b, *fields)))
    monkeypatch.setattr(evaluation, "configure", lambda ksp, *more: (configure(ksp, *more), used.add(ksp.getType())))
    scheme, grid = random_case((6, 12), False)
    options = petsc(comm).Options()
    options[option] = value
    try:
        values = solved(scheme, grid, comm, "policy", "assembled", 1e-8)[1]
    finally:
        del options[option]
    assert np.abs(values - reference(scheme, grid)).max() <= 1e-8 and any(kind.endswith(value) for kind in used)


@pytest.mark.parametrize("solver", ["value", "policy"])
@pytest.mark.parametrize(("tolerance", "sweeps"), [(1e-9, 2), (1e-30, None)])
def test_running_out_of_sweeps_or_digits_is_no_success(comm, solver, tolerance, sweeps):
    assert not solved(*random_case((7, 6), False), comm, solver, "assembled", tolerance, sweeps)[0].converged


def test_leaving_the_box_earns_nothing(comm):
    """For y' = 0.2 y the value is y^2 / 0.6; clamping alone makes the edge far too cheap."""
    problem = hjb.Problem(
        hjb.Model([[0.2]], [[0]]), hjb.QuadraticCost(), hjb.ControlList([0]), [1], discount=1, step=0.01, horizon=1
    )
    grid = TensorGrid([np.linspace(-1, 1, 201)])
    clamped = plant_steps(problem, problem.controls.values, 0.05, grid.lower, grid.upper)
    charged = with_exit_charge(clamped, Quadratic(np.eye(1) / 0.6, np.zeros(1), np.zeros(1)), grid.lower, grid.upper)
    edges = [solved(scheme, grid, comm, "policy", "assembled", 1e-8)[1][-1] for scheme in (clamped, charged)]
    assert edges == pytest.approx([1, 1 / 0.6], rel=0.02)


@pytest.mark.parametrize("ending", [{}, {"terminal_cost": 1, "horizon": 0.5}])
def test_nodes_in_a_target_set_lead_inwards(comm, ending):
    problem = known("minimum-time", 0.02, **ending)
    settings, options = hjb.Settings(nodes=(41, 41)), {"comm": comm, "box": ([-1, -1], [1, 1])}
    controller = hjb.solve_hjb(problem, settings, **options)
    when = {"time": 0.1} if ending else {}
    assert controller([[0.05, -0.05], [-0.05, 0.05]], **when).ravel().tolist() == [1, -1]
    if not ending:
        after_one_sweep = hjb.Bellman(problem, settings, **options).controller(0)
        assert after_one_sweep([[0.05, -0.05], [-0.05, 0.05]]).ravel().tolist() == [1, -1]
