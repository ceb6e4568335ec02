"""Sparse products and solves for several columns at once, since reading the matrix takes much of the time."""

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

_WIDTH = 8  # right sides in one line of the cache
_NARROW = 4  # in its place for so few, as when the ranks share a handful of runs
_SUMS = 4  # running sums, since a single one would have to wait for itself


@intrinsic(prefer_literal=True)
def _add_row(_: Any, total: Any, entries: Any, columns: Any, count: Any, source: Any, width: Any) -> Any:
    """`total += entries @ source[columns]`, by addresses, for a constant `width`. Numba would not vectorise this."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), width.literal_value)
        index = ir.IntType(32)
        total, entries, columns, source = (
            builder.inttoptr(values[k], kind.as_pointer())
            for k, kind in ((0, vector), (1, ir.DoubleType()), (2, index), (4, vector))
        )
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(_SUMS)]

        def add(into: Any, place: Any) -> None:
            entry, column = (builder.load(builder.gep(array, [place])) for array in (entries, columns))
            lone = builder.insert_element(vector(None), entry, index(0))
            spread = builder.shuffle_vector(lone, lone, ir.VectorType(index, vector.count)(None))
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

    return numba.void(*[numba.int64] * 5, width), generate


@kernel("void(i8[::1], i4[::1], f8[::1], f8[:, ::1], f8[:, ::1], b1)")
def _accumulate(starts: Array, columns: Array, entries: Array, source: Array, total: Array, backwards: bool) -> None:
    """`total += matrix @ source`, row by row. If the two are one array, that is a triangular solve."""
    for step in range(len(total)):
        row = len(total) - 1 - step if backwards else step
        first = starts[row]
        count = starts[row + 1] - first
        into = address_of(total) + 8 * total.shape[1] * row
        factors = address_of(entries) + 8 * first
        places = address_of(columns) + 4 * first
        if total.shape[1] == _NARROW:
            _add_row(into, factors, places, count, address_of(source), _NARROW)
        else:
            _add_row(into, factors, places, count, address_of(source), _WIDTH)


@kernel("void(i8[::1], u4[::1], f8[::1], f8[::1], b1, b1)")
def _substitute_one(
    starts: Array, columns: Array, entries: Array, vector: Array, backwards: bool, transposed: bool
) -> None:
    """The triangular solve of `_accumulate` for one vector. Unsigned places spare the check for negative ones."""
    one = np.uint64(1)
    two = np.uint64(2)
    three = np.uint64(3)
    four = np.uint64(4)
    for step in range(len(vector)):
        row = len(vector) - 1 - step if backwards else step
        place = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        if transposed:
            known = vector[row]
            for k in range(place, end):
                vector[columns[k]] += entries[k] * known
            continue
        first = second = third = fourth = 0.0
        while place + four <= end:
            first += entries[place] * vector[columns[place]]
            second += entries[place + one] * vector[columns[place + one]]
            third += entries[place + two] * vector[columns[place + two]]
            fourth += entries[place + three] * vector[columns[place + three]]
            place += four
        for k in range(place, end):
            first += entries[k] * vector[columns[k]]
        vector[row] += first + second + third + fourth


def _zeros(rows: int, width: int) -> Array:
    """No row reaches into a second line of the cache."""
    flat = np.zeros(rows * width + _WIDTH)
    return flat[-flat.ctypes.data // 8 % _WIDTH :][: rows * width].reshape(rows, width)


class _Rows:
    def __init__(self, matrix: Matrix) -> None:
        matrix = sparse.csr_array(matrix)
        self._arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(float)
        self._count = matrix.shape[0]

    def times(self, block: Array) -> Array:
        total = _zeros(self._count, block.shape[1])
        _accumulate(*self._arrays, block, total, False)
        return total

    def substitute(self, block: Array, backwards: bool) -> None:
        _accumulate(*self._arrays, block, block, backwards)

    def substitute_one(self, vector: Array, backwards: bool, transposed: bool = False) -> None:
        starts, columns, entries = self._arrays
        _substitute_one(starts, columns.view(np.uint32), entries, vector, backwards, transposed)


def _by_blocks(work: Any, columns: Array) -> Array:
    results = []
    for part in blocks(0, columns.shape[1], _WIDTH):
        count = part.stop - part.start
        block = _zeros(len(columns), _NARROW if count <= _NARROW else _WIDTH)
        block[:, :count] = columns[:, part]
        results.append(work(block)[:, :count])
    return np.hstack(results)


class BatchedProducts:
    """`matrix @ y + outer @ ((left @ y) * (right @ y))`, summed over the `terms`, for columns `y`."""

    def __init__(self, matrix: Matrix, terms: list[tuple[Matrix, Matrix, Matrix]]) -> None:
        self._matrix = _Rows(matrix)
        self._terms = [tuple(map(_Rows, term)) for term in terms]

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
    """SciPy's own solve takes the columns one after another, and each of them slowly."""

    def __init__(self, scaled: ScaledFactors) -> None:
        factors = scaled.factors
        self._units = scaled.units[:, None]
        upper = factors.U
        order = np.arange(len(scaled.units))[scaled.order]
        self._rows = order[np.argsort(factors.perm_r)]
        self._columns = factors.perm_c[np.argsort(order)]
        self._pivots = 1 / upper.diagonal()[:, None]
        self._lower = _Rows(-sparse.tril(factors.L, -1))
        self._upper = _Rows(sparse.diags_array(-self._pivots[:, 0]) @ sparse.triu(upper, 1))

    def _of_block(self, block: Array) -> Array:
        self._lower.substitute(block, backwards=False)
        block *= self._pivots
        self._upper.substitute(block, backwards=True)
        return block

    def _of_vector(self, right_side: Array, transpose: bool) -> Array:
        units, pivots = self._units[:, 0], self._pivots[:, 0]
        if not transpose:
            vector = (units * right_side)[self._rows]
            self._lower.substitute_one(vector, backwards=False)
            vector *= pivots
            self._upper.substitute_one(vector, backwards=True)
            return units * vector[self._columns]
        vector, solution = np.empty((2, len(units)))
        vector[self._columns] = units * right_side
        self._upper.substitute_one(vector, backwards=False, transposed=True)
        vector *= pivots
        self._lower.substitute_one(vector, backwards=True, transposed=True)
        solution[self._rows] = vector
        return units * solution

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        if right_side.size == len(right_side):
            return self._of_vector(right_side.ravel(), transpose).reshape(right_side.shape)
        if transpose:
            return np.column_stack([self._of_vector(column, transpose) for column in right_side.T])
        return self._units * _by_blocks(self._of_block, (self._units * right_side)[self._rows])[self._columns]
