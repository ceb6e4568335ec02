"""Progress lines and stage timings."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

_UPDATE_SECONDS = 3.0


class Progress:
    """Prints plain lines, which read the same in a terminal and in a batch log. Give `speak` to one rank."""

    def __init__(self, speak: bool = False) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._speak, self._terse = speak, False
        self._started = self._last_line = time.perf_counter()
        self._inner_seconds = 0.0

    def for_part(self) -> "Progress":
        """For one of many runs: with its own timings, and speaking only if it takes long."""
        part = Progress(self._speak)
        part._started, part._terse = self._started, True
        return part

    def say(self, message: str) -> None:
        if self._terse:
            self.update(message)
        else:
            self._print(message)

    def _print(self, message: str) -> None:
        self._last_line = time.perf_counter()
        if self._speak:
            print(f"[{self._last_line - self._started:6.1f} s] {message}", flush=True)

    def update(self, message: str) -> None:
        """Say it only if nothing has been said for a while."""
        if time.perf_counter() - self._last_line > _UPDATE_SECONDS:
            self._print(message)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[name]`, less that of stages nested in it."""
        outer, self._inner_seconds = self._inner_seconds, 0.0
        started = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - started
            self.seconds[name] += elapsed - self._inner_seconds
            self._inner_seconds = outer + elapsed
