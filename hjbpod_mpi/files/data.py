"""Read matrices, vectors and snapshots from `FILE` or `FILE:VARIABLE`. The format is told by the content."""

import errno
import gzip
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._types import Comm, Matrix
from ..errors import InputError
from ..problem.arrays import dense, numeric_array, real_array
from ..reduction.pod import MOST_SNAPSHOTS, require_short_side
from ..reduction.snapshots import Snapshots
from ..runtime.collective import on_each
from ..runtime.memory import available_per_rank, readable_bytes
from ..runtime.rows import owned_rows
from .formats.decoding import decode
from .formats.harwell_boeing import is_harwell_boeing, parse_harwell_boeing
from .formats.hdf5 import open_hdf5
from .formats.json_arrays import is_json, parse_json
from .formats.logs import Log, parse_log
from .formats.matlab import open_mat
from .formats.matrix_market import is_matrix_market, parse_matrix_market
from .formats.numpy_files import open_npy, open_npz
from .formats.octave import is_octave_text, parse_octave
from .formats.petsc_binary import index_type, open_petsc
from .formats.stored import Stored, in_memory, suggestion
from .formats.text_table import Fits, parse_table

LAYOUTS = ("columns", "rows")
_HDF5 = b"\x89HDF\r\n\x1a\n"
_NOT_DATA = {
    b"version https://git-lfs": "it is a Git LFS pointer, not the data. Run `git lfs pull` in its repository.",
    b"/annex/objects/": "it is a git-annex pointer, not the data. Run `git annex get` on it.",
    b"Octave-1-": "it is in Octave's own binary format. Save it again with -v7, -hdf5 or -text.",
}


def _cause(error: Exception) -> str:
    code = error.errno if isinstance(error, OSError) else None
    if code in (errno.EAGAIN, errno.ENOLCK) or isinstance(error, OSError) and "unable to lock" in str(error):
        return (
            "it is locked by another program, or its file system has no locks. Close it there, or set "
            "HDF5_USE_FILE_LOCKING=FALSE."
        )
    if code and code != errno.EINVAL:  # which a seek to a damaged offset gives
        return f"cannot be read ({os.strerror(code)})."
    if isinstance(error, MemoryError):
        return "there is not enough memory to read it. If its header is not damaged, use a larger machine."
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return f"it is truncated or damaged ({cause}). Copy or save it again."


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file in every error. Parsers report damage with all kinds of exception, so all are caught."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path}: no such file.{suggestion(path.name, neighbours)}") from None
    except Exception as error:
        raise InputError(f"{path}: {_cause(error)}") from None


def locate(reference: str, folder: Path) -> tuple[Path, str | None]:
    reference = reference.strip().replace("\\", "/")
    name, _, variable = reference.rpartition(":")
    whole = folder / Path(reference).expanduser()
    if not name or whole.exists():
        return whole, None
    return folder / Path(name.strip()).expanduser(), variable.strip()


def _open_binary(path: Path, variable: str | None) -> Stored | bytes:
    """Or else the file's text."""
    with open(path, "rb") as file:
        start = file.read(520)
        is_hdf5 = False
        for place in (0, *(2**power for power in range(9, path.stat().st_size.bit_length()))):  # after a user block
            file.seek(place)
            is_hdf5 |= file.read(len(_HDF5)) == _HDF5
    if not start:
        raise InputError("it is empty.")
    for mark, cause in _NOT_DATA.items():
        if start.startswith(mark):
            raise InputError(cause)
    if is_hdf5:
        return open_hdf5(path, variable, from_matlab=start.startswith(b"MATLAB"))
    if start.startswith(b"PK\x03\x04"):
        return open_npz(path, variable)
    if start.startswith(b"MATLAB ") or (path.suffix.lower() == ".mat" and b"\0" in start):
        return open_mat(path, variable)
    integers = index_type(start)
    if integers:
        return open_petsc(path, variable, integers)
    if start.startswith(b"\x93NUMPY"):
        _require_unnamed(variable)
        return open_npy(path)
    return gzip.decompress(path.read_bytes()) if start.startswith(b"\x1f\x8b") else path.read_bytes()


def open_stored(path: Path, variable: str | None, fits: Fits) -> Stored:
    opened = _open_binary(path, variable)
    return _parse(opened, variable, fits) if isinstance(opened, bytes) else opened


def read_log(path: Path, variable: str | None) -> Log:
    """As `parse_log`. Only a text table has names."""
    opened = _open_binary(path, variable)
    text = decode(opened) if isinstance(opened, bytes) and variable is None and not is_matrix_market(opened) else ""
    if text and not (is_octave_text(text) or is_json(text)):
        return parse_log(text)
    return Log(dense(open_stored(path, variable, lambda _: True).read(slice(None), slice(None))), [], [], {})


def _require_unnamed(variable: str | None) -> None:
    if variable is not None:
        raise InputError(f"this format holds one array without a name. Leave out ':{variable}'.")


def _parse(data: bytes, variable: str | None, fits: Fits) -> Stored:
    if is_matrix_market(data):
        _require_unnamed(variable)
        return parse_matrix_market(data)
    text = decode(data)
    if is_octave_text(text):
        return parse_octave(text, variable)
    if is_json(text):
        return parse_json(text, variable)
    _require_unnamed(variable)
    return parse_harwell_boeing(text) if is_harwell_boeing(text) else in_memory(parse_table(text, fits))


def read_array(
    reference: str, folder: Path, fits: Fits = lambda _: True, unbounded: bool = False, may_be_complex: bool = False
) -> Matrix:
    """The whole array, finite unless `unbounded`. A relative path starts from `folder`."""
    path, variable = locate(reference, folder)
    with reading(path):
        array = open_stored(path, variable, fits).read(slice(None), slice(None))
        name = variable or "it"
        return numeric_array(array, name) if may_be_complex else real_array(array, name, unbounded=unbounded)


def _oriented(stored: Stored, size: int | None, layout: str | None, how_to_say: str) -> Stored:
    """With one snapshot a column."""
    options = dict(zip(LAYOUTS, (stored, stored.transposed()), strict=True))
    options = {
        name: option for name, option in options.items() if layout in (None, name) and size in (None, option.shape[0])
    }
    if len(options) == 2:
        options = {name: option for name, option in options.items() if option.shape[1] <= MOST_SNAPSHOTS} or options
    described = f"it is {stored.shape[0]} x {stored.shape[1]}"
    if not options:
        raise InputError(
            f"{described}, but each of its {layout or 'rows or columns'} should be a state of {size} entries."
        )
    if len(options) == 2:
        raise InputError(f"{described}, and the snapshots could be its columns or its rows. Say which: {how_to_say}.")
    return options.popitem()[1]


def read_snapshots(
    reference: str, folder: Path, size: int | None, layout: str | None, how_to_say: str, comm: Comm
) -> Snapshots:
    """Each rank's rows. From `.npy`, HDF5 and dense PETSc files, it reads no others."""
    path, variable = locate(reference, folder)
    free = available_per_rank(comm)

    def read() -> Snapshots:
        with reading(path):
            stored = open_stored(path, variable, lambda shape: min(shape) > 1 and (size is None or size in shape))
            stored = _oriented(stored, size, layout, how_to_say)
            require_short_side(*stored.shape)
            needed = 8 * stored.shape[0] * stored.shape[1] / comm.size
            if needed > free:
                raise InputError(
                    f"its {stored.shape[0]:,} x {stored.shape[1]:,} entries need {readable_bytes(needed)} a rank, but "
                    f"{readable_bytes(free)} is free. If its header is not damaged, use more machines."
                )
            rows = stored.read(owned_rows(stored.shape[0], comm), slice(None))
            return Snapshots(dense(real_array(rows, variable or "it", located=False)), stored.shape[0])

    return on_each(comm, read)
