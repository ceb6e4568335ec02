"""A controller as a block for python-control."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError
from .observer import Filter


def _nlsys() -> Callable[..., Any]:
    try:
        from control import nlsys
    except ImportError:
        raise InputError("a block needs python-control 0.10 or newer. Install it with: pip install control") from None
    return nlsys


def static_block(law: Callable[[Array], Array], size: int, inputs: int, names: dict[str, Any]) -> Any:
    signals = {"inputs": [f"y[{k}]" for k in range(size)], "outputs": [f"u[{k}]" for k in range(inputs)], "dt": None}
    return _nlsys()(None, lambda _, __, state, ___: law(state), **(signals | names))


def observing_block(law: Callable[[Array], Array], filter: Filter, inputs: int, names: dict[str, Any]) -> Any:
    """Its state is what the estimate and its covariance differ by from their start, so that it starts at zero."""
    size = len(filter.prior)
    start = np.append(filter.prior, filter.prior_covariance)

    def corrected(memory: Array, readings: Array) -> tuple[Array, Array, Array]:
        point, covariance = np.split(start + memory, [size])
        point, covariance = filter.corrected(point, covariance.reshape(size, size), np.asarray(readings, dtype=float))
        return point, covariance, filter.tempered(point, law(filter.lifted(point)))

    return _nlsys()(
        lambda _, memory, readings, __: np.append(*filter.predicted(*corrected(memory, readings))) - start,
        lambda _, memory, readings, __: corrected(memory, readings)[2],
        **{
            "inputs": [f"y[{k}]" for k in range(len(filter.sensing))],
            "outputs": [f"u[{k}]" for k in range(inputs)],
            "states": len(start),
            "dt": float(filter.step),
        }
        | names,
    )
