"""Run code on all ranks so that an error on one of them never leaves the others waiting."""

import errno
import functools
import inspect
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .._types import Array, Comm
from ..errors import InputError, Interrupted, SimulationError
from ..folders import occupied
from .libraries import catch_up_with_petsc, free_dropped_objects
from .stopping import OutOfTime, running_clock, stop_if_due
from .threads import one_thread

P = ParamSpec("P")
T = TypeVar("T")

PATIENCE_SECONDS = 5.0  # for which a rank that has failed waits for the others
_guarded: ContextVar[bool] = ContextVar("guarded", default=False)


def explained(error: BaseException) -> BaseException:
    """A full disk or memory is the user's to mend, like bad input."""
    if isinstance(error, MemoryError):
        needed = f" ({error})" if str(error) else ""
        return InputError(
            f"the memory ran out{needed}. Use fewer steps, initial conditions or states, or more memory a rank."
        )
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        where = f"{error.filename}: " if error.filename else ""
        return InputError(f"{where}cannot write ({error.strerror}). Free some space or use another folder.")
    return error


def describe(error: BaseException) -> str:
    """One line for bad input; the traceback for anything else, which may be a bug in a user's function."""
    if isinstance(explained(error), InputError):
        return f"error: {explained(error)}"
    return "".join(traceback.format_exception(error)).rstrip()


def completes_within(request: Any, seconds: float) -> bool:
    """Whether a request of MPI's does."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _abort_unless_all_come(request: Any, error: BaseException, comm: Comm) -> None:
    """For a rank that has failed. The others may be waiting for it in a collective call, which nothing else ends."""
    # Higher ranks wait longer, so that only the lowest failing one speaks.
    if not completes_within(request, PATIENCE_SECONDS + 2.0 * comm.rank.bit_length()):
        print(f"{describe(error)}\n(on rank {comm.rank}; ending all ranks)", file=sys.stderr, flush=True)
        time.sleep(0.2)  # lets the launcher forward the message before it kills the job
        comm.Abort(2 if isinstance(explained(error), InputError) else 1)


def failure_of(step: Callable[[], Any], comm: Comm) -> str:
    """Run a user's collective code. Gives what it raised if it did so on all ranks, and else an empty text.

    If it raises on only some, so do all. If that leaves the others waiting inside it, the job ends with the message.
    """
    side_channel = comm.Dup()
    failure: Exception | None = None
    try:
        step()
    except Exception as error:
        failure = error
    request = side_channel.Ibarrier()
    if failure is not None:
        _abort_unless_all_come(request, failure, comm)
    request.Wait()
    side_channel.Free()
    said = comm.allgather(failure and (f"{type(failure).__name__}: {failure!s:.200}", isinstance(failure, InputError)))
    if not any(said):
        return ""
    rank, (message, is_bad_input) = next((rank, found) for rank, found in enumerate(said) if found)
    if is_bad_input:
        raise InputError(message.partition(": ")[2])
    if not all(said):
        raise SimulationError(f"on rank {rank}, but not on all, the model raised {message}") from failure
    return f"it raised {message}"


@contextmanager
def guard(comm: Comm) -> Iterator[None]:
    """An exception that every rank meets propagates; one that only some meet is printed and ends the job."""
    if _guarded.get():
        yield
        return
    from .memory import shared_among  # starts MPI, which `doctor` must do without

    side_channel = comm.Dup()
    token = _guarded.set(True)
    try:
        catch_up_with_petsc(comm)
        with one_thread(), shared_among(comm):
            yield
        free_dropped_objects(comm)
    except BaseException as error:
        _abort_unless_all_come(side_channel.Ibarrier(), error, comm)
        if isinstance(error, MemoryError):
            raise explained(error) from error
        raise
    finally:
        _guarded.reset(token)
        side_channel.Free()


def collective(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function under `guard` on its `comm` argument."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
        comm = signature.bind(*args, **kwargs).arguments["comm"]
        if not hasattr(comm, "Ibarrier") or not comm:
            raise InputError("comm must be an mpi4py communicator that this rank belongs to, such as MPI.COMM_WORLD.")
        with guard(comm):
            return function(*args, **kwargs)

    return guarded


def on_each(comm: Comm, work: Callable[[], T]) -> T:
    """Do rank-local work; if it meets bad input on any rank, or has to stop, raise that on all."""
    result: Any = None
    failure: BaseException | None = None
    clock = running_clock()
    try:
        with clock.apart(comm) if clock else nullcontext():
            stop_if_due()
            result = work()
    except (OutOfTime, KeyboardInterrupt, Interrupted) as error:
        failure = error
    except (InputError, OSError, MemoryError) as error:
        failure = explained(error)
        if not isinstance(failure, InputError):
            raise
    for error_of_rank in comm.allgather(failure):
        if error_of_rank is not None:
            raise error_of_rank
    return result


def stop_together_if_due(comm: Comm) -> None:
    """For long collective loops."""
    if running_clock():
        on_each(comm, lambda: None)


def on_root(comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0 and give every rank its result."""
    return comm.bcast(on_each(comm, lambda: work() if comm.rank == 0 else None))


@contextmanager
def occupying(folder: Path | None, comm: Comm) -> Iterator[None]:
    """For as long as this job works in the folder, any other is refused."""
    with ExitStack() as held:
        if folder is not None:
            on_root(comm, lambda: held.enter_context(occupied(folder)))
        yield
        comm.Barrier()


def dealt_out(comm: Comm, work: Callable[[Array], T], count: int) -> tuple[list[T], Array]:
    """Deal the numbers below `count` out among the ranks, which each call `work` once with theirs.

    Gives every rank's result, and the order that sorts their joined entries by number.
    """
    hands = [np.arange(rank, count, comm.size) for rank in range(comm.size)]
    return comm.allgather(on_each(comm, lambda: work(hands[comm.rank]))), np.argsort(np.concatenate(hands))
