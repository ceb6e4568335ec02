"""Lock a folder, and replace several of its files at one stroke, so that a kill leaves all old ones or all new."""

import os
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import InputError

_JOB_LOCK, _SWITCH_LOCK, _SWITCH = ".hjbpod-job.lock", ".hjbpod-switch.lock", ".hjbpod-switch"


@contextmanager
def _locked(file: Path, waits: bool) -> Iterator[None]:
    """The system frees the lock of a process that dies. Where the file system has no locks, there is none."""
    from filelock import FileLock, Timeout  # here, so that loading a controller needs NumPy alone

    with ExitStack() as held:
        try:
            held.enter_context(FileLock(file, blocking=waits))
        except Timeout:
            raise InputError(
                f"{file.parent} is in use by another job. Wait until that has ended, or choose another folder."
            ) from None
        except OSError:
            pass  # a folder that cannot be written to; whoever writes there says what is wrong
        try:
            yield
        finally:
            with suppress(OSError):
                file.unlink()


@contextmanager
def occupied(folder: Path) -> Iterator[None]:
    """For as long as a job works in `folder`; a second one is refused. One that it made or emptied goes."""
    stays = folder.is_dir() and not any(folder.iterdir())
    with suppress(OSError):  # whoever writes there says what is wrong
        folder.mkdir(parents=True, exist_ok=True)
    try:
        with _locked(folder / _JOB_LOCK, waits=False):
            yield
    finally:
        with suppress(OSError):
            if not stays:
                folder.rmdir()


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _settle(folder: Path) -> None:
    """Put the files themselves in place of the links of a switch, whichever way it points."""
    switch = folder / _SWITCH
    for name in {*files_in(switch / "old"), *files_in(switch / "new")}:
        link = folder / name
        if link.is_symlink() and _SWITCH in os.readlink(link):
            file = switch / "current" / name
            if file.exists():
                os.replace(file, link)
            else:
                link.unlink()
    shutil.rmtree(switch, ignore_errors=True)


@contextmanager
def settled(folder: Path) -> Iterator[None]:
    """Within it no one else replaces files in `folder`, and what a killed job left is tidied up."""
    with _locked(folder / _SWITCH_LOCK, waits=True):
        if (folder / _SWITCH).exists():
            _settle(folder)
        yield


def _point(link: Path, target: Path, switch: Path) -> None:
    draft = switch / "link"
    draft.unlink(missing_ok=True)
    draft.symlink_to(os.path.relpath(target, link.parent.resolve()))
    os.replace(draft, link)


def replace_together(folder: Path, staging: Path, names: Collection[str], dropped: Collection[str]) -> None:
    """Move these files from `staging` into the `settled` folder, and remove the `dropped` ones.

    Each name first becomes a link through one more link, which then turns from the old files to the new.
    """
    switch = folder.resolve() / _SWITCH
    every = [*names, *(name for name in dropped if (folder / name).exists())]
    for name in every:
        for parent in (folder, switch / "old", switch / "new"):
            (parent / name).parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        os.replace(staging / name, switch / "new" / name)
    try:
        for name in (name for name in every if (folder / name).exists()):
            os.link((folder / name).resolve(), switch / "old" / name)
        _point(switch / "current", switch / "old", switch)
    except OSError:  # a file system without links: at least old and new never stand side by side
        for name in every:
            (folder / name).unlink(missing_ok=True)
        for name in names:
            os.replace(switch / "new" / name, folder / name)
    else:
        for name in every:
            _point(folder / name, switch / "current" / name, switch)
        _point(switch / "current", switch / "new", switch)
    _settle(folder)
