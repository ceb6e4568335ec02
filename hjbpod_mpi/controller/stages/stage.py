"""The base of all stages, and the chain that they form round a law."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from ..._types import Array
from ..law import Law, Trace


class Signals(NamedTuple):
    """What a call brings besides the state. `estimates` are an observer's, which include the disturbances."""

    previous: Array
    set_point: Array | None = None
    time: Any = None
    estimates: Array | None = None


class Feedback(Protocol):
    """A law with the stages that are nearer to it. The methods take one state, or a batch with one a row."""

    @property
    def size(self) -> int:
        """The length of a state."""

    def control(self, states: Array, signals: Signals) -> Array: ...

    def value(self, states: Array, signals: Signals) -> Array: ...

    def covers(self, states: Array, signals: Signals) -> Array: ...

    def trace(self, states: Array, signals: Signals) -> Trace: ...


@dataclass(frozen=True, eq=False)
class Stage:
    """A stage that changes nothing. A subclass has arrays as its fields, which are stored under its `prefix`."""

    prefix: ClassVar[str]

    def size(self, inner: Feedback) -> int:
        """The length of the states that it takes."""
        return inner.size

    def inner_states(self, states: Array, signals: Signals) -> Array:
        """The states that it passes on."""
        return states

    def control(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        return inner.control(self.inner_states(states, signals), signals)

    def value(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        return inner.value(self.inner_states(states, signals), signals)

    def covers(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        return inner.covers(self.inner_states(states, signals), signals)

    def trace(self, inner: Feedback, states: Array, signals: Signals) -> Trace:
        return inner.trace(self.inner_states(states, signals), signals)

    def arrays(self) -> dict[str, Array]:
        return {self.prefix + field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def is_in(cls, arrays: dict[str, Array]) -> bool:
        """Whether a stored controller has this stage."""
        return any(name.startswith(cls.prefix) for name in arrays)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> Self:
        return cls(*(arrays[cls.prefix + field.name] for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class _BareLaw:
    law: Law

    @property
    def size(self) -> int:
        return self.law.size

    def control(self, states: Array, signals: Signals) -> Array:
        return self.law.control(states)

    def value(self, states: Array, signals: Signals) -> Array:
        return self.law.value(states)

    def covers(self, states: Array, signals: Signals) -> Array:
        return self.law.covers(states)

    def trace(self, states: Array, signals: Signals) -> Trace:
        return self.law.trace(states)


@dataclass(frozen=True, eq=False)
class _Link:
    stage: Stage
    inner: Feedback

    @property
    def size(self) -> int:
        return self.stage.size(self.inner)

    def control(self, states: Array, signals: Signals) -> Array:
        return self.stage.control(self.inner, states, signals)

    def value(self, states: Array, signals: Signals) -> Array:
        return self.stage.value(self.inner, states, signals)

    def covers(self, states: Array, signals: Signals) -> Array:
        return self.stage.covers(self.inner, states, signals)

    def trace(self, states: Array, signals: Signals) -> Trace:
        return self.stage.trace(self.inner, states, signals)


def chained(law: Law, stages: Sequence[Stage]) -> Feedback:
    """The `law` behind the `stages`, of which the first gets the plant's state."""
    feedback: Feedback = _BareLaw(law)
    for stage in reversed(stages):
        feedback = _Link(stage, feedback)
    return feedback
