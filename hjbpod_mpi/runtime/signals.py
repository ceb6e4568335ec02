"""Signal handlers that last for a piece of work, and that a forked child does not inherit."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_replaced: list[tuple[int, Any]] = []  # each signal that we handle now, with the handler that it had; innermost last
_forking = threading.local()


def _hold_back() -> None:
    """Until the child has its own handlers. One that is terminated at once would otherwise miss that."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, {kind for kind, _ in _replaced})


def _let_through() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _give_back() -> None:
    while _replaced:
        signal.signal(*_replaced.pop())
    _let_through()


os.register_at_fork(before=_hold_back, after_in_parent=_let_through, after_in_child=_give_back)


@contextmanager
def handling(kind: int, handler: Callable[[int, Any], None]) -> Iterator[Any]:
    """Gives the handler that it replaces. Only the main thread can listen; in any other it does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield None
        return
    previous = signal.signal(kind, handler) or signal.SIG_DFL
    _replaced.append((kind, previous))
    try:
        yield previous
    finally:
        del _replaced[-1:]
        signal.signal(kind, previous)
