"""Write `.npy` files whose rows are split among the ranks."""

import atexit
import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sparse

from .._types import Array, Comm, Matrix
from ..errors import InputError
from .collective import on_each, on_root
from .memory import ranks_on_this_node
from .rows import ROWS_AT_ONCE, blocks, gather_rows, held_rows, owned_rows

_BYTES_A_MESSAGE = 2**26  # MPI counts in 32-bit integers
_SHARED_FROM = 2_000_000  # entries


def write_rows(path: Path, rows: Array, first_row: int, total_rows: int, durable: bool = True) -> None:
    """Put `rows` in their place in a `.npy` file, creating it if need be. Not collective."""
    shape = (total_rows, *rows.shape[1:])
    header = io.BytesIO()
    kind = rows.dtype.newbyteorder("<")
    np.lib.format.write_array_header_1_0(header, {"descr": kind.str, "fortran_order": False, "shape": shape})
    row_bytes = kind.itemsize * int(np.prod(shape[1:]))
    try:
        with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
            file.write(header.getvalue())
            file.truncate(header.tell() + total_rows * row_bytes)
            file.seek(header.tell() + first_row * row_bytes)
            file.write(np.ascontiguousarray(rows, dtype=kind).ravel().data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot write ({error.strerror}). Free some space or use another folder.") from None


def write_block(path: Path, values: Array, block: tuple[slice, ...], shape: tuple[int, ...]) -> None:
    """Like `write_rows`, for a block of the vector when it is seen in this shape. It waits for no disk."""
    write_rows(path, values[:0], 0, int(np.prod(shape)), durable=False)
    place = np.load(path, mmap_mode="r+").reshape(shape)[block]
    place[...] = values.reshape(place.shape)


def _pieces(rows: Array) -> Iterator[slice]:
    return blocks(0, len(rows), 1 + _BYTES_A_MESSAGE // max(rows[:1].nbytes, 1))


def _require_intact(path: Path, rows: Array, first_row: int) -> None:
    """As this rank's machine sees the file. Comparing the rows themselves is as cheap as a checksum."""
    try:
        stored = np.load(path, mmap_mode="r")[first_row:]
        intact = all(np.array_equal(stored[p], rows[p], equal_nan=True) for p in _pieces(rows))
    except FileNotFoundError:
        raise InputError(f"{path.parent} is not seen by all ranks. Use a folder on a shared file system.") from None
    except (OSError, ValueError):
        intact = False
    if not intact:
        raise InputError(f"{path}: another machine does not read what was written. Use another file system.")


def write_table(path: Path, rows: Array, first_row: int, total_rows: int, comm: Comm, durable: bool = True) -> None:
    """Collective `write_rows`. Across machines one rank writes all, since NFS loses pages that two have written to."""
    if ranks_on_this_node(comm) == comm.size:
        on_each(comm, lambda: write_rows(path, rows, first_row, total_rows, durable))
        return
    firsts = comm.allgather(first_row)
    for owner in range(comm.size):
        for part in comm.bcast(list(_pieces(rows)), root=owner):
            pieces = comm.gather(np.array(rows[part]) if comm.rank == owner else None) or [None] * comm.size
            on_root(comm, partial(write_rows, path, pieces[owner], firsts[owner] + part.start, total_rows))
    on_each(comm, lambda: _require_intact(path, rows, first_row))


@contextmanager
def folder_for_all(comm: Comm) -> Iterator[Path]:
    """A scratch folder that all ranks see. What they have mapped of it stays readable after it has gone."""
    one_node = ranks_on_this_node(comm) == comm.size
    parent = os.environ.get("HJBPOD_SCRATCH") or (None if one_node else os.getcwd())

    def make_folder() -> str:
        try:
            return tempfile.mkdtemp(prefix=".hjbpod-", dir=parent)
        except OSError as error:
            raise InputError(f"no scratch folder ({error}). Set HJBPOD_SCRATCH to one that all ranks see.") from None

    folder = Path(on_root(comm, make_folder))
    try:
        yield folder
        comm.Barrier()
    finally:
        if comm.rank == 0 and one_node:
            shutil.rmtree(folder, ignore_errors=True)
        if comm.rank == 0 and folder.exists():  # a network file system cannot remove a file while it is mapped
            atexit.register(shutil.rmtree, folder, ignore_errors=True)


def share_rows(rows: Array, comm: Comm) -> Array:
    """Let every rank read a row-distributed table without gathering it: through a memory-mapped file."""
    if comm.size == 1:
        return rows
    with folder_for_all(comm) as folder:
        path = folder / "table.npy"
        write_table(path, rows, held_rows(len(rows), comm).start, comm.allreduce(len(rows)), comm, durable=False)
        try:
            return np.asarray(np.load(path, mmap_mode="c"))
        except OSError:  # a private mapping that could be written to has to fit in the memory
            return np.asarray(np.load(path, mmap_mode="r"))


def shared_if_large(rows: Matrix, comm: Comm) -> Matrix:
    """As `gather_rows`; but a large matrix is shared, so that a machine holds it once and a rank only reads it."""
    entries = comm.allreduce(rows.size)
    if entries >= _SHARED_FROM and comm.size > 1:
        with suppress(InputError):  # no folder that all ranks see
            if not sparse.issparse(rows):
                return share_rows(rows, comm)
            kind = np.int32 if max(entries, rows.shape[1]) < 2**31 else np.int64
            pointers = rows.indptr[comm.rank > 0 :].astype(kind) + kind(held_rows(rows.size, comm).start)
            parts = tuple(share_rows(part, comm) for part in (rows.data, rows.indices.astype(kind), pointers))
            return sparse.csr_array(parts, shape=(len(parts[2]) - 1, rows.shape[1]))
    return gather_rows(rows, comm)


def shared_product(left: Matrix, right: Array, comm: Comm) -> Array:
    """`left @ right`, of which all ranks can read both. If it is tall, each computes its rows, and they are shared."""
    if left.shape[0] <= ROWS_AT_ONCE:
        return left @ right
    return shared_if_large(left[owned_rows(left.shape[0], comm)] @ right, comm)


def held_once(whole: Array, comm: Comm) -> Array:
    """An array that is the same on all ranks; shared in place of their copies if it is large."""
    if whole.size < _SHARED_FROM:
        return whole
    return shared_if_large(whole.ravel()[owned_rows(whole.size, comm)], comm).reshape(whole.shape)
