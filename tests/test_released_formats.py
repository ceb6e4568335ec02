"""Files that a release wrote must open in every later one. Never rewrite `released/`; add a folder to it."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from conftest import ROOT, with_euler_steps

import hjbpod_mpi as hjb

V1 = ROOT / "tests/released/v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


@pytest.mark.parametrize("name", ["graded", "vertices"])
def test_controllers_of_format_1(name):
    controller, states, expected = hjb.Controller.load(V1 / name), EXPECTED["states"], EXPECTED[name]
    assert controller(states) == pytest.approx(np.array(expected["control"]), abs=1e-9)
    assert controller.value(states) == pytest.approx(expected["value"], abs=1e-9)
    assert controller.contains(states).tolist() == expected["contains"]


def test_problem_file_and_checkpoint_of_format_1(comm, tmp_path):
    problem, settings = hjb.load_problem(with_euler_steps(V1 / "problem.toml", tmp_path), comm=comm)
    assert hjb.simulate(problem, comm=comm).cost == pytest.approx(EXPECTED["uncontrolled_cost"], rel=1e-12)
    checkpoint = shutil.copytree(V1 / "checkpoint", tmp_path / "checkpoint")
    result = hjb.solve(problem, replace(settings, scheme="paper"), comm=comm, checkpoint=checkpoint)
    assert result.summary["resumed"] and result.converged


@pytest.mark.parametrize("name", ["v1/handover", "v1/listed", "v2/riccati", "v2/grid", "v2/fitted", "v6", "v10"])
def test_controllers_as_stored_and_saved_again(name, tmp_path):
    expected = json.loads((V1.parent / name / "expected.json").read_text())
    hjb.Controller.load(V1.parent / name).save(tmp_path)
    for controller in map(hjb.Controller.load, (V1.parent / name, tmp_path)):
        assert controller(expected["states"]) == pytest.approx(np.array(expected["control"]), abs=1e-12)
        assert [controller(state).tolist() for state in expected["states"]] == pytest.approx(
            np.array(expected["control"]), abs=1e-12
        )
        assert controller.value(expected["states"]) == pytest.approx(expected["value"], abs=1e-12)
        assert controller.contains(expected["states"]).tolist() == expected["contains"]


def test_checkpoint_of_format_1_from_the_default_scheme(comm, tmp_path):
    checkpoint = shutil.copytree(V1 / "default-checkpoint", tmp_path / "checkpoint")
    with pytest.raises(hjb.InputError, match='state stepping = "semi-implicit"'):
        hjb.solve(*hjb.load_problem(V1 / "problem.toml", comm=comm), comm=comm, checkpoint=checkpoint)
    stated = with_euler_steps(V1 / "problem.toml", tmp_path)
    result = hjb.solve(*hjb.load_problem(stated, comm=comm), comm=comm, checkpoint=checkpoint)
    assert result.summary["resumed"] and result.converged and not checkpoint.exists()


def test_a_timed_fit_with_an_observer_of_format_9():
    expected = json.loads((V1.parent / "v9/expected.json").read_text())
    observer = hjb.Controller.load(V1.parent / "v9").observer()
    assert [observer(reading)[0] for reading in expected["readings"]] == pytest.approx(expected["control"], abs=1e-9)
