"""Weaken the random controls of a plant that they throw far from where it usually is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SofteningOptions:
    """When random controls are weakened.

    Attributes:
        early: the share of its steps before which the median run strays, if its controls may be too strong.
        factor: by which they are then divided.
        gain: by which the runs must last longer for it. A plant that strays by itself gains only a few steps.
        fewest_runs: from which a median is trusted.
    """

    early: float = 0.5
    factor: float = 3.0
    gain: float = 2.0
    fewest_runs: int = 6


class Softening:
    """The `divisor` of the controls' usual size. Their price alone says nothing of how strongly they act."""

    def __init__(self) -> None:
        self.divisor = 1.0
        self._options = SofteningOptions()
        self._lasted_before = 0.0
        self._is_settled = False

    def learn_from(self, usable_steps: Sequence[int], steps: int) -> None:
        """Take in a batch of runs under the present divisor, each of which was to have so many `steps`."""
        options = self._options
        if self._is_settled or len(usable_steps) < options.fewest_runs:
            return
        lasted = float(np.median(usable_steps))
        if lasted >= options.early * steps:
            self._is_settled = True
        elif lasted < options.gain * self._lasted_before:
            self.divisor /= options.factor
            self._is_settled = True
        else:
            self.divisor *= options.factor
            self._lasted_before = lasted
