"""The stage that takes a plant's state to the coordinates of a learnt model."""

from dataclasses import dataclass

from ..._types import Array
from .stage import Feedback, Signals, Stage


@dataclass(frozen=True, eq=False)
class Projection(Stage):
    """Passes on `matrix @ (y - centre)`."""

    prefix = "projection_"

    matrix: Array
    centre: Array

    def size(self, inner: Feedback) -> int:
        return len(self.centre)

    def inner_states(self, states: Array, signals: Signals) -> Array:
        return (states - self.centre) @ self.matrix.T
