"""The controller that users get: a law, with its input checked and its output made admissible."""

import math
import os
from collections.abc import Callable
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Array
from ..environments import Environment
from ..errors import InputError
from . import storage
from .blocks import observing_block, static_block
from .data_range import DataRange
from .ending import Ending
from .extension import Extension
from .law import Law, Limits, Trace
from .observer import Filter, Observer, checked_rows, unmasked
from .reading import Reading
from .riccati import RiccatiLaw
from .value_correction import ValueCorrection


class Controller:
    """A feedback law: `controller(y)` is the control for the full state `y`. It needs only NumPy.

    Get one from `solve` or from `load`. Every method takes one state, or a batch with one state a row.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model(0, 1), hjb.QuadraticCost(), hjb.ControlBox(-2, 2)  # y' = u
        >>> problem = hjb.Problem(*parts, [1], discount=0, step=0.01, horizon=5, stepping="accurate")
        >>> hjb.solve(problem, comm=MPI.COMM_WORLD).controller.save("line")
        >>> controller = hjb.Controller.load("line")
        >>> controller([[1], [5]]).round(1).tolist(), round(float(controller.value([1])), 2), controller.contains([5])
        ([[-1.0], [-2.0]], 1.0, False)
    """

    def __init__(
        self,
        law: Law,
        limits: Limits,
        reading: Reading | None = None,
        value_correction: ValueCorrection | None = None,
        filter: Filter | None = None,
        data_range: DataRange | None = None,
        extension: Extension | None = None,
        ending: Ending | None = None,
    ) -> None:
        self.law, self.limits, self.reading, self.value_correction = law, limits, reading, value_correction
        self.filter, self.data_range, self.extension = filter, data_range, extension
        self.ending, self.is_timed = ending, ending is not None and ending.is_timed
        self._size = law.size - self.is_timed if extension is None else len(extension.centre)

    @property
    def parts(self) -> storage.Parts:
        return storage.Parts(
            self.law,
            self.limits,
            self.reading,
            self.value_correction,
            self.filter,
            self.data_range,
            self.extension,
            self.ending,
        )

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
        """The proven bound on the error of a grid's values against the exact solution of its equation.

        It is 0 for a Riccati law, and infinite for a fitted one.
        """
        return self.law.error_bound

    def checked(self, state: Any) -> Array:
        states, size = unmasked(state), self._size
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

    @property
    def remembers(self) -> bool:
        """Whether it needs the control before."""
        return self.extension is not None and self.extension.remembers

    @property
    def first_control(self) -> Array:
        """What stands for the control before the first."""
        return self.limits.nearest(np.zeros(self.inputs)) if self.extension is None else self.extension.first_control

    def _previous(self, previous: Any) -> Array:
        if previous is None and self.remembers:
            raise InputError(
                "this controller depends on the control before. Pass it as previous=, which before the first step is "
                "the control_target."
            )
        return self.first_control if previous is None else checked_rows(previous, "previous", self.inputs)

    def _set_point(self, set_point: Any) -> Array | None:
        if set_point is None:
            return None
        if self.extension is None or not self.extension.set_point.size:
            raise InputError("this controller serves one set point. Solve again with set_point_range in the problem.")
        return checked_rows(set_point, "set_point", len(self.extension.set_point))

    def _is_served(self, set_point: Array | None) -> Array | bool:
        if set_point is None or self.extension is None:
            return True
        lower, upper = self.extension.set_point_range
        return np.all(
            np.abs(set_point - set_point.clip(lower, upper)) <= 1e-9 * (upper - lower) + 1e-15 * np.abs(upper), -1
        )

    def _for_the_law(self, states: Array, previous: Any, set_point: Any, time: Any) -> Array:
        previous, set_point = self._previous(previous), self._set_point(set_point)
        if self.extension is None:
            return states if self.ending is None else self.ending.with_time(states, time)
        return self.extension.extended(states, previous, self.extension.parameters(set_point, None))

    def _control(
        self, states: Array, previous: Array, set_point: Array | None, estimates: Array | None = None
    ) -> Array:
        if (extension := self.extension) is None:
            return self.limits.nearest(self.law.control(states))
        if not np.all(self._is_served(set_point)):
            lower, upper = (side.round(12).tolist() for side in extension.set_point_range)
            raise InputError(f"set_point must be from {lower} to {upper}. Solve again with a wider set_point_range.")
        parameters = extension.parameters(set_point, None if estimates is None else extension.disturbance_in(estimates))
        output = extension.output(self.law, extension.extended(states, previous, parameters), parameters)
        return self.limits.nearest(extension.control(output, previous))

    def __call__(self, state: Any, *, previous: Any = None, set_point: Any = None, time: Any = None) -> Array:
        """The control, which is always admissible.

        Args:
            state: the plant's.
            previous: the control before this one. It is required with `max_slew` or `slew_weight`.
            set_point: the `output_target` now, within the problem's `set_point_range`.
            time: since the start. It is required with a `terminal_cost`.
        """
        if self.ending is not None:
            return self.limits.nearest(self.law.control(self._for_the_law(self.checked(state), None, set_point, time)))
        if self.extension is None and set_point is None:
            return self.limits.nearest(self.law.control(self.checked(state)))
        return self._control(self.checked(state), self._previous(previous), self._set_point(set_point))

    def for_estimates(self, estimates: Array, previous: Array, set_point: Any = None, time: Any = None) -> Array:
        """The control for those of its observer."""
        states = self.checked(self._required_filter().lifted(estimates))
        states = states if self.ending is None else self.ending.with_time(states, time)
        return self._control(states, previous, self._set_point(set_point), estimates)

    def value(self, state: Any, *, previous: Any = None, set_point: Any = None, time: Any = None) -> Any:
        """The discounted cost to come, as the law in charge there predicts it.

        Args:
            state: as for a call.
            previous: as for a call.
            set_point: as for a call.
            time: as for a call.
        """
        states = self._for_the_law(self.checked(state), previous, set_point, time)
        values = self.law.value(states) if self.ending is None else self.ending.priced(self.law.value(states))
        return values if self.value_correction is None else self.value_correction.corrected(values, states)

    def contains(self, state: Any, *, previous: Any = None, set_point: Any = None, time: Any = None) -> Any:
        """Whether the controller was built for such arguments, and a learnt model has data near them.

        Args:
            state: as for a call.
            previous: as for a call.
            set_point: as for a call.
            time: as for a call.
        """
        states = self.checked(state)
        covered = self.law.covers(self._for_the_law(states, previous, set_point, time)) & self._is_served(
            self._set_point(set_point)
        )
        covered = covered & (self.data_range is None or self.data_range.covers(states))
        return bool(covered) if states.ndim == 1 else covered

    def trace(self, states: Array, previous: Array, times: Array) -> Trace:
        """Of rows of states, at the usual set point."""
        trace = self.law.trace(self._for_the_law(states, previous, None, times))
        return (
            trace
            if self.data_range is None
            else trace._replace(outside=trace.outside | ~self.data_range.covers(states))
        )

    def _required_filter(self) -> Filter:
        if self.filter is None:
            raise InputError("this controller has no observer. Solve again with sensors in the problem.")
        return self.filter

    def observer(self) -> Observer:
        """A new one, which turns the readings of the problem's sensors into controls."""
        return Observer(self._required_filter(), self.for_estimates, self.first_control)

    def as_lqg(self) -> "Controller | None":
        """The Riccati law that it holds, behind the Kalman filter of the linearisation."""
        if "riccati_gain" not in (arrays := self.law.arrays()):
            return None
        law, filter = RiccatiLaw.from_arrays(arrays), self._required_filter().linearised()
        return Controller(*self.parts._replace(law=law, value_correction=None, filter=filter))

    def to_control(self, through_sensors: bool = False, **names: Any) -> Any:
        """A python-control system from the signals `y[i]`, and `r[i]` for set points, to `u[i]`.

        A block through the sensors, or one that needs the control before, is discrete in time and starts from zero.

        Args:
            through_sensors: whether it takes the measurements in place of the full state.
            names: for `control.nlsys`, such as `inputs`, `outputs` and `name`.
        """

        def law(state: Array, previous: Array, set_point: Array | None, time: float) -> Array:
            return self(state, previous=previous, set_point=set_point, time=time)

        if through_sensors:
            return observing_block(
                self.for_estimates, self._required_filter(), self.first_control, self.extension, names
            )
        return static_block(law, self.size, self.first_control, self.extension, names)

    def to_policy(self, env: Any, *, get_state: Callable[[Any], Any] | None = None) -> Callable[..., Any]:
        """A policy for a Gymnasium environment: `policy(observation)` is the action for the state that it is in.

        Args:
            env: the environment. The policy reads its state, and ignores the observation. It keeps the control
                before and the time, so make one for each episode if the controller needs that.
            get_state: `get_state(env)` gives the whole state. By default that is `env.unwrapped.state`.
        """
        environment = Environment(env, get_state)
        if environment.inputs != self.inputs:
            raise InputError(f"the controller has {self.inputs} input(s), but an action has {environment.inputs}.")
        previous, times = self.first_control, count(0.0, float(self.ending.step) if self.ending else 0.0)

        def policy(observation: Any = None) -> Any:
            nonlocal previous
            return environment.action(previous := self(environment.state(), previous=previous, time=next(times)))

        return policy

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller, in place of an earlier one. Call it on one rank.

        Args:
            path: the folder.
        """
        storage.save(Path(path), self.parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, in_memory: bool = False) -> "Controller":
        """Read a controller. It warns of one that an interrupted solve left, which is not judged.

        Args:
            path: its folder, or the result folder that holds it.
            in_memory: read the tables whole. Otherwise those above 16 MB are memory-mapped, so overwriting their
                files in place, as `cp` does, changes the control or ends the process. Saving over them is safe.
        """
        places = [Path(path, *parts) for parts in ((), ("controller",), (storage.UNJUDGED, "controller"))]
        folder = next((place for place in places if (place / storage.HEADER).exists()), places[places[1].is_dir()])
        return cls(*storage.read(folder, in_memory))
