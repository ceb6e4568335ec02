"""Ctrl-C leaves the best controller so far, marked as not judged."""

import json
import signal
import subprocess

import psutil
import pytest
from conftest import ENVIRONMENT, command

import hjbpod_mpi as hjb


def interrupted(folder, ranks, through_the_launcher):
    arguments = command(ranks, "-m", "hjbpod_mpi", "solve", "van-der-pol", "--out", "out")
    options = {"cwd": folder, "env": ENVIRONMENT, "stdout": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(
        arguments, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), **options
    ) as process:
        try:
            next(line for line in process.stdout if "modes on the surrogate" in line)
            alone = through_the_launcher or not ranks
            for target in [process] if alone else psutil.Process(process.pid).children(recursive=True):
                target.send_signal(signal.SIGINT)
            return process.communicate(timeout=60)[0], process.returncode
        finally:
            process.terminate()


@pytest.mark.parametrize("ranks", [0, 2])
def test_the_controller_is_in_the_output_folder(tmp_path, ranks):
    text, status = interrupted(tmp_path, ranks, False)
    assert status == 130 and "It is not judged" in text
    assert json.loads((tmp_path / "out/summary.json").read_text())["judged"] is False
    with pytest.warns(UserWarning, match="not judged"):
        assert abs(hjb.Controller.load(tmp_path / "out")([3, 1])) <= 1


def test_it_outlives_a_launcher_that_kills_its_ranks_and_gives_way_to_a_result(hjbpod, tmp_path):
    assert interrupted(tmp_path, 2, True)[1]
    with pytest.warns(UserWarning, match="not judged"):
        hjb.Controller.load(tmp_path / "out")
    hjbpod(0, "solve", "van-der-pol", "--out", "out", "--law", "riccati", "--restart", "--no-baselines", status=3)
    assert not (tmp_path / "out/unjudged").exists() and "gap" in json.loads((tmp_path / "out/summary.json").read_text())


def test_a_result_replaces_it(hjbpod, tmp_path):
    interrupted(tmp_path, 0, False)
    hjbpod(0, "solve", "van-der-pol", "--out", "out", "--law", "riccati", "--restart", "--no-baselines", status=3)
    assert hjb.Controller.load(tmp_path / "out").law.kind == "riccati"
