"""Call and differentiate a user's function of state and control."""

import inspect
import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._types import Array
from ..codegen.symbols import Symbols, refuse
from ..errors import ErraticError, InputError
from .loops import USUAL_SIZE, largest_states
from .parameters import names_taken

_ENTRIES_A_CALL = 500_000  # of the user's function for finite differences, which bounds its memory
_SENTINELS = 2  # columns with known values that every batch carries
_PROBE_SIZES = np.repeat([0.1, 1.0, 3.0, 10.0, 100.0, 1e-3], 4)  # times the size of the first state
_SAME = 1e-8  # the relative difference up to which a batch agrees with single calls
_REFUSALS = (ArithmeticError, AssertionError, IndexError, ValueError)  # how a function says that it has no value
_FEW_COLUMNS = 8  # of a batch that it refuses, which are taken one by one
_OUTSIDE_THE_DOMAIN = re.compile(
    r"math (domain|range) error|float division by zero|expected an? .*input|.*out of range'\)"
)


def require_state_and_control(function: Any, name: str) -> None:
    if not callable(function):
        raise InputError(f"{name} must be a function of (y, u), not {function!r:.60}.")
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # compiled code
        return
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    needed = [p for p in parameters if p.name in names and p.default is p.empty]
    if names_taken(function, 2):
        return
    if len(needed) > 2 or (len(names) > 1 and names[0] in ("t", "time") and names[1] in ("y", "x", "state")):
        raise InputError(
            f"{name} takes ({', '.join(names)}), but must take (y, u); and besides only p for the parameters, and t "
            "for the time. Bind any other argument, as in `lambda y, u: f(y, u, 0.5)`."
        )


def _agree(found: Array, expected: Array) -> bool:
    """Each column to its own size, where that is finite."""
    found, expected = np.atleast_2d(found), np.atleast_2d(expected)
    close = np.abs(found - expected) <= _SAME * np.abs(expected).max(axis=0)
    return bool(close[:, np.isfinite(expected).all(axis=0)].all())


class ColumnFunction:
    """Evaluates `function(y, u)` for one pair of vectors or for matching columns. The function gets copies.

    Columns go through in one call for as long as that gives what single calls give. A term such as `max(y[1])`
    mixes the columns only where it is active, so every batch carries sentinel columns whose values are known.
    A `trusted` function is one of our own, which takes columns and leaves them alone. An `opaque` one is never
    tried on columns.

    Its value is NaN where it is not defined: where it refuses arguments after it has taken others, and for a state
    that has diverged. `refusal` is the last such error, in words.
    """

    def __init__(
        self,
        function: Callable[[Array, Array], Any],
        name: str,
        shape: tuple[int, ...],
        trusted: bool = False,
        opaque: bool = False,
    ) -> None:
        require_state_and_control(function, name)
        self.function = function
        self.name = name
        self.shape = shape
        self._trusted = trusted
        self.is_traced = False
        self.is_untraceable = False  # whether a trace has failed
        self._opaque = opaque
        self._sound: tuple[Array, Array] | None = None  # arguments that gave numbers
        self._takes_columns: bool | None = trusted or (False if opaque else None)
        self._refuted = False
        self._batches = 0
        self._error: Exception | None = None  # of the last call
        self._largest_states: Array | None = None
        self.refusal = ""
        self._sentinels: tuple[Array, Array, Array, Array]  # states, controls, values, and their tolerances

    def __call__(self, states: Array, controls: Array) -> Array:
        if self._trusted:
            return self.function(states, controls)
        if isinstance(states, Symbols):
            refuse(f"{self.name} has no tape")
        if states.ndim == 1:
            return self._single(states, controls)
        if states.shape[1] == 1 or not self.takes_columns(states[:, 0], controls[:, 0]) or self._refuted:
            return self._one_by_one(states, controls)
        if np.abs(states).max() < USUAL_SIZE or (is_sane := self._are_sane(states)).all():
            return self._in_batches(states, controls)
        values = np.full((*self.shape, states.shape[1]), np.nan)
        if is_sane.any():
            values[..., is_sane] = self._in_batches(states[:, is_sane], controls[:, is_sane])
        return values

    def _in_batches(self, states: Array, controls: Array) -> Array:
        """A batch that the function refuses is halved, since a few columns may lie outside its domain."""
        count = states.shape[1]
        is_refused = False
        try:
            values = self._together(states, controls)
            if values is not None:
                return values
        except Exception as error:  # or a branch for single vectors; any other fault is raised again below
            is_refused = isinstance(error, _REFUSALS)
        if is_refused and count > _FEW_COLUMNS and not self._refuted:
            halves = slice(count // 2), slice(count // 2, None)
            return np.concatenate([self(states[:, half], controls[:, half]) for half in halves], axis=-1)
        values = self._one_by_one(states, controls)
        self._refuted |= not is_refused or bool(np.isfinite(values).all())
        return values

    def _are_sane(self, states: Array) -> Array:
        """For each column, whether it is finite, and small enough for the function to return soon."""
        if self._sound is None or self._opaque:
            return np.isfinite(states).all(axis=0)
        if self._largest_states is None:
            self._largest_states = largest_states(self.function, *self._sound)
        return np.all(np.abs(states) <= like(self._largest_states, states), axis=0)

    def jacobians(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """As `column_jacobians`."""
        return column_jacobians(self, states, controls)

    def _single(self, state: Array, control: Array) -> Array:
        if not state.dot(state) < USUAL_SIZE**2 and not self._are_sane(state):
            return np.full(self.shape, np.nan)
        value = self._checked(state, control)
        if not math.isfinite(value.sum()) and not self._opaque:
            self._require_no_memory(state, control)
        elif self._sound is None:
            self._sound = state.copy(), control.copy()
        return value

    def _require_no_memory(self, state: Array, control: Array) -> None:
        """After a NaN. One that comes and goes would be taken for a blow-up, and send the ranks different ways."""
        error = self._error
        is_sound = self._sound is None or math.isfinite(self._checked(*self._sound).sum())
        if not is_sound or math.isfinite(self._checked(state, control).sum()):
            raise error or ErraticError(
                f"{self.name} gave NaN or infinity for arguments for which it gave numbers at another time. It must "
                "depend on its arguments alone: look for a counter, a cache or a solver inside it that has failed."
            )

    def _checked(self, state: Array, control: Array) -> Array:
        self._error = None
        try:
            value = np.asarray(self.function(state.copy(), control.copy()))
        except _REFUSALS as error:
            # Until it has given a value, only what `math` raises in place of a NaN is sure to be no bug.
            may_be_a_bug = self._sound is None and not _OUTSIDE_THE_DOMAIN.match(str(error))
            if self._opaque or may_be_a_bug or isinstance(error, InputError):
                raise
            self._error = error
            self.refusal = f"{self.name} raised {type(error).__name__}: {str(error).partition(chr(10))[0]:.160}"
            return np.full(self.shape, np.nan)
        if value.dtype.kind not in "biuf" or value.size != (self.shape or (1,))[0]:
            wanted = f"{self.shape[0]} real numbers" if self.shape else "one real number"
            raise InputError(f"{self.name} must return {wanted}, but returned {value.dtype} of shape {value.shape}.")
        return value.astype(float).reshape(self.shape)  # a copy, in case the function reuses its buffer

    def _one_by_one(self, states: Array, controls: Array) -> Array:
        return np.array([self._single(*pair) for pair in zip(states.T, controls.T, strict=True)]).T

    def _together(self, states: Array, controls: Array) -> Array | None:
        """None if the columns were seen to affect one another."""
        known_states, known_controls, known_values, tolerances = self._sentinels
        arguments = np.concatenate([states, known_states], axis=1), np.concatenate([controls, known_controls], axis=1)
        values = np.asarray(self.function(*arguments), dtype=float)
        if not (np.abs(values[..., -_SENTINELS:] - known_values) <= tolerances).all():
            return None
        self._batches += 1
        if self._batches.bit_count() <= 2:  # ever more rarely: a sentinel can also switch a term off
            ends = np.append(np.abs(states).max(axis=0).argmax(), self._batches % states.shape[1])
            if not _agree(values[..., ends], self._one_by_one(states[:, ends], controls[:, ends])):
                return None
        return values[..., :-_SENTINELS].copy()

    def takes_columns(self, state: Array, control: Array) -> bool:
        """As found by the first trial. It never changes, so ranks that meet different states still agree on it."""
        if self._takes_columns is None:
            with np.errstate(all="ignore"):
                self._takes_columns = self._passes_trial(state, control)
        return self._takes_columns

    def _passes_trial(self, state: Array, control: Array) -> bool:
        # A count unlike both sizes exposes broadcasting along the wrong axis.
        count = next(k for k in (3, 5, 7) if k not in (len(state), len(control)))
        random = np.random.default_rng(0)
        sizes = [np.abs(vector).max() or 1.0 for vector in (state, control)]
        pairs = list(zip((state[:, None], control[:, None]), sizes, strict=True))
        near = [vector + 0.1 * size * random.random((len(vector), count)) for vector, size in pairs]
        far = [size * _PROBE_SIZES * random.uniform(-1, 1, (len(vector), len(_PROBE_SIZES))) for vector, size in pairs]
        expected = self._one_by_one(*near)
        try:
            together = np.asarray(self.function(near[0].copy(), near[1].copy()), dtype=float)
        except Exception:  # it was written for single vectors
            return False
        if together.shape != expected.shape or not np.isfinite(expected).all() or not _agree(together, expected):
            return False
        tolerances = _SAME * (np.abs(expected).max(axis=-1, keepdims=True) + 1e-5 * np.abs(expected).max())
        self._sentinels = near[0][:, :_SENTINELS], near[1][:, :_SENTINELS], expected[..., :_SENTINELS], tolerances
        try:
            expected = self._one_by_one(*far)
        except Exception:  # outside its domain
            return True
        is_defined = np.isfinite(np.atleast_2d(expected)).all(axis=0)
        far = [columns[:, is_defined] for columns in far]
        expected = expected[..., is_defined]
        with suppress(Exception):
            return _agree(np.asarray(self.function(*far), dtype=float), expected)
        return False


def column_jacobians(function: Callable[[Array, Array], Array], states: Array, controls: Array) -> tuple[Array, Array]:
    """Central-difference derivatives in state and control. The first axis is the column, the last the variable."""
    size = len(states)
    points = np.vstack([states, controls])
    width, count = points.shape
    steps = np.vstack([np.tile(1e-5 * np.abs(v).max(axis=0).clip(1e-2), (len(v), 1)) for v in (states, controls)])
    signs = np.hstack([np.eye(width), -np.eye(width)])[:, None]
    slopes = []
    for part in np.array_split(np.arange(count), min(count, 1 + count * width**2 // _ENTRIES_A_CALL)):
        perturbed = (points[:, part, None] + signs * steps[:, part, None]).reshape(width, -1)
        values = function(perturbed[:size], perturbed[size:])
        values = values.reshape(*values.shape[:-1], len(part), 2, width)
        slopes.append(np.moveaxis((values[..., 0, :] - values[..., 1, :]) / (2 * steps[:, part].T), -2, 0))
    whole = np.concatenate(slopes)
    return whole[..., :size], whole[..., size:]


def difference_jacobians(
    function: Callable[[Array, Array], Array], state: Array, control: Array
) -> tuple[Array, Array]:
    by_state, by_control = column_jacobians(function, state[:, None], control[:, None])
    return by_state[0], by_control[0]


def like(vector: Array, states: Array) -> Array:
    """`vector` shaped to add to one state or to columns of states."""
    return vector if states.ndim == 1 else vector[:, None]


def symmetric_estimate(differences: Array) -> Array:
    """Hessians from differences of gradients, along the last two axes.

    A difference across a jump, as in a schedule, spoils only one of the two estimates of a mixed derivative.
    """
    differences = np.nan_to_num(differences, posinf=0, neginf=0)
    transposed = differences.swapaxes(-1, -2)
    smaller = np.where(np.abs(differences) <= np.abs(transposed), differences, transposed)
    return (smaller + smaller.swapaxes(-1, -2)) / 2
