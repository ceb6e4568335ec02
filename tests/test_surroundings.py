"""What a host program, a locale, a scheduler or an earlier run leaves round a solve."""

import json
import subprocess
import sys

import numpy as np
import pytest

import hjbpod_mpi as hjb
from hjbpod_mpi.files.publishing import publishing
from hjbpod_mpi.files.records import RecordFolder
from hjbpod_mpi.runtime.libraries import petsc
from hjbpod_mpi.runtime.progress import Progress
from hjbpod_mpi.studies.study import Study
from hjbpod_mpi.tasks.setup import make_task

SETTINGS = hjb.Settings(scheme="paper", reduction=False, box=([-1, -1], [1, 1]), spacing=0.1, baselines=False)


def problem(control_weight=0.01):
    model, cost = hjb.Model([[0, 1], [-1, 0]], [0, 1]), hjb.QuadraticCost(1, control_weight)
    return hjb.Problem(
        model, cost, hjb.ControlBox(-3, 7), [0.5, 0], discount=1, step=0.1, horizon=2, stepping="implicit"
    )


@pytest.fixture
def options(comm):
    database = petsc(comm).Options()
    yield database
    for name in ("ksp_type", "hjb_ksp_type", "pc_type"):
        database.delValue(name)


def test_a_ksp_that_fails_is_named_and_a_prefixed_one_wins(comm, options):
    plain = hjb.solve(problem(), SETTINGS, comm=comm).summary
    options["ksp_type"], options["pc_type"] = "cg", "jacobi"
    failed = hjb.solve(problem(), SETTINGS, comm=comm).summary
    options["hjb_ksp_type"] = "bcgs"
    prefixed = hjb.solve(problem(), SETTINGS, comm=comm).summary
    for summary in (failed, prefixed):
        assert summary["value_at_initial_state"] == pytest.approx(plain["value_at_initial_state"], abs=1e-6)
        assert summary["converged"] and any("KSP cg" in note for note in summary["notes"]) == (summary is failed)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_only_a_petsc_of_real_doubles_will_do(comm, monkeypatch, scalar):
    monkeypatch.setattr(petsc(comm), "ScalarType", scalar)
    with pytest.raises(hjb.InputError, match=f"computes in {scalar.__name__}"):
        hjb.solve(problem(), SETTINGS, comm=comm)


@pytest.mark.parametrize(("variable", "limited"), [("MKL_NUM_THREADS", True), ("OPENBLAS_NUM_THREADS", False)])
def test_each_library_is_limited_unless_its_own_variable_is_set(monkeypatch, variable, limited):
    from threadpoolctl import threadpool_info, threadpool_limits

    from hjbpod_mpi.runtime.threads import one_thread

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv(variable, "2")
    with threadpool_limits(2), one_thread():
        counts = {pool["num_threads"] for pool in threadpool_info() if pool["internal_api"] == "openblas"}
    if not counts:
        pytest.skip("NumPy here does not use OpenBLAS")
    assert (max(counts) == 1) == limited


def test_an_accented_name_in_an_ascii_locale_in_a_slurm_shell(hjbpod, tmp_path):
    lines = ['name = "Wärme"', "[model]", "operator = -1", "input = 1", "initial_state = 1", "[cost]", "discount = 1"]
    lines += ["control_weight = 1", "[controls]", "lower = -9", "upper = 9", "[time]", "step = 0.02", "horizon = 4"]
    (tmp_path / "p.toml").write_text("\n".join(lines), encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    shell = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "40000"}
    hjbpod(0, "solve", "p.toml", "--out", "out", env=ascii_only | shell)
    assert json.loads((tmp_path / "out/summary.json").read_text())["problem"] == "Wärme"


def test_staging_folders_of_dead_runs_go_and_those_of_live_ones_stay(comm, tmp_path):
    script = "import fcntl; f = open('.lock', 'w'); fcntl.flock(f, fcntl.LOCK_EX); print(flush=True); input()"
    (other := tmp_path / ".hjbpod-staging-other").mkdir()
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], cwd=other, **pipes) as run:
        run.stdout.readline()
        with publishing(tmp_path, comm):
            assert other.exists()
        run.kill()
    with publishing(tmp_path, comm):
        pass
    assert [path.name for path in tmp_path.iterdir()] == [".hjbpod-files.json"]


def test_a_full_disk_is_named(comm, tmp_path, monkeypatch):
    from hjbpod_mpi.files import results

    result = hjb.solve(problem(), SETTINGS, comm=comm)
    monkeypatch.setattr(results, "write_trajectory", lambda *_: results.write_csv("/dev/full", ["t"], []))
    with pytest.raises(hjb.InputError, match="No space left"):
        hjb.save_result(result, tmp_path, comm=comm)


def test_studies_and_checkpoints_notice_a_changed_weight(comm, tmp_path):
    store = RecordFolder(tmp_path, comm)
    cheap, costly = (Study(problem(weight), store, comm, Progress()).record(SETTINGS) for weight in (0.01, 10))
    assert costly["cost"] > 1.2 * cheap["cost"]
    kept = make_task(problem(0.01), SETTINGS, comm, Progress(), tmp_path / "kept").checkpoints
    kept.keep_fit("any", {})
    with pytest.raises(hjb.InputError, match="another problem"):
        hjb.solve(problem(10), SETTINGS, comm=comm, checkpoint=tmp_path / "kept")


def test_numba_without_its_compiler_is_named(python):
    program = "import hjbpod_mpi as h; from mpi4py import MPI; h.solve(h.load_case('burgers'), comm=MPI.COMM_WORLD)"
    assert "NUMBA_DISABLE_JIT is set" in python(0, "-c", program, status=1, env={"NUMBA_DISABLE_JIT": "1"}).stderr


def test_a_kernel_is_compiled_again_when_a_function_that_it_calls_has_changed(python, tmp_path):
    (tmp_path / "hjbpod_mpi_caller.py").write_text(
        "from hjbpod_mpi.runtime.compiled import kernel\nfrom hjbpod_mpi_called import number\n"
        "@kernel('i8()')\ndef run():\n    return number()\nprint(run())"
    )
    for number in ("1", "22"):
        (tmp_path / "hjbpod_mpi_called.py").write_text(
            f"from hjbpod_mpi.runtime.compiled import helper\n@helper\ndef number():\n    return {number}"
        )
        done = python(0, "-c", "import hjbpod_mpi_caller", env={"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
        assert done.stdout.strip() == number and list(tmp_path.glob("cache/**/*.nbi"))


@pytest.mark.parametrize("afterwards", ["", "from slepc4py import SLEPc; SLEPc.EPS().create()"])
def test_one_rank_alone_may_use_slepc_after_all_have_started_petsc(python, afterwards):
    program = """
import numpy as np, hjbpod_mpi as hjb
from petsc4py import PETSc
from mpi4py import MPI
if MPI.COMM_WORLD.rank == 0:
    print(hjb.pod(np.random.default_rng(0).random((900, 600)), comm=MPI.COMM_SELF, modes=3).modes.shape)
"""
    assert "(900, 3)" in python(2, "-c", program + afterwards, timeout=25).stdout
