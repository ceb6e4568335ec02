"""pytest on every rank. A failure aborts the job, since the other ranks would wait for this one."""

import sys
import tempfile

import pytest
from mpi4py import MPI

with tempfile.TemporaryDirectory() as scratch:
    options = ["-x", "-q", "--color=no", "-p", "no:cacheprovider", f"--basetemp={scratch}/pytest"]
    status = pytest.main([*options, *sys.argv[1:]])
    sys.stdout.flush()
    if status:
        MPI.COMM_WORLD.Abort(1)
