"""Compile kernels with Numba."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

# For loops that kernels call. Reference counts on each slice would cost as much as the loops.
helper = numba.njit(_nrt=False, error_model="numpy", fastmath={"contract"})
inlined = numba.njit(inline="always")


@functools.cache
def _cache_folder() -> str:
    """One for each kind of processor: Numba's index of a shared folder can hand one kind another's code."""
    processor = binding.get_host_cpu_name()
    with suppress(RuntimeError):
        processor += "-" + hashlib.sha256(binding.get_host_cpu_features().flatten().encode()).hexdigest()[:8]
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hjbpod")
    for parent in filter(None, (numba.config.CACHE_DIR, Path(__file__).with_name("__pycache__"), users)):
        with suppress(OSError):
            Path(parent, processor).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=Path(parent, processor)).close()
            return str(Path(parent, processor))
    return ""


def kernel(*signatures: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile at import for these signatures, through the disk cache where that can be used.

    Fixed signatures make every rank write the same cache entries, so ranks may start together.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}}

    def compile_function(function: Callable[..., Any]) -> Any:
        users, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
        try:
            return numba.njit(list(signatures), cache=bool(_cache_folder()), **options)(function)
        except Exception:  # a read-only, full or damaged cache; a fault in the kernel is raised again below
            return numba.njit(list(signatures), **options)(function)
        finally:
            numba.config.CACHE_DIR = users

    return compile_function
