"""Start PETSc and SLEPc on first use, and report library versions."""

import atexit
import functools
import platform
import re
import sys
from importlib import import_module
from typing import Any

import numpy as np

from .._types import Comm
from .._version import __version__
from ..errors import InputError


def petsc(comm: Comm, arguments: list[str] | None = None) -> Any:
    """The `PETSc` module, started on `comm` with the script's arguments unless it is running already.

    Starting is collective. Doing it at import, on all of `COMM_WORLD`, would hang a program in which
    only a sub-communicator calls this package.
    """
    if "petsc4py.PETSc" not in sys.modules:
        if arguments is None:  # PETSc would warn of a script's own options as unused
            arguments = sys.argv if any(re.match(r"-[a-z]+_", word) for word in sys.argv) else sys.argv[:1]
        # PETSc keeps this one until exit, and a caller may free any but the predefined one.
        import_module("petsc4py").init(arguments, comm=comm if comm.Get_name() == "MPI_COMM_WORLD" else comm.Dup())
    PETSc = import_module("petsc4py.PETSc")
    if PETSc.ScalarType is not np.float64:
        raise InputError(
            f"this PETSc computes in {np.dtype(PETSc.ScalarType).name}, but one built for real doubles is needed; "
            "complex models run on that too. Point PETSC_DIR and SLEPC_DIR to such a build, or run ./run_mpi.sh."
        )
    return PETSc


def has_option(comm: Comm, prefix: str, name: str) -> bool:
    return any(petsc(comm).Options().hasName(start + name) for start in ("", prefix))


def configure(solver: Any, prefix: str, comm: Comm) -> None:
    """From the plain options, and then from those with the prefix, which so win over a host program's."""
    solver.setFromOptions()
    if any(name.startswith(prefix) for name in petsc(comm).Options().getAll()):  # or -ksp_view would be lost
        solver.setOptionsPrefix(prefix)
        solver.setFromOptions()


def catch_up_with_petsc(comm: Comm) -> None:
    """If some ranks started PETSc earlier on a sub-communicator, the others must start it alone."""
    from mpi4py import MPI

    if any(comm.allgather("petsc4py.PETSc" in sys.modules)):
        petsc(MPI.COMM_SELF)


def free_dropped_objects(comm: Comm) -> None:
    """PETSc frees a parallel object that Python has dropped only in this collective call."""
    if "petsc4py.PETSc" in sys.modules:
        sys.modules["petsc4py.PETSc"].garbage_cleanup(comm)


@functools.cache
def _slepc_module(PETSc: Any) -> Any:
    """Each first import of SLEPc adds a collective clean-up at exit, which would hang if only some ranks had it.

    So ours adds none, and is forgotten: a user's own import later on then counts as the first on every rank.
    """
    if "slepc4py.SLEPc" in sys.modules or not hasattr(PETSc, "_pre_finalize"):
        return import_module("slepc4py.SLEPc")
    SLEPc = import_module("slepc4py.SLEPc")
    atexit.unregister(PETSc._pre_finalize)
    atexit.register(PETSc._pre_finalize)
    del sys.modules["slepc4py.SLEPc"], sys.modules["slepc4py"].SLEPc
    return SLEPc


def slepc(comm: Comm) -> Any:
    """The `SLEPc` module."""
    return _slepc_module(petsc(comm))


def versions(comm: Comm) -> dict[str, str]:
    from mpi4py import MPI

    found = {"hjbpod_mpi": __version__, "python": platform.python_version()}
    found["petsc"] = ".".join(map(str, petsc(comm).Sys.getVersion()))
    found["slepc"] = ".".join(map(str, slepc(comm).Sys.getVersion()))
    vendor, release = MPI.get_vendor()
    found["mpi"] = f"{vendor} {'.'.join(map(str, release))}"
    for name in ("petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "numba", "matplotlib"):
        found[name] = import_module(name).__version__
    return found
