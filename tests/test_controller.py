import json

import numpy as np
import pytest
from conftest import quick_fits

import hjbpod_mpi as hjb


@pytest.fixture(scope="module", params=[{}, {"scheme": "vertices"}, {"law": "riccati"}, {"law": "fitted"}], ids=str)
def result(request, comm):
    with quick_fits():
        return hjb.solve(hjb.load_case("semilinear"), hjb.Settings(**request.param, baselines=False), comm=comm)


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
    has_modes = result.basis.modes.size > 0
    assert result.controller.contains([inside, 10 * inside, rough]).tolist() == [True, False, not has_modes]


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
    if not (saved / "value.npy").exists():
        pytest.skip("this law has no table")
    monkeypatch.setattr("hjbpod_mpi.controller.storage._MAPPED_FROM_BYTES", 1000)
    assert isinstance(hjb.Controller.load(saved).law.values.base, np.memmap)


def flipped_bit(content):
    return content[:-20] + bytes([content[-20] ^ 1]) + content[-19:]


@pytest.mark.parametrize("damage", [lambda content: content[:-20], flipped_bit])
def test_a_damaged_file_is_named(saved, damage):
    for file in saved.iterdir():
        content = file.read_bytes()
        file.write_bytes(damage(content))
        with pytest.raises(
            hjb.InputError, match=f"damaged or truncated.*{file.name}|{file.name}: damaged or truncated"
        ):
            hjb.Controller.load(saved)
        file.write_bytes(content)
    assert hjb.Controller.load(saved).size == 99


def test_another_kind_of_law_replaces_a_saved_one_whole(result, tmp_path, comm):
    riccati = hjb.solve(result.problem, hjb.Settings(law="riccati", baselines=False), comm=comm)
    for one in (result, riccati):
        one.controller.save(tmp_path / "alone")
        hjb.save_result(one, tmp_path, comm=comm)
    for folder in (tmp_path / "alone", tmp_path / "controller"):
        assert {file.name for file in folder.iterdir()} == {"arrays.npz", "controller.json"}
        assert hjb.simulate(result.problem, hjb.Controller.load(folder), comm=comm).cost == pytest.approx(riccati.cost)


def test_a_newer_format_is_refused(saved):
    header = json.loads((saved / "controller.json").read_text())
    (saved / "controller.json").write_text(json.dumps(header | {"format_version": 99}))
    with pytest.raises(hjb.InputError, match="version 99 is newer.*Upgrade"):
        hjb.Controller.load(saved)
