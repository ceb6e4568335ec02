"""State bounds and the user's constraint function, as one list of inequalities."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._types import Array, Matrix
from ..codegen.graph import Untraceable
from ..codegen.symbols import Symbols, as_symbols, inlined, objects
from ..errors import InputError
from .functions import ColumnFunction, like, require_state_and_control
from .model import AnyModel
from .stacking import unstacked
from .state_bounds import StateBounds
from .taped import TracedFunction, with_tape

ROUNDING = 1e-9  # an excess up to this counts as none
_PROBES = 16  # states at which a constraint function is tried, to see which of its entries the control moves
_OF_THE_MOTION = 0.1  # the scale of a constraint that is active at both the start and the target


def _scales(at_the_target: Array, at_the_start: Array, motion: Array) -> Array:
    """Each constraint's own distance from the target or the start, so that neither units nor others matter."""
    distances = np.maximum(np.abs(at_the_target), np.abs(at_the_start))
    return np.where(distances > ROUNDING * motion, distances, np.where(motion > 0, _OF_THE_MOTION * motion, 1.0))


@dataclass(frozen=True, eq=False)
class Faces:
    """The finite sides of the state bounds. `matrix @ y + offset` is each one's excess.

    Attributes:
        rows: of the user's bounds, for messages.
        bounds: the user's numbers.
        scales: an excess times this is in the user's units. It is negative for a lower bound.
    """

    matrix: Matrix
    offset: Array
    rows: Array
    bounds: Array
    scales: Array

    @classmethod
    def of(cls, given: StateBounds, target: Array, start: Array) -> Self:
        """The faces of fitted bounds."""
        sides = np.append(given.lower, given.upper)
        finite = np.flatnonzero(np.isfinite(sides))
        numbers = finite % len(given.rows)
        signs = np.where(finite < len(given.rows), -1.0, 1.0)
        matrix = given.matrix[numbers]
        bounds = sides[finite]
        motion = abs(matrix).sum(axis=1) * np.abs(start - target).max()
        scales = signs * _scales(matrix @ target - bounds, matrix @ start - bounds, motion)
        return cls(matrix.multiply(1 / scales[:, None]).tocsr(), -bounds / scales, given.rows[numbers], bounds, scales)

    def __getitem__(self, chosen: Array) -> "Faces":
        return Faces(*(array[chosen] for array in vars(self).values()))


@dataclass(eq=False)
class Constraints:
    """Each row is at most 0 where it is kept. Its value is its *excess*, as a share of its own scale.

    The rows of the `faces` come first, then the entries of the `function`.

    Attributes:
        quantity: what the user's bounds are on, for messages.
        function_scales: one for each entry of the function.
        moved_by_control: for each of those, whether it depends on the control.
    """

    faces: Faces
    quantity: str
    function: ColumnFunction | None
    function_scales: Array
    moved_by_control: Array

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.faces.offset) + len(self.function_scales)

    @property
    def depends_on_control(self) -> Array:
        """For each row."""
        return np.append(np.zeros(len(self.faces.offset), bool), self.moved_by_control)

    def of_the_function(self, states: Array, controls: Array) -> Array:
        """The excesses of the function's entries, for columns. Outside its domain they are infinite."""
        if self.function is None or not states.shape[1]:
            return np.empty((len(self.function_scales), states.shape[1]))
        with np.errstate(all="ignore"):
            values = self.function(states, controls).reshape(-1, states.shape[1])
        return np.where(np.isnan(values), np.inf, values) / self.function_scales[:, None]

    def function_normals(self, states: Array, controls: Array) -> Array:
        """For each column, the derivatives of those excesses in (state, control), one a row."""
        assert self.function is not None
        whole = np.concatenate(self.function.jacobians(states, controls), axis=-1)
        return whole.reshape(len(whole), -1, whole.shape[-1]) / self.function_scales[:, None]

    def excess(self, states: Array, controls: Array) -> Array:
        """A column of excesses for each column of states and controls; or one vector for one of each."""
        if states.ndim == 1:
            return self.excess(states[:, None], controls[:, None])[:, 0]
        of_faces = self.faces.matrix @ states + self.faces.offset[:, None]
        return np.vstack([of_faces, self.of_the_function(states, controls)])

    def described(self, row: int, excess: float) -> str:
        """A row with this excess, in the user's words and units."""
        faces = self.faces
        entry = row - len(faces.offset)
        if entry >= 0:
            return f"entry {entry} of constraints is {excess * self.function_scales[entry]:.6g}, above 0"
        value = faces.bounds[row] + excess * faces.scales[row]
        side = "above the upper" if faces.scales[row] > 0 else "below the lower"
        return f"{self.quantity} {faces.rows[row]} is {value:.7g}, {side} bound {faces.bounds[row]:g}"

    def broken_by(self, state: Array, control: Array, tolerance: float = 100 * ROUNDING) -> str:
        """The constraint that they break most, in words; empty if they keep all. The default suits an equilibrium."""
        excess = self.excess(state, control)
        return self.described(int(excess.argmax()), excess.max()) if excess.max() > tolerance else ""

    def for_coordinates(self, modes: Array, centre: Array, inputs: int) -> Self:
        """The same constraints on the `x` of `centre + modes @ x`."""
        faces = self.faces
        faces = replace(faces, matrix=faces.matrix @ modes, offset=faces.matrix @ centre + faces.offset)
        return replace(self, faces=faces, function=self.function and _lifted(self.function, modes, centre, inputs))


def _lifted(function: ColumnFunction, modes: Array, centre: Array, inputs: int) -> ColumnFunction:
    """The function of coordinates. A tape lifts only the entries that it reads, and so stays short."""
    written = function.function
    plain = ColumnFunction(lambda x, u: written(modes @ x + like(centre, x), u), function.name, function.shape)
    if not isinstance(function, TracedFunction):
        return plain
    tape = function.compiled.tape
    read = np.intersect1d(np.append(tape.code[:, 1:], tape.outputs), np.arange(len(centre)))

    def formula(point: Any, control: Any) -> Any:
        if not isinstance(point, Symbols):
            return plain(point, control)
        state = objects(np.zeros(len(centre)))
        state[read] = modes[read] @ point + centre[read]
        return inlined(tape, as_symbols(state), control)

    with suppress(Untraceable):
        return with_tape(ColumnFunction(formula, function.name, function.shape, trusted=True), modes.shape[1], inputs)
    return plain


def _checked_function(given: Callable[..., Any], model: AnyModel, start: Array, control: Array) -> ColumnFunction:
    require_state_and_control(given, "constraints")
    function = (lambda y, u: given(unstacked(y), u)) if model.is_complex else given
    at_the_start = np.asarray(function(start.copy(), control.copy()))
    if at_the_start.dtype.kind not in "iuf" or at_the_start.ndim > 1 or not at_the_start.size:
        raise InputError(
            f"constraints must return numbers that are at most 0 where they are kept, such as `y[0] - 1`; but it "
            f"returned {at_the_start!r:.60}."
        )
    if not np.isfinite(at_the_start).all():
        raise InputError("constraints is NaN or infinite at initial_state. Make it finite there.")
    return ColumnFunction(function, "constraints", at_the_start.shape)


def checked_constraints(
    bounds: StateBounds | None,
    function: Callable[..., Any] | None,
    model: AnyModel,
    points: tuple[Array, Array],
    controls: tuple[Array, Array, Array],
) -> Constraints:
    """The constraints of a problem.

    Args:
        bounds: fitted to the model.
        function: as the user gave it.
        points: the target and the initial state.
        controls: the steady control, and the lower and upper end of the usual ones.
    """
    target, start = points
    none = np.empty(0)
    faces = Faces(np.empty((0, len(start))), none, none, none, none)
    if bounds is not None:
        faces = Faces.of(bounds, target, start)
    found = Constraints(faces, "entry" if bounds is None else bounds.quantity, None, none, np.empty(0, bool))
    if function is None:
        return found

    steady, lower, upper = controls
    found.function = _checked_function(function, model, start, steady)
    found.function_scales = np.ones(found.function.shape or 1)
    random = np.random.default_rng(0)
    between = target + random.random((_PROBES, len(start))) * (start - target)
    states = np.vstack([target, start, between + 0.01 * np.abs(start - target).max() * random.random(between.shape)]).T
    under_the_steady = found.of_the_function(states, np.tile(steady, (states.shape[1], 1)).T)
    under_others = found.of_the_function(states, random.uniform(lower, upper, (states.shape[1], len(steady))).T)
    found.moved_by_control = np.any(under_the_steady != under_others, axis=1)
    values = np.nan_to_num(np.hstack([under_the_steady, under_others]), posinf=0, neginf=0)
    found.function_scales = _scales(values[:, 0], values[:, 1], np.ptp(values, axis=1))
    return found
