"""Checkpoints of the value and of a fit, which resume on any number of ranks.

The iteration converges from any start, and its bound is checked afresh. So each rank overwrites its own
part of one file whenever it likes: a write cut short leaves a mixture of two iterates, which serves as well, and
so does one in which a network file system has lost a page.
"""

import json
import os
import signal
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array, Comm
from ..errors import InputError, Interrupted
from ..runtime.collective import on_each, on_root
from ..runtime.rows import held_rows, max_over_ranks
from ..runtime.signals import handling
from ..runtime.tables import write_block, write_rows
from .partition import Partition

_FORMAT_VERSION = 1  # the one that is written; all earlier ones are read
_HEADER, _INNER = "checkpoint.json", "inner"
_START_ANEW = "Use another output folder, or discard the checkpoint with --restart."
_OWN_FILES = (
    "values-[0-9]*-[0-9]*.npy",
    "fit-*.npz",
    "fit-*.part",
    "run-*.f8",
    "calls.json",
    "modes.npy",
    f"{_HEADER}.[0-9]*.part",
    _HEADER,
)


def holds_nothing_else(folder: Path, identity: dict[str, str]) -> bool:
    """Whether the checkpoint in `folder`, if there is one, has this identity."""
    path = folder / _HEADER
    if not path.exists():
        return True
    try:
        header = json.loads(path.read_text())
        version = int(header["format_version"])
        _ = header["fingerprint"]  # every release wrote one
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path}: not a readable checkpoint. {_START_ANEW}") from None
    if version > _FORMAT_VERSION:
        raise InputError(f"{path}: checkpoint format {version} is newer than this release. Upgrade hjbpod-mpi.")
    return all(header.get(key, digest) == digest for key, digest in identity.items())  # early ones have no probes


class Checkpoints:
    """A folder with one file of values for each solve of a run that has lasted `interval` seconds."""

    def __init__(self, folder: Path, identity: dict[str, str], interval: float, restart: bool, comm: Comm) -> None:
        self._folder = folder
        self._identity = identity
        self._interval = interval
        self._comm = comm
        self._solves = 0
        self._name = ""
        self._last_written = time.monotonic()
        if restart:
            self.remove()
        on_root(comm, self._require_same_problem)

    def _require_same_problem(self) -> None:
        if not holds_nothing_else(self._folder, self._identity):
            raise InputError(
                f"{self._folder / _HEADER}: this checkpoint is from another problem or other settings. {_START_ANEW}"
            )

    def begin_solve(self, partition: Partition, columns: int = 0) -> Array | None:
        """Move on to the run's next solve; returns this rank's saved values for it, if there are any.

        With `columns`, they are a table from `watching_whole`.
        """
        self._solves += 1
        self._name = f"values-{self._solves}-{'x'.join(map(str, partition.shape))}.npy"
        values = None
        with suppress(OSError, ValueError, EOFError):  # none yet, or killed while it was being created
            if (self._folder / _HEADER).exists():
                saved = np.load(self._folder / self._name, mmap_mode="r")
                mine = saved.reshape(*partition.shape, columns or 1)[partition.block(self._comm.rank)]
                values = np.array(mine, float).reshape((-1, columns) if columns else -1)
        usable = values is not None and (columns or np.isfinite(values).all())
        return None if max_over_ranks(not usable, self._comm) else values

    def _write_header(self) -> None:
        header = self._folder / _HEADER
        try:
            if not header.exists():
                self._folder.mkdir(parents=True, exist_ok=True)
                draft = self._folder / f"{_HEADER}.{self._comm.rank}.part"
                draft.write_text(json.dumps({"format_version": _FORMAT_VERSION} | self._identity))
                os.replace(draft, header)
        except OSError as error:
            raise InputError(f"{header}: cannot write ({error.strerror}). Use another output folder.") from None

    def opened(self) -> Path:
        """Collective: the folder, for a simulator's runs."""
        on_root(self._comm, self._write_header)
        return self._folder

    def of_an_inner_solve(self) -> Path:
        """Collective: the folder for the checkpoint of a solve on a learnt or an extended model."""
        return self.opened() / _INNER

    def keep_fit(self, name: str, arrays: dict[str, Any]) -> None:
        """Collective. The arrays replace those under this name whole, or not at all."""

        def write() -> None:
            self._write_header()
            draft = self._folder / f"fit-{name}.part"
            try:
                with open(draft, "wb") as file:
                    np.savez(file, **arrays)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(draft, draft.with_suffix(".npz"))
            except OSError as error:
                raise InputError(f"{draft}: cannot write ({error.strerror}). Free some space.") from None

        on_root(self._comm, write)

    def kept_fit(self, name: str) -> dict[str, Array] | None:
        def read() -> dict[str, Array] | None:
            with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
                if (self._folder / _HEADER).exists():
                    with open(self._folder / f"fit-{name}.npz", "rb") as file, np.load(file) as archive:
                        return dict(archive)
            return None

        return on_root(self._comm, read)

    @contextmanager
    def stoppable(self) -> Iterator[Callable[[], None]]:
        """Gives a collective function that raises `Interrupted` once SIGTERM has come."""
        with self._listening(lambda: None) as signalled:
            yield lambda: self._stop_if(bool(max_over_ranks(signalled(), self._comm)))

    @property
    def interruption(self) -> Interrupted:
        return Interrupted(f"stopped by SIGTERM. Run the same command to resume from {self._folder}.")

    def _stop_if(self, stop: bool) -> None:
        if stop:
            raise self.interruption

    @contextmanager
    def _listening(self, on_first: Callable[[], None]) -> Iterator[Callable[[], bool]]:
        """Gives a function that tells whether SIGTERM has come."""
        signalled = False

        def on_sigterm(*_: object) -> None:
            nonlocal signalled
            first = not signalled
            signalled = True
            if first:
                on_first()

        with handling(signal.SIGTERM, on_sigterm) as previous:
            yield lambda: signalled
            if signalled and callable(previous):  # it came after the last look
                previous(signal.SIGTERM, None)

    def _write(self, values: Array, partition: Partition, name: str) -> None:
        """Collective. In ranges, since on a network file system interleaved blocks would undo one another."""
        rows = partition.in_grid_order(values, self._comm)
        first = held_rows(len(rows), self._comm).start

        def write() -> None:
            self._write_header()
            write_rows(self._folder / name, rows, first, partition.size)

        on_each(self._comm, write)

    @contextmanager
    def _when_due(self, signalled: bool) -> Iterator[bool]:
        """Collective. Gives whether to write now, and stops afterwards if SIGTERM has come."""
        due, stop = max_over_ranks([time.monotonic() - self._last_written >= self._interval, signalled], self._comm)
        yield bool(due or stop)
        self._last_written = time.monotonic() if due else self._last_written
        self._stop_if(bool(stop))

    @contextmanager
    def watching_whole(self, partition: Partition) -> Iterator[Callable[[Array], None]]:
        """As `watching`, for a table with a row for each node, of which a mixture would be wrong."""

        def reached(table: Array) -> None:
            with self._when_due(signalled()) as is_due:
                if is_due:
                    draft = self._name.replace(".npy", ".part.npy")
                    self._write(table, partition, draft)
                    on_root(self._comm, lambda: os.replace(self._folder / draft, self._folder / self._name))

        with self._listening(lambda: None) as signalled:
            yield reached

    @contextmanager
    def watching(self, partition: Partition) -> Iterator[Callable[[Array], None]]:
        """Gives a collective function to call with the values after each stage of a solve.

        It saves them when that is due, and stops the solve after SIGTERM.
        """
        writing = False
        latest: Array | None = None

        def write_alone() -> None:
            if latest is not None and not writing:
                self._write_header()
                write_block(self._folder / self._name, latest, partition.block(self._comm.rank), partition.shape)

        def reached(values: Array) -> None:
            nonlocal latest, writing
            latest = values
            with self._when_due(signalled()) as is_due:
                writing = is_due
                if writing:
                    self._write(values, partition, self._name)
                writing = False

        # At once and alone: some launchers kill a second later, before the stage can end.
        with self._listening(write_alone) as signalled:
            yield reached

    def remove(self) -> None:
        """Delete the checkpoint's own files, and the folder if nothing else is in it."""
        self._comm.Barrier()
        for folder in (self._folder / _INNER / _INNER, self._folder / _INNER, self._folder):
            if self._comm.rank == 0 and (folder / _HEADER).exists():
                with suppress(OSError):
                    for path in (path for pattern in _OWN_FILES for path in folder.glob(pattern)):
                        path.unlink()
                    folder.rmdir()
        self._comm.Barrier()
