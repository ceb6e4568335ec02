"""Sparse products and solves for eight columns at the price of one, since reading the matrix takes most of the time."""

from functools import reduce
from typing import Any

import numba
import numpy as np
import scipy.sparse as sparse
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .._types import Array, Matrix
from ..problem.factors import ScaledFactors
from ..runtime.compiled import address_of, kernel
from ..runtime.rows import blocks

_WIDTH, _SUMS = 8, 4  # one running sum would have to wait for itself


@intrinsic
def _add_row(_: Any, total: Any, entries: Any, columns: Any, count: Any, source: Any) -> Any:
    """`total += entries @ source[columns]`, by addresses. Numba would not vectorise so short a loop."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, index = ir.VectorType(ir.DoubleType(), _WIDTH), ir.IntType(32)
        total, entries, columns, source = (
            builder.inttoptr(values[k], kind.as_pointer())
            for k, kind in ((0, vector), (1, ir.DoubleType()), (2, index), (4, vector))
        )
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_SUMS)]

        def add(into: Any, place: Any) -> None:
            entry, column = (builder.load(builder.gep(array, [place])) for array in (entries, columns))
            lone = builder.insert_element(vector(None), entry, index(0))
            spread = builder.shuffle_vector(lone, lone, ir.VectorType(index, _WIDTH)(None))
            product = builder.fmul(spread, builder.load(builder.gep(source, [column]), align=8), flags=["contract"])
            builder.store(builder.fadd(builder.load(into), product, flags=["contract"]), into)

        word = values[3].type
        whole = builder.and_(values[3], word(-_SUMS))
        with cgutils.for_range_slice(builder, word(0), whole, word(_SUMS)) as (first, _):
            for offset, into in enumerate(sums):
                add(into, builder.add(first, word(offset)))
        with cgutils.for_range_slice(builder, whole, values[3], word(1)) as (place, _):
            add(sums[0], place)
        builder.store(reduce(builder.fadd, map(builder.load, sums), builder.load(total, align=8)), total, align=8)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 5), generate


@kernel("void(i8[::1], i4[::1], f8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _accumulate(starts: Array, columns: Array, entries: Array, source: Array, total: Array, backwards: bool) -> None:
    """`total += matrix @ source`, row by row. If the two are one array, that is a triangular solve."""
    for step in range(len(total)):
        row = len(total) - 1 - step if backwards else step
        first = starts[row]
        addresses = (
            address_of(total) + 8 * _WIDTH * row,
            address_of(entries) + 8 * first,
            address_of(columns) + 4 * first,
        )
        _add_row(addresses[0], addresses[1], addresses[2], starts[row + 1] - first, address_of(source))


def _zeros(rows: int) -> Array:
    """Each row is one line of the cache."""
    flat = np.zeros((rows + 1) * _WIDTH)
    return flat[-flat.ctypes.data // 8 % _WIDTH :][: rows * _WIDTH].reshape(rows, _WIDTH)


class _Rows:
    def __init__(self, matrix: Matrix) -> None:
        matrix = sparse.csr_array(matrix)
        self._arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(float)
        self._count = matrix.shape[0]

    def times(self, block: Array) -> Array:
        _accumulate(*self._arrays, block, total := _zeros(self._count), False)
        return total

    def substitute(self, block: Array, backwards: bool) -> None:
        _accumulate(*self._arrays, block, block, backwards)


def _by_blocks(work: Any, columns: Array) -> Array:
    results = []
    for part in blocks(0, columns.shape[1], _WIDTH):
        block, count = _zeros(len(columns)), part.stop - part.start
        block[:, :count] = columns[:, part]
        results.append(work(block)[:, :count])
    return np.hstack(results)


class BatchedProducts:
    """`matrix @ y + outer @ ((left @ y) * (right @ y))`, summed over the `terms`, for columns `y`."""

    def __init__(self, matrix: Matrix, terms: list[tuple[Matrix, Matrix, Matrix]]) -> None:
        self._matrix, self._terms = _Rows(matrix), [tuple(map(_Rows, term)) for term in terms]

    def _of_block(self, block: Array) -> Array:
        total = self._matrix.times(block)
        for left, right, outer in self._terms:
            products = left.times(block)
            products *= right.times(block)
            total += outer.times(products)
        return total

    def __call__(self, columns: Array) -> Array:
        return _by_blocks(self._of_block, columns)


class BatchedFactors:
    """SciPy's own solve takes the columns one after another."""

    def __init__(self, scaled: ScaledFactors) -> None:
        self._factors, factors, self._units = scaled, scaled.factors, scaled.units[:, None]
        upper, self._columns = factors.U, factors.perm_c
        self._pivots, self._rows = 1 / upper.diagonal()[:, None], np.argsort(factors.perm_r)
        self._lower = _Rows(-sparse.tril(factors.L, -1))
        self._upper = _Rows(sparse.diags_array(-self._pivots[:, 0]) @ sparse.triu(upper, 1))

    def _of_block(self, block: Array) -> Array:
        self._lower.substitute(block, backwards=False)
        block *= self._pivots
        self._upper.substitute(block, backwards=True)
        return block

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        if transpose or right_side.size == len(right_side):
            return self._factors.solve(right_side, "T" if transpose else "N")
        return self._units * _by_blocks(self._of_block, (self._units * right_side)[self._rows])[self._columns]
