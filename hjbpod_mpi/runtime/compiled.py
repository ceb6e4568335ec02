"""Compile kernels with Numba."""

from collections.abc import Callable
from typing import Any

import numba

# For loops that kernels call. Reference counts on each slice would cost as much as the loops.
helper = numba.njit(_nrt=False, error_model="numpy", fastmath={"contract"})
inlined = numba.njit(inline="always")


def kernel(*signatures: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile at import for these signatures, through the disk cache where that can be used.

    Fixed signatures make every rank write the same cache entries, so ranks may start together.
    """
    options = {"error_model": "numpy", "fastmath": {"contract"}}

    def compile_function(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(list(signatures), cache=True, **options)(function)
        except Exception:  # a read-only, full or damaged cache; a fault in the kernel is raised again below
            return numba.njit(list(signatures), **options)(function)

    return compile_function
