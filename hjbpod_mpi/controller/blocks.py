"""A controller as a block for python-control."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .observer import Filter
from .stages import Extension

# A state or an estimate, the control before, the set point or None, and the time -> the control
Feedback = Callable[[Array, Array, Array | None, float], Array]


def _nlsys() -> Callable[..., Any]:
    try:
        from control import nlsys
    except ImportError:
        raise InputError("a block needs python-control 0.10 or newer. Install it with: pip install control") from None
    return nlsys


def _signals(readings: int, inputs: int, extension: Extension | None) -> dict[str, Any]:
    wanted = [f"r[{k}]" for k in range(0 if extension is None else len(extension.set_point))]
    return {"inputs": [*(f"y[{k}]" for k in range(readings)), *wanted], "outputs": [f"u[{k}]" for k in range(inputs)]}


def _set_point(signals: Array, readings: int, extension: Extension | None) -> Array | None:
    """A loop is first evaluated with signals of zero, so one outside the range is moved into it."""
    if extension is None or not extension.set_point.size:
        return None
    return np.clip(signals[readings:], *extension.set_point_range)


def static_block(law: Feedback, size: int, first: Array, extension: Extension | None, names: dict[str, Any]) -> Any:
    """If the law needs the control before, the block's state is what that differs by from the `first`."""

    def control(time: float, memory: Array, signals: Array, _: Any) -> Array:
        return law(signals[:size], first + memory if len(memory) else first, _set_point(signals, size, extension), time)

    signals = _signals(size, len(first), extension)
    if extension is None or not extension.remembers:
        return _nlsys()(None, control, **(signals | {"dt": None} | names))
    timing = {"states": len(first), "dt": float(extension.step)}
    return _nlsys()(lambda *arguments: control(*arguments) - first, control, **(signals | timing | names))


def observing_block(
    law: Feedback, filter: Filter, first: Array, extension: Extension | None, names: dict[str, Any]
) -> Any:
    """Its state is what the estimate, its covariance and any control before differ by from their start."""
    size = len(filter.prior)
    sensors = len(filter.sensing)
    remembers = extension is not None and extension.remembers
    start = np.concatenate([filter.prior, filter.prior_covariance.ravel(), *[first] * remembers])

    def corrected(time: float, memory: Array, signals: Array) -> tuple[Array, Array, Array]:
        point, covariance, previous = np.split(start + memory, [size, size + size**2])
        signals = np.asarray(signals, float)
        point, covariance = filter.corrected(point, covariance.reshape(size, size), signals[:sensors])
        control = law(point, previous, _set_point(signals, sensors, extension), time)
        return point, covariance, filter.tempered(point, control)

    def next_memory(time: float, memory: Array, signals: Array, __: Any) -> Array:
        found = corrected(time, memory, signals)
        return np.concatenate([*map(np.ravel, filter.predicted(*found)), *[found[2]] * remembers]) - start

    options = _signals(sensors, len(first), extension) | {"states": len(start), "dt": float(filter.step)} | names
    return _nlsys()(next_memory, lambda time, memory, signals, _: corrected(time, memory, signals)[2], **options)
