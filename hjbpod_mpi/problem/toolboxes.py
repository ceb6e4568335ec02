"""The parts of a model that another package holds. None of them is imported unless the user has done so."""

from functools import partial
from typing import Any

import numpy as np

from .._types import Array
from ..errors import InputError

_DISCRETE = "the system is discrete in time, but a model is a differential equation. Give the continuous one."


def _package(system: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(system).__mro__}


def _rate(system: Any, state: Array, control: Array) -> Array:
    return system.dynamics(0.0, state, control)


def _of_pymor(system: Any) -> dict[str, Any]:
    from pymor.algorithms.to_matrix import to_matrix

    if system.sampling_time:
        raise InputError(_DISCRETE)
    if system.parametric:
        raise InputError(
            "the LTIModel has parameters. Fix them first: LTIModel.from_matrices(*fom.to_matrices(mu=mu))."
        )
    mass = None if type(system.E).__name__ == "IdentityOperator" else to_matrix(system.E)
    return {"operator": to_matrix(system.A), "input": to_matrix(system.B), "mass": mass}


def parts_of_system(system: Any) -> dict[str, Any]:
    """The arguments of a `Model`, or else those of a `FunctionModel`."""
    packages, has_matrices = _package(system), hasattr(system, "A") and hasattr(system, "B")
    if "pymor" in packages and hasattr(system, "sampling_time") and has_matrices:
        return _of_pymor(system)
    if packages & {"control", "scipy"} and (has_matrices or getattr(system, "nstates", None)):
        if system.dt:
            raise InputError(_DISCRETE)
        if has_matrices:
            return {"operator": system.A, "input": system.B}
        state, control = np.full(system.nstates, 0.3), np.full(system.ninputs, 0.2)
        if not np.array_equal(
            system.dynamics(0.0, state, control), system.dynamics(0.737, state, control), equal_nan=True
        ):
            raise InputError("the system depends on the time, but problems are time-invariant. Make the time a state.")
        return {"function": partial(_rate, system), "size": system.nstates, "inputs": system.ninputs}
    raise InputError(
        f"a {type(system).__name__} is no system with states. Give a StateSpace of python-control or SciPy, a "
        "python-control nonlinear system, or a pyMOR LTIModel; convert a transfer function with control.ss."
    )
