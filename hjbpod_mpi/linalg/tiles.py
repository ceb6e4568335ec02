"""Products of small dense matrices.

BLAS first copies both factors into a layout of its own, which at these sizes can take longer than the arithmetic. Here
a tile of the result stays in vector registers, while the factors are read where they lie.
"""

import math
from itertools import product
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._types import Array
from ..runtime.compiled import address_of, helper, kernel, rows_at
from ..runtime.processor import VECTOR_BYTES

MOST_TILED = 200  # rows of a square factor; a larger one outgrows the cache, and BLAS serves better
CACHE_LINE = 64  # bytes


def _spread(builder: Any, number: Any, lanes: int) -> Any:
    """A vector that has this number in every lane."""
    empty = ir.VectorType(number.type, lanes)(None)
    index = ir.IntType(32)
    lone = builder.insert_element(empty, number, index(0))
    return builder.shuffle_vector(lone, empty, ir.VectorType(index, lanes)(None))


def _tile(height: int, vectors: int, is_scalar: bool = False, adds: bool = False) -> Any:
    """Gives a function for kernels, which fills so many rows and vectors of `left @ right`, from a row and a column on.

    A row or a vector that would pass the edge is moved back, and so is computed twice. One that `adds` begins
    from what the result holds.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right, result = (context.make_array(signature.args[k])(context, builder, values[k]) for k in range(3))
        first_row, first_column = values[3:]
        word = first_row.type
        scalar = result.data.type.pointee
        itemsize = context.get_abi_sizeof(scalar)
        lanes = 1 if is_scalar else VECTOR_BYTES // itemsize
        vector = ir.VectorType(scalar, lanes)

        def place(array: Any, row: Any, column: Any, kind: Any) -> Any:
            down, across = cgutils.unpack_tuple(builder, array.strides)
            across = word(itemsize) if kind is vector else across
            offset = builder.add(builder.mul(row, down), builder.mul(column, across))
            return cgutils.pointer_add(builder, array.data, offset, kind.as_pointer())

        def within(first: Any, number: int, length: int, stop: Any) -> Any:
            wanted = builder.add(first, word(number * length))
            last = builder.sub(stop, word(length))
            return builder.select(builder.icmp_signed("<", wanted, last), wanted, last)

        row_count, column_count = cgutils.unpack_tuple(builder, result.shape)
        rows = [within(first_row, i, 1, row_count) for i in range(height)]
        columns = [within(first_column, j, lanes, column_count) for j in range(vectors)]
        entries = product(range(height), range(vectors))
        places = {(i, j): place(result, rows[i], columns[j], vector) for i, j in entries}
        firsts = {entry: builder.load(at, align=1) if adds else vector(None) for entry, at in places.items()}
        sums = {entry: cgutils.alloca_once_value(builder, first) for entry, first in firsts.items()}
        with cgutils.for_range(builder, builder.extract_value(right.shape, 0)) as loop:
            of_right = [builder.load(place(right, loop.index, column, vector), align=1) for column in columns]
            of_left = [_spread(builder, builder.load(place(left, row, loop.index, scalar)), lanes) for row in rows]
            for (i, j), total in sums.items():
                term = builder.fmul(of_left[i], of_right[j], flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        for entry, total in sums.items():
            builder.store(builder.load(total), places[entry], align=1)
        return context.get_dummy_value()

    def typed(_: Any, left: Any, right: Any, result: Any, row: Any, column: Any) -> Any:
        return numba.void(left, right, result, numba.int64, numba.int64), generate

    return intrinsic(typed)


# With their operands, twelve sums fill the sixteen registers of AVX2. Eight still hide the wait for each addition.
_WIDE, _LOW, _NARROW = _tile(6, 2), _tile(4, 2), _tile(8, 1)
_SCALAR = _tile(8, 1, is_scalar=True)
_LONG_ROW, _SHORT_ROW = _tile(1, 8, adds=True), _tile(1, 4, adds=True)


def aligned(shape: tuple[int, ...], kind: Any = float) -> Array:
    """An array without values that begins a line of the cache, so that its vectors do not straddle two."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    first = -memory.ctypes.data % CACHE_LINE
    return memory[first : first + size].view(kind).reshape(shape)


def aligned_copy(array: Array) -> Array:
    copy = aligned(array.shape, array.dtype)
    copy[...] = array
    return copy


@helper
def multiply_into(left: Array, right: Array, result: Array, only_lower: bool) -> None:
    """For kernels: `result[:] = left @ right`, or only its lower triangle for sure.

    The rows of `right` and `result` must be contiguous. Columns of `left` beyond the rows of `right` are left out.
    """
    rows, columns = result.shape
    lanes = VECTOR_BYTES // result.itemsize
    if columns < lanes:
        for column in range(columns):
            for row in range(0, rows, 8):
                _SCALAR(left, right, result, row, column)
        return
    for column in range(0, columns, 2 * lanes):
        row = column if only_lower else 0
        while row < rows:
            if columns - column <= lanes:
                _NARROW(left, right, result, row, column)
                row += 8
            elif rows - row <= 4 or 6 < rows - row <= 8:
                _LOW(left, right, result, row, column)
                row += 4
            else:
                _WIDE(left, right, result, row, column)
                row += 6


@helper
def add_product(left: Array, right: Array, total: Array) -> None:
    """For kernels: `total += left @ right`, for contiguous vectors of doubles, which may be longer than needed."""
    depth, columns = right.shape
    lanes = VECTOR_BYTES // 8
    if columns < lanes:
        for k in range(depth):
            for j in range(columns):
                total[j] += left[k] * right[k, j]
        return
    row = rows_at(address_of(left), 1, depth)
    result = rows_at(address_of(total), 1, columns)
    column = 0
    # No tile may be left with less than a vector, which it would move back into one that has been added.
    while columns - column >= 9 * lanes:
        _LONG_ROW(row, right, result, 0, column)
        column += 8 * lanes
    if columns - column > 8 * lanes:
        _SHORT_ROW(row, right, result, 0, column)
        column += 4 * lanes
    if columns - column > 4 * lanes:
        _LONG_ROW(row, right, result, 0, column)
    else:
        _SHORT_ROW(row, right, result, 0, column)


@kernel(*(f"void({kind}[:, :, :], {kind}[:, :, :], {kind}[:, :, :])" for kind in ("f4", "f8")))
def _multiply_stacks(lefts: Array, rights: Array, results: Array) -> None:
    for k in range(len(results)):
        multiply_into(lefts[min(k, len(lefts) - 1)], rights[min(k, len(rights) - 1)], results[k], np.bool_(False))


def multiply(left: Array, right: Array, out: Array | None = None) -> Array:
    """NumPy's `matmul`, for matrices or stacks of them. The rows of `out` must be contiguous."""
    *_, rows, depth = left.shape
    suits_the_kernel = left.dtype == right.dtype and left.flags.writeable and right.flags.writeable
    if not suits_the_kernel or min(depth, right.shape[-1]) > MOST_TILED:
        return np.matmul(left, right, out=out)
    shape = *max(left.shape[:-2], right.shape[:-2]), rows, right.shape[-1]
    if depth != right.shape[-2] or (out is not None and out.shape != shape):  # the kernel would read past their ends
        raise ValueError(f"shapes {left.shape} and {right.shape} do not fit each other or the result")
    if right.strides[-1] != right.itemsize:
        right = np.ascontiguousarray(right)
    if out is None:
        out = aligned(shape, left.dtype)
    _multiply_stacks(
        left if left.ndim == 3 else left[None],
        right if right.ndim == 3 else right[None],
        out if out.ndim == 3 else out[None],
    )
    return out
