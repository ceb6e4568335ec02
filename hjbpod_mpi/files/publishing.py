"""Put a set of files into an output folder all at once, without touching anything of the user's."""

import json
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._types import Comm
from ..errors import InputError
from ..runtime.collective import on_root

_MANIFEST = ".hjbpod-files.json"  # the files here that are ours, and so may be replaced


def _ours(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / _MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return set()


def require_writable(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot take these files. Call it before the work, so that none is lost."""
    ours = _ours(folder)
    for name in names:
        target = folder / name
        nearest = next(parent for parent in target.absolute().parents if os.path.lexists(parent))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest} is not a folder that can be written. Choose another output folder.")
        if target.is_dir() or (os.path.lexists(target) and name not in ours):
            raise InputError(
                f"{target} was not written by hjbpod and would be replaced. Move it, or choose another output folder."
            )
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
    names = sorted(
        (path.relative_to(staging).as_posix() for path in staging.rglob("*") if path.is_file()),
        key=lambda n: n == "summary.json",
    )
    require_writable(folder, names)
    outdated = _ours(folder).intersection(replaced).difference(names)
    (staging / _MANIFEST).write_text(json.dumps(sorted((_ours(folder) | set(names)) - outdated)))
    with _signals_held():
        for name in (_MANIFEST, *names):
            (folder / name).parent.mkdir(exist_ok=True)
            os.replace(staging / name, folder / name)
        for name in outdated:
            (folder / name).unlink(missing_ok=True)


@contextmanager
def publishing(folder: Path, comm: Comm, replaced: Iterable[str] = ()) -> Iterator[Path]:
    """Gives a folder to write into. Its files are renamed into `folder` only if the block succeeds.

    Earlier files of ours that are named in `replaced` go even if there is no new one.
    """

    def make_staging() -> Path:
        require_writable(folder, [".hjbpod-staging"])
        return Path(tempfile.mkdtemp(prefix=".hjbpod-staging-", dir=folder))

    staging = on_root(comm, make_staging)
    try:
        yield staging
        comm.Barrier()
        on_root(comm, lambda: _move_in(staging, folder, replaced))
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)
