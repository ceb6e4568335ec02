"""One BLAS thread a rank, unless the user chose otherwise."""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _chosen_by_user() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def default_to_one_thread() -> None:
    """For a program of ours, which may have loaded some libraries and not yet others."""
    from threadpoolctl import threadpool_limits

    if not _chosen_by_user():
        threadpool_limits(1)
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def one_thread() -> AbstractContextManager[Any]:
    """For the length of one call from a user's program, whose BLAS is loaded already."""
    from threadpoolctl import threadpool_limits

    return nullcontext() if _chosen_by_user() else threadpool_limits(1)
