"""One rank's rows of every control's matrix, written straight into the arrays that PETSc will use.

PETSc keeps two CSR blocks a rank: the columns of the rank's own nodes, counted from the first of them,
and all other columns, by their numbers in the whole grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..runtime.compiled import kernel
from .nodes import LocalNodes
from .stencils import BATCH, Stencils

_Block = tuple[Array, Array, Array]  # row pointers, columns, weights
_STENCILS = "i8[:, ::1], f8[:, ::1]"
_INDEX_TYPES = ("i4", "i8")


@kernel(*(f"void({_STENCILS}, i8, i8, {f'{i}[::1], {i}[::1], f8[::1], ' * 2})" for i in _INDEX_TYPES))
def _split_rows(
    vertices: Array, weights: Array, start: int, stop: int, own_pointers: Array, own_columns: Array,
    own_weights: Array, other_pointers: Array, other_columns: Array, other_weights: Array,
) -> None:  # fmt: skip
    own, other = np.uint64(own_pointers[0]), np.uint64(other_pointers[0])
    for i in range(len(vertices)):
        for k in range(vertices.shape[1]):
            column = vertices[i, k]
            if start <= column < stop:
                own_columns[own], own_weights[own] = column - start, weights[i, k]
                own += np.uint64(1)
            else:
                at = np.int64(other)
                while at > other_pointers[i] and other_columns[at - 1] > column:  # PETSc wants them in order
                    other_columns[at], other_weights[at] = other_columns[at - 1], other_weights[at - 1]
                    at -= 1
                other_columns[at], other_weights[at] = column, weights[i, k]
                other += np.uint64(1)
        own_pointers[i + 1], other_pointers[i + 1] = own, other


@kernel(*(
    f"void(i8[::1], i8[::1], i8, {i}[:, ::1], {i}[:, ::1], f8[:, ::1], i8[::1], {i}[::1], f8[::1], {_STENCILS})"
    for i in _INDEX_TYPES
))  # fmt: skip
def _copy_rows(
    rows: Array, controls: Array, start: int, pointers: Array, own_columns: Array, own_weights: Array,
    other_starts: Array, other_columns: Array, other_weights: Array, vertices: Array, weights: Array,
) -> None:  # fmt: skip
    width = vertices.shape[1]
    for j in range(len(rows)):
        row, control = rows[j], controls[j]
        first = pointers[control, row]
        own = pointers[control, row + 1] - first
        for k in range(own):
            vertices[j, k], weights[j, k] = own_columns[control, first + k] + start, own_weights[control, first + k]
        # Every row has `width` entries, so those before it that are not in one block are in the other.
        other = other_starts[control] + row * width - first - own
        for k in range(own, width):
            vertices[j, k], weights[j, k] = other_columns[other + k], other_weights[other + k]


@dataclass(frozen=True, eq=False)
class MatrixRows:
    """The own blocks have one row of each array a control; the other blocks follow one another."""

    start: int
    width: int
    pointers: Array
    own_columns: Array
    own_weights: Array
    other_starts: Array
    other_columns: Array
    other_weights: Array
    costs: Array
    control_costs: Array

    def blocks(self, control: int) -> tuple[_Block, _Block]:
        pointers = self.pointers[control]
        other = slice(*self.other_starts[control : control + 2])
        other_pointers = np.arange(len(pointers), dtype=pointers.dtype) * self.width - pointers
        own = pointers, self.own_columns[control, : pointers[-1]], self.own_weights[control, : pointers[-1]]
        # A copy, because PETSc renumbers these columns in place.
        return own, (other_pointers, self.other_columns[other].copy(), self.other_weights[other])

    def pick(self, rows: Array, controls: Array) -> tuple[Array, Array, Array]:
        """Node numbers, weights and cost of each row in the matrix of its control."""
        controls = controls.astype(np.int64)
        vertices = np.empty((len(rows), self.width), dtype=np.int64)
        weights = np.empty((len(rows), self.width))
        own = self.pointers, self.own_columns, self.own_weights
        other = self.other_starts, self.other_columns, self.other_weights
        _copy_rows(rows, controls, self.start, *own, *other, vertices, weights)
        layers = controls if len(self.costs) > 1 else 0
        return vertices, weights, self.costs[layers, rows] + self.control_costs[controls]


def assemble_rows(nodes: LocalNodes, index_type: Any, report: Callable[[str, float], None]) -> MatrixRows:
    scheme = nodes.scheme
    count = nodes.count
    owned = nodes.owned
    controls = len(scheme.controls)
    width = nodes.grid.dimension + 1
    pointers = np.zeros((controls, count + 1), index_type)
    columns = np.empty((controls, count * width), index_type)
    entries = np.empty((controls, count * width))
    costs = np.empty((controls if scheme.separable is None else 1, count))
    spill = np.zeros(BATCH + 1, index_type), np.empty(BATCH * width, index_type), np.empty(BATCH * width)
    others = [[(spill[1][:0], spill[2][:0])] for _ in range(controls)]
    stencils = Stencils(nodes.grid)

    for part in nodes.parts():
        points, costs[:, part], shifts, _ = nodes.next_states(part)
        for control in range(controls):
            vertices, weights = stencils.locate(points[min(control, len(points) - 1)], shifts[control])
            own = pointers[control, part.start :], columns[control], entries[control]
            _split_rows(nodes.partition.numbers(vertices), weights, owned.start, owned.stop, *own, *spill)
            spilled = spill[0][part.stop - part.start]
            if spilled:
                others[control].append((spill[1][:spilled].copy(), spill[2][:spilled].copy()))
        report(f"assembling: {100 * part.stop // count} %", part.stop / count)

    starts = np.cumsum([0, *(sum(len(piece[0]) for piece in pieces) for pieces in others)])
    other = (np.concatenate([piece[k] for pieces in others for piece in pieces]) for k in (0, 1))
    control_costs = np.zeros(controls) if scheme.separable is None else scheme.separable[1]
    return MatrixRows(
        owned.start, width, pointers, columns, entries, starts, next(other), next(other), costs, control_costs
    )
