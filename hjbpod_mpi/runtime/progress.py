"""Progress, through the logger `hjbpod_mpi`, and stage timings."""

import logging
import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LOGGER = logging.getLogger("hjbpod_mpi")
_UPDATE_SECONDS = 3.0  # between two lines of a log
_BAR_SECONDS = 0.1  # between two drawings of the bar


class _Terminal(logging.Handler):
    """Plain lines, which read the same in a batch log. With `bar`, the latest update stands below them."""

    def __init__(self, bar: bool) -> None:
        super().__init__(logging.DEBUG if bar else logging.INFO)
        self._shows_bar = bar
        self._bar: tqdm | None = None

    def emit(self, record: logging.LogRecord) -> None:
        line = f"[{getattr(record, 'seconds', 0.0):6.1f} s] {record.getMessage()}"
        if not self._shows_bar or not getattr(record, "passing", False):
            self.clear()
            print(line, flush=True)
            return
        if self._bar is None:
            self._bar = tqdm(total=1, file=sys.stdout, leave=False, bar_format="|{bar:24}| {desc}", dynamic_ncols=True)
        self._bar.n = min(getattr(record, "share", None) or 0, 1)
        self._bar.set_description_str(line)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def clear_bar() -> None:
    """Before anything else is printed."""
    for handler in _LOGGER.handlers:
        if isinstance(handler, _Terminal):
            handler.clear()


@contextmanager
def progress_shown() -> Iterator[None]:
    # Open MPI gives every rank a terminal for its output, but not for its errors.
    asked = os.environ.get("HJBPOD_PROGRESS_BAR")
    handler = _Terminal(asked == "1" if asked else sys.stdout.isatty() and sys.stderr.isatty())
    level, propagate = _LOGGER.level, _LOGGER.propagate
    _LOGGER.addHandler(handler)
    _LOGGER.setLevel(handler.level)
    _LOGGER.propagate = False  # or a host program's handler would repeat each line
    try:
        yield
    finally:
        handler.clear()
        _LOGGER.removeHandler(handler)
        _LOGGER.setLevel(level)
        _LOGGER.propagate = propagate


class Progress:
    """Give `speak` to one rank. Steps are logged as INFO, as is an update every few seconds; others as DEBUG."""

    def __init__(self, speak: bool = False) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._speak = speak
        self._terse = False
        self._started = self._last_line = self._last_update = time.perf_counter()
        self._inner_seconds = 0.0

    def for_part(self) -> "Progress":
        """For one of many runs: with its own timings, and speaking only if it takes long."""
        part = Progress(self._speak)
        part._started = self._started
        part._terse = True
        return part

    def say(self, message: str) -> None:
        if self._terse:
            self.update(message)
        else:
            self._log(logging.INFO, message)

    def _log(self, level: int, message: str, **extra: object) -> None:
        self._last_update = time.perf_counter()
        if level == logging.INFO:
            self._last_line = self._last_update
        if self._speak:
            _LOGGER.log(level, "%s", message, extra=extra | {"seconds": self._last_update - self._started})

    def update(self, message: str, share: float | None = None) -> None:
        """`share` is how much of the work at hand is done, if that is known."""
        is_due = time.perf_counter() - self._last_line > _UPDATE_SECONDS
        if is_due or time.perf_counter() - self._last_update > _BAR_SECONDS:
            self._log(logging.INFO if is_due else logging.DEBUG, message, passing=True, share=share)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time spent inside to `seconds[name]`, less that of stages nested in it."""
        outer = self._inner_seconds
        self._inner_seconds = 0.0
        started = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - started
            self.seconds[name] += elapsed - self._inner_seconds
            self._inner_seconds = outer + elapsed
