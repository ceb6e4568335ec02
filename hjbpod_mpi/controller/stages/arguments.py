"""The stages of a family of plants, whose law has the parameters and the time as further states."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._types import Array
from ...errors import InputError
from ..arguments import checked_rows
from .ending import times_for
from .stage import Feedback, Signals, Stage


@dataclass(frozen=True, eq=False)
class Arguments(Stage):
    """Takes a state that ends with the measured parameters, and passes on the further states of a `Family`.

    `clock` is empty, or has the clock's unit and the period.
    """

    prefix = "arguments_"

    lower: Array
    upper: Array
    nominal: Array
    units: Array
    measured: Array
    clock: Array

    @property
    def count(self) -> int:
        """Of the measured parameters."""
        return int(self.measured.sum())

    def served_range(self, rounding: float = 1e-15) -> tuple[Array, Array]:
        """Their box, with room for their relative `rounding`."""
        lower, upper = self.lower[self.measured], self.upper[self.measured]
        room = 1e-9 * (upper - lower) + rounding * np.maximum(np.abs(lower), np.abs(upper))
        return lower - room, upper + room

    def serves(self, states: Array) -> Array:
        """Whether the parameters of each state are in their box."""
        given = states[..., states.shape[-1] - self.count :]
        lower, upper = self.served_range()
        return np.all((given >= lower) & (given <= upper), axis=-1)

    def with_parameters(self, states: Array, parameters: ArrayLike | None, are_refused_outside: bool = True) -> Array:
        """States or readings, each followed by the measured parameters that a user gave."""
        if parameters is None and self.count:
            raise InputError(
                f"this controller depends on {self.count} measured parameter(s). Pass them as parameters=."
            )
        if parameters is None or not (self.count or np.size(parameters)):
            return states
        if not self.count:
            raise InputError("this controller has no measured parameters. Leave parameters out.")
        rows = checked_rows(parameters, "parameters", self.count)
        if rows.ndim == 2 and len(rows) not in (1, len(np.atleast_2d(states))):
            raise InputError(f"parameters has {len(rows)} rows, but there are {len(np.atleast_2d(states))} states.")
        if are_refused_outside and not self.serves(rows).all():
            lower, upper = (side[self.measured].tolist() for side in (self.lower, self.upper))
            raise InputError(f"parameters must be from {lower} to {upper}. Solve again with wider Parameters.")
        rows = np.broadcast_to(rows, (len(np.atleast_2d(states)), self.count))
        return np.concatenate([states, rows.reshape(*states.shape[:-1], self.count)], axis=-1)

    def size(self, inner: Feedback) -> int:
        return inner.size - len(self.nominal) - bool(self.clock.size) + self.count

    def inner_states(self, states: Array, signals: Signals) -> Array:
        first = states.shape[-1] - self.count
        parameters = np.tile(self.nominal, (*states.shape[:-1], 1))
        parameters[..., self.measured] = states[..., first:]
        parts = [states[..., :first], (parameters.clip(self.lower, self.upper) - self.nominal) / self.units]
        if self.clock.size:
            unit, period = self.clock
            times = times_for(states, signals)
            parts.append((times % period if period < np.inf else times) / unit)
        return np.concatenate(parts, axis=-1)

    def covers(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        return super().covers(inner, states, signals) & self.serves(states)


@dataclass(frozen=True, eq=False)
class Concealment(Stage):
    """Puts fixed `values` at the `places` of the parameters that are not measured."""

    prefix = "concealment_"

    places: Array
    values: Array

    def inner_states(self, states: Array, signals: Signals) -> Array:
        states = states.copy()
        states[..., self.places] = self.values
        return states
