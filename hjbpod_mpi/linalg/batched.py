"""Sparse products and solves for several columns at once, since reading the matrix takes much of the time."""

from functools import cached_property, reduce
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
from .tiles import aligned

_WIDTH = 8  # right sides in one line of the cache
_NARROW = 4  # in its place for so few, as when the ranks share a handful of runs
_HEIGHT = 4  # rows that share one list of columns, which are then read a quarter as often
_MOST_PADDING = 2.0  # times the entries, up to which that pays
_RUNNING_SUMS = 16  # numbers, since fewer would have to wait for their own additions


@intrinsic(prefer_literal=True)
def _add_rows(_: Any, total: Any, entries: Any, columns: Any, count: Any, source: Any, height: Any, width: Any) -> Any:
    """`total += entries.T @ source[columns]`, by addresses, where `total` has a constant `height` and `width`.

    Numba would not vectorise this.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows, sides = height.literal_value, width.literal_value
        of_total, of_entries, of_source = (ir.VectorType(ir.DoubleType(), n) for n in (rows * sides, rows, sides))
        index = ir.IntType(32)
        total, entries, columns, source = (
            builder.inttoptr(values[k], kind.as_pointer())
            for k, kind in ((0, of_total), (1, of_entries), (2, index), (4, of_source))
        )
        unrolled = int(np.clip(_RUNNING_SUMS // of_total.count, 1, 4))
        sums = [cgutils.alloca_once_value(builder, of_total(None)) for _ in range(unrolled)]

        def lanes_of(array: Any, place: Any, lanes: Array) -> Any:
            vector = builder.load(builder.gep(array, [place]), align=8)
            return builder.shuffle_vector(vector, vector, ir.VectorType(index, len(lanes))(lanes.tolist()))

        def add(into: Any, place: Any) -> None:
            row_numbers, side_numbers = np.divmod(np.arange(of_total.count), sides)
            column = builder.load(builder.gep(columns, [place]))
            factors = lanes_of(entries, place, row_numbers), lanes_of(source, column, side_numbers)
            product = builder.fmul(*factors, flags=["contract"])
            builder.store(builder.fadd(builder.load(into), product, flags=["contract"]), into)

        word = values[3].type
        whole = builder.and_(values[3], word(-unrolled))
        with cgutils.for_range_slice(builder, word(0), whole, word(unrolled)) as (first, _):
            for offset, into in enumerate(sums):
                add(into, builder.add(first, word(offset)))
        with cgutils.for_range_slice(builder, whole, values[3], word(1)) as (place, _):
            add(sums[0], place)
        builder.store(reduce(builder.fadd, map(builder.load, sums), builder.load(total, align=8)), total, align=8)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 5, height, width), generate


@kernel("void(i8[::1], u4[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], b1)")
def _accumulate(starts: Array, columns: Array, entries: Array, source: Array, total: Array, backwards: bool) -> None:
    """`total += matrix @ source`, by groups of rows. If the two are one array, that is a triangular solve."""
    groups = len(starts) - 1
    height = entries.shape[1]
    width = total.shape[1]
    for step in range(groups):
        group = groups - 1 - step if backwards else step
        first = starts[group]
        count = starts[group + 1] - first
        into = address_of(total) + 8 * width * height * group
        factors = address_of(entries) + 8 * height * first
        places = address_of(columns) + 4 * first
        if height == 1 and width == 1:
            _add_rows(into, factors, places, count, address_of(source), 1, 1)
        elif height == 1 and width == _NARROW:
            _add_rows(into, factors, places, count, address_of(source), 1, _NARROW)
        elif height == 1:
            _add_rows(into, factors, places, count, address_of(source), 1, _WIDTH)
        elif width == 1:
            _add_rows(into, factors, places, count, address_of(source), _HEIGHT, 1)
        elif width == _NARROW:
            _add_rows(into, factors, places, count, address_of(source), _HEIGHT, _NARROW)
        else:
            _add_rows(into, factors, places, count, address_of(source), _HEIGHT, _WIDTH)


@kernel("void(i8[::1], u4[::1], f8[:, ::1], f8[:], b1)")
def _scatter(starts: Array, columns: Array, entries: Array, vector: Array, backwards: bool) -> None:
    """The transpose of `_accumulate`'s triangular solve in the other direction, for groups of four rows."""
    groups = len(starts) - 1
    for step in range(groups):
        group = groups - 1 - step if backwards else step
        a, b, c, d = vector[_HEIGHT * group : _HEIGHT * (group + 1)]
        for k in range(np.uint64(starts[group]), np.uint64(starts[group + 1])):
            vector[columns[k]] += (entries[k, 0] * a + entries[k, 1] * b) + (entries[k, 2] * c + entries[k, 3] * d)


@kernel("void(u4[::1], u4[::1], u4[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def _add_products(firsts: Array, seconds: Array, places: Array, first: Array, second: Array, total: Array) -> None:
    """`total[places] += first[firsts] * second[seconds]`, where a place may come several times."""
    for k in range(len(places)):
        for j in range(total.shape[1]):
            total[places[k], j] += first[firsts[k], j] * second[seconds[k], j]


def _zeros(rows: int, width: int) -> Array:
    """With room for whole groups of rows."""
    block = aligned((rows + -rows % _HEIGHT, width))
    block[:] = 0
    return block


def _padded(matrix: Matrix) -> Matrix:
    """To whole groups of rows and of columns."""
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.resize(*(length + -length % _HEIGHT for length in matrix.shape))
    return matrix


class _Rows:
    """A matrix, as the kernels take it. Its rows are grouped if neighbours have much the same columns, or if asked."""

    def __init__(self, matrix: Matrix, must_be_grouped: bool = False) -> None:
        matrix = _padded(matrix)
        grouped = matrix.tobsr((_HEIGHT, 1))
        if grouped.data.size > _MOST_PADDING * matrix.nnz and not must_be_grouped:
            grouped = matrix.tobsr((1, 1))
        entries = aligned(grouped.data.shape[:2])
        entries[:] = grouped.data[:, :, 0]
        self._arrays = grouped.indptr.astype(np.int64), grouped.indices.astype(np.uint32), entries
        self._count = matrix.shape[0]

    def times(self, block: Array) -> Array:
        total = _zeros(self._count, block.shape[1])
        _accumulate(*self._arrays, block, total, False)
        return total

    def substitute(self, block: Array, backwards: bool) -> None:
        _accumulate(*self._arrays, block, block, backwards)

    def substitute_transposed(self, block: Array, backwards: bool) -> None:
        for side in block.T:
            _scatter(*self._arrays, side, backwards)


def _by_blocks(work: Any, columns: Array) -> Array:
    results = []
    for part in blocks(0, columns.shape[1], _WIDTH):
        count = part.stop - part.start
        block = _zeros(len(columns), 1 if count == 1 else _NARROW if count <= _NARROW else _WIDTH)
        block[: len(columns), :count] = columns[:, part]
        results.append(work(block)[: len(columns), :count])
    return np.hstack(results)


def _distinct_rows(matrix: Matrix) -> tuple[Matrix, Array]:
    """Those rows, and which of them each row is."""
    matrix = sparse.csr_array(matrix)
    signatures = matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], 2))
    _, firsts, places = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    in_order = np.sort(firsts)  # neighbours on the mesh stay together
    return matrix[in_order], np.searchsorted(in_order, firsts[places.ravel()]).astype(np.uint32)


class _Product:
    """`outer @ ((left @ y) * (right @ y))`. In convection, each velocity and test function comes twice."""

    def __init__(self, left: Matrix, right: Matrix, outer: Matrix) -> None:
        self._factors, places = _distinct_rows(sparse.vstack([left, right]))
        self._tests, test_places = _distinct_rows(outer.T)
        self._places = np.vstack([places.reshape(2, -1), test_places])
        self._to_factors = _Rows(self._factors)
        self._from_tests = _Rows(self._tests.T)

    def times(self, block: Array) -> Array:
        factors = self._to_factors.times(block)
        sums = _zeros(self._tests.shape[0], block.shape[1])
        _add_products(*self._places, factors, factors, sums)
        return self._from_tests.times(sums)

    @cached_property
    def _transposed(self) -> tuple[_Rows, _Rows]:
        return _Rows(self._tests), _Rows(self._factors.T)

    def vjp(self, costate: Array, state: Array) -> Array:
        """For blocks of one column."""
        to_tests, from_factors = self._transposed
        left, right, tests = self._places
        factors = self._to_factors.times(state)
        weights = to_tests.times(costate)
        by_factors = np.zeros_like(factors)
        _add_products(tests, right, left, weights, factors, by_factors)
        _add_products(tests, left, right, weights, factors, by_factors)
        return from_factors.times(by_factors)


class BatchedProducts:
    """`matrix @ y + outer @ ((left @ y) * (right @ y))`, summed over the `terms`, for columns `y`."""

    def __init__(self, matrix: Matrix, terms: list[tuple[Matrix, Matrix, Matrix]]) -> None:
        self._matrix = _Rows(matrix)
        self._transposed = _Rows(matrix.T)
        self._terms = [_Product(*term) for term in terms]

    def _of_block(self, block: Array) -> Array:
        return sum((term.times(block) for term in self._terms), self._matrix.times(block))

    def __call__(self, columns: Array) -> Array:
        return _by_blocks(self._of_block, columns)

    def vjp(self, costate: Array, state: Array) -> Array:
        """`costate` times the derivative at one `state`."""
        costate, state = (np.array(vector[:, None], order="C") for vector in (costate, state))
        parts = (term.vjp(costate, state) for term in self._terms)
        return sum(parts, self._transposed.times(costate))[: len(state), 0]


def _substitution(triangle: Matrix) -> _Rows:
    """What each group of unknowns gains from the known ones, and from its own right sides. The diagonal is of ones."""
    entries = sparse.coo_array(_padded(triangle))
    groups, places = np.divmod(np.array([entries.row, entries.col]), _HEIGHT)
    is_within = groups[0] == groups[1]
    count = entries.shape[0] // _HEIGHT
    diagonal = np.zeros((count, _HEIGHT, _HEIGHT))
    diagonal[groups[0, is_within], places[0, is_within], places[1, is_within]] = entries.data[is_within]
    diagonal[:, range(_HEIGHT), range(_HEIGHT)] = 1
    inverse = sparse.bsr_array((np.linalg.inv(diagonal), np.arange(count), np.arange(count + 1))).tocsr()
    entries.data[is_within] = 0
    return _Rows(inverse - sparse.eye_array(entries.shape[0]) - inverse @ entries.tocsr(), must_be_grouped=True)


class BatchedFactors:
    """SciPy's own solve takes the columns one after another, and each of them slowly."""

    def __init__(self, scaled: ScaledFactors) -> None:
        factors = scaled.factors
        self._units = scaled.units[:, None]
        order = np.arange(len(scaled.units))[scaled.order]
        self._rows = order[np.argsort(factors.perm_r)]  # the unknown of each row of the triangles
        self._columns = order[np.argsort(factors.perm_c)]
        upper = factors.U
        self._inverse_pivots = 1 / upper.diagonal()[:, None]
        self._lower = _substitution(factors.L)
        self._upper = _substitution(sparse.diags_array(self._inverse_pivots[:, 0]) @ upper)

    def _of_block(self, block: Array) -> Array:
        self._lower.substitute(block, backwards=False)
        block[: len(self._units)] *= self._inverse_pivots
        self._upper.substitute(block, backwards=True)
        return block

    def _transposed_of_block(self, block: Array) -> Array:
        self._upper.substitute_transposed(block, backwards=False)
        block[: len(self._units)] *= self._inverse_pivots
        self._lower.substitute_transposed(block, backwards=True)
        return block

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        of_block = self._transposed_of_block if transpose else self._of_block
        given, found = (self._columns, self._rows) if transpose else (self._rows, self._columns)
        columns = self._units * right_side.reshape(len(right_side), -1)
        columns[found] = _by_blocks(of_block, columns.take(given, axis=0))
        return (self._units * columns).reshape(right_side.shape)
