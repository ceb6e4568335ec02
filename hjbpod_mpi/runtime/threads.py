"""One thread a rank in each library, unless the user chose otherwise for that library."""

import os
from contextlib import AbstractContextManager
from typing import Any

_FOR_ALL = "OMP_NUM_THREADS"
_OWN_VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}


def one_thread() -> AbstractContextManager[Any]:
    """Limits the libraries that are loaded, at once; leaving the context restores them."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    loaded = {pool["internal_api"] for pool in pools.info() if not os.environ.get(_FOR_ALL)}
    left_to_us = [api for api in loaded if not os.environ.get(_OWN_VARIABLES.get(api, _FOR_ALL))]
    return pools.select(internal_api=left_to_us).limit(limits=1)


def default_to_one_thread() -> None:
    """For a program of ours, which may have loaded some libraries and not yet others."""
    if not os.environ.get(_FOR_ALL):
        one_thread()
        os.environ.update({name: os.environ.get(name) or "1" for name in (_FOR_ALL, *_OWN_VARIABLES.values())})
