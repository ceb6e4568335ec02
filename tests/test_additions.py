"""State bounds, slew, set points and disturbances, alone and with the rest of the product."""

import json
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT, quick_fits
from learnt_plants import recorded, rod, rod_problem
from limited_plants import STEP, A, B, tanks, trolley, wrong_tanks
from scipy.linalg import block_diag, solve_discrete_are
from test_c_export import call, compiled

import hjbpod_mpi as hjb
from hjbpod_mpi.cases.one_dimensional import second_difference
from hjbpod_mpi.problem.functions import column_jacobians
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.tasks.setup import make_task
from hjbpod_mpi.transforms.extension.extended import extended_plant

RICCATI = hjb.Settings(law="riccati")


def with_everything(stepping="implicit", **options):
    options |= {"sensors": hjb.Sensors([0, 1], 0.001), "disturbance": [1, 0], "stepping": stepping}
    return tanks(hjb.ControlBox(0, 2, max_slew=1.5), 0.01, state_bounds=hjb.StateBounds(-np.inf, [1.1, 9]), **options)


@pytest.fixture(scope="module")
def everything(comm):
    with quick_fits(polishing={"work": 0}):
        return hjb.solve(with_everything(), hjb.Settings(law="fitted"), comm=comm)


@pytest.mark.parametrize("stepping", ["implicit", "accurate"])
def test_the_extended_step_has_the_derivatives_of_differences(comm, stepping):
    problem = with_everything(stepping, constraints=lambda y, u: [y[0] * y[1] - 0.9, u[0] * y[1] - 1.2])
    task, random = make_task(problem, RICCATI, comm, Progress(), is_a_solve=True), np.random.default_rng(0)
    extended = extended_plant(task).with_penalty(100.0)
    states, controls = 0.9 * extended.problem.sampled_starts(random, 40).T, random.uniform(-0.3, 0.3, (1, 40))

    def step(states, controls):
        return np.vstack(extended.stepper.advance(states, controls, 0.2))

    dynamics, slopes = extended.stepper.linearise(states, controls, step(states, controls)[:-1], 0.2)
    differences = np.concatenate(column_jacobians(step, states, controls), 2)
    assert dynamics == pytest.approx(differences[:, :-1], abs=1e-4)
    assert slopes == pytest.approx(differences[:, -1], rel=2e-3, abs=1e-4)


def test_cross_and_slew_weights_give_scipys_riccati_law(comm):
    cost = hjb.QuadraticCost([1, 0.5], 0.3, slew_weight=0.02, cross_weight=[[0.2], [-0.1]])
    controller = (result := hjb.solve(trolley(cost, initial_state=[0.3, 0]), RICCATI, comm=comm)).controller
    slew = 0.02 / STEP**2
    a, b, q = block_diag(A, 0), np.append(B, 1)[:, None], np.diag([1, 0.5, slew])
    r, cross = np.array([[0.3 + slew]]), np.array([[0.2], [-0.1], [-slew]])
    form = solve_discrete_are(a, b, q, r, s=cross)
    gain, point = np.linalg.solve(r + b.T @ form @ b, b.T @ form @ a + cross.T), np.array([0.1, -0.05, 0.04])
    assert controller(point[:2], previous=point[2]) == pytest.approx(-gain @ point, rel=1e-3)
    assert controller.value(point[:2], previous=point[2]) == pytest.approx(STEP * point @ form @ point, rel=1e-2)
    assert result.cost == pytest.approx(STEP * 0.09 * form[0, 0], rel=1e-3) and result.warnings == []
    with pytest.raises(hjb.InputError, match="Pass it as previous="):
        controller(point[:2])


@pytest.mark.parametrize("stepping", ["accurate", "implicit"])
def test_a_cross_weight_on_a_matrix_model(comm, stepping):
    """For y' = u and the cost 2 y^2 + y u + u^2, the gain is the root of 2, and the value less by a half."""
    cost, options = hjb.QuadraticCost(2, 1, cross_weight=0.5), {"discount": 0, "step": 0.01, "horizon": 5}
    problem = hjb.Problem(hjb.Model(0, 1), cost, hjb.ControlBox(-9, 9), [1], stepping=stepping, **options)
    result = hjb.solve(problem, comm=comm)
    assert result.controller([1]) == pytest.approx([-(2**0.5)], rel=0.02)
    assert result.cost == pytest.approx(2**0.5 - 0.5, rel=0.02)


def test_no_state_makes_a_control_break_the_box_or_the_slew_limit(everything):
    random = np.random.default_rng(0)
    states = random.standard_normal((500, 2)) * np.geomspace(0.01, 1e4, 500)[:, None]
    before, wanted = random.uniform(-0.5, 2.5, (500, 1)).clip(0, 2), random.uniform(0.2, 0.8, (500, 1))
    controls = everything.controller(states, previous=before, set_point=wanted)
    assert controls.min() >= 0 and controls.max() <= 2 and np.abs(controls - before).max() <= 0.3 + 1e-12
    assert np.abs(np.diff(everything.trajectory.controls, axis=0)).max() <= 0.3 + 1e-12
    assert not everything.controller.contains([0.5, 0.5], previous=0.5, set_point=0.9)
    with pytest.raises(hjb.InputError, match=r"set_point must be from \[0.2\] to \[0.8\]"):
        everything.controller([0.5, 0.5], previous=0.5, set_point=0.9)


def test_saved_in_c_and_as_a_block_it_does_the_same(everything, tmp_path):
    control = pytest.importorskip("control")
    everything.controller.save(tmp_path / "result")
    loaded = hjb.Controller.load(tmp_path / "result")
    (library, source), observer = compiled(loaded, tmp_path), everything.controller.observer()
    memory, state, rows = call(library.hjbpod_observer_reset, np.empty(source.observer_bytes // 8)), np.zeros(2), []
    before = loaded.first_control
    for wanted in np.repeat([[0.7], [0.3]], 70, axis=0):
        in_c = call(library.hjbpod_control_with, state, before, wanted, np.empty(1))
        assert in_c == pytest.approx(everything.controller(state, previous=before, set_point=wanted), abs=1e-9)
        in_c = call(library.hjbpod_observer_step_with, memory, state[1:], wanted, before, np.empty(1))
        before = observer(state[1], set_point=wanted)
        assert in_c == pytest.approx(before, abs=1e-8)
        rows.append([state[1], *wanted, *before])
        state = wrong_tanks(state, before)
    assert state[1] == pytest.approx(0.3, rel=5e-3) and not hasattr(library, "hjbpod_control")
    signals, times = np.transpose(rows), 0.2 * np.arange(len(rows))
    response = control.input_output_response(loaded.to_control(through_sensors=True), times, signals[:2])
    assert response.outputs.ravel() == pytest.approx(signals[2], abs=1e-8)


def test_a_controller_of_format_7():
    expected = json.loads((ROOT / "tests/released/v7/expected.json").read_text())
    controller = hjb.Controller.load(ROOT / "tests/released/v7")
    arguments = {key: expected[key] for key in ("previous", "set_point")}
    assert controller(expected["states"], **arguments) == pytest.approx(np.array(expected["control"]), abs=1e-12)
    assert controller.value(expected["states"], **arguments) == pytest.approx(expected["value"], abs=1e-12)
    observer = controller.observer()
    assert [observer(y[1], set_point=0.6)[0] for y in expected["states"]] == pytest.approx(expected["observed"])


def test_a_large_model_keeps_its_bound_through_its_surrogate(comm):
    x = np.arange(1, 81) / 81
    model = hjb.Model(0.05 * second_difference(80, 1 / 81), np.exp(-50 * (x - 0.3) ** 2))
    problem = hjb.Problem(
        model, hjb.QuadraticCost(1 / 80, 1e-3), hjb.ControlBox(-6, 6), np.sin(np.pi * x), discount=0, step=0.1,
        horizon=2, state_bounds=hjb.StateBounds(-0.1, np.inf), stepping="implicit",
    )  # fmt: skip
    result = hjb.solve(problem, hjb.Settings(law="grid", modes=3, nodes=2000), comm=comm)
    lowest = result.trajectory.states.min()
    assert lowest >= -0.1 and result.summary["limits"]["lqr_excess"] > 0.1
    assert result.summary["limits"]["excess"]["own"] == 0


def test_a_learnt_model_keeps_a_slew_limit(comm):
    known = rod_problem(hjb.DataModel(recorded(rod, count=20)))
    problem = known.replaced(controls=hjb.ControlBox(known.controls.lower, known.controls.upper, max_slew=1))
    result, state, before = hjb.solve(problem, RICCATI, comm=comm), problem.initial_state, 0
    for expected in result.trajectory.controls:
        control = result.controller(state, previous=before)
        assert abs(control - before) <= problem.typical_step + 1e-12 and control == pytest.approx(expected, abs=0.02)
        state, before = rod(state, control), control


def test_the_margins_of_a_scalar_loop(comm):
    """y+ = 1.2 y + u under the gain k settles for input gains from 0.2 / k to 2.2 / k."""
    model, options = hjb.StepModel(lambda y, u: 1.2 * y + u, 1), {"discount": 0, "step": 1, "horizon": 40}
    result = hjb.solve(
        hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-50, 50), [1], **options), RICCATI, comm=comm
    )
    gain, found = -result.controller([1])[0], result.summary["robustness"]
    assert found["fails_at_low_gain"] < 0.2 / gain * 1.05 and found["lowest_gain"] > 0.2 / gain
    assert found["highest_gain"] < 2.2 / gain < found["fails_at_high_gain"]
    assert (found["longest_delay"], found["fails_at_delay"]) == (1, 2)
    assert found["offset"] == pytest.approx(found["push"] * 100 / (gain - 0.2), rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hjb.StateBounds([0, 2], [1, 1]), "contradict each other: on entry 1"),
        (lambda: trolley(state_bounds=hjb.StateBounds([1, -1], 5)), "target.*entry 0"),
        (lambda: trolley(state_bounds=hjb.StateBounds([-1, -1, -1], 5)), "need 2 lower and upper"),
        (lambda: trolley(max_slew=0), "max_slew must be one positive"),
        (lambda: trolley(set_point_range=(0, 1)), "needs a QuadraticCost with output and output_target"),
        (lambda: tanks(set_point_range=(0.6, 0.8)), "holds the output_target"),
        (lambda: tanks(hjb.ControlBox(0, 0.8)), r"set point 0\.6\d* cannot be held: it needs"),
        (lambda: tanks(state_bounds=hjb.StateBounds(-1, 0.7)), r"set point 0\.6\d* cannot be held: entry 0"),
        (lambda: tanks(sensors=hjb.Sensors([0, 1], 0.01), disturbance=np.eye(2)), "cannot tell column 0 and 1"),
        (lambda: trolley(hjb.QuadraticCost(1, 1, cross_weight=[[3], [0]])), "cross_weight"),
    ],
)
def test_impossible_limits_are_named(comm, make, message):
    with pytest.raises(hjb.InputError, match=message):
        hjb.solve(make(), comm=comm)


def test_the_papers_scheme_refuses_them(comm):
    with pytest.raises(hjb.InputError, match="max_slew"):
        hjb.solve(trolley(max_slew=1), replace(RICCATI, law="auto", scheme="paper"), comm=comm)
