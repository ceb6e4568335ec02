import json
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from conftest import ENVIRONMENT, command

from hjbpod_mpi.runtime.memory import container_headroom

PROBLEM = (
    "solve",
    "advection-diffusion",
    "--scheme",
    "paper",
    "--modes",
    "3",
    "--spacing",
    "0.2",
    "--no-baselines",
    "--out",
    "out",
)
ENDLESS = ("--solver", "value", "--tolerance", "1e-30", "--operators", "matrix-free")


def interrupt(tmp_path, sent, *options):
    """Start a solve on 2 ranks that cannot finish soon, and signal its ranks once it is iterating."""
    arguments = command(2, "-m", "hjbpod_mpi", *PROBLEM, *ENDLESS, *options)
    with subprocess.Popen(
        arguments, cwd=tmp_path, env=ENVIRONMENT, stdout=subprocess.PIPE, stdin=subprocess.DEVNULL, text=True
    ) as launcher:
        try:
            next(line for line in launcher.stdout if "solving on" in line)
            ranks = [
                child
                for child in psutil.Process(launcher.pid).children(recursive=True)
                if "hjbpod_mpi" in child.cmdline()
            ]
            time.sleep(0.5)
            while options and not list(tmp_path.glob("out/checkpoint/*.npy")):
                time.sleep(0.05)
            for rank in ranks:
                rank.send_signal(sent)
            return launcher.wait(60)
        finally:
            launcher.terminate()


@pytest.mark.parametrize(
    ("sent", "options", "ranks"), [(signal.SIGTERM, (), 3), (signal.SIGKILL, ("--checkpoint-seconds", "0"), 1)]
)
def test_a_stopped_solve_resumes_on_other_ranks(hjbpod, tmp_path, sent, options, ranks):
    status = interrupt(tmp_path, sent, *options)
    assert status == 143 if sent == signal.SIGTERM else status != 0
    assert np.load(next(tmp_path.glob("out/checkpoint/*.npy"))).max() > 0
    assert "another problem" in hjbpod(2, "solve", "semilinear", "--out", "out", status=2).stderr

    hjbpod(ranks, *PROBLEM, "--tolerance", "1e-7")
    hjbpod(0, *PROBLEM[:-1], "fresh", "--tolerance", "1e-7")
    assert json.loads((tmp_path / "out/summary.json").read_text())["resumed"]
    resumed, fresh = (np.load(tmp_path / name / "controller/value.npy") for name in ("out", "fresh"))
    assert np.abs(resumed - fresh).max() <= 2e-7
    assert not (tmp_path / "out/checkpoint").exists()


@pytest.mark.parametrize("cache", ["cold", "unusable"])
def test_ranks_start_together_without_a_ready_kernel_cache(python, tmp_path, cache):
    if cache == "unusable":
        (tmp_path / "cache").write_text("a file, which even root cannot use as a folder")
    only_there = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator"}
    script = "import numpy as np; from hjbpod_mpi.hjb.relaxation import count_readers; found = np.zeros(2, np.int32)\n"
    script += "count_readers(np.ones((2, 3), np.uint32), 0, found); print(found)"
    assert python(2, "-c", script, env=only_there).stdout.count("[0 3]") == 2
    assert any(tmp_path.glob("cache/**/*.nbi")) == (cache == "cold")


def test_container_limits_of_a_parent_group_count(tmp_path):
    (tmp_path / "membership").write_text("0::/job/step\n")
    for folder, limit in (("job", "1000"), ("job/step", "max")):
        (tmp_path / folder).mkdir()
        for name, content in (("max", limit), ("current", "400"), ("stat", "anon 250\ninactive_file 150\n")):
            (tmp_path / folder / f"memory.{name}").write_text(content)
    assert list(container_headroom(tmp_path, tmp_path / "membership")) == [750]
