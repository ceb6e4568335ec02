"""What is learnt from runs, what is refused, and that a learnt model is a plant like any other."""

import json
import pickle
import shutil
from functools import partial

import numpy as np
import pytest
from conftest import ROOT, quick_fits
from learnt_plants import SIZE, STEP, WAVES, X, cost_of, draw, recorded, riccati, rod, rod_problem
from test_c_export import call, compiled

import hjbpod_mpi as hjb
from hjbpod_mpi.problem.functions import column_jacobians
from hjbpod_mpi.problem.ridges import Ridges

RICCATI, cubic_rod = hjb.Settings(law="riccati"), partial(rod, cubic=1.0)


def spring(y, u):
    return y + STEP * np.array([y[1], -y[0] - 0.3 * y[1] - 0.3 * y[0] ** 3 + u[0]])


def in_a_square(random):
    return random.uniform(-1.5, 1.5, 2)


def small_problem(model, **options):
    options = {"discount": 0.2, "step": STEP, "horizon": 6} | options
    return hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-2, 2), [1, 0], **options)


def next_state(problem, state, control, comm):
    return hjb.simulate(problem, control, comm=comm, initial_state=state).states[1]


@pytest.mark.parametrize("seed", range(3))
def test_ridges_have_exact_derivatives_and_projections(seed):
    random, powers = np.random.default_rng(seed), np.array([2, 2, 3, 5])
    dynamics, inner, outer, phases = (random.standard_normal(shape) for shape in ((4, 9), (4, 9), (4, 4), (2, 5)))
    ridges, (y, u) = (
        Ridges(dynamics, 0.3 * inner, outer, powers, phases),
        np.vsplit(random.standard_normal((6, 7)), [4]),
    )
    for exact, differenced in zip(ridges.jacobians(y, u), column_jacobians(ridges, y, u), strict=True):
        assert exact == pytest.approx(differenced, abs=1e-6)
    modes, centre, test = random.standard_normal((4, 2)), random.standard_normal(4), random.standard_normal((2, 4))
    full = centre[:, None] + modes @ y[:2]
    assert ridges.projected(modes, centre, test)(y[:2], u) == pytest.approx(y[:2] + test @ (ridges(full, u) - full))


@pytest.mark.parametrize("law", ["grid", "fitted"])
def test_every_law_is_made_on_a_learnt_model_away_from_zero(comm, tmp_path, law):
    target, sensors = 5 + X, hjb.Sensors(np.eye(SIZE)[[5, 11, 18]], 1e-3)
    runs = [(states + target, controls) for states, controls in recorded(cubic_rod)]
    problem = rod_problem(hjb.DataModel(runs), 3, target, sensors=sensors, other_starts=lambda r: target + draw(r))
    with quick_fits():
        result = hjb.solve(
            problem, hjb.Settings(law=law, **({"nodes": 1500, "modes": 3} if law == "grid" else {})), comm=comm
        )
    assert result.summary["law"] == law and result.summary["learnt"]["modes"] < SIZE and result.gap < 0.01
    hjb.save_result(result, tmp_path / "result", comm=comm)
    controller, start = hjb.Controller.load(tmp_path / "result"), problem.initial_state - target
    assert "Nothing was tried on the plant" in (tmp_path / "result/report.html").read_text()
    assert controller.contains(target + start) and not controller.contains(target + 9 * start)
    assert pickle.loads(pickle.dumps(result)).cost == result.cost

    observer = controller.observer()
    full, sensed = (
        cost_of(cubic_rod, law, start)
        for law in (lambda y: controller(target + y), lambda y: observer(sensors.matrix @ (target + y)))
    )
    assert full == pytest.approx(result.cost, rel=2e-3) and sensed == pytest.approx(full, rel=0.02)
    if shutil.which("cc"):
        library, source = compiled(controller, tmp_path)
        assert call(library.hjbpod_control, target + start, np.empty(1)) == pytest.approx(controller(target + start))
        memory, reading = call(library.hjbpod_observer_reset, np.empty(source.observer_bytes)), sensors.matrix @ target
        observer.reset()
        for _ in range(3):
            assert call(library.hjbpod_observer_step, memory, reading + 0.3, np.empty(1)) == pytest.approx(
                observer(reading + 0.3)
            )


def test_noise_does_not_make_a_model_decay(comm):
    turn = np.array([[np.cos(0.1), np.sin(0.1)], [-np.sin(0.1), np.cos(0.1)]])
    runs = recorded(lambda y, u: turn @ y + [0, 0.02 * u[0]], in_a_square, count=40, steps=60, noise=0.1)
    before, after = (np.vstack([states[part] for states, _ in runs]) for part in (slice(-1), slice(1, None)))
    assert np.abs(np.linalg.eigvals(np.linalg.lstsq(before, after, rcond=None)[0])).max() < 0.993
    states = hjb.simulate(small_problem(hjb.DataModel(runs)), comm=comm).states
    assert np.linalg.norm(states[-1]) == pytest.approx(1, abs=0.08)  # least squares would leave 0.6


def test_glitches_do_not_bend_a_model(comm):
    runs = recorded(spring, in_a_square)
    for states, _ in runs[::4]:
        states[7, 1] += 2
    assert next_state(small_problem(hjb.DataModel(runs)), [1, 1], 1, comm) == pytest.approx(
        spring(np.ones(2), [1]), abs=1e-4
    )


def test_an_angle_is_found_and_one_long_run_will_do(comm):
    def swing(y, u):
        return y + STEP * np.array([y[1], -np.sin(y[0]) - 0.3 * y[1] + u[0]])

    problem = small_problem(hjb.DataModel(recorded(swing, in_a_square, count=1, steps=800)))
    assert next_state(problem, [40, 1], 1, comm) == pytest.approx(swing(np.array([40, 1]), [1]), abs=1e-5)


def test_an_output_target_is_found_in_badly_scaled_runs(comm):
    rest, units = np.array([0.5, 350.0]), np.array([0.01, 20.0])
    runs = [(rest + units * states, 300 + controls) for states, controls in recorded(spring, in_a_square)]
    cost = hjb.QuadraticCost(1e4, 1, output=[[1, 0]], output_target=0.5, control_target=300)
    problem = hjb.Problem(
        hjb.DataModel(runs), cost, hjb.ControlBox(290, 310), rest + units, discount=0, step=STEP, horizon=15
    )
    result = hjb.solve(problem, RICCATI, comm=comm)
    assert result.trajectory.states[-1] == pytest.approx(rest, rel=1e-4) and result.controller(rest) == pytest.approx(
        300
    )


def test_the_law_keeps_to_the_recorded_controls_and_says_where_the_data_end(comm):
    runs = recorded(spring, lambda random: 0.1 * in_a_square(random), lambda y, push: 0.03 * push)
    result = hjb.solve(small_problem(hjb.DataModel(runs)), RICCATI, comm=comm)
    assert np.abs(result.trajectory.controls).max() <= max(np.abs(controls).max() for _, controls in runs)
    assert "initial_state is unlike any recorded state" in result.warnings[0]
    assert any("range of the recorded controls" in note for note in result.summary["notes"])


def test_a_simulator_with_a_memory_is_not_trusted(comm):
    delayed = [np.zeros(1)] * 6

    def simulator(y, u):
        delayed.append(u)
        return rod(y, 3 * delayed[-6] - 2 * u)

    problem = rod_problem(hjb.StepModel(simulator, SIZE, opaque=True))
    result = hjb.solve(problem, hjb.Settings(law="riccati", max_plant_calls=2500), comm=comm)
    assert result.warnings[0].startswith("On the simulator the controller is poor")
    assert len(delayed) - 6 == result.summary["learnt"]["plant_calls"] <= 2500


def test_a_small_budget_says_what_was_not_run(comm, tmp_path):
    problem = rod_problem(hjb.StepModel(rod, SIZE, opaque=True), sensors=hjb.Sensors(np.eye(SIZE)[[5, 18]]))
    result = hjb.solve(problem, hjb.Settings(law="riccati", max_plant_calls=230), comm=comm)
    assert result.gap is None and set(result.summary["baselines"]["skipped"]) == {"uncontrolled", "lqr", "optimum"}
    assert "the sensors (only on the learnt model)" in result.summary["unchecked"]
    hjb.save_result(result, tmp_path, comm=comm)
    assert "Cost on the simulator" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    ("law", "fault"),
    [
        (lambda y, _: np.array([0.3]), "is constant"),
        (lambda y, _: np.clip(-3 * y[:1] - 4 * y[1:], -1, 1), "is a function of the state"),
        (lambda y, _: np.tanh(-2 * y[:1] - 3 * y[1:]), "is a function of the state"),
        (lambda y, push: np.append(push, -2 * push), "follows the other inputs"),
    ],
)
def test_runs_that_cannot_tell_what_the_input_does_are_refused(comm, law, fault, noise):
    model = hjb.DataModel(recorded(spring, in_a_square, law, noise=noise))
    bounds = hjb.ControlBox([-2] * model.inputs, [2] * model.inputs)
    with pytest.raises(hjb.InputError, match=f"{fault}.*Record runs"):
        hjb.solve(hjb.Problem(model, hjb.QuadraticCost(), bounds, [1, 0], discount=1, step=STEP, horizon=4), comm=comm)


def test_closed_loop_runs_with_a_random_signal_are_taken(comm):
    gain = riccati()[0]
    problem = rod_problem(hjb.DataModel(recorded(rod, law=lambda y, push: 0.2 * push - gain @ y)))
    assert next_state(problem, WAVES[0], 1, comm) == pytest.approx(rod(WAVES[0], np.ones(1)), abs=1e-3)


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([], "list of pairs"),
        ((np.ones((9, 2)), np.ones(8)), "list of pairs"),
        ([(np.ones((2, 9)), np.ones((1, 8)))], None),
        ([(np.ones((3, 9)), np.ones((1, 8)))], "Transpose"),
        ([(np.ones((9, 2)), np.ones(5))], "9 rows of states and 5 of controls"),
        ([(np.ones((9, 2)), np.ones(8)), (np.ones((9, 3)), np.ones(8))], "run 2 has 3 states"),
        ([(np.array([[1], [np.nan], [1]]), np.ones(2))], "NaN or infinity in row 2"),
        ([(np.ones((9, 2)), np.ones(8, complex))], "real numbers"),
    ],
)
def test_runs_of_the_wrong_shape_are_refused(comm, runs, message):
    with pytest.raises(hjb.InputError, match=message or "too few steps"):
        model = hjb.DataModel(runs)
        bounds = hjb.ControlBox([-1] * model.inputs, [1] * model.inputs)
        hjb.solve(hjb.Problem(model, hjb.QuadraticCost(), bounds, np.ones(9), discount=0, step=1, horizon=4), comm=comm)


def test_what_has_no_meaning_is_refused_without_a_call(comm):
    opaque = hjb.StepModel(lambda y, u: pytest.fail("it was called"), 2, opaque=True)
    problem = small_problem(opaque, periodic={0: 2 * np.pi})
    for work, message in (
        (partial(hjb.solve, problem, hjb.Settings(max_plant_calls=100)), "one closed loop takes 60 calls"),
        (partial(hjb.solve, problem, hjb.Settings(scheme="paper")), "no meaning"),
        (partial(hjb.solve, small_problem(opaque, noise=0.1)), "noise has no meaning"),
        (partial(hjb.solve, small_problem(hjb.StepModel(spring, 2)), hjb.Settings(max_plant_calls=9)), "opaque=True"),
        (partial(hjb.solve_hjb, problem, box=([-1, -1], [1, 1])), "needs equations"),
        (partial(hjb.steady_state, opaque), "needs equations"),
    ):
        with pytest.raises(hjb.InputError, match=message):
            work(comm=comm)


def test_a_simulator_from_a_problem_file(hjbpod, tmp_path):
    (tmp_path / "plant.py").write_text("def step(y, u):\n    return [y[0] + 0.1 * (y[0] + u[0])]\n")
    (tmp_path / "plant.toml").write_text(
        'python_module = "plant.py"\n[model]\nstep_function = "step"\nopaque = true\ninitial_state = [1]\n'
        "[cost]\ncontrol_weight = 1\ndiscount = 0\n[controls]\nlower = -9\nupper = 9\n[time]\nstep = 0.1\nhorizon = 6\n"
    )
    assert (
        "Cost on the simulator" in hjbpod(2, "solve", "plant.toml", "--law", "riccati", "--max-plant-calls", 900).stdout
    )
    summary, value = json.loads((tmp_path / "results/plant/summary.json").read_text()), 1.1 + 2.21**0.5
    assert summary["cost"] == pytest.approx(value, rel=1e-4) and summary["learnt"]["plant_calls"] <= 900
    assert not (tmp_path / "results/plant/checkpoint").exists()


def test_gymnasiums_pendulum_is_swung_up(python):
    pytest.importorskip("gymnasium")
    assert float(python(0, ROOT / "examples/gymnasium_pendulum.py").stdout.split()[-1]) > -135  # -1,200 at random


def test_an_environment_keeps_its_wrappers_and_its_kind_of_action(comm):
    gymnasium = pytest.importorskip("gymnasium")
    plain = hjb.StepModel.from_gymnasium(gymnasium.make("Pendulum-v1"))
    scaled = hjb.StepModel.from_gymnasium(gymnasium.wrappers.RescaleAction(gymnasium.make("Pendulum-v1"), -1, 1))
    expected = [1 + 0.05 * (speed := 0.05 * (15 * np.sin(1) + 3)), speed]
    assert next_state(small_problem(plain), [1, 0], 1, comm) == pytest.approx(expected)
    within_one = hjb.Problem(scaled, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [1, 0], discount=0, step=1, horizon=1)
    assert next_state(within_one, [1, 0], 0.5, comm) == pytest.approx(expected)

    env = gymnasium.make("CartPole-v1")
    problem = hjb.Problem(
        hjb.StepModel.from_gymnasium(env), hjb.QuadraticCost([1, 1, 100, 1], 1e-3, control_target=0.5),
        hjb.ControlList([0, 1]), [0, 0, 0.05, 0], discount=0.5, step=0.02, horizon=2,
    )  # fmt: skip
    policy = hjb.solve(problem, hjb.Settings(law="riccati", max_plant_calls=3000), comm=comm).controller.to_policy(env)
    observation, _ = env.reset(seed=0)
    for _ in range(300):
        observation, _, fell, _, _ = env.step(policy(observation))
        assert not fell
    with pytest.raises(hjb.InputError, match="get_state and set_state"):
        hjb.StepModel.from_gymnasium(gymnasium.make("FrozenLake-v1"))
