"""A folder holds one result, whoever writes to it and however that ends."""

import itertools
import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import ROOT

import hjbpod_mpi as hjb
from hjbpod_mpi.controller import storage
from hjbpod_mpi.files.publishing import publishing, require_writable
from hjbpod_mpi.folders import occupied

SAVED = ROOT / "tests/released/v2"


def small():
    options = {"discount": 1, "step": 0.1, "horizon": 4, "stepping": "accurate"}
    return hjb.Problem(hjb.Model(1, 1), hjb.QuadraticCost(), hjb.ControlBox(-9, 9), [1], **options)


def published(folder, comm, texts):
    with publishing(folder, comm, ["old", "sub/table"]) as staging:
        (staging / "sub").mkdir()
        for name, text in texts.items():
            (staging / name).write_text(text)


def test_a_kill_between_any_two_renames_leaves_one_result(comm, tmp_path, monkeypatch):
    old, new = (
        dict.fromkeys(["summary.json", "sub/table", "old"], "1"),
        dict.fromkeys(["summary.json", "sub/table", "new"], "2"),
    )
    rename, seen = os.replace, []

    def with_a_copy(*paths):  # which is what a kill would leave
        rename(*paths)
        seen.append(shutil.copytree(tmp_path / "out", tmp_path / str(len(seen)), symlinks=True))

    published(tmp_path / "out", comm, old)
    monkeypatch.setattr(os, "replace", with_a_copy)
    published(tmp_path / "out", comm, new)
    monkeypatch.undo()

    def held(folder):
        return {name: (folder / name).read_text() for name in old | new if (folder / name).exists()}

    assert [key for key, _ in itertools.groupby(map(held, seen))] == [old, new]
    for folder in seen:
        before = held(folder)
        require_writable(folder, list(new))
        assert held(folder) == before and not any(path.is_symlink() for path in folder.rglob("*"))


def test_a_file_system_without_links_serves_too(comm, tmp_path, monkeypatch):
    published(tmp_path, comm, {"old": "1", "sub/table": "1"})
    monkeypatch.setattr(os, "link", lambda *_: (_ for _ in ()).throw(PermissionError()))
    published(tmp_path, comm, {"sub/table": "2"})
    assert (tmp_path / "sub/table").read_text() == "2" and not (tmp_path / "old").exists()


def test_two_saves_at_once_leave_one_controller(tmp_path):
    controllers = [hjb.Controller.load(SAVED / name) for name in ("grid", "riccati")]
    with ThreadPoolExecutor(2) as pool:
        for _ in range(30):
            list(pool.map(lambda controller: controller.save(tmp_path), controllers))
            assert hjb.Controller.load(tmp_path).law.kind in ("grid", "riccati")
    assert {path.name for path in tmp_path.iterdir()} <= set(storage.FILES)


def test_a_second_job_is_refused_but_a_dead_ones_lock_is_no_obstacle(comm, tmp_path):
    with occupied(tmp_path), pytest.raises(hjb.InputError, match="in use by another job"):
        hjb.solve(small(), comm=comm, checkpoint=tmp_path)
    (tmp_path / ".hjbpod-job.lock").touch()
    assert hjb.solve(small(), comm=comm, checkpoint=tmp_path).converged


def test_a_summary_is_kept_from_another_command_and_outdated_exports_are_named(comm, tmp_path):
    published(tmp_path / "c", comm, {"controller.c": ""})
    hjb.save_result(hjb.solve(small(), comm=comm), tmp_path, comm=comm)
    assert "c/ is outdated" in json.loads((tmp_path / "summary.json").read_text())["notes"][-1]
    assert (tmp_path / "c/controller.c").exists()
    with pytest.raises(hjb.InputError, match="holds the result of a solve"):
        require_writable(tmp_path, ["modes.npy", "summary.json"])


@pytest.mark.parametrize(
    "change", [{"format_version": 0}, {"format_version": 1}, {"format_version": 1.5}, {"law": "riccati"}]
)
def test_an_edited_header_is_damage(tmp_path, change):
    header = shutil.copytree(SAVED / "grid", tmp_path / "saved") / "controller.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | change))
    with pytest.raises(hjb.InputError, match="controller.json: damaged"):
        hjb.Controller.load(header.parent)


def test_tables_that_are_read_whole_outlive_their_files(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_MAPPED_FROM_BYTES", 0)
    controller = hjb.Controller.load(folder := shutil.copytree(SAVED / "grid", tmp_path / "saved"), in_memory=True)
    before = controller.law.policy.copy()
    np.save(folder / "policy.npy", before + 1)
    assert np.array_equal(controller.law.policy, before)


def test_sigterm_outside_the_sweeps_raises_interrupted(comm, tmp_path, monkeypatch):
    from hjbpod_mpi.verdict import evidence

    compute = evidence.compute_baselines
    monkeypatch.setattr(
        evidence, "compute_baselines", lambda *given: signal.raise_signal(signal.SIGTERM) or compute(*given)
    )
    with pytest.raises(hjb.Interrupted, match="SIGTERM"):
        hjb.solve(small(), comm=comm, checkpoint=tmp_path)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
