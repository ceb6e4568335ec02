"""Many starts: the optimiser, the fitted law, and the choice among the laws."""

import json
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from conftest import ENVIRONMENT, ROOT, command, quick_fits
from references import ExactPlant, bounded_optimum

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.guesses import first_guesses, simple_policies
from hjbpod_mpi.optimisation.initial_conditions import InitialConditions
from hjbpod_mpi.optimisation.riccati import sampled_law
from hjbpod_mpi.optimisation.trajectories import optimise
from hjbpod_mpi.simulation.plant import Plant


def optima(problem, starts, iterations=200):
    plant = Plant(problem)
    return optimise(plant, first_guesses(plant, simple_policies(plant, sampled_law(plant)), starts), 1e-10, iterations)


@pytest.mark.parametrize("inputs", [1, 3, 8])
def test_the_optimiser_agrees_with_bounded_least_squares(inputs):
    random = np.random.default_rng(inputs)
    a, b, starts = (
        random.standard_normal((4, 4)) - np.eye(4),
        random.standard_normal((4, inputs)),
        random.standard_normal((3, 4)),
    )
    bounds = hjb.ControlBox([-0.2] * inputs, [0.2] * inputs)
    problem = hjb.Problem(
        hjb.Model(a, b),
        hjb.QuadraticCost(1, 0.05),
        bounds,
        starts[0],
        discount=0.3,
        step=0.1,
        horizon=2,
        stepping="accurate",
    )
    found, plant = optima(problem, starts), ExactPlant(a, b, np.eye(4), 0.05 * np.eye(inputs), 0.3, 0.1)
    assert found.runs.costs == pytest.approx([bounded_optimum(plant, start, 20, 0.2) for start in starts], rel=1e-7)
    assert found.converged.all() and np.abs(found.runs.controls).max() == 0.2
    assert optima(problem, starts[1:2]).runs.costs == pytest.approx(found.runs.costs[1], rel=1e-12)


def test_the_optimiser_gives_up_on_a_lost_start_and_keeps_the_others():
    model = hjb.Model([[-1]], [1], nonlinearity=hjb.Polynomial([0, 0, 0, 1]))
    problem = hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [0.5], discount=1, step=0.1, horizon=3)
    found = optima(problem, np.array([[0.5], [3.0], [1.2]]), iterations=2)
    assert np.isfinite(found.runs.costs).tolist() == [True, False, True] and found.iterations.tolist() == [2, 0, 2]


def test_a_lost_start_is_named(comm):
    model = hjb.Model([[-1]], [1], nonlinearity=hjb.Polynomial([0, 0, 0, 1]))
    problem = hjb.Problem(
        model,
        hjb.QuadraticCost(),
        hjb.ControlBox(-1, 1),
        [0.5],
        discount=1,
        step=0.05,
        horizon=3,
        other_starts=[0.3, 3],
    )
    warning = hjb.solve(problem, hjb.Settings(law="grid"), comm=comm).warnings[0]
    assert "From 1 of other_starts (row 2 [3]) the state diverges. No control was found" in warning


def test_burgers_2_is_the_published_problem(field_data):
    tests = np.load(field_data / "test_starts.npz")
    found = optima(hjb.load_case("burgers-2"), tests["burgers_2_starts"])
    assert found.runs.costs == pytest.approx(tests["burgers_2_costs"], rel=1e-5)


def test_kuramoto_is_the_published_problem(field_data):
    """Its optima are local, so only some are met again."""
    tests, problem = np.load(field_data / "test_starts.npz"), hjb.load_case("kuramoto")
    ratios = optima(problem, tests["kuramoto_starts"], 150).runs.costs / tests["kuramoto_costs"]
    assert np.sum(np.abs(ratios - 1) < 1e-4) >= 4
    assert problem.other_starts.std() == pytest.approx(tests["kuramoto_starts"].std(), rel=0.1)


def test_interface_is_the_published_problem(comm):
    problem = hjb.load_case("interface")
    assert hjb.simulate(problem, comm=comm).cost == pytest.approx(87.859, rel=1e-5)
    assert optima(problem, problem.initial_state[None], 60).runs.costs == pytest.approx(5.16551, rel=1e-5)


def test_fokker_planck_keeps_its_mass_and_beats_lqr(comm):
    problem = hjb.load_case("fokker-planck")
    assert np.abs(problem.model.rate(problem.target, np.zeros(1))).max() < 1e-11
    result = hjb.solve(problem, hjb.Settings(modes=4, nodes=30_000), comm=comm)
    assert result.trajectory.states.sum(axis=1) * 12 / 255 == pytest.approx(1, abs=1e-10)
    assert result.gap < 2e-3 and result.cost < result.summary["baselines"]["lqr"]
    assert [warning[:18] for warning in result.warnings] in ([], ["The value predicts"])  # the grid is coarse


def test_some_starts_are_kept_back_and_draws_are_of_their_kind(comm):
    problem = hjb.load_case("burgers-2")
    initial_conditions = InitialConditions(Plant(problem), 0, comm)
    trained, unseen = (
        {row.tobytes() for row in rows} for rows in (initial_conditions.starts[1:], initial_conditions.unseen)
    )
    assert (
        len(unseen) == 32
        and not trained & unseen
        and trained | unseen == {row.tobytes() for row in problem.other_starts}
    )
    drawn, given = (
        np.cov(rows.T) for rows in (initial_conditions.draw(np.random.default_rng(0), 4000), initial_conditions.starts)
    )
    assert np.linalg.norm(drawn - given) < 0.15 * np.linalg.norm(given)


@pytest.fixture(scope="module")
def burgers(comm):
    with quick_fits(steps=1200, widths=(64,), starts=192, examples=8000, batch=512):
        return hjb.solve(hjb.load_case("burgers-2"), comm=comm)


def test_auto_fits_a_law_where_a_grid_cannot_reach(burgers, field_data, comm):
    tests, summary = np.load(field_data / "test_starts.npz"), burgers.summary
    costs = [
        hjb.simulate(burgers.problem, burgers.controller, comm=comm, initial_state=y).cost
        for y in tests["burgers_2_starts"]
    ]
    gaps = costs / tests["burgers_2_costs"] - 1
    assert np.median(gaps) < 1e-3 and gaps.max() < 0.01
    assert burgers.controller.value(tests["burgers_2_starts"]) == pytest.approx(costs, rel=0.3)
    assert summary["law"] == "fitted" and "the grid law has" in summary["law_reason"] and summary["nodes"] is None
    assert "no proven bound" in summary["notes"][0] and burgers.controller.error_bound == np.inf
    assert summary["unseen_starts"]["median_gap"] < 1e-3 and summary["unseen_starts"]["lqr_median_gap"] > 0.01


def test_the_fitted_law_is_the_riccati_law_at_the_target(burgers):
    local, controller = sampled_law(Plant(burgers.problem)), burgers.controller
    near = 1e-6 * burgers.problem.other_starts[:5]
    assert controller(near) == pytest.approx(-near @ local.gain.T, abs=1e-10)
    assert controller.value(near) == pytest.approx(local.value(near.T), rel=1e-4)
    assert np.abs(controller(np.zeros(32))).max() < 1e-13


def test_the_fitted_law_knows_where_its_data_end(burgers):
    starts, controller = burgers.problem.other_starts, burgers.controller
    assert controller.contains(starts).mean() > 0.95
    assert not controller.contains([8 * starts[0], starts[0] + (-1.0) ** np.arange(32)]).any()
    assert np.abs(controller(1e6 * starts)).max() <= 10


def test_a_function_model_takes_the_fitted_law(comm):
    problem = hjb.load_case("aircraft").replaced(initial_state=np.array([0.35, 0, 0]), times=0.1 * np.arange(81))
    with quick_fits():
        result = hjb.solve(problem, hjb.Settings(law="fitted"), comm=comm)
    assert (
        result.summary["law"] == "fitted" and result.gap < 2e-3 < result.summary["baselines"]["lqr"] / result.cost - 1
    )


def test_a_bilinear_input_that_has_no_effect_at_the_target(comm):
    """The linearisation cannot be stabilised, but the plant can. In `log y` the problem is convex, and
    holding the start with `u = -1` meets the conditions of an optimum."""
    model, bounds = hjb.Model([[1]], None, bilinear=[[1]]), hjb.ControlBox(-4, 4)
    problem = hjb.Problem(
        model, hjb.QuadraticCost(), bounds, [1], discount=1, step=0.05, horizon=10, stepping="accurate"
    )
    result = hjb.solve(problem, comm=comm)
    assert result.cost == pytest.approx(2, rel=1e-3) and result.warnings == []


@pytest.mark.parametrize(("sent", "ranks"), [(signal.SIGKILL, 1), (signal.SIGTERM, 2)])
def test_a_fit_resumes_after_a_kill(python, tmp_path, sent, ranks):
    program = str(ROOT / "tests/programs/with_quick_fits.py")
    arguments = program, "solve", "semilinear", "--law", "fitted", "--out", "out"
    options = {"cwd": tmp_path, "env": ENVIRONMENT, "stdout": subprocess.DEVNULL, "stdin": subprocess.DEVNULL}
    with subprocess.Popen(command(2, *arguments), **options) as launcher:
        try:
            while not list(tmp_path.glob("out/checkpoint/fit-*.npz")):
                assert launcher.poll() is None
                time.sleep(0.05)
            for child in psutil.Process(launcher.pid).children(recursive=True):
                if program in child.cmdline():
                    child.send_signal(sent)
            assert launcher.wait(60) == 143 or sent == signal.SIGKILL
        finally:
            launcher.terminate()
    assert "resuming the fit" in python(ranks, *arguments).stdout
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["resumed"] and summary["gap"] < 1e-4 and not (tmp_path / "out/checkpoint").exists()
