"""How large a state may be for a function whose work grows with it, such as one that wraps an angle in a loop."""

import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Array

USUAL_SIZE = 100.0  # up to which any function is called
_SIZES = 10.0 ** np.array([3, 4, 5, 6, 8, 10, 13])  # that are tried. A run is lost at the last one anyway.
_OF_TOO_LONG = 0.02  # share of the first size that takes too long. Each turn also costs an integrator substeps.
_SPARE_LINES = 1000  # a third of a millisecond
_TIMES_THE_USUAL = 10  # lines, which a call may take besides
_MOST_SINGLE_ENTRIES = 64  # with more, all entries share one limit


class _TooLong(BaseException):
    """It must pass a function's own `except Exception`."""


def _lines_run(call: Callable[[], Any], most: float) -> int:
    """The lines of Python that it runs, up to so many. A count is the same on all ranks, which a time would not be."""
    lines = 0

    def count(*_: Any) -> Any:
        nonlocal lines
        lines += 1
        if lines > most:
            raise _TooLong
        return count

    earlier = sys.gettrace()
    with suppress(_TooLong, Exception), np.errstate(all="ignore"):
        sys.settrace(count)
        try:
            call()
        finally:
            sys.settrace(earlier)
    return lines


def largest_states(function: Callable[[Array, Array], Any], state: Array, control: Array) -> Array:
    """For each entry, the size up to which calls take about as long as at this state. It may be the largest float."""
    function = getattr(function, "py_func", function)  # Numba's
    most = _SPARE_LINES + _TIMES_THE_USUAL * _lines_run(lambda: function(state.copy(), control.copy()), np.inf)

    def limit_of(entries: Any) -> float:
        for size in _SIZES[np.abs(state[entries]).max() < _SIZES]:
            for sign in (1, -1):
                far = state.copy()
                far[entries] = sign * size
                if _lines_run(lambda far=far: function(far, control.copy()), most) > most:  # type: ignore[misc]
                    return float(max(_OF_TOO_LONG * size, USUAL_SIZE, np.abs(state[entries]).max()))
        return sys.float_info.max

    shared = limit_of(slice(None))
    if shared == sys.float_info.max or len(state) > _MOST_SINGLE_ENTRIES:
        return np.full(len(state), shared)
    return np.array([limit_of(entry) for entry in range(len(state))])
