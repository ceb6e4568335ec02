"""An uncaught exception on one rank of a user's script would leave the others waiting for ever."""

import functools
import sys
import time
from types import TracebackType

from ..errors import InputError


@functools.cache
def end_all_ranks_on_uncaught_exception() -> None:
    """Chain a hook that, in a job of several ranks, aborts it once the exception has been shown."""
    show = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        mpi = sys.modules.get("mpi4py.MPI")
        if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.size == 1:
            show(kind, error, trace)
            return
        time.sleep(3 * mpi.COMM_WORLD.rank.bit_length())  # if a lower rank failed too, it speaks and aborts first
        show(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # lets the launcher forward the message
        mpi.COMM_WORLD.Abort(2 if isinstance(error, InputError) else 1)

    sys.excepthook = hook
