"""Plants that are given by their step."""

import json

import numpy as np
import pytest
import scipy.linalg
from conftest import quick_fits

import hjbpod_mpi as hjb

A, B = np.array([[1.0, 0.1], [0.3, -1.1]]), np.array([[0.1], [0.5]])
LINEAR = hjb.StepModel(lambda y, u: A @ y + B @ u, 2)


def stated(model=LINEAR, bound=50, start=(1.0, 0.1), **options):
    options = {"discount": 0.5, "step": 0.1, "horizon": 6} | options
    return hjb.Problem(model, hjb.QuadraticCost(1, 0.5), hjb.ControlBox(-bound, bound), start, **options)


def test_a_step_costs_what_its_beginning_does(comm):
    run = hjb.simulate(stated(horizon=0.25), lambda y: y[0], comm=comm)
    assert run.times == pytest.approx([0, 0.1, 0.2, 0.3]) and np.array_equal(run.states[1], A @ [1, 0.1] + B[:, 0])
    running = (run.states[:-1] ** 2).sum(axis=1) + 0.5 * run.controls[:, 0] ** 2
    assert run.cost == pytest.approx(0.1 * np.exp(-0.5 * run.times[:-1]) @ running, rel=1e-14)


@pytest.mark.parametrize("law", ["riccati", "grid", "fitted"])
def test_every_law_finds_the_discrete_riccati_solution(comm, law):
    root = np.exp(-0.005)
    form = scipy.linalg.solve_discrete_are(root * A, root * B, 0.1 * np.eye(2), 0.05 * np.eye(1))
    with quick_fits():
        result = hjb.solve(stated(discount=0.1), hjb.Settings(law=law), comm=comm)
    start, summary = np.array([1, 0.1]), result.summary
    assert summary["cost_for_all_time"] == pytest.approx(start @ form @ start, rel=2e-3) and result.warnings == []
    assert summary["stepping"] == "discrete" and summary["baselines"]["lqr"] == pytest.approx(result.cost, rel=2e-3)


def test_a_mode_that_flips_and_grows_is_seen_to_be_out_of_reach(comm):
    model = hjb.StepModel(lambda y, u: [-1.02 * y[0], y[1] + 0.1 * u[0]], 2)
    result = hjb.solve(stated(model, start=(0.1, 1)), hjb.Settings(law="riccati"), comm=comm)
    assert any(f"growth rate {np.log(1.02) / 0.1:.3g}) cannot be reached" in warning for warning in result.warnings)


def test_a_large_map_is_reduced(comm):
    smoothing = np.linalg.inv(np.eye(60) - 20 * (np.eye(60, k=1) - 2 * np.eye(60) + np.eye(60, k=-1)))
    model = hjb.StepModel(lambda y, u: smoothing @ (y + 0.1 * (y - y**3 + u[0])), 60)
    problem = stated(model, 1, np.sin(np.linspace(0, np.pi, 60)), horizon=2)
    result = hjb.solve(problem, hjb.Settings(modes=2, nodes=400), comm=comm)
    assert result.gap < 5e-3 and result.basis.modes.shape == (60, 2)


def test_the_pendulum_swings_up_as_dynamic_programming_does_though_it_wraps_its_own_angle(comm, field_data):
    def step(y, u):
        speed = min(max(y[1] + 0.75 * np.sin(y[0]) + 0.15 * u[0], -8), 8)
        return [(y[0] + 0.05 * speed) % (2 * np.pi), speed]

    case, best = hjb.load_case("pendulum"), json.loads((field_data / "textbook_optima.json").read_text())["pendulum"]
    options = {"discount": 0, "step": 0.05, "horizon": 10, "periodic": case.periodic, "other_starts": case.sampler}
    problem = hjb.Problem(hjb.StepModel(step, 2), case.cost, case.controls, [3, 0], **options)
    controller = hjb.solve(problem, hjb.Settings(law="grid", baselines=False), comm=comm).controller
    costs = [hjb.simulate(case, controller, comm=comm, initial_state=start).cost for start in best["starts"][:40]]
    assert sum(costs) / 0.05 < 1.005 * sum(best["costs"][:40])


def test_a_problem_file_names_the_step(comm, tmp_path):
    (tmp_path / "plant.py").write_text("def step(y, u):\n    return 0.5 * y + u\n")
    (tmp_path / "map.toml").write_text(
        'python_module = "plant.py"\n[model]\nstep_function = "step"\ninitial_state = [8]\n[cost]\ncontrol_weight = 1\n'
        "discount = 0\n[controls]\nlower = -1\nupper = 1\n[time]\nstep = 1\nhorizon = 3\n"
    )
    assert hjb.simulate(hjb.load_problem(tmp_path / "map.toml", comm=comm)[0], comm=comm).cost == 64 + 16 + 4


@pytest.mark.parametrize(
    ("options", "settings", "name"),
    [
        ({"stepping": "accurate"}, {}, "stepping"),
        ({"step": None, "horizon": None, "times": [0, 0.1, 0.3]}, {}, "uneven times"),
        ({}, {"hjb_step": 0.2}, "hjb_step"),
        ({}, {"scheme": "paper"}, "paper"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(comm, options, settings, name):
    with pytest.raises(hjb.InputError, match=f"{name}.* no meaning for a StepModel"):
        hjb.solve(stated(**options), hjb.Settings(**settings), comm=comm)


def test_a_large_linear_step_gets_its_riccati_law_at_once(comm):
    random = np.random.default_rng(0)
    a, b = np.linalg.qr(random.normal(size=(60, 60)))[0] * 0.98, random.normal(size=(60, 2))
    free = hjb.ControlBox([-np.inf] * 2, [np.inf] * 2)
    model = hjb.StepModel(lambda y, u: a @ y + b @ u, 60, 2)
    problem = hjb.Problem(model, hjb.QuadraticCost(), free, np.ones(60), discount=0, step=1, horizon=150)
    result, form = hjb.solve(problem, comm=comm), scipy.linalg.solve_discrete_are(a, b, np.eye(60), np.eye(2))
    assert "costs what its linearisation does" in result.summary["law_reason"] and result.gap < 1e-3
    assert result.controller.value(np.ones(60)) == pytest.approx(form.sum(), rel=1e-6)
