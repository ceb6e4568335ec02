"""What every kind of feedback law offers. The search, the verdict, the report and the files know only this."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from .._types import Array


class Trace(NamedTuple):
    """For each state: its reduced coordinates, whether those are out of the law's range, and who is in charge."""

    coordinates: Array
    outside: Array
    under_riccati_law: Array


class Law(Protocol):
    """The methods take one finite state, or a batch with one a row."""

    kind: ClassVar[str]

    @property
    def size(self) -> int:
        """The length of a state."""

    @property
    def error_bound(self) -> float:
        """The proven bound on the error of `value` against the equation that was solved for it."""

    def control(self, states: Array) -> Array:
        """The controller makes it admissible afterwards."""

    def value(self, states: Array) -> Array: ...

    def covers(self, states: Array) -> Array: ...

    def trace(self, states: Array) -> Trace: ...

    def arrays(self) -> dict[str, Array]: ...

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        """Raises `ValueError` or `KeyError` if they do not fit together."""


@dataclass(frozen=True, eq=False)
class Limits:
    """The admissible controls: a box, or the rows of `choices` if there are any."""

    lower: Array
    upper: Array
    choices: Array

    def nearest(self, controls: Array) -> Array:
        if self.choices.size:
            squares = ((controls[..., None, :] - self.choices) ** 2).sum(axis=-1)
            return self.choices.take(squares.argmin(axis=-1), axis=0)
        return np.minimum(np.maximum(controls, self.lower), self.upper)
