"""How much memory the ranks may use, and how much they have used."""

import ctypes
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil
from mpi4py import MPI

from .._types import Comm

_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
_sharers: ContextVar[int] = ContextVar("sharers", default=1)


def container_headroom(
    root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> Iterator[int]:
    """Bytes left under each control-group limit (v2 or v1) on this process, its parents' included."""
    try:
        groups = {Path(line.split(":", 2)[2].lstrip("/")) for line in membership.read_text().splitlines()}
    except OSError:
        return
    for group in {ancestor for own in groups for ancestor in (own, *own.parents)}:
        for mount, limit, usage, reclaimable in _CGROUP_FILES:
            folder = root / mount / group
            try:
                statistics = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                used = int((folder / usage).read_text()) - int(statistics.get(reclaimable, 0))
                yield int((folder / limit).read_text()) - used
            except (OSError, ValueError):  # no such group, or the limit is "max"
                continue


def ranks_on_this_node(comm: Comm) -> int:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    count = node.size
    node.Free()
    return count


@contextmanager
def shared_among(comm: Comm) -> Iterator[None]:
    """Within it, `free_for_this_rank` counts the ranks of `comm` that are on this machine."""
    token = _sharers.set(ranks_on_this_node(comm))
    try:
        yield
    finally:
        _sharers.reset(token)


def _free_on_this_node() -> int:
    return min([psutil.virtual_memory().available, *container_headroom()])


def free_for_this_rank() -> int:
    """Not collective."""
    return _free_on_this_node() // _sharers.get()


def available_per_rank(comm: Comm) -> int:
    """Bytes that every rank can still take when all ranks of a node take as much."""
    free = _free_on_this_node() // ranks_on_this_node(comm)
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        free = min(free, address_space - psutil.Process().memory_info().vms)
    return comm.allreduce(max(free, 0), op=MPI.MIN)


def return_freed_memory() -> None:
    """glibc keeps freed arrays of up to 32 MB for itself, and they would add to the next stage's peak."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


def peak_of_this_rank() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the peak of the process that started this one
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def readable_bytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 1):.0f} MB"
