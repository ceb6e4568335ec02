import json

import numpy as np
import pytest

import hjbpod_mpi as hjb


@pytest.fixture(scope="module", params=["default", "vertices"])
def result(request, comm):
    return hjb.solve(hjb.load_case("semilinear"), hjb.Settings(scheme=request.param, baselines=False), comm=comm)


@pytest.fixture
def saved(result, tmp_path):
    result.controller.save(tmp_path / "controller")
    return tmp_path / "controller"


def test_batches_match_single_states(result):
    controller, states = result.controller, np.vstack([result.trajectory.states, 50 * result.trajectory.states[:3]])
    assert controller(states) == pytest.approx(np.array([controller(state) for state in states]), abs=1e-12)
    assert controller.value(states) == pytest.approx([controller.value(state) for state in states])
    assert np.abs(controller(states)).max() <= 1
    assert controller(states[0][:, None]) == controller(states[0].tolist())


def test_it_tells_states_that_it_was_not_built_for(result):
    inside = result.trajectory.states[0]
    rough = inside + 0.5 * (-1) ** np.arange(99)
    assert result.controller.contains([inside, 10 * inside, rough]).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("state", "message"), [(np.ones(5), "99 entries"), (np.full(99, np.nan), "NaN"), (1j * np.ones(99), "real")]
)
def test_bad_states_are_refused(result, state, message):
    with pytest.raises(hjb.InputError, match=message):
        result.controller(state)


def test_it_loads_and_runs_with_numpy_alone(result, saved, python):
    absent = ["scipy", "numba", "petsc4py", "slepc4py", "mpi4py", "matplotlib", "h5py", "psutil", "threadpoolctl"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({absent}));"
        f"from hjbpod_mpi import Controller; print(Controller.load({str(saved)!r})([0.02] * 99)[0])"
    )
    assert float(python(0, "-c", code).stdout) == pytest.approx(result.controller(np.full(99, 0.02))[0], abs=1e-9)


def test_large_tables_are_memory_mapped(saved, monkeypatch):
    monkeypatch.setattr("hjbpod_mpi.controller.storage._MAPPED_FROM_BYTES", 1000)
    assert isinstance(hjb.Controller.load(saved).law.values.base, np.memmap)


@pytest.mark.parametrize("name", ["value.npy", "policy.npy", "arrays.npz", "controller.json"])
def test_a_truncated_file_is_named(saved, name):
    (saved / name).write_bytes((saved / name).read_bytes()[:-20])
    with pytest.raises(hjb.InputError, match=f"{name}: damaged or truncated"):
        hjb.Controller.load(saved)


def test_a_newer_format_is_refused(saved):
    header = json.loads((saved / "controller.json").read_text())
    (saved / "controller.json").write_text(json.dumps(header | {"format_version": 2}))
    with pytest.raises(hjb.InputError, match="version 2 is newer.*Upgrade"):
        hjb.Controller.load(saved)
