"""Sparse products and solves for a block of columns at once, since reading the matrix takes much of the time.

A block has 1, 4 or 8 columns, and contiguous rows; `filled_blocks` makes those.
"""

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
from ..runtime.processor import VECTOR_BYTES
from ..runtime.rows import blocks
from .tiles import CACHE_LINE, aligned

_WIDTH = 8  # right sides in one line of the cache
_NARROW = 4  # in its place for so few, as when the ranks share a handful of runs
_HEIGHT = 4  # rows that share one list of columns, which are then read a quarter as often
_MOST_PADDING = 2.0  # times the entries, up to which that pays
_RUNNING_SUMS = VECTOR_BYTES  # numbers in eight vectors, since fewer would have to wait for their own additions
_AHEAD = 4096  # bytes of a matrix that are fetched before they are needed


def _prefetch(builder: Any, place: Any, length: int) -> None:
    """Asks for so many bytes, some way beyond a place. The processor's own look-ahead ends with each page."""
    flag = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    for offset in range(_AHEAD, _AHEAD + length, CACHE_LINE):
        line = cgutils.pointer_add(builder, place, offset, cgutils.voidptr_t)
        builder.call(function, [line, flag(0), flag(3), flag(1)])  # data, to be read and kept


@intrinsic(prefer_literal=True)
def _sum_rows(_: Any, total: Any, entries: Any, columns: Any, count: Any, source: Any, height: Any, width: Any) -> Any:
    """`total = entries.T @ source[columns]`, by addresses, where `total` has a constant `height` and `width`.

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
            _prefetch(builder, builder.gep(entries, [first]), 8 * rows * unrolled)
            for offset, into in enumerate(sums):
                add(into, builder.add(first, word(offset)))
        with cgutils.for_range_slice(builder, whole, values[3], word(1)) as (place, _):
            add(sums[0], place)
        builder.store(reduce(builder.fadd, map(builder.load, sums)), total, align=8)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 5, height, width), generate


@intrinsic(prefer_literal=True)
def _add_product(_: Any, total: Any, first: Any, second: Any, width: Any) -> Any:
    """`total += first * second`, for the rows of a constant `width` at those addresses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = ir.VectorType(ir.DoubleType(), width.literal_value)
        places = [builder.inttoptr(address, row.as_pointer()) for address in values[:3]]
        total, first, second = (builder.load(place, align=8) for place in places)
        product = builder.fmul(first, second, flags=["contract"])
        builder.store(builder.fadd(total, product, flags=["contract"]), places[0], align=8)
        return context.get_dummy_value()

    return numba.void(*[numba.int64] * 3, width), generate


@kernel("void(i8[::1], u4[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], b1)")
def _multiply(starts: Array, columns: Array, entries: Array, source: Array, total: Array, backwards: bool) -> None:
    """`total = matrix @ source`, by groups of rows. If the two are one array, that is a triangular solve.

    The groups are stored in the order in which they are taken, which is from the last to the first if `backwards`.
    """
    groups = len(starts) - 1
    height = entries.shape[1]
    width = total.shape[1]
    for step in range(groups):
        group = groups - 1 - step if backwards else step
        first = starts[step]
        count = starts[step + 1] - first
        into = address_of(total) + 8 * width * height * group
        factors = address_of(entries) + 8 * height * first
        places = address_of(columns) + 4 * first
        if height == 1 and width == 1:
            _sum_rows(into, factors, places, count, address_of(source), 1, 1)
        elif height == 1 and width == _NARROW:
            _sum_rows(into, factors, places, count, address_of(source), 1, _NARROW)
        elif height == 1:
            _sum_rows(into, factors, places, count, address_of(source), 1, _WIDTH)
        elif width == 1:
            _sum_rows(into, factors, places, count, address_of(source), _HEIGHT, 1)
        elif width == _NARROW:
            _sum_rows(into, factors, places, count, address_of(source), _HEIGHT, _NARROW)
        else:
            _sum_rows(into, factors, places, count, address_of(source), _HEIGHT, _WIDTH)


@kernel("void(i8[::1], u4[::1], f8[:, ::1], f8[::1], b1)")
def _scatter(starts: Array, columns: Array, entries: Array, vector: Array, backwards: bool) -> None:
    """The transpose of `_multiply`'s triangular solve, for groups of four rows."""
    groups = len(starts) - 1
    for step in range(groups - 1, -1, -1):
        group = groups - 1 - step if backwards else step
        own = vector[_HEIGHT * group : _HEIGHT * (group + 1)]
        a, b, c, d = own
        own[:] = 0
        for place in range(starts[step + 1] - 1, starts[step] - 1, -1):
            k = np.uint64(place)
            vector[columns[k]] += (entries[k, 0] * a + entries[k, 1] * b) + (entries[k, 2] * c + entries[k, 3] * d)


@kernel("void(u4[::1], u4[::1], u4[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def _add_products(firsts: Array, seconds: Array, places: Array, first: Array, second: Array, total: Array) -> None:
    """`total[places] += first[firsts] * second[seconds]`, where a place may come several times."""
    width = total.shape[1]
    for k in range(len(places)):
        into = address_of(total) + 8 * width * places[k]
        one = address_of(first) + 8 * width * firsts[k]
        other = address_of(second) + 8 * width * seconds[k]
        if width == 1:
            _add_product(into, one, other, 1)
        elif width == _NARROW:
            _add_product(into, one, other, _NARROW)
        else:
            _add_product(into, one, other, _WIDTH)


def filled_blocks(count: int) -> list[Array]:
    """The numbers of so many columns, in blocks. The last number is repeated to fill its block."""
    filled = []
    for part in blocks(0, count, _WIDTH):
        width = next(width for width in (1, _NARROW, _WIDTH) if width >= part.stop - part.start)
        filled.append(np.minimum(part.start + np.arange(width), count - 1))
    return filled


def _padded(matrix: Matrix) -> Matrix:
    """To whole groups of rows and of columns."""
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    matrix.resize(*(length + -length % _HEIGHT for length in matrix.shape))
    return matrix


class Rows:
    """A matrix, as the kernels take it. Its rows are grouped if neighbours have much the same columns, or if asked.

    An upper triangle is taken `backwards`, from its last group to its first.
    """

    def __init__(self, matrix: Matrix, must_be_grouped: bool = False, backwards: bool = False) -> None:
        matrix = _padded(matrix)
        self._backwards = backwards
        if backwards:
            matrix = matrix[np.arange(matrix.shape[0]).reshape(-1, _HEIGHT)[::-1].ravel()]
        grouped = matrix.tobsr((_HEIGHT, 1))
        if grouped.data.size > _MOST_PADDING * matrix.nnz and not must_be_grouped:
            grouped = matrix.tobsr((1, 1))
        entries = aligned(grouped.data.shape[:2])
        entries[:] = grouped.data[:, :, 0]
        self._arrays = grouped.indptr.astype(np.int64), grouped.indices.astype(np.uint32), entries
        self._shape = matrix.shape

    def times(self, block: Array) -> Array:
        """With rows of zeros at the end, up to a whole group."""
        if block.shape[1] not in (1, _NARROW, _WIDTH) or len(block) <= self._shape[1] - _HEIGHT:
            raise ValueError(f"a block of the shape {block.shape} does not fit a matrix of {self._shape}")
        total = aligned((self._shape[0], block.shape[1]))
        _multiply(*self._arrays, np.require(block, float, ["C", "W"]), total, self._backwards)
        return total

    def substitute(self, block: Array) -> None:
        _multiply(*self._arrays, block, block, self._backwards)

    def substitute_transposed(self, vector: Array) -> None:
        _scatter(*self._arrays, vector, self._backwards)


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
        self._to_factors = Rows(self._factors)
        self._from_tests = Rows(self._tests.T)

    def times(self, block: Array) -> Array:
        factors = self._to_factors.times(block)
        sums = aligned((self._tests.shape[0], block.shape[1]))
        sums[:] = 0
        _add_products(*self._places, factors, factors, sums)
        return self._from_tests.times(sums)

    @cached_property
    def _transposed(self) -> tuple[Rows, Rows]:
        return Rows(self._tests), Rows(self._factors.T)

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
    """`matrix @ y + outer @ ((left @ y) * (right @ y))`, summed over the `terms`, for a block `y`."""

    def __init__(self, matrix: Matrix, terms: list[tuple[Matrix, Matrix, Matrix]]) -> None:
        self._matrix = Rows(matrix)
        self._transposed = Rows(matrix.T)
        self._terms = [_Product(*term) for term in terms]

    def __call__(self, block: Array) -> Array:
        return sum((term.times(block) for term in self._terms), self._matrix.times(block))[: len(block)]

    def vjp(self, costate: Array, state: Array) -> Array:
        """`costate` times the derivative at one `state`."""
        parts = (term.vjp(costate[:, None], state[:, None]) for term in self._terms)
        return sum(parts, self._transposed.times(costate[:, None]))[: len(state), 0]


def _substitution(triangle: Matrix, backwards: bool) -> Rows:
    """Each group of unknowns, from the known ones and from its own right sides."""
    entries = sparse.coo_array(_padded(triangle))
    groups, places = np.divmod(np.array([entries.row, entries.col]), _HEIGHT)
    is_within = groups[0] == groups[1]
    count = entries.shape[0] // _HEIGHT
    diagonal = np.tile(np.eye(_HEIGHT), (count, 1, 1))
    diagonal[groups[0, is_within], places[0, is_within], places[1, is_within]] = entries.data[is_within]
    inverse = sparse.bsr_array((np.linalg.inv(diagonal), np.arange(count), np.arange(count + 1))).tocsr()
    entries.data[is_within] = 0
    return Rows(inverse - inverse @ entries.tocsr(), must_be_grouped=True, backwards=backwards)


class BatchedFactors:
    """SciPy's own solve takes the columns one after another, and each of them slowly."""

    def __init__(self, scaled: ScaledFactors) -> None:
        factors = scaled.factors
        units = sparse.diags_array(scaled.units, format="csr")[scaled.order]
        # They scale the unknowns, and put them in the order of the triangles' rows and columns.
        by_rows, by_columns = (units[np.argsort(places)] for places in (factors.perm_r, factors.perm_c))
        self._to_rows, self._from_rows = Rows(by_rows), Rows(by_rows.T)
        self._to_columns, self._from_columns = Rows(by_columns), Rows(by_columns.T)
        self._lower = _substitution(factors.L, backwards=False)
        self._upper = _substitution(factors.U, backwards=True)

    def solve(self, right_side: Array, transpose: bool = False) -> Array:
        """For a block; or for a vector, which is all that the transpose takes."""
        block = right_side.reshape(len(right_side), -1)
        if transpose:
            block = self._to_columns.times(block)
            self._upper.substitute_transposed(block.squeeze(axis=1))
            self._lower.substitute_transposed(block.squeeze(axis=1))
            block = self._from_rows.times(block)
        else:
            block = self._to_rows.times(block)
            self._lower.substitute(block)
            self._upper.substitute(block)
            block = self._from_columns.times(block)
        return block[: len(right_side)].reshape(right_side.shape)
