"""The stage that gives every equilibrium of a range of set points the same value."""

from dataclasses import dataclass

import numpy as np

from ..._types import Array
from .stage import Feedback, Signals, Stage


@dataclass(frozen=True, eq=False)
class Levelling(Stage):
    """The last `constants` entries of the state are parameters, and the others vanish at their equilibrium.

    The cost is taken about that equilibrium, so staying there costs the same for all parameters. A grid's value does
    not show that, since a steady control lies between its levels. That error is taken off.
    """

    prefix = "levelling_"

    constants: Array

    def value(self, inner: Feedback, states: Array, signals: Signals) -> Array:
        is_parameter = np.arange(inner.size) >= inner.size - self.constants
        usual = inner.value(np.zeros(inner.size), signals)
        error = inner.value(states * is_parameter, signals) - usual if np.isfinite(usual) else 0.0
        return inner.value(states, signals) - error
