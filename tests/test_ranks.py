"""`collective/` runs on one rank with the other tests; here it runs on two and on three."""

import pytest
from conftest import ROOT

PROGRAMS = ROOT / "tests" / "programs"


@pytest.mark.all_cores
@pytest.mark.parametrize(
    ("ranks", "chosen"),
    [
        (2, "not long"),
        (3, "not long and not heavy"),
        pytest.param(2, "long", marks=pytest.mark.long),
        pytest.param(3, "heavy", marks=pytest.mark.long),
        pytest.param(3, "long", marks=pytest.mark.long),
    ],
)
def test_collective_tests(python, ranks, chosen):
    python(ranks, PROGRAMS / "run_pytest.py", ROOT / "tests" / "collective", "-m", chosen, timeout=280)


@pytest.mark.parametrize("ranks", [2, 3])
def test_an_exception_on_one_rank_ends_the_job_with_one_message(python, ranks):
    done = python(ranks, PROGRAMS / "fails_on_last_rank.py", status=None, timeout=90)
    assert done.stderr.count("RuntimeError: the sensor is unplugged") == 1


def test_an_exception_in_the_users_own_code_ends_the_job(python):
    script = "import hjbpod_mpi as hjb; from mpi4py import MPI; case = hjb.load_case('semilinear')\n"
    script += "assert MPI.COMM_WORLD.rank == 0, 'no data ' + 'here'; hjb.solve(case, comm=MPI.COMM_WORLD)"
    assert python(2, "-c", script, status=None, timeout=60).stderr.count("no data here") == 1


def test_only_a_sub_communicator_calls_the_package(python):
    assert "gap below 0.03 %: True" in python(3, PROGRAMS / "on_sub_communicator.py").stdout


@pytest.mark.parametrize("calls", [100, 800])
def test_a_nan_on_one_rank_is_named(python, calls):
    done = python(2, PROGRAMS / "nan_on_last_rank.py", calls, status=None, timeout=90)
    assert "gave NaN or infinity for arguments for which it gave numbers" in done.stderr


@pytest.mark.long
def test_a_distributed_step_that_leaves_the_others_waiting_ends_the_job(python):
    script = """
from mpi4py import MPI
from petsc4py import PETSc
import hjbpod_mpi as hjb
def step(y, u):
    assert MPI.COMM_WORLD.rank == 0, "the mesh is " + "tangled"
    y.norm()
y = PETSc.Vec().createMPI(9)
y.set(1)
parts = hjb.DistributedModel(step, y), hjb.QuadraticCost(), hjb.ControlBox(-1, 1), y
hjb.solve(hjb.Problem(*parts, discount=0.1, step=1, horizon=9), comm=MPI.COMM_WORLD)
"""
    assert python(2, "-c", script, status=None, timeout=60).stderr.count("the mesh is tangled") == 1
