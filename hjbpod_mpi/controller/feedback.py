"""The controller that users get: a law, with its input checked and its output made admissible."""

import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..environments import Environment
from ..errors import InputError
from . import storage
from .blocks import observing_block, static_block
from .data_range import DataRange
from .law import Law, Limits
from .observer import Filter, Observer
from .reading import Reading
from .riccati import RiccatiLaw
from .value_correction import ValueCorrection


class Controller:
    """A feedback law: `controller(y)` is the control for the full state `y`.

    Every method takes one state, or a batch with one state a row. Get one from `solve` or from `load`.
    """

    def __init__(
        self,
        law: Law,
        limits: Limits,
        reading: Reading | None = None,
        value_correction: ValueCorrection | None = None,
        filter: Filter | None = None,
        data_range: DataRange | None = None,
    ) -> None:
        self.law, self.limits, self.reading, self.value_correction = law, limits, reading, value_correction
        self.filter, self.data_range, self._size = filter, data_range, law.size

    @property
    def parts(self) -> storage.Parts:
        return storage.Parts(self.law, self.limits, self.reading, self.value_correction, self.filter, self.data_range)

    @property
    def size(self) -> int:
        """The length of a state."""
        return self._size

    @property
    def inputs(self) -> int:
        """The length of a control."""
        return len(self.limits.lower)

    @property
    def error_bound(self) -> float:
        """The proven bound on the error of the values against the exact solution of the grid's equation."""
        return self.law.error_bound

    def checked(self, state: Any) -> Array:
        states, size = np.asarray(state), self._size
        if self.reading is not None and self.reading.stacked and states.shape[-1:] == (size // 2,):
            states = np.concatenate([states.real, states.imag], axis=-1)
        if states.dtype.kind not in "biuf":
            raise InputError(f"a state must hold real numbers, not {states.dtype}.")
        if states.shape == (size, 1) and size > 1:
            states = states[:, 0]
        if states.ndim not in (1, 2) or states.shape[-1] != size:
            raise InputError(
                f"the controller takes a state of {size} entries, or a batch with one a row, "
                f"not an array of shape {states.shape}."
            )
        states = states.astype(float, copy=False)
        if not math.isfinite(states.sum()):
            raise InputError("the state holds NaN or infinity, so there is no control for it.")
        return states if self.reading is None else self.reading.wrapped(states)

    def __call__(self, state: Any) -> Array:
        """The control, which is always admissible."""
        return self.limits.nearest(self.law.control(self.checked(state)))

    def value(self, state: Any) -> Any:
        """The discounted cost to come from this state, as the law in charge there predicts it."""
        states = self.checked(state)
        return (
            self.law.value(states)
            if self.value_correction is None
            else self.value_correction.corrected(self.law.value(states), states)
        )

    def contains(self, state: Any) -> Any:
        """Whether the state is of the kind the controller was built for, and near the data of a learnt model."""
        states = self.checked(state)
        covered = self.law.covers(states) & (self.data_range is None or self.data_range.covers(states))
        return bool(covered) if states.ndim == 1 else covered

    def _required_filter(self) -> Filter:
        if self.filter is None:
            raise InputError("this controller has no observer. Solve again with sensors in the problem.")
        return self.filter

    def observer(self) -> Observer:
        """A new one, which turns the readings of the problem's sensors into controls."""
        return Observer(self._required_filter(), self)

    def as_lqg(self) -> "Controller | None":
        """The Riccati law that it holds, behind the Kalman filter of the linearisation."""
        if "riccati_gain" not in (arrays := self.law.arrays()):
            return None
        return Controller(
            RiccatiLaw.from_arrays(arrays), self.limits, self.reading, None, self._required_filter().linearised()
        )

    def to_control(self, through_sensors: bool = False, **names: Any) -> Any:
        """A python-control system from the full state, or from the measurements, to the control.

        `names` go to `control.nlsys`, such as `inputs`, `outputs` and `name`; the signals are `y[i]` and `u[i]` by
        default. The block through the sensors is discrete in time, and starts from the state zero.
        """
        if through_sensors:
            return observing_block(self, self._required_filter(), self.inputs, names)
        return static_block(self, self.size, self.inputs, names)

    def to_policy(self, env: Any, *, get_state: Callable[[Any], Any] | None = None) -> Callable[..., Any]:
        """A policy for a Gymnasium environment: `policy(observation)` is the action for the state that it is in.

        Args:
            env: the environment. The policy reads its state, and ignores the observation.
            get_state: `get_state(env)` gives the whole state. By default that is `env.unwrapped.state`.
        """
        environment = Environment(env, get_state)
        if environment.inputs != self.inputs:
            raise InputError(f"the controller has {self.inputs} input(s), but an action has {environment.inputs}.")
        return lambda observation=None: environment.action(self(environment.state()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller into the folder `path`, replacing an earlier one. Call it on one rank."""
        storage.save(Path(path), self.parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Controller":
        """Read a controller folder, or the result folder that holds one. Large tables are memory-mapped.

        It warns of one that an interrupted solve left, which is not judged.
        """
        places = [Path(path, *parts) for parts in ((), ("controller",), (storage.UNJUDGED, "controller"))]
        folder = next((place for place in places if (place / storage.HEADER).exists()), places[places[1].is_dir()])
        return cls(*storage.read(folder))
