import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest

ROOT = Path(__file__).parents[1]
_OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",  # spares the search for network hardware
    "OMPI_MCA_mpi_yield_when_idle": "1",  # these two let tests share the cores
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle threads spin, on the core of another test
# Taken before MPI starts in this process and adds variables that would confuse a launcher.
ENVIRONMENT = _OPEN_MPI | dict(os.environ)

# For scripts/long_tests.sh. Each takes ten seconds or more.
_LONG = (
    "test_released_example[finite_elements",
    "test_a_flow_is_solved_with_the_full_models_riccati_law",
    "test_quick_reproduction",
    "test_a_stopped_solve_resumes_on_other_ranks[9",
    "test_allen_cahn_from_two_noisy_sensors",
    "test_gymnasiums_pendulum_is_swung_up",
    "test_it_outlives_a_launcher",
    "test_a_result_replaces_it",
    "test_a_fit_resumes_after_a_kill",
    "test_init_states_each_case[wake",
    "test_fokker_planck_keeps_its_mass",
    "test_the_pendulum_swings_up_as_dynamic_programming_does",
    "test_a_nan_on_one_rank_is_named",
    "test_a_swing_up_on_euler_steps_is_warned_of",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.name.startswith(_LONG):
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="session")
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def quick_fits(**changes):
    """A context in which a fit takes a second or two."""
    from hjbpod_mpi.synthesis.fitted import rounds

    plan = {"layers": (32, 32), "wide_layers": (48, 48), "steps": 400, "batch": 256, "wide_batch": 256, "starts": 64}
    plan |= {
        "examples": 3000,
        "usual_rounds": 2,
        "most_rounds": 2,
        "most_wide_rounds": 2,
        "polishing_work": 3e11,
    } | changes
    return mock.patch.object(rounds, "FitPlan", partial(rounds.FitPlan, **plan))


def command(ranks, *arguments):
    launcher = [ENVIRONMENT.get("HJBPOD_LAUNCHER", "mpiexec"), "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, arguments)]


@pytest.fixture
def python(tmp_path):
    """Runs Python on that many ranks (0: no launcher) in a scratch folder, with a time limit."""

    def run(ranks, *arguments, status=0, env=None, timeout=200):
        options = {"cwd": tmp_path, "env": ENVIRONMENT | (env or {}), "text": True, "stdin": subprocess.DEVNULL}
        process = subprocess.Popen(
            command(ranks, *arguments), stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options
        )
        try:
            out, errors = process.communicate(timeout=timeout)
        finally:
            process.terminate()  # not kill, so that the launcher takes its ranks along
        assert process.returncode == status or (status is None and process.returncode), out + errors
        return subprocess.CompletedProcess(arguments, process.returncode, out, errors)

    return run


@pytest.fixture
def hjbpod(python):
    return lambda ranks, *arguments, **options: python(ranks, "-m", "hjbpod_mpi", *arguments, **options)


@pytest.fixture
def shared_folder(comm, tmp_path):
    """A scratch folder that is the same on all ranks."""
    yield comm.bcast(tmp_path)
    comm.Barrier()


@pytest.fixture
def field_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.exists():
        pytest.skip("the benchmark data is not beside the checkout, in ../shared/data")
    return folder


@pytest.fixture
def steel_file(field_data):
    return field_data / "steel_profile.toml"
