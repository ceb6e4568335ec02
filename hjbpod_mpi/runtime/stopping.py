"""Stop work when its time is up, or after Ctrl-C or SIGTERM, at a point that all ranks agree on.

Within `on_each` a rank may stop on its own, since the others learn of it there. Anywhere else it waits for the next.
"""

import math
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from .._types import Comm
from .signals import handling


class OutOfTime(Exception):
    def __str__(self) -> str:
        return "time ran out"


class Clock:
    """Of one solve on `comm`, which may take `limit` seconds. `ran_out` says whether any work was cut short."""

    def __init__(self, comm: Comm, limit: float | None = None, spent: float = 0.0) -> None:
        self._comm = comm
        self._limit = limit or math.inf
        self._started = time.monotonic() - spent
        self._end = math.inf
        self._is_alone = comm.size == 1
        self._stop: BaseException | None = None
        self.ran_out = False

    def seconds_left(self) -> float:
        """Collective: until the work at hand is stopped."""
        return self._comm.bcast(self._end - time.monotonic())

    def has_time_for(self, share: float) -> bool:
        """Collective: whether so much of the limit is left. If not, the work that needs it is taken to be skipped."""
        left = self._comm.bcast(time.monotonic() - self._started < (1 - share) * self._limit)
        self.ran_out |= not left
        return left

    @contextmanager
    def until(self, share: float) -> Iterator[None]:
        """Work inside raises `OutOfTime` once this share of the limit is used."""
        outer = self._end
        self._end = self._started + share * self._limit
        try:
            yield
        except OutOfTime:
            self.ran_out = True
            raise
        finally:
            self._end = outer

    @contextmanager
    def running(self, on_sigterm: Exception | None = None) -> Iterator[None]:
        """SIGTERM, which is to raise `on_sigterm`, and a first Ctrl-C are put off until the ranks can stop together."""

        def put_off(number: int, _: object) -> None:
            if number == signal.SIGINT and self._stop is not None:
                raise KeyboardInterrupt
            self._stop = on_sigterm if number == signal.SIGTERM else KeyboardInterrupt()

        with ExitStack() as stack:
            stack.callback(_running.reset, _running.set(self))
            if on_sigterm is not None:
                stack.enter_context(handling(signal.SIGTERM, put_off))
            if self._comm.size > 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                stack.enter_context(handling(signal.SIGINT, put_off))
            yield

    @contextmanager
    def apart(self, comm: Comm) -> Iterator[None]:
        """For work after which the ranks of `comm` exchange their errors."""
        outer = self._is_alone
        self._is_alone = self._is_alone or comm is self._comm
        try:
            yield
        finally:
            self._is_alone = outer

    def stop_if_due(self) -> None:
        if self._is_alone and self._stop is not None:
            raise self._stop
        if self._is_alone and time.monotonic() > self._end:
            raise OutOfTime


_running: ContextVar[Clock | None] = ContextVar("clock", default=None)


def running_clock() -> Clock | None:
    return _running.get()


def stop_if_due() -> None:
    """For long loops. It does nothing where this rank may not stop on its own."""
    clock = _running.get()
    if clock:
        clock.stop_if_due()
