"""The controller that users get: a law behind its stages, with the input checked and the output made admissible."""

import copy
import math
import os
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._types import Array
from ..environments import Environment
from ..errors import InputError
from ..vectors import Layout
from . import storage
from .arguments import checked_rows, unmasked
from .blocks import observing_block, static_block
from .distributed import OwnRows, gathered, holds_vectors, own_rows_for
from .law import Law, Limits, Trace
from .observer import Filter, Observer
from .riccati import RiccatiLaw
from .stages import STAGES, Arguments, Compression, Ending, Extension, Reading, Signals, Stage, ValueCorrection, chained

SomeStage = TypeVar("SomeStage", bound=Stage)


def _kind_of(stage: Stage) -> type[Stage]:
    """Its class among the `STAGES`; a subclass computes the same in another way."""
    return next(kind for kind in type(stage).__mro__ if kind in STAGES)


class Controller:
    """A feedback law: `controller(y)` is the control for the full state `y`. It needs only NumPy.

    Get one from `solve` or from `load`. Every method takes one state, or a batch with one state a row. A state
    may be a PETSc `Vec`, which makes the call collective.

    Example:
        >>> from mpi4py import MPI
        >>> import hjbpod_mpi as hjb
        >>> parts = hjb.Model(0, 1), hjb.QuadraticCost(), hjb.ControlBox(-2, 2)  # y' = u
        >>> problem = hjb.Problem(*parts, [1], discount=0, step=0.01, horizon=5)
        >>> hjb.solve(problem, comm=MPI.COMM_WORLD).controller.save("line")
        >>> controller = hjb.Controller.load("line")
        >>> controller([[1], [5]]).round(1).tolist(), round(float(controller.value([1])), 2), controller.contains([5])
        ([[-1.0], [-2.0]], 1.0, False)
    """

    def __init__(
        self,
        law: Law,
        limits: Limits,
        stages: Iterable[Stage] = (),
        filter: Filter | None = None,
        record: storage.Record | None = None,
    ) -> None:
        self._record = record
        self.law = law
        self.limits = limits
        self.stages = tuple(sorted(stages, key=lambda stage: STAGES.index(_kind_of(stage))))
        self.filter = filter
        self.extension = self.stage(Extension)
        self.ending = self.stage(Ending)
        self.is_timed = self.ending is not None and self.ending.is_timed
        self.remembers = self.extension is not None and self.extension.remembers  # the previous control
        # What stands for the previous control in the first step
        self.first_control = self.extension.first_control if self.extension else limits.nearest(np.zeros(self.inputs))
        # The states that `checked` gives are past the compression, which may take all ranks.
        self.compression = self.stage(Compression)
        self._own_rows: OwnRows | None = None
        self.chain = chained(law, self.stages[self.compression is not None :])
        self.arguments = self.stage(Arguments)
        self._size = chained(law, self.stages).size - self.parameters
        self.takes_parameters = self.parameters > 0
        reading = self.stage(Reading)
        self._takes_complex_states = reading is not None and bool(reading.stacked)

    @property
    def parts(self) -> storage.Parts:
        return storage.Parts(self.law, self.limits, self.stages, self.filter, self._record)

    def stage(self, kind: type[SomeStage]) -> SomeStage | None:
        """Its stage of that kind, if it has one."""
        return next((stage for stage in self.stages if isinstance(stage, kind)), None)

    def with_stages(self, *stages: Stage) -> "Controller":
        """A controller that has these stages too, in place of any of their kinds."""
        by_kind = {_kind_of(stage): stage for stage in (*self.stages, *stages)}
        return self.replaced(stages=by_kind.values())

    def replaced(self, **parts: Any) -> "Controller":
        """A controller with another `law`, `limits`, `stages`, `filter` or `record`."""
        return Controller(*self.parts._replace(**parts))

    def for_rows(self, rows: OwnRows | None) -> "Controller":
        """A controller that takes the Vecs of these rows' layout, without gathering them."""
        controller = copy.copy(self)
        vars(controller)["_own_rows"] = rows
        return controller

    @property
    def size(self) -> int:
        """The length of a state."""
        return self._size

    @property
    def parameters(self) -> int:
        """How many measured parameters it takes."""
        return 0 if self.arguments is None else self.arguments.count

    @property
    def inputs(self) -> int:
        """The length of a control."""
        return len(self.limits.lower)

    @property
    def verdict(self) -> dict[str, Any] | None:
        """What its solve said of it: `reliable`, and the summary's `headline`, `warnings`, `aspects` and `certificate`.

        None if it comes from a release that stored none, or from anything but `solve`.
        """
        return None if self._record is None else copy.deepcopy(self._record.verdict)

    @property
    def step(self) -> float | None:
        """The time for which each control is held; None if an earlier release did not store it."""
        if self._record is not None and self._record.step is not None:
            return self._record.step
        return next((float(part.step) for part in (self.filter, self.extension, self.ending) if part), None)

    @property
    def examples(self) -> Array:
        """Some rows of state, previous control and time from its closed loop, for test vectors. There may be none."""
        return np.empty(0) if self._record is None else self._record.examples

    @property
    def error_bound(self) -> float:
        """The proven bound on the error of a grid's values against the exact solution of its equation.

        It is 0 for a Riccati law, and infinite for a fitted one.
        """
        return self.law.error_bound

    def checked(self, state: Any) -> Array:
        """A user's state or batch of states, as real and finite floats for the `chain`."""
        if not holds_vectors(state):
            states = self._checked_arrays(state, self._size)
        elif self._own_rows is not None:
            return self._checked_arrays(self._own_rows.coordinates(state), self.chain.size)
        elif self.compression is not None:
            raise InputError("this controller was loaded whole. To give it a Vec, load it with like=.")
        else:
            states = self._checked_arrays(gathered(state), self._size)
        return states if self.compression is None else self.compression.inner_states(states, Signals(states))

    def _checked_arrays(self, state: Any, size: int) -> Array:
        states = unmasked(state)
        if self._takes_complex_states and states.shape[-1:] == (size // 2,):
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
        return states

    def with_parameters(self, states: Array, parameters: Any, are_refused_outside: bool = True) -> Array:
        """Checked states or readings, each followed by the measured parameters that a user gave."""
        if self.arguments is not None:
            return self.arguments.with_parameters(states, parameters, are_refused_outside)
        if parameters is not None:
            raise InputError("this controller has no parameters. Solve again with Parameters in the problem.")
        return states

    def _signals(self, previous: Any, set_point: Any, time: Any) -> Signals:
        if previous is not None:
            previous = checked_rows(previous, "previous", self.inputs)
        elif self.remembers:
            raise InputError(
                "this controller depends on the control before. Pass it as previous=, which before the first step is "
                "the control_target."
            )
        return Signals(self.first_control if previous is None else previous, self._set_point(set_point), time)

    def _set_point(self, set_point: Any) -> Array | None:
        if set_point is None:
            return None
        if self.extension is None or not self.extension.set_point.size:
            raise InputError("this controller serves one set point. Solve again with set_point_range in the problem.")
        return checked_rows(set_point, "set_point", len(self.extension.set_point))

    def __call__(
        self, state: Any, *, previous: Any = None, set_point: Any = None, time: Any = None, parameters: Any = None
    ) -> Array:
        """The control, which is always admissible.

        Args:
            state: the plant's.
            previous: the control before this one. It is required with `max_slew` or `slew_weight`.
            set_point: the `output_target` now, within the problem's `set_point_range`.
            time: since the start. It is required with a `terminal_cost`, and for a schedule.
            parameters: the measured ones, within their box; or a row of them for each state.
        """
        states = self.with_parameters(self.checked(state), parameters)
        return self.limits.nearest(self.chain.control(states, self._signals(previous, set_point, time)))

    def for_estimates(self, estimates: Array, previous: Array, set_point: Any = None, time: Any = None) -> Array:
        """The control for the estimates of its observer."""
        states = self._checked_arrays(self._required_filter().lifted(estimates), self.chain.size)
        signals = Signals(previous, self._set_point(set_point), time, estimates)
        return self.limits.nearest(self.chain.control(states, signals))

    def value(
        self, state: Any, *, previous: Any = None, set_point: Any = None, time: Any = None, parameters: Any = None
    ) -> Any:
        """The discounted cost to come, as the law in charge there predicts it.

        Args:
            state: as for a call.
            previous: as for a call.
            set_point: as for a call.
            time: as for a call.
            parameters: as for a call.
        """
        states = self.with_parameters(self.checked(state), parameters)
        return self.chain.value(states, self._signals(previous, set_point, time))

    def contains(
        self, state: Any, *, previous: Any = None, set_point: Any = None, time: Any = None, parameters: Any = None
    ) -> Any:
        """Whether the evidence covers such arguments: closed loops from there settled, and kept the constraints.

        Args:
            state: as for a call.
            previous: as for a call.
            set_point: as for a call.
            time: as for a call.
            parameters: as for a call.
        """
        states = self.with_parameters(self.checked(state), parameters, are_refused_outside=False)
        signals = self._signals(previous, set_point, time)
        is_served = np.array(True)
        if self.extension is not None and signals.set_point is not None:
            is_served = self.extension.serves(signals.set_point)
            signals = signals._replace(set_point=signals.set_point.clip(*self.extension.set_point_range))
        covered = self.chain.covers(states, signals) & is_served
        return bool(covered) if covered.ndim == 0 else covered

    def of_extended_states(self) -> "Controller":
        """Without the stage that puts the parameters and the time after the state. It has no observer."""
        if self.arguments is None:
            return self
        return self.replaced(stages=[stage for stage in self.stages if stage is not self.arguments], filter=None)

    def states_for(self, kind: type[Stage], states: Array, previous: Array, set_points: Array | None) -> Array:
        """Rows of states as a stage of that kind gets them, whether it has one or not."""
        signals = Signals(previous, set_points)
        for stage in self.stages:
            if STAGES.index(type(stage)) < STAGES.index(kind):
                states = stage.inner_states(states, signals)
        return states

    def trace(self, states: Array, previous: Array, times: Array) -> Trace:
        """Of rows of states, at the usual set point."""
        return self.chain.trace(states, Signals(previous, None, times))

    def _required_filter(self) -> Filter:
        if self.filter is None:
            raise InputError("this controller has no observer. Solve again with sensors in the problem.")
        return self.filter

    def observer(self) -> Observer:
        """A new one, which turns the readings of the problem's sensors into controls."""
        filter = self._required_filter()
        sensors = len(filter.sensing) - self.parameters  # it reads the measured parameters too
        return Observer(
            filter, self.for_estimates, self.first_control, self._as_the_plants, self.with_parameters, sensors
        )

    def _as_the_plants(self, state: Array) -> Any:
        """A state of the `chain`."""
        if self._own_rows is not None:
            return self._own_rows.layout.vector(self._own_rows.entries(state))
        return state[: self._size] if self.compression is None else self.compression.lifted(state)

    def as_lqg(self) -> "Controller | None":
        """The Riccati law that it holds, behind the Kalman filter of the linearisation."""
        arrays = self.law.arrays()
        if "riccati_gain" not in arrays:
            return None
        stages = [stage for stage in self.stages if not isinstance(stage, ValueCorrection)]
        return Controller(RiccatiLaw.from_arrays(arrays), self.limits, stages, self._required_filter().linearised())

    def to_control(self, through_sensors: bool = False, **names: Any) -> Any:
        """A python-control system from the signals `y[i]`, and `r[i]` for set points, to `u[i]`.

        A block through the sensors, or one that needs the control before, is discrete in time and starts from zero.

        Args:
            through_sensors: whether it takes the measurements in place of the full state.
            names: for `control.nlsys`, such as `inputs`, `outputs` and `name`.
        """

        if self.arguments is not None:
            raise InputError("a block takes no parameters or schedule. Call the controller in a block of your own.")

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
        environment.require_in_range(self.limits.lower, self.limits.upper)
        previous = self.first_control
        times = count(0.0, float(self.ending.step) if self.ending else 0.0)

        def policy(observation: Any = None) -> Any:
            nonlocal previous
            previous = self(environment.state(), previous=previous, time=next(times))
            return environment.action(previous)

        return policy

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller, in place of an earlier one. Call it on one rank.

        Args:
            path: the folder.
        """
        storage.save(Path(path), self.parts)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, in_memory: bool = False, like: Any = None) -> "Controller":
        """Read a controller. It warns of one that is not to be relied on, or that an interrupted solve left.

        Whatever happens to its files afterwards, the controller stays as it is.

        Args:
            path: its folder, or the result folder that holds it.
            in_memory: read the tables whole. Otherwise those above 16 MB are copied to a private temporary file, and
                memory-mapped from there.
            like: a PETSc `Vec`. The controller then takes such vectors, and loading and each call are collective. That
                of a `DistributedModel` reads only each rank's own rows, and a call takes one reduction.
        """
        places = [Path(path, *parts) for parts in ((), ("controller",), (storage.UNJUDGED, "controller"))]
        folder = next((place for place in places if (place / storage.HEADER).exists()), places[places[1].is_dir()])
        if like is None:
            return cls(*storage.read(folder, in_memory))
        layout = Layout(like)
        failure = None
        try:
            controller = cls(*storage.read(folder, in_memory, layout.comm.rank))
        except InputError as error:
            failure = error
        for found in filter(None, layout.comm.allgather(failure)):
            raise found
        return controller.for_rows(own_rows_for(layout, controller.size, controller.compression))
