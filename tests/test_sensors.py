"""Control from a few measurements."""

import json

import numpy as np
import pytest
import scipy.io
from references import ExactPlant

import hjbpod_mpi as hjb

TIME = {"discount": 0.2, "step": 0.1, "horizon": 15}


def with_sensors(case, entries, noise):
    sensors = hjb.Sensors(np.eye(case.model.size)[entries], noise)
    options = {"discount": case.discount, "times": case.times, "stepping": case.stepping, "sensors": sensors}
    return hjb.Problem(case.model, case.cost, case.controls, case.initial_state, **options)


def test_allen_cahn_from_two_noisy_sensors(comm, tmp_path):
    problem = with_sensors(hjb.load_case("allen-cahn"), [25, 75], 0.02)
    result = hjb.solve(problem, comm=comm)
    found = result.summary["sensors"]
    assert np.mean(found["unseen_gaps"]) < 3e-3 and found["seeds"] > 3 and not result.warnings
    assert found["lqg_cost"] > 1.3 * found["cost"] and "through the sensors" in result.summary["headline"]
    result.controller.save(tmp_path)
    observer, random = hjb.Controller.load(tmp_path).observer(), np.random.default_rng(0)
    assert not observer.state.any()

    def with_dropouts(state):
        return observer(np.where(random.random(2) < 0.3, np.nan, state[[25, 75]] + 0.02 * random.standard_normal(2)))

    run = hjb.simulate(problem, with_dropouts, comm=comm)
    assert run.cost < 1.01 * result.cost and observer.state == pytest.approx(run.states[-2], abs=0.03)
    first, again = (hjb.simulate(problem, observer, comm=comm).cost for _ in range(2))
    assert first == again < 1.005 * result.cost


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_plant_costs_what_an_independent_lqg_does(comm, seed):
    random = np.random.default_rng(seed)
    a, b, c = (
        0.4 * random.standard_normal((5, 5)) - 0.3 * np.eye(5),
        random.standard_normal((5, 2)),
        random.standard_normal((2, 5)),
    )
    model, free = hjb.Model(a, b), hjb.ControlBox([-np.inf] * 2, [np.inf] * 2)
    options = {"sensors": hjb.Sensors(c, 0.05), "other_starts": lambda r: r.standard_normal(5), "stepping": "accurate"}
    observer = hjb.solve(
        hjb.Problem(model, hjb.QuadraticCost(), free, np.ones(5), **TIME, **options), comm=comm
    ).controller.observer()
    plant = ExactPlant(a, b, np.eye(5), np.eye(2), 0.2, 0.1)
    gain, dynamics, totals = plant.riccati()[1], plant.dynamics[:, :5], np.zeros(2)

    def kalman(reading):
        blend = memory[1] @ c.T @ np.linalg.inv(c @ memory[1] @ c.T + 0.05**2 * np.eye(2))
        estimate = memory[0] + blend @ (reading - c @ memory[0])
        memory[:] = (
            plant.dynamics @ np.r_[estimate, -gain @ estimate],
            dynamics @ (memory[1] - blend @ c @ memory[1]) @ dynamics.T,
        )
        return -gain @ estimate

    for start in random.standard_normal((12, 5)):
        noise, memory = 0.05 * random.standard_normal((100, 2)), [np.zeros(5), np.eye(5)]
        observer.reset()
        for index, law in enumerate((observer, kalman)):
            draws = iter(noise)
            totals[index] += plant.run(lambda y, law=law, draws=draws: law(c @ y + next(draws)), start, 100)[0]
    assert totals[0] == pytest.approx(totals[1], rel=0.01)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (hjb.FunctionModel(lambda y, u: np.array([y[1], np.sin(y[0]) + u[0]]), 2), {"periodic": {0: 2 * np.pi}}),
        (hjb.Model([[0, 1], [0.3, 0]], [0, 1], bilinear=[[0, 0], [0.3, 0]]), {}),
        (
            hjb.Model([[0, 1], [0, 0]], [0, 1], nonlinearity=hjb.Pointwise(np.sin, inner=[1, 0], outer=[[0], [1]])),
            {"stepping": "accurate"},
        ),
    ],
)
def test_any_kind_of_model_gets_an_observer(comm, model, options):
    options = {
        "discount": 0.5,
        "step": 0.1,
        "horizon": 6,
        "stepping": "implicit",
        "sensors": hjb.Sensors([1, 0], 1e-3),
    } | options
    problem = hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-4, 4), [1, 0], **options)
    result = hjb.solve(problem, hjb.Settings(law="riccati", baselines=False), comm=comm)
    observer = result.controller.observer()
    run = hjb.simulate(problem, observer, comm=comm)
    assert run.cost < 1.05 * result.cost and observer.state == pytest.approx(run.states[-2], abs=0.02)


def test_bad_sensors_and_readings(comm):
    model, arguments = hjb.Model(-np.eye(3), np.ones(3)), (hjb.QuadraticCost(), hjb.ControlBox(-9, 9), np.ones(3))
    for make, message in (
        (lambda: hjb.Problem(model, *arguments, **TIME, sensors=hjb.Sensors(np.eye(2))), "row of 3 entries"),
        (lambda: hjb.Problem(model, *arguments, **TIME, sensors=hjb.Sensors(np.eye(3), [1, 1])), "3 entries"),
        (lambda: hjb.Sensors(np.eye(3), -1), "standard deviation"),
        (lambda: hjb.solve(hjb.Problem(model, *arguments, **TIME), comm=comm).controller.observer(), "no observer"),
    ):
        with pytest.raises(hjb.InputError, match=message):
            make()
    observer = hjb.solve(
        hjb.Problem(model, *arguments, **TIME, sensors=hjb.Sensors([1, 0, 0])), comm=comm
    ).controller.observer()
    for reading in ([1, 2], np.inf, "high"):
        with pytest.raises(hjb.InputError, match="1 finite real"):
            observer(reading)


def test_a_mode_that_the_sensors_cannot_see_is_named_and_a_better_place_proposed(hjbpod, tmp_path):
    lines = ["[model]", "operator = [[-1, 0, 0], [0, 0.5, 0], [0, 0, -2]]", "input = [1, 1, 1]", "initial_state = 1"]
    lines += ["[cost]", "discount = 0.2", "control_weight = 1", "[controls]", "lower = -inf", "upper = inf", "[time]"]
    lines += ["step = 0.1", "horizon = 10", 'stepping = "accurate"', "[sensors]", "matrix = [1, 0, 0]", "noise = 0.01"]
    (tmp_path / "p.toml").write_text("\n".join(lines))
    for command, status in ((["solve", "p.toml", "--out", "out"], 3), (["simulate", "out"], 0)):
        said = hjbpod(2, *command, status=status).stdout
        assert "sensors cannot see an unstable mode (growth rate 0.5)" in " ".join(said.split())
    assert json.loads((tmp_path / "out/simulation/summary.json").read_text())["sensors"]["unsettled"] > 0
    hjbpod(2, "sensors", "p.toml", "--count", "1", "--out", "placed")
    assert scipy.io.mmread(tmp_path / "placed/sensors.mtx").toarray().tolist() == [[0, 1, 0]]
