"""The `hjbpod` program.

Exit status: 0 done; 2 bad input; 3 done, but do not rely on the controller; 143 stopped by SIGTERM; 1 other failures.
"""

import gc
import io
import sys
from importlib import import_module
from types import ModuleType

from .._types import Comm
from ..errors import InputError, Interrupted
from ..runtime.collective import describe, explained, guard
from ..runtime.garbage import without_collection
from ..runtime.libraries import petsc
from ..runtime.progress import progress_shown
from ..runtime.threads import default_to_one_thread
from .arguments import parse
from .launch import forget_interactive_step, launched_as, skip_network_search

_PETSC_OPTION_ERRORS = (62, 63, 86)  # wrong argument, out of range, unknown type


def _world() -> Comm:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise OSError(f"mpi4py does not load ({error}). Run `hjbpod doctor`.") from None
    ranks = launched_as()[1]
    if ranks > 1 and MPI.COMM_WORLD.size == 1:
        raise OSError(
            f"the launcher started {ranks} lone copies, since it belongs to another MPI than mpi4py's "
            f"({MPI.get_vendor()[0]}). Use that MPI's own launcher; `hjbpod doctor` looks for it."
        )
    return MPI.COMM_WORLD


def _explain(error: BaseException, petsc_options: list[str]) -> tuple[str, int]:
    if isinstance(error, Interrupted):
        return str(error), 143
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 130
    if isinstance(error, ModuleNotFoundError) and error.name in ("petsc4py", "slepc4py", "scipy", "numba"):
        return f"error: {error.name} is not installed. Run `hjbpod doctor`.", 1
    if type(error) is OSError:
        return f"error: {error}", 1
    from_petsc = error.__cause__ if isinstance(error, SystemError) else error  # some slepc4py releases wrap it
    if getattr(from_petsc, "ierr", None) in _PETSC_OPTION_ERRORS:
        options = " ".join(petsc_options) or "PETSC_OPTIONS"
        cause = str(from_petsc).splitlines()[-1]
        return f"error: PETSc refused an option; check {options}. {cause}", 2
    return describe(error), 2 if isinstance(error, InputError) else 1


def _loaded(command: str) -> ModuleType:
    """What imports make lives to the end, so later collections need not look at it."""
    with without_collection():
        module = import_module(f".{command}", __name__)
        gc.freeze()
    return module


def main() -> int:
    default_to_one_thread()
    forget_interactive_step()
    skip_network_search()
    for stream in (sys.stdout, sys.stderr):  # a name that the locale cannot show must not cost the result
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    comm = None
    petsc_options: list[str] = []
    try:
        arguments, petsc_options = parse(sys.argv[1:], quiet=launched_as()[0] > 0)
        if arguments.command == "doctor":
            return import_module(".doctor", __name__).run()
        comm = _world()
        with guard(comm), progress_shown():
            petsc(comm, [sys.argv[0], *petsc_options])
            status = _loaded(arguments.command).run(arguments, comm)
        gc.freeze()  # the interpreter would search all that is left for cycles on its way out
        return status
    except (Exception, KeyboardInterrupt) as error:
        message, status = _explain(explained(error), petsc_options)
        speaks = (launched_as()[0] if comm is None else comm.rank) == 0
        if speaks:
            print(message, file=sys.stderr, flush=True)
        if comm is not None:
            comm.Barrier()  # a launcher kills every rank as soon as one fails, perhaps before the message is out
        return status if speaks or comm is not None else 0
