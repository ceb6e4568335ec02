"""Compile kernels with Numba."""

import functools
import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from .._version import __version__
from ..errors import InputError
from .processor import FEATURES, PROCESSOR

if numba.config.DISABLE_JIT:
    raise InputError("NUMBA_DISABLE_JIT is set, but a solve calls its kernels as machine code. Unset it for this run.")

# For loops that kernels call. Reference counts on each slice would cost as much as the loops.
_CALLED_BY_KERNELS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
helper = numba.njit(_nrt=False, **_CALLED_BY_KERNELS)
summing_helper = numba.njit(_nrt=False, **_CALLED_BY_KERNELS | {"fastmath": {"contract", "reassoc"}})  # in any order
allocating_helper = numba.njit(**_CALLED_BY_KERNELS)
_PACKAGE = __name__.partition(".")[0]
_WORD = ir.IntType(64)
inlined = numba.njit(inline="always")


@functools.cache
def _cache_folder() -> str:
    """One for each kind of processor: Numba's index of a shared folder can hand one kind another's code."""
    processor = f"{PROCESSOR}-{hashlib.sha256(FEATURES.encode()).hexdigest()[:8]}"
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "hjbpod")
    for parent in filter(None, (numba.config.CACHE_DIR, Path(__file__).with_name("__pycache__"), users)):
        with suppress(OSError):
            Path(parent, processor).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=Path(parent, processor)).close()
            return str(Path(parent, processor))
    return ""


@functools.cache
def _source_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # shipped without its source
        return __version__


def _ingredients(function: Any, seen: set[int]) -> Iterator[str]:
    """Digests of the files of a function and of all that it calls, and the constants that they read."""
    function = inspect.unwrap(getattr(function, "py_func", getattr(function, "_defn", function)))
    if id(function) in seen or not inspect.isfunction(function) or not function.__module__.startswith(_PACKAGE):
        return
    seen.add(id(function))
    yield _source_digest(function.__code__.co_filename)
    names = function.__code__.co_names
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [value for value in values if inspect.ismodule(value) and value.__name__.startswith(_PACKAGE)]
    values += [getattr(module, name) for module in modules for name in names if hasattr(module, name)]
    for value in values:
        if isinstance(value, int | float | tuple):
            yield repr(value)
        else:
            yield from _ingredients(value, seen)


def _folder_for(function: Callable[..., Any]) -> str:
    """Numba compiles again only if a kernel's own file has changed. So each state of all its files has a folder."""
    digest = hashlib.sha256(" ".join(_ingredients(function, set())).encode()).hexdigest()
    return _cache_folder() and str(Path(_cache_folder(), digest[:12]))


def _through_the_cache(compiler: Callable[..., Any], signatures: Any) -> Callable[[Callable[..., Any]], Any]:
    options = {"error_model": "numpy", "fastmath": {"contract"}}

    def compile_function(function: Callable[..., Any]) -> Any:
        users = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = _folder_for(function)
        try:
            return compiler(signatures, cache=bool(_cache_folder()), **options)(function)
        except Exception:  # a read-only, full or damaged cache; a fault in the kernel is raised again below
            return compiler(signatures, **options)(function)
        finally:
            numba.config.CACHE_DIR = users

    return compile_function


def kernel(*signatures: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile at import for these signatures, through the disk cache where that can be used.

    Fixed signatures make every rank write the same cache entries, so ranks may start together.
    """
    return _through_the_cache(numba.njit, list(signatures))


def c_function(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """As `kernel`, for a function that other kernels `call` by its `address`."""
    return _through_the_cache(numba.cfunc, signature)


@intrinsic
def call(_: Any, address: Any, arguments: Any) -> Any:
    """In a kernel: call the C function at an address, with a tuple of 64-bit integers. It returns nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_WORD] * len(arguments))
        function = builder.inttoptr(values[0], kind.as_pointer())
        builder.call(function, [builder.extract_value(values[1], k) for k in range(len(arguments))])
        return context.get_dummy_value()

    return numba.void(address, arguments), generate


def _array(context: Any, builder: Any, kind: Any, address: Any, lengths: list[Any]) -> Any:
    """Numba's own `carray` cannot be used in a `helper`."""
    array = context.make_array(kind)(context, builder)
    strides = [functools.reduce(builder.mul, lengths[k + 1 :], _WORD(8)) for k in range(len(lengths))]
    data = builder.inttoptr(address, array.data.type)
    context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=_WORD(8), meminfo=None)
    return array._getvalue()


@intrinsic
def rows_at(_: Any, address: Any, count: Any, width: Any) -> Any:
    """In a kernel: the matrix of floats at an address."""
    kind = numba.float64[:, ::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _array(context, builder, kind, values[0], list(values[1:]))

    return kind(*[numba.int64] * 3), generate


def array_in_table(kind: Any) -> Any:
    """Gives a function for kernels: the array with a number in a table, whose rows hold an address and 3 lengths."""

    def typed(_: Any, table: Any, number: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            row = builder.inttoptr(builder.add(values[0], builder.mul(values[1], _WORD(32))), _WORD.as_pointer())
            address, *lengths = (builder.load(builder.gep(row, [_WORD(k)])) for k in range(1 + kind.ndim))
            return _array(context, builder, kind, address, lengths)

        return kind(numba.int64, numba.int64), generate

    return intrinsic(typed)


@intrinsic
def address_of(_: Any, array: Any) -> Any:
    """In a kernel: that of an array's first entry."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, values[0]).data, _WORD)

    return numba.int64(array), generate
