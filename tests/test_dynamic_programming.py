"""Problems that end, diffuse, switch or have a kink, with the rest of the product."""

import ctypes
import json
import pickle

import deadline_plants
import numpy as np
import pytest
from conftest import ROOT, quick_fits
from known_answers import VALUES, known
from scipy.optimize import minimize
from test_c_export import call, compiled

import hjbpod_mpi as hjb
from hjbpod_mpi.optimisation.guesses import optima_from
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.simulation.plant import Plant
from hjbpod_mpi.simulation.policies import open_loop
from hjbpod_mpi.synthesis.grid import horizon


@pytest.mark.parametrize("law", ["auto", "grid", "fitted"])
def test_a_timed_law_is_saved_and_exported_with_thinned_tables(comm, tmp_path, monkeypatch, law):
    monkeypatch.setattr(horizon, "_MOST_NUMBERS", 50_000)
    with quick_fits():
        result = hjb.solve(known("finite-horizon", 0.025), hjb.Settings(law=law), comm=comm)
    assert result.summary["law"] == law.replace("auto", "riccati")
    assert result.cost == pytest.approx(VALUES["finite-horizon"], rel=1e-3) and result.warnings == []
    pickle.loads(pickle.dumps(result)).controller.save(tmp_path)
    library = compiled(controller := hjb.Controller.load(tmp_path), tmp_path)[0]
    for state, time in np.random.default_rng(0).random((50, 2)):
        found = call(
            lambda y, u, t=time: library.hjbpod_control_at(y, ctypes.c_double(t), u), np.array([state]), np.empty(1)
        )
        assert found == pytest.approx(controller([state], time=time), abs=1e-9)
    for time, message in ((None, "Pass it as time="), (1.1, "from 0 to 1")):
        with pytest.raises(hjb.InputError, match=message):
            controller([1], time=time)


def test_an_observer_keeps_the_time(comm, tmp_path):
    problem = known("finite-horizon", 0.05, sensors=hjb.Sensors([1], 1e-4))
    result = hjb.solve(problem, comm=comm)
    observer, library = result.controller.observer(), compiled(result.controller, tmp_path)[0]
    run, memory = hjb.simulate(problem, observer, comm=comm), np.empty(100)
    assert run.cost == pytest.approx(VALUES["finite-horizon"], rel=1e-3) and result.warnings == []
    call(library.hjbpod_observer_reset, memory)
    in_c = [call(library.hjbpod_observer_step, memory, y.copy(), np.empty(1))[0] for y in run.states[:-1]]
    assert in_c == pytest.approx(run.controls.ravel(), abs=2e-3)


def test_an_observer_allows_for_the_diffusion(comm):
    result = hjb.solve(known("additive", 0.05, horizon=4, sensors=hjb.Sensors([1], 0.01)), comm=comm)
    found = result.summary["sensors"]
    assert found["cost"] == pytest.approx(found["full_state_cost"], rel=0.01) and result.warnings == []


@pytest.mark.parametrize("name", ["grid", "recursion"])
def test_controllers_of_format_8(name):
    expected = json.loads((ROOT / f"tests/released/v8/{name}/expected.json").read_text())
    controller = hjb.Controller.load(ROOT / "tests/released/v8" / name)
    assert controller(expected["states"], time=expected["time"]) == pytest.approx(np.array(expected["control"]))
    assert controller.value(expected["states"], time=expected["time"]) == pytest.approx(expected["value"])


def test_additive_noise_adds_its_price_and_goes_through_the_mass(comm):
    problem = known("additive", 0.05, horizon=4)
    assert hjb.solve(problem, comm=comm).controller.value([1]) == pytest.approx(VALUES["additive"], rel=0.01)
    options = {"discount": 1, "step": 0.05, "horizon": 4, "diffusion": 1.0}
    heavy = hjb.Problem(hjb.Model(0, 2, mass=2), problem.cost, problem.controls, [1], **options)
    runs = [hjb.simulate(one, comm=comm, seed=seed).states for one, seed in ((problem, 3), (heavy, 3), (problem, 4))]
    assert runs[0] == pytest.approx(runs[1]) and np.std(np.diff(runs[2].ravel())) == pytest.approx(
        0.5 * 0.05**0.5, rel=0.25
    )


def test_minimum_time_is_judged_and_reported(comm, tmp_path):
    result = hjb.solve(known("minimum-time", 0.04), hjb.Settings(nodes=30_000), comm=comm)
    assert result.summary["arrival_time"] == pytest.approx(VALUES["minimum-time"], rel=0.04) and result.warnings == []
    hjb.save_result(result, tmp_path, comm=comm)
    assert "reached at t = " in (tmp_path / "report.html").read_text()
    late = hjb.solve(known("minimum-time", 0.05, horizon=1), hjb.Settings(nodes=2000), comm=comm)
    assert "not reached by the horizon" in late.warnings[0]


def test_a_discounted_way_to_a_target_set_converges(comm):
    parts = hjb.Model(0, 1), known("minimum-time").cost, hjb.ControlBox(-1, 1), [2]
    problem = hjb.Problem(*parts, discount=1, step=0.01, horizon=4, target_set=lambda y: np.abs(y[0]) - 0.1)
    result = hjb.solve(problem, comm=comm)
    assert result.cost == pytest.approx(1 - np.exp(-1.9), rel=0.005) and result.warnings == []


def test_a_saturated_finite_horizon_keeps_the_grid_and_its_value(comm):
    parts = hjb.Model(0, 1), hjb.QuadraticCost(), hjb.ControlBox(-0.3, 0.3), [1]
    result = hjb.solve(hjb.Problem(*parts, discount=0, step=0.02, horizon=1, terminal_cost=2), comm=comm)
    at_the_bound = 0.73 + 0.3**2 + 2 * 0.7**2
    assert result.controller.value([1], time=0) == pytest.approx(at_the_bound, rel=0.005) and result.warnings == []


def test_a_loop_that_rests_on_a_kink_keeps_its_trace(comm):
    result = hjb.solve(known("sparse", 0.05, start=[-1]), comm=comm)
    assert result.cost == pytest.approx(VALUES["sparse"], rel=0.01) and "runs in Python" not in str(
        result.summary["notes"]
    )


def test_a_plant_whose_cost_feels_no_state_keeps_its_units(comm):
    problem = known("minimum-time", 0.04, start=[0.5, 0.8])
    assert problem.scales.tolist() == [1, 1]
    result = hjb.solve(problem, hjb.Settings(nodes=30_000), comm=comm)
    assert result.summary["arrival_time"] == pytest.approx(2.463, rel=0.04)  # by the best time to switch


def test_a_sparse_control_has_its_exact_zeros(comm):
    result = hjb.solve(known("sparse", 0.05), comm=comm)
    assert result.cost == pytest.approx(VALUES["sparse"], rel=0.01) and result.warnings == []
    assert not result.controller(np.linspace(-0.23, 0.23, 50)[:, None]).any() and result.controller([0.3]) < 0


def test_switching_never_takes_the_member_between(comm, tmp_path):
    problem = known("switching", 0.02)
    controller = hjb.solve_hjb(problem, hjb.Settings(nodes=(61, 61)), comm=comm, box=([0.01, 0.01], [1.3, 1.3]))
    states, library = np.random.default_rng(0).uniform(0.02, 1.2, (300, 2)), compiled(controller, tmp_path)[0]
    assert set(controller(states).ravel()) == {0, 2}
    assert [call(library.hjbpod_control, y, np.empty(1))[0] for y in states] == controller(states).ravel().tolist()
    assert hjb.simulate(problem, controller, comm=comm).cost == pytest.approx(VALUES["switching"], rel=0.02)


def test_a_users_own_modes_make_a_basis(comm):
    problem = hjb.Problem(
        hjb.Model(-np.diag([0, 1, 2]), [1, 0, 0]), hjb.QuadraticCost(), hjb.ControlBox(-2, 2), [1, 0, 0], discount=1,
        step=0.02, horizon=3,
    )  # fmt: skip
    basis = hjb.Basis.from_modes([2, 0, 0])
    controller = hjb.solve_hjb(hjb.reduce(problem, basis, comm=comm), comm=comm, basis=basis, box=(-1, 1))
    assert controller([1, 0.1, 0]) == pytest.approx([-0.618], rel=0.03)


def test_a_problem_file_states_them(hjbpod, tmp_path):
    text = "[model]\noperator = 0\ninput = 1\ninitial_state = [1]\ndiffusion = 0.5\n"
    text += "[cost]\ncontrol_weight = 1\ndiscount = 0\n"
    (tmp_path / "p.toml").write_text(
        text + "terminal_cost = 1\n[controls]\nlower = -9\nupper = 9\n[time]\nstep = 0.05\nhorizon = 1"
    )
    assert "on the same 1,000 paths" in hjbpod(0, "solve", "p.toml", "--out", "out").stdout
    assert json.loads((tmp_path / "out/summary.json").read_text())["value_at_initial_state"] == pytest.approx(
        1.25, rel=6e-3
    )  # the control is held over each step, while noise comes in
    assert "Written to" in hjbpod(0, "simulate", "out").stdout


@pytest.mark.parametrize(
    ("name", "changes", "settings", "message"),
    [
        ("additive", {"discount": 0}, {}, "cost for all time is infinite"),
        ("additive", {"diffusion": lambda y: np.ones((2, 2))}, {}, "matrix with 1 row"),
        ("minimum-time", {}, {"law": "fitted"}, "learns from optimal runs"),
        ("additive", {}, {"scheme": "paper"}, "scheme = 'paper' cannot be combined"),
        ("finite-horizon", {"terminal_cost": -1}, {}, "terminal_cost"),
        ("finite-horizon", {"horizon": 1.005}, {}, "whole number of steps"),
        ("finite-horizon", {}, {"nodes": [11, 11]}, "modes|2 entries"),
        ("minimum-time", {"target_set": 0.1}, {}, "target_set must be a function"),
        ("minimum-time", {}, {"nodes": [40_000, 40_000]}, "memory"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(comm, name, changes, settings, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(known(name, **changes), hjb.Settings(**settings), comm=comm)


def test_the_examples_of_the_library(python):
    assert float(python(0, ROOT / "examples/game.py").stdout.split()[-1]) == pytest.approx(0.309401, rel=0.01)
    orders = [float(line.split()[-1]) for line in python(0, ROOT / "examples/convergence.py").stdout.splitlines()]
    assert orders == pytest.approx([1, 1], abs=0.25)


def test_one_grid_ignores_no_setting_and_hides_no_early_stop(comm):
    problem, options = known("minimum-time", 0.1), {"comm": comm, "box": ([-2, -2], [2, 2])}
    with pytest.raises(hjb.InputError, match="seed has no meaning for one solve"):
        hjb.Bellman(problem, hjb.Settings(nodes=400, seed=1), **options)
    with pytest.raises(hjb.InputError, match="law = 'riccati' has no meaning"):
        hjb.solve_hjb(problem, hjb.Settings(law="riccati"), **options)
    with pytest.raises(hjb.InputError, match="modes has no meaning"):
        hjb.solve_hjb(problem, hjb.Settings(nodes=400, modes=3), **options)
    with pytest.raises(RuntimeError, match="Raise max_iterations"):
        hjb.solve_hjb(problem, hjb.Settings(nodes=400, max_iterations=3), **options)


@pytest.mark.long
def test_a_batch_is_fed_as_ipopt_feeds_it(comm):
    problem = deadline_plants.batch(other_starts=deadline_plants.BATCH_STARTS[1:])
    controller = hjb.solve(problem, comm=comm).controller
    for start, optimum in zip(deadline_plants.BATCH_STARTS, deadline_plants.BATCH_OPTIMA, strict=True):
        run = hjb.simulate(problem, controller, comm=comm, initial_state=start)
        assert run.cost == pytest.approx(optimum, rel=2e-3)
        assert run.states[:, 0].max() <= 3.7 and run.states[:, 1].min() >= -0.01


def test_the_optimiser_converges_under_a_linear_cost(comm):
    """The yield of a batch has no curvature but that of the dynamics."""
    parts = hjb.FunctionModel(deadline_plants.ferment, 4), hjb.FunctionCost(lambda y, u: -y[2] + 1e-3 * u[0] ** 2)
    options = {"discount": 0, "step": 2, "horizon": 60, "terminal_cost": lambda y: -y[2]}
    problem = hjb.Problem(*parts, hjb.ControlBox(0, 0.2), deadline_plants.BATCH_STARTS[0], **options)
    optima = optima_from(Plant(problem), None, problem.initial_state[None], comm, Progress())

    def cost(controls):
        return Plant(problem).run(open_loop(controls[:, None]), strict=False).cost

    polished = minimize(cost, optima.runs.controls.ravel(), bounds=[(0, 0.2)] * 30, options={"maxiter": 3})
    assert optima.converged.all() and optima.runs.costs[0] == pytest.approx(polished.fun, rel=1e-4)
