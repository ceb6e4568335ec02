"""`hjbpod doctor`. Each probe runs in a process of its own, since a broken MPI can crash or hang it."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from .launch import launched_as

_SET_UP = "Run ./run_mpi.sh in a checkout, or load your cluster's modules; see docs/install.md."
_PIP = "Install it with pip into this environment."
_AS_ROOT = " As root, Open MPI needs OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1."
_MPI_PROBE = """
import mpi4py
from mpi4py import MPI
vendor, release = MPI.get_vendor()
print(mpi4py.__version__, "on", vendor, ".".join(map(str, release)))
"""
_PETSC_PROBE = """
import numpy, petsc4py
from petsc4py import PETSc
assert PETSc.ScalarType is numpy.float64, "this PETSc does not use real doubles"
print(f"{petsc4py.__version__} with {8 * numpy.dtype(PETSc.IntType).itemsize}-bit indices")
"""
_FROM_PIP = ("numpy", "scipy", "numba", "matplotlib", "h5py", "psutil", "threadpoolctl", "cloudpickle")
_LIBRARIES = {
    "mpi4py": (_MPI_PROBE, _SET_UP),
    "petsc4py": (_PETSC_PROBE, f"If it is installed, NumPy needs the major version it was built for. {_SET_UP}"),
    "slepc4py": ("import slepc4py; from slepc4py import SLEPc; print(slepc4py.__version__)", _SET_UP),
    **{name: (f"import {name}; print({name}.__version__)", _PIP) for name in _FROM_PIP},
}
_THREADS = """
import scipy.linalg, threadpoolctl
pools = sorted({(pool["internal_api"], pool["num_threads"]) for pool in threadpoolctl.threadpool_info()})
print(", ".join(f"{name}: {count}" for name, count in pools if count > 1) or "one a rank")
"""
_RANKS = "import os; from mpi4py import MPI; os.write(1, b'size=%d ' % MPI.COMM_WORLD.size)"
# Set by a launcher that started this program; they would confuse the one that it starts.
_INHERITED = ("OMPI_COMM", "OMPI_UNIVERSE", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMI", "HYDRA")

Finding = tuple[bool, str, str]


def _probe(code: str, launcher: str | None = None) -> tuple[bool, str]:
    command = [*([launcher, "-n", "2"] if launcher else []), sys.executable, "-c", code]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)}
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=30, env=environment, stdin=subprocess.DEVNULL
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, "no answer in 30 s" if isinstance(error, subprocess.TimeoutExpired) else str(error)
    if done.returncode == 0:
        return True, done.stdout.strip()
    lines = [line.strip() for line in done.stderr.splitlines() if line.strip("- *")]
    if not lines:
        return False, f"exit status {done.returncode}"
    return False, lines[0] if launcher else lines[-1]


def _try_launcher(launcher: str) -> tuple[bool, str]:
    ran, output = _probe(_RANKS, launcher)
    if ran and output.count("size=2") == 2:
        return True, f"{launcher} starts 2 ranks that see each other"
    if ran:
        return False, f"{launcher} belongs to another MPI: asked for N ranks, it would start N lone copies."
    as_root = _AS_ROOT if "root" in output else ""
    return False, f"{launcher} fails, perhaps because it belongs to another MPI ({output}).{as_root}"


def _launcher() -> Finding:
    chosen = os.environ.get("HJBPOD_LAUNCHER") or shutil.which("mpirun") or shutil.which("mpiexec")
    works, text = _try_launcher(chosen) if chosen else (False, "no mpirun or mpiexec on PATH.")
    if works:
        return True, "launcher", text
    names = (str(Path(sys.executable).with_name("mpiexec")), "mpiexec.openmpi", "mpiexec.mpich", "mpiexec", "mpirun")
    others = dict.fromkeys(path for name in names if (path := shutil.which(name)) and path != chosen)
    working = next((path for path in others if _try_launcher(path)[0]), None)
    advice = (
        f"Use {working}, or set HJBPOD_LAUNCHER to it."
        if working
        else "Use the launcher of the MPI that mpi4py was built with."
    )
    return False, "launcher", f"{text} {advice}"


def _findings() -> Iterator[Finding]:
    yield True, "python", f"{sys.version.split()[0]} at {sys.executable}"
    for name, (code, advice) in _LIBRARIES.items():
        found, text = _probe(code)
        yield found, name, text if found else f"{text}. {advice}"
        if name == "mpi4py" and found:
            yield _launcher()
    measured, threads = _probe(_THREADS)
    yield True, "BLAS threads", threads if measured else "not known"


def run() -> int:
    if launched_as()[0] > 0:
        return 0
    healthy = True
    for fine, subject, text in _findings():
        print(f"{'ok' if fine else 'PROBLEM':<9}{subject:<14}{text}", flush=True)
        healthy &= fine
    return 0 if healthy else 1
