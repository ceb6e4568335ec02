"""The public Bellman operator, and the equations that end or diffuse, against closed forms."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from known_answers import VALUES, known

import hjbpod_mpi as hjb
from hjbpod_mpi.hjb.checkpoint import Checkpoints
from hjbpod_mpi.runtime.progress import Progress

pytestmark = pytest.mark.timeout(100)
SQUARE = ([-1, -1], [1, 1])


@pytest.mark.parametrize("diffusion", [None, [[0.3, 0], [0.1, 0.2]]])
def test_a_users_own_loop_gives_the_solvers_values(comm, diffusion):
    model, options = hjb.Model([[0, 1], [-1, 0]], [0, 1]), {"discount": 1, "step": 0.3, "horizon": 3}
    problem = hjb.Problem(
        model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1, 5), [0.5, 0], diffusion=diffusion, **options
    )
    settings = hjb.Settings(nodes=(9, 23), tolerance=1e-9)
    bellman, v = hjb.Bellman(problem, settings, comm=comm, box=SQUARE), 0
    for _ in range(90):
        v = bellman(v)
    assert bellman.gather(v) == pytest.approx(bellman.gather(bellman.solve()), abs=2e-9)
    totals = [(costs + matrix * v).array for matrix, costs in zip(bellman.matrices, bellman.costs, strict=True)]
    assert np.min(totals, axis=0) == pytest.approx(v.array, abs=1e-9)
    assert bellman.matrices[2].getRowSum().array == pytest.approx(np.exp(-0.3))
    assert bellman.gather(bellman.nodes[:, 1]) == pytest.approx(np.tile(np.linspace(-1, 1, 23), (9, 1)))
    solved, own = hjb.solve_hjb(problem, settings, comm=comm, box=SQUARE), bellman.controller(v)
    assert own.value(bellman.nodes) == pytest.approx(v.array) and own([0.3, 0.2]) == pytest.approx(
        solved([0.3, 0.2]), abs=1e-6
    )


def test_a_finite_horizon_on_a_grid(comm):
    problem = known("finite-horizon", 0.05, terminal_cost=lambda y: 5 * y[0] ** 2)
    result = hjb.solve(problem, hjb.Settings(nodes=[301]), comm=comm)
    assert result.cost == pytest.approx(VALUES["finite-horizon"], rel=2e-3) and abs(result.gap) < 1e-3
    left = np.tanh(1 - np.array([0, 0.5, 1]))
    values = result.controller.value(np.full((3, 1), 0.8), time=[0, 0.5, 1])
    assert values == pytest.approx(0.64 * (5 + left) / (1 + 5 * left), rel=0.015) and result.warnings == []
    assert hjb.simulate(result.problem, result.controller, comm=comm).cost == pytest.approx(result.cost)


def test_the_least_time_is_infinite_out_of_reach(comm):
    """y' = y + u reaches |y| <= 0.1 from below 1, in the time log(0.9 / (1 - y))."""
    cost, options = (
        hjb.FunctionCost(lambda y, u: 1),
        {"discount": 0, "step": 0.02, "horizon": 2, "stepping": "accurate"},
    )
    problem = hjb.Problem(
        hjb.Model(1, 1), cost, hjb.ControlList([-1, 1]), [0.5], target_set=lambda y: abs(y[0]) - 0.1, **options
    )
    controller = hjb.solve_hjb(problem, hjb.Settings(spacing=[0.005]), comm=comm, box=(-1.5, 1.5))
    assert controller.value([[0.5], [-0.8], [0.05], [1.2]]) == pytest.approx(
        [np.log(1.8), np.log(4.5), 0, np.inf], abs=0.02
    )
    run = hjb.simulate(problem, controller, comm=comm)
    assert run.cost == pytest.approx(run.times[-1]) == pytest.approx(0.6) and len(run.controls) == 30


@pytest.mark.heavy
def test_multiplicative_noise_makes_the_law_firmer(comm):
    result = hjb.solve(known("multiplicative", 0.04, horizon=4), hjb.Settings(nodes=500), comm=comm)
    assert result.controller([0.7]) == pytest.approx([-0.7 * VALUES["multiplicative"]], rel=0.08)
    assert result.controller.value([1]) == pytest.approx(VALUES["multiplicative"], rel=0.05)
    mean, error = result.summary["expectation"]["controller"].values()
    assert result.cost == mean == pytest.approx(VALUES["multiplicative"], abs=4 * error) and result.gap is None


@pytest.mark.parametrize(
    ("name", "step", "nodes"),
    [("finite-horizon", 0.05, [101]), ("minimum-time", 0.1, [41, 41]), ("multiplicative", 0.1, [101])],
)
@pytest.mark.heavy
def test_an_interrupted_solve_resumes_to_the_same_table(comm, shared_folder, monkeypatch, name, step, nodes):
    problem, size, written, write = known(name, step, horizon=2), len(nodes), [], Checkpoints._write
    settings = hjb.Settings(
        nodes=nodes,
        reduction=False,
        box=([-2] * size, [2] * size),
        checkpoint_seconds=0,
        baselines=False,
        solver="value",
        tolerance=1e-9,
    )

    def then_stop(*arguments):
        written.append(write(*arguments))
        if len(written) == 8:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch, pytest.raises(hjb.Interrupted):
        patch.setattr(Checkpoints, "_write", then_stop)
        hjb.solve(problem, settings, comm=comm, checkpoint=shared_folder)
    said = []
    monkeypatch.setattr(Progress, "say", lambda _, text: said.append(text))
    settings = replace(settings, checkpoint_seconds=30)
    resumed, whole = (
        hjb.solve(problem, settings, comm=comm, checkpoint=folder).controller for folder in (shared_folder, None)
    )
    assert "resuming from the checkpoint" in said and resumed.law.values == pytest.approx(whole.law.values, abs=1e-7)


def test_petsc_objects_as_codes_hand_them_over(comm):
    from petsc4py import PETSc

    operator = PETSc.Mat().createAIJ((6, 6), nnz=1, comm=comm)
    for row in range(*operator.getOwnershipRange()):
        operator[row, row] = -1.0 - row
    assert hjb.Model(operator, np.ones(6)).operator.diagonal().tolist() == [-1, -2, -3, -4, -5, -6]

    states = [operator.createVecLeft() for _ in range(3)]
    for number, state in enumerate(states):
        state.array[:] = 10 * number + np.arange(*state.getOwnershipRange())
    (run,) = hjb.DataModel([(states, [0.1, 0.2])]).recordings
    assert run.read(0, 3).tolist() == np.add.outer([0, 10, 20], np.arange(6)).tolist()
