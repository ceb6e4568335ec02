"""What a method of integration gives for a stretch of time: enough for Simpson's rule, and for its own error."""

from collections.abc import Callable
from typing import NamedTuple

from .._types import Array


class Span(NamedTuple):
    """The states halfway and at the end, and an estimate of the end's errors.

    `vjp` maps gradients in those two states to those in the first state and the control; for a single column.
    """

    middle: Array
    end: Array
    errors: Array
    vjp: Callable[[Array, Array], tuple[Array, Array]]


class Substep(NamedTuple):
    """`vjp` maps a gradient in the next state to those in state and control; for a single column."""

    next_states: Array
    errors: Array
    vjp: Callable[[Array], tuple[Array, Array]]


def in_two_substeps(
    substep: Callable[[Array, Array, float], Substep], states: Array, controls: Array, length: float
) -> Span:
    """For a method whose stages do not give the middle accurately enough."""
    first = substep(states, controls, length / 2)
    second = substep(first.next_states, controls, length / 2)

    def vjp(at_middle: Array, at_end: Array) -> tuple[Array, Array]:
        by_middle, late = second.vjp(at_end)
        by_state, early = first.vjp(by_middle + at_middle)
        return by_state, early + late

    return Span(first.next_states, second.next_states, first.errors + second.errors, vjp)
