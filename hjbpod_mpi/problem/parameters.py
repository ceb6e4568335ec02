"""Constants of a plant that lie in a box, and the functions that ask for them or for the time by name."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import as_vector, is_function

MOST_PARAMETERS = 16  # each is a further state of the design
_ROUNDING = 1e-9  # of the box, by which a value may lie outside it


class Parameters:
    """Constants of the plant, each between two bounds. A function with an argument `p` gets them as a vector.

    Args:
        lower: one for each.
        upper: likewise.
        nominal: those of the closed loop that is judged first; by default the middle of the box.
        measured: one flag, or one for each. The controller takes the measured ones. For the others it is one law,
            which keeps the constraints over the whole box.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> leaky = hjb.StepModel(lambda y, u, p: p[0] * y + u, size=1)
        >>> parts = leaky, hjb.QuadraticCost(), hjb.ControlBox(-1, 1), 8
        >>> problem = hjb.Problem(*parts, discount=0, step=1, horizon=2, parameters=hjb.Parameters(0.2, 0.9))
        >>> hjb.simulate(problem, parameters=0.5, comm=MPI.COMM_WORLD).states.ravel().tolist()
        [8.0, 4.0, 2.0]
    """

    def __init__(self, lower: Any, upper: Any, *, nominal: Any = None, measured: Any = True) -> None:
        self.lower = as_vector(lower, "the lower bounds of the parameters")
        count = len(self.lower)
        self.upper = as_vector(upper, "the upper bounds of the parameters", count)
        if not 1 <= count <= MOST_PARAMETERS:
            raise InputError(f"there are {count} parameters, but there may be 1 to {MOST_PARAMETERS}.")
        if np.any(self.lower > self.upper):
            raise InputError(f"parameter {np.argmax(self.lower > self.upper)} has its bounds crossed. Swap them.")
        self.nominal = (self.lower + self.upper) / 2 if nominal is None else self.checked(nominal, "nominal")
        flags = np.ravel(measured)
        if flags.dtype != bool or len(flags) not in (1, count):
            raise InputError(f"measured must be true or false, or one of those for each of the {count} parameters.")
        self.measured = np.broadcast_to(flags, count).copy()

    def checked(self, values: Any, name: str) -> Array:
        """A value for each, within the box."""
        vector = as_vector(values, name, len(self.lower))
        room = _ROUNDING * (np.abs(self.lower) + np.abs(self.upper))
        if np.any((vector < self.lower - room) | (vector > self.upper + room)):
            raise InputError(
                f"{name} must be from {self.lower.tolist()} to {self.upper.tolist()}, not {vector.tolist()}. Widen "
                "the problem's Parameters."
            )
        return vector


def _needed(function: Any) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # compiled code
        return []
    return [
        one for one in parameters if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]


def names_taken(function: Any, usual: int) -> set[str]:
    """Which of `p` and `t` it takes beside its `usual` arguments. A state may still be called `p`."""
    needed = [one.name for one in _needed(function)] if is_function(function) else []
    named = [name for name in needed if name in ("p", "t")]
    surplus = len(needed) - usual
    return set(named[-surplus:]) if 0 < surplus <= len(named) else set()


class Bound:
    """A user's function, called with its usual arguments and then always with the parameters and the time."""

    def __init__(self, function: Callable[..., Any], usual: int) -> None:
        self.__wrapped__ = getattr(function, "py_func", function)  # Numba's
        self.names = names_taken(function, usual)
        needed = _needed(function) if self.names else []
        self._by_name = [one.name for one in needed if one.kind == one.KEYWORD_ONLY and one.name in self.names]
        self._places = [(place, one.name) for place, one in enumerate(needed) if one.name in self.names]
        self._places = [pair for pair in self._places if pair[1] not in self._by_name]

    def __call__(self, *arguments: Any) -> Any:
        *usual, parameters, time = arguments
        values = {"p": parameters, "t": time}
        for place, name in self._places:
            usual.insert(place, values[name])
        return self.__wrapped__(*usual, **{name: values[name] for name in self._by_name})


@dataclass(frozen=True, eq=False)
class Family:
    """How the further states of a problem stand for its parameters and its time.

    Attributes:
        first: the number of the plant's own states. The parameters follow them, and then the clock, if it has one.
        units: of the further states. A parameter is its nominal value plus its state times this; so is the time.
        has_clock: whether anything depends on the time.
        period: after which the time repeats, or infinity.
        whole_steps: the length of a step if the time is only ever a whole number of them, and else 0.
    """

    first: int
    parameters: Parameters | None
    units: Array
    has_clock: bool
    period: float
    whole_steps: float

    @property
    def count(self) -> int:
        """Of the parameters."""
        return len(self.units) - self.has_clock

    @property
    def places(self) -> Array:
        """Of all further states."""
        return self.first + np.arange(len(self.units))

    @property
    def clock(self) -> Array:
        """The place of the clock; none if it has none."""
        return self.places[self.count :]

    @property
    def hidden(self) -> Array:
        """The places of the parameters that are not measured."""
        return self.places[:0] if self.parameters is None else self.places[: self.count][~self.parameters.measured]

    @property
    def nominal(self) -> Array:
        """The values of the parameters where their states are 0."""
        return np.empty(0) if self.parameters is None else self.parameters.nominal

    @property
    def box(self) -> Array:
        """The lowest and the highest states of the parameters."""
        if self.parameters is None:
            return np.empty((2, 0))
        return self.states_of(np.array([self.parameters.lower, self.parameters.upper]))

    def states_of(self, parameters: Array) -> Array:
        """For values of all parameters, along the last axis."""
        return (parameters - self.nominal) / self.units[: self.count]

    def extended(self, states: Array, parameters: Array | None = None) -> Array:
        """A start or rows of them, with the further states of the time 0 and of the nominal or these parameters."""
        further = np.zeros((*states.shape[:-1], len(self.units)))
        if parameters is not None:
            further[..., : self.count] = self.states_of(parameters)
        return np.concatenate([states, further], axis=-1)

    def drawn(self, random: np.random.Generator, *shape: int) -> Array:
        """Values of the parameters, uniform in their box."""
        if self.parameters is None:
            return np.empty((*shape, 0))
        return random.uniform(self.parameters.lower, self.parameters.upper, (*shape, self.count))

    def admitted(self, starts: Array) -> Array:
        """Rows that were made up, at the time 0 and with their parameters in the box."""
        starts = starts.copy()
        starts[:, self.clock] = 0
        starts[:, self.places[: self.count]] = np.clip(starts[:, self.places[: self.count]], *self.box)
        return starts

    def split(self, states: Any) -> tuple[Any, Any, Any]:
        """The plant's own states, the parameters and the time; for one state, for columns, or for symbols."""
        further = (states[self.first :].T * self.units).T
        time = further[self.count] if self.has_clock else 0.0
        if self.whole_steps:  # so that it is exactly the user's own multiple of the step
            steps = np.rint(time / self.whole_steps)
            time = self.whole_steps * (steps % round(self.period / self.whole_steps) if self.period < np.inf else steps)
        elif self.period < np.inf:
            time = time % self.period
        return states[: self.first], (further[: self.count].T + self.nominal).T, time
