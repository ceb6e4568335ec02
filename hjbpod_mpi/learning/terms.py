"""The forms that a learnt step may take, and the nonlinear terms of each."""

from dataclasses import dataclass
from math import comb

import numpy as np

from .._types import Array
from ..synthesis.spreading import farthest_first

DEGREES = ((1, 1), (2, 1), (3, 1), (5, 1), (1, 2), (3, 2), (1, 3), (1, 4), (1, 5), (1, 7))  # pointwise, and complete
MOST_TERMS = 660  # nonlinear ones of a learnt model
_POINTS_A_MODE = 6  # entries of the state at which pointwise powers are taken
_MOST_POINTS = 256  # such entries in all
_CANDIDATE_POINTS = 4000  # from which they are chosen
_SPARE_DIRECTIONS = 1.25  # powers of random directions, over the number of monomials that they must span


@dataclass(frozen=True)
class Form:
    """A step of so many `modes`. It has powers of single entries of the state up to the degree `pointwise`, as a PDE
    has, and all products of coordinates up to the degree `complete`; and products `with_controls` too.

    One that `rests` stays at the centre under the control target. An `instrumented` fit corrects for noise;
    `under_feedback`, also for a control that answered it. A `robust` one gives little weight to steps that are unlike
    all others. Entries that are not stated to be periodic may prove to be `angles` in radians. A `tuned` one has moved
    the directions of its terms.
    """

    modes: int
    pointwise: int = 1
    complete: int = 1
    with_controls: bool = False
    rests: bool = True
    instrumented: bool = False
    under_feedback: bool = False
    robust: bool = False
    angles: tuple[int, ...] = ()
    tuned: bool = False

    @property
    def degree(self) -> int:
        return max(self.pointwise, self.complete, 1 + self.with_controls)

    def __str__(self) -> str:
        parts = [f"powers of entries up to {self.pointwise}"] if self.pointwise > self.complete else []
        parts += [f"all products up to degree {self.complete}"] if self.complete > 1 else []
        parts += ["products with the controls"] if self.with_controls else []
        parts += ["along tuned directions"] if self.tuned else []
        waves = [f"sine and cosine of entry {entry}" for entry in self.angles]
        return ", ".join([f"{self.modes} modes", *(parts or ["linear"]), *waves])


def _spanning(variables: int, power: int) -> Array:
    """Directions whose powers span all products of that degree."""
    if power == 2:
        first, second = np.triu_indices(variables)
        return np.eye(variables)[first] + np.eye(variables)[second]
    count = 1 if variables == 1 else int(_SPARE_DIRECTIONS * comb(variables + power - 1, power))
    return np.random.default_rng(power).standard_normal((count, variables))


def _with_each_control(states: int, inputs: int) -> Array:
    identity = np.eye(states + inputs)
    first, second = np.triu_indices(states + inputs)
    first, second = first[second >= states], second[second >= states]
    return np.vstack([identity[first] + identity[second], identity[:states]])


def _entries(modes: Array) -> Array:
    """Rows that stand for all."""
    rows = modes[:: 1 + len(modes) // _CANDIDATE_POINTS]
    return rows[farthest_first(rows, min(_POINTS_A_MODE * modes.shape[1], _MOST_POINTS))]


def terms_of(form: Form, modes: Array, states: int, inputs: int) -> tuple[Array, Array] | None:
    """Unit directions in the variables of `states` and `inputs`, and their ascending powers; None if they are too many.

    `modes` turn the variables of the states into the plant's entries.
    """
    width = states + inputs
    varied = width if form.with_controls else states
    if comb(varied + form.complete, varied) - varied - 1 > MOST_TERMS:
        return None
    parts = [(power, _spanning(varied, power)) for power in range(2, form.complete + 1)]
    if form.pointwise > form.complete:
        entries = _entries(modes)
        parts += [(power, entries) for power in range(form.complete + 1, form.pointwise + 1)]
    if form.with_controls and form.complete == 1:
        parts.insert(0, (2, _with_each_control(states, inputs)))
    directions = np.vstack([np.empty((0, width)), *(np.pad(d, ((0, 0), (0, width - d.shape[1]))) for _, d in parts)])
    if len(directions) > MOST_TERMS:
        return None
    powers = np.array([power for power, some in parts for _ in some], dtype=int)
    return directions / np.linalg.norm(directions, axis=1, keepdims=True), powers
