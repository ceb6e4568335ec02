"""A table law's control in one kernel, for the many closed loops of a solve. NumPy's overhead would be most of them."""

from functools import cached_property

import numpy as np

from ..._types import Array
from ...controller.table import TableLaw
from ...grids import TensorGrid
from ...hjb.stencils import padded
from ...runtime.compiled import helper, kernel

_MOST_UNKNOWNS = 2000  # beyond them the projection takes the time, and compiling gains nothing
_MATRIX, _VECTOR = (f"Array(f8, {count}, 'C', readonly=True)" for count in (2, 1))


@helper
def _interpolate(
    point: Array, axes: Array, shape: Array, policy: Array, fractions: Array, strides: Array, control: Array
) -> None:
    vertex, stride = 0, 1
    for a in range(len(shape) - 1, -1, -1):
        axis = axes[a]
        cell = 0
        above = shape[a] - 1
        while above - cell > 1:
            middle = (cell + above) // 2
            cell, above = (cell, middle) if point[a] < axis[middle] else (middle, above)
        fraction = min(max((point[a] - axis[cell]) / (axis[cell + 1] - axis[cell]), 0.0), 1.0)
        place = a
        while place < len(shape) - 1 and fractions[place + 1] > fraction:
            fractions[place], strides[place] = fractions[place + 1], strides[place + 1]
            place += 1
        fractions[place], strides[place] = fraction, stride
        vertex = vertex + cell * stride
        stride = stride * shape[a]
    for j in range(len(control)):
        control[j], at = policy[vertex, j], vertex
        for a in range(len(shape)):
            control[j] += fractions[a] * (policy[at + strides[a], j] - policy[at, j])
            at += strides[a]


@helper
def _share_near_rest(point: Array, form: Array, centre: Array, radius: float) -> float:
    height = 0.0
    for a in range(len(point)):
        for b in range(len(point)):
            height += form[a, b] * (point[a] - centre[a]) * (point[b] - centre[b])
    ramp = min(2 * max(1 - np.sqrt(abs(height)) / radius, 0.0), 1.0) if radius else 0.0
    return ramp * ramp * (3 - 2 * ramp)


@helper
def _is_covered(offset: Array, point: Array, modes: Array, units: Array, limit: float, box: Array) -> bool:
    square = 0.0
    for i in range(len(offset)):
        residual = offset[i]
        for a in range(len(point)):
            residual -= modes[i, a] * point[a]
        square += (residual / units[i]) ** 2
    inside = True
    for a in range(len(point)):
        inside &= box[0, a] <= point[a] <= box[1, a]
    return inside and square <= limit**2


@kernel(f"f8[:, ::1]({f'{_MATRIX}, ' * 9}{f'{_VECTOR}, ' * 3}i8[::1], f8, f8)")
def _controls(
    states: Array, reader: Array, axes: Array, policy: Array, modes: Array, form: Array, box: Array, clipping: Array,
    centre: Array, near: Array, units: Array, base: Array, shape: Array, radius: float, limit: float,
) -> Array:  # fmt: skip
    """`reader` gives coordinates and the Riccati law's change from `base`. A negative `limit` means no fall-back."""
    offsets = states - centre
    count = len(shape)
    read = np.dot(offsets, reader)
    controls = np.empty((len(states), len(base)))
    fractions = np.empty(count)
    strides = np.empty(count, np.int64)
    for run in range(len(states)):
        point = read[run, :count]
        control = controls[run]
        share = _share_near_rest(point, form, near, radius)
        if limit >= 0 and share < 1 and not _is_covered(offsets[run], point, modes, units, limit, box):
            share = 1.0
        _interpolate(point, axes, shape, policy, fractions, strides, control)
        for j in range(len(base)):
            linear = min(max(base[j] + read[run, count + j], clipping[0, j]), clipping[1, j])
            control[j] = (1 - share) * control[j] + share * linear
    return controls


class CompiledTableLaw(TableLaw):
    @cached_property
    def _arguments(self) -> tuple[Array | float, ...] | None:
        grid = self.grid
        parts = self._parts
        riccati = self._riccati
        inputs = self.policy.shape[1]
        if not isinstance(grid, TensorGrid) or self.size > _MOST_UNKNOWNS or parts.keeps_to_nodes:
            return None
        gain = np.zeros((inputs, self.size))
        base = np.zeros(inputs)
        clipping = np.zeros((2, inputs))
        radius = 0.0
        limit = -1.0
        if riccati is not None:
            gain = riccati.gain
            base = riccati.unclipped(parts.centre)
            clipping = np.array([riccati.lower, riccati.upper])
            radius = self._handover
            limit = float(parts.residual_limit) if self._falls_back else -1.0
        axes, shape = padded(grid.axes)
        reader = np.vstack([parts.projector, -gain]).T
        matrices = reader, axes, self.policy, parts.modes, parts.local_form, grid.covered, clipping, parts.centre[None]
        arrays = *matrices, parts.guide_centre, parts.units, base
        return *(np.ascontiguousarray(array, float) for array in arrays), shape, radius, limit

    def control(self, states: Array) -> Array:
        if self._arguments is None:
            return super().control(states)
        controls = _controls(np.ascontiguousarray(states).reshape(-1, states.shape[-1]), *self._arguments)
        return controls if states.ndim == 2 else controls[0]
