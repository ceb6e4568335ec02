"""The certificate, `contains`, and how the verdict travels with a controller."""

import json
import shutil

import numpy as np
import pytest
from conftest import ROOT
from constrained_plants import RandomPlant, cart
from scipy.linalg import expm
from scipy.stats import binom

import hjbpod_mpi as hjb
from hjbpod_mpi.controller.table import TableLaw
from hjbpod_mpi.safety.certificate import failure_bound

UNSTABLE = """name = "{name}"
[model]
operator = 1
input = 1
initial_state = [{start}]
[cost]
discount = 0
state_weight = 1
control_weight = 1
[controls]
lower = -1
upper = 1
[time]
step = 0.1
horizon = 5
[settings]
law = "riccati"
"""

pytestmark = pytest.mark.all_closed_loops


def scalar(model, most, start, **options):
    options = {"discount": 0, "step": 0.1, "horizon": 8} | options
    return hjb.Problem(model, hjb.QuadraticCost(), hjb.ControlBox(-most, most), [start], **options)


def test_the_bound_is_clopper_and_pearsons():
    assert failure_bound(0, 459) < 0.01 < failure_bound(0, 458) and failure_bound(0, 4603) < 0.001
    assert binom.cdf(7, 500, failure_bound(7, 500)) == pytest.approx(0.01) and failure_bound(3, 3) == 1


def test_the_share_that_no_control_can_hold_is_named(comm):
    """y' = y + u cannot be held from beyond 1, which is 2.5 deviations: 1.24 % of the starts."""
    result = hjb.solve(scalar(hjb.Model(1, 1), 1, 0.5, other_starts=lambda r: r.normal(0, 0.4, 1)), comm=comm)
    certificate = result.summary["certificate"]
    assert certificate["starts"] == 5000 and 40 < certificate["failures"] < 90 and 0.0124 < certificate["bound"] < 0.023
    assert "the state diverges. No control was found that stabilises it" in result.warnings[0]
    assert result.controller.contains([[0.5], [-0.7], [1.01], [-1.01]]).tolist() == [True, True, False, False]


def test_a_rare_kind_of_start_is_trained_on(comm):
    model = hjb.Model(1, 1, nonlinearity=hjb.Polynomial([0, 0, 0, -1]))
    options = {"step": 0.02, "horizon": 4}
    rare = scalar(model, 5, 0.1, other_starts=lambda r: [2.0] if r.random() < 0.005 else r.normal(0, 0.1, 1), **options)
    result = hjb.solve(rare, hjb.Settings(certificate_starts=500), comm=comm)
    best = hjb.solve(scalar(model, 5, 2, **options), comm=comm).summary["baselines"]["optimum"]
    assert hjb.simulate(rare, result.controller, initial_state=[2], comm=comm).cost < 1.02 * best
    assert result.summary["certificate"]["starts"] == 500 and result.controller.contains([2])


def test_a_riccati_law_contains_no_state_that_diverges(comm):
    operator = np.array([[0.2, 1], [-1, 0.2]])
    parts = hjb.Model(operator, [0, 1]), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), [0.1, 0]
    controller = hjb.solve(hjb.Problem(*parts, discount=0, step=0.1, horizon=15), comm=comm).controller
    states = np.random.default_rng(0).uniform(-10, 10, (20_000, 2))
    states = states[controller.contains(states)]
    flow = expm(0.1 * np.block([[operator, np.array([[0], [1]])], [np.zeros((1, 3))]]))[:2]
    assert len(states) > 20
    for _ in range(400):
        states = np.hstack([states, controller(states)]) @ flow.T
    assert np.abs(states).max() < 1e-3


def test_every_row_of_a_long_list_is_run(comm):
    rows = np.random.default_rng(0).uniform(-0.9, 0.9, (30_000, 1))
    rows[23_456] = 1.1
    result = hjb.solve(scalar(hjb.Model(1, 1), 1, 0.5, other_starts=rows), hjb.Settings(law="riccati"), comm=comm)
    assert (result.summary["certificate"]["starts"], result.summary["certificate"]["failures"]) == (30_001, 1)
    assert "row 23457 [1.1]" in result.warnings[0]


def test_a_previous_control_from_which_it_fails_is_told(comm):
    parts = hjb.Model(1, 1), hjb.QuadraticCost(), hjb.ControlBox(-2, 2, max_slew=2), [0.3]
    result = hjb.solve(hjb.Problem(*parts, discount=0, step=0.1, horizon=6), hjb.Settings(law="riccati"), comm=comm)
    assert "not after every previous control" in result.summary["headline"]
    assert result.controller.contains([0.3], previous=0) and not result.controller.contains([0.3], previous=2)


def test_the_value_is_right_for_every_set_point(comm):
    cost = hjb.QuadraticCost(1, 0.1, output=[1], output_target=0.5)
    options = {"discount": 0.1, "step": 0.05, "horizon": 3, "set_point_range": (0, 1)}
    problem = hjb.Problem(hjb.Model(-1, 1), cost, hjb.ControlBox(-5, 5), [0], **options)
    controller = hjb.solve(problem, hjb.Settings(certificate_starts=0), comm=comm).controller
    assert controller.value([0.95], set_point=[1]) == pytest.approx(0.00057, rel=0.15)


def test_a_control_target_is_never_replaced_without_a_word():
    cost = hjb.QuadraticCost(1, 0.1, output=[1], output_target=0.5, control_target=3)
    with pytest.raises(hjb.InputError, match="leave control_target out"):
        hjb.Problem(
            hjb.Model(-1, 1), cost, hjb.ControlBox(-5, 5), [0], discount=1, step=1, horizon=3, set_point_range=(0, 1)
        )


def test_a_wrong_value_is_no_reason_not_to_rely_on_the_control(comm):
    result = hjb.solve(cart([2, 0], 0.8, step=0.2), hjb.Settings(nodes=150), comm=comm)
    assert result.summary["aspects"]["safety"] == "passed" and result.summary["aspects"]["value"] != "warning"
    assert not any("value" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", [1000, 1001])
def test_separate_code_does_not_refute_a_certificate(comm, seed):
    plant = RandomPlant(seed)
    result = hjb.solve(plant.problem(), hjb.Settings(nodes=2000, certificate_starts=1000, baselines=False), comm=comm)
    failures = plant.failures(result.controller, 1000)
    assert binom.sf(failures - 1, 1000, result.summary["certificate"]["bound"]) > 0.01


def test_a_bad_controller_cannot_pass_for_a_good_one(hjbpod, tmp_path):
    (tmp_path / "plant.toml").write_text(UNSTABLE.format(name="lost", start=2))
    hjbpod(0, "solve", "plant.toml", status=3)
    with pytest.warns(UserWarning, match="Do not rely.*diverges"):
        assert hjb.Controller.load(tmp_path / "results/plant").verdict["reliable"] is False
    assert "Do not rely" in hjbpod(0, "export", "results/plant", status=3).stdout
    header = (tmp_path / "results/plant/c/controller.h").read_text()
    assert "#define HJBPOD_RELIABLE (0)" in header and "The state diverges" in header and "HJBPOD_STEP 0.1" in header

    # Another file of the same name gets a folder of its own.
    (tmp_path / "oven").mkdir()
    (tmp_path / "oven/plant.toml").write_text(UNSTABLE.format(name="oven", start=0.2))
    hjbpod(0, "solve", "oven/plant.toml")
    names = [json.loads((tmp_path / f"results/{f}/summary.json").read_text())["problem"] for f in ("plant", "plant-2")]
    assert names == ["lost", "oven"]


def test_the_result_of_another_problem_is_kept(comm, tmp_path):
    first, second = (hjb.solve(scalar(hjb.Model(a, 1), 9, 0.1), comm=comm) for a in (1, 2))
    for result in (first, second, second):
        hjb.save_result(result, tmp_path, comm=comm)
    assert [place.name for place in (tmp_path / "earlier").iterdir()] == ["1"]
    assert hjb.Controller.load(tmp_path / "earlier/1")([0.1]) == first.controller([0.1]) != second.controller([0.1])


def test_a_loaded_controller_never_changes(tmp_path):
    small = hjb.Controller.load(ROOT / "tests/released/v2/grid")
    arrays = small.law.arrays() | vars(small.limits)
    shape = np.full(len(arrays["grid_shape"]), int(2.2e6 ** (1 / len(arrays["grid_shape"]))) + 1)
    arrays |= {
        "grid_shape": shape,
        "grid_axes": np.tile(np.linspace(-9, 9, shape[0]), len(shape)),
        "handover": np.array(0.0),
    }
    arrays |= {
        "value": np.zeros(shape.prod()),
        "policy": np.full((shape.prod(), 1), -0.5),
        "falls_back": np.array(False),
    }
    small.replaced(law=TableLaw.from_arrays(arrays)).save(tmp_path)
    loaded = hjb.Controller.load(tmp_path)
    np.save(tmp_path / "other.npy", -arrays["policy"])
    shutil.copyfile(tmp_path / "other.npy", tmp_path / "policy.npy")
    assert isinstance(loaded.law.policy.base, np.memmap) and loaded(np.zeros(loaded.size)) == pytest.approx([-0.5])
