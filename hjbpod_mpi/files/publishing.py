"""Put a set of files into an output folder all at once, without touching anything of the user's."""

import fcntl
import json
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .._types import Comm
from ..errors import InputError
from ..folders import files_in, replace_together, settled
from ..runtime.collective import on_root

_MANIFEST = ".hjbpod-files.json"  # the files here that are ours, and so may be replaced
_BESIDE_A_SUMMARY = {"controller/controller.json": "a solve", "modes.npy": "a POD"}
_STAGING = ".hjbpod-staging-"
_LOCK = ".lock"  # held by the run that writes into a staging folder, and freed by the system if that run dies
_LOCKING_SECONDS = 2.0  # from making a staging folder to locking it
_UNLOCKED_SECONDS = 3600.0  # after which a staging folder that no lock speaks for counts as dead


def _ours(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / _MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return set()


def _is_dead(staging: Path) -> bool:
    try:
        with open(staging / _LOCK, "r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    except BlockingIOError:
        return False
    except FileNotFoundError:  # from an earlier release, or only just made
        return any(staging.iterdir()) or time.time() - staging.stat().st_mtime > _LOCKING_SECONDS
    except OSError:  # a file system without locks
        return time.time() - staging.stat().st_mtime > _UNLOCKED_SECONDS


def _remove_dead_staging(folder: Path) -> None:
    for staging in folder.glob(f"{_STAGING}*"):
        with suppress(OSError):
            if _is_dead(staging):
                shutil.rmtree(staging)


def holds_ours(folder: Path) -> bool:
    return any((folder / name).exists() for name in _ours(folder))


def _require_ours(folder: Path, names: Collection[str]) -> None:
    ours = _ours(folder)
    for name, maker in _BESIDE_A_SUMMARY.items():
        if "summary.json" in names and name not in names and name in ours and (folder / name).exists():
            raise InputError(f"{folder} holds the result of {maker}, which this would overwrite. Choose another --out.")
    for name in names:
        target = folder / name
        nearest = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest} is not a folder that can be written. Choose another output folder.")
        if target.is_dir() or (os.path.lexists(target) and name not in ours):
            raise InputError(
                f"{target} was not written by hjbpod and would be replaced. Move it, or choose another output folder."
            )


def require_writable(folder: Path, names: Collection[str]) -> None:
    """Refuse a folder that cannot take these files. Call it before the work, so that none is lost."""
    with settled(folder):
        _require_ours(folder, names)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be created ({error.strerror}). Choose another output folder.") from None


@contextmanager
def _signals_held() -> Iterator[None]:
    held: list[int] = []
    kinds = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {kind: signal.signal(kind, lambda number, _: held.append(number)) for kind in kinds}
    try:
        yield
    finally:
        for kind, handler in previous.items():
            signal.signal(kind, handler or signal.SIG_DFL)
        for number in held:
            signal.raise_signal(number)


def _move_in(staging: Path, folder: Path, replaced: Iterable[str]) -> None:
    names = sorted((name for name in files_in(staging) if name != _LOCK), key=lambda name: name == "summary.json")
    with _signals_held(), settled(folder):
        _require_ours(folder, names)
        outdated = _ours(folder).intersection(replaced).difference(names)
        (staging / _MANIFEST).write_text(json.dumps(sorted((_ours(folder) | set(names)) - outdated)))
        replace_together(folder, staging, [_MANIFEST, *names], outdated)


@contextmanager
def publishing(folder: Path, comm: Comm, replaced: Iterable[str] = ()) -> Iterator[Path]:
    """Gives a folder to write into. Its files are renamed into `folder` only if the block succeeds.

    Earlier files of ours that are named in `replaced` go even if there is no new one.
    """

    def make_staging() -> Path:
        require_writable(folder, [".hjbpod-staging"])
        _remove_dead_staging(folder)
        staging = Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))
        cleanup.callback(shutil.rmtree, staging, ignore_errors=True)
        lock = cleanup.enter_context(open(staging / _LOCK, "wb"))  # noqa: SIM115
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        return staging

    with ExitStack() as cleanup:
        staging = on_root(comm, make_staging)
        yield staging
        comm.Barrier()
        on_root(comm, lambda: _move_in(staging, folder, replaced))
