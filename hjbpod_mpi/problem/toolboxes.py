"""The parts of a model that another package holds. None of them is imported unless the user has done so."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._types import Array
from ..errors import InputError

_DISCRETE = "the system is discrete in time, but a model is a differential equation. Give the continuous one."
_LOST_FROM_PYMOR = {
    "LinearDelayModel": "a delay, which a model cannot hold. Approximate it by further states",
    "BilinearModel": "bilinear terms. Give its matrices as Model(A, B, mass=E, bilinear=N)",
    "LinearStochasticModel": "noise. Give its matrices as Model(A, B, mass=E), and the noise as diffusion",
}
_FEEDTHROUGH = (
    "The system has a feedthrough D, which a model does not keep, so an output here is C y, not C y + D u. "
    "For a cost on the whole output, add D'D to control_weight and give cross_weight = D."
)
_READS_THE_TIME = (
    "The system reads the time. No change was seen at the times that were tried, so it is taken as it is at time 0. "
    "Take the time out of it, or make it a state."
)
_TRIED_TIMES = np.concatenate([np.linspace(0, 100, 1000), np.geomspace(1e-9, 1e9, 500)])


class Imported(NamedTuple):
    """The `arguments` of a `Model`, or else those of a `FunctionModel`; and what the verdict has to say of them."""

    arguments: dict[str, Any]
    of_outputs: str = ""
    doubt: str = ""


def _lineage(system: Any) -> set[str]:
    """The names of its classes, and of their packages."""
    return {name for kind in type(system).__mro__ for name in (kind.__name__, kind.__module__.partition(".")[0])}


def _rate(system: Any, state: Array, control: Array) -> Array:
    return system.dynamics(0.0, state, control)


def _of_pymor(system: Any) -> Imported:
    from pymor.algorithms.to_matrix import to_matrix

    if "LTIModel" not in _lineage(system):
        lost = next((_LOST_FROM_PYMOR[name] for name in _lineage(system) & _LOST_FROM_PYMOR.keys()), None)
        raise InputError(f"a {type(system).__name__} has {lost or 'terms that would be lost. Give an LTIModel'}.")
    if system.sampling_time:
        raise InputError(_DISCRETE)
    if system.parametric:
        raise InputError(
            "the LTIModel has parameters. Fix them first: LTIModel.from_matrices(*fom.to_matrices(mu=mu))."
        )
    mass = None if type(system.E).__name__ == "IdentityOperator" else to_matrix(system.E)
    arguments = {"operator": to_matrix(system.A), "input": to_matrix(system.B), "mass": mass}
    return Imported(arguments, _FEEDTHROUGH * bool(abs(to_matrix(system.D)).sum()))


class _NoTime:
    """Whatever is done with it fails."""

    def __eq__(self, _: object) -> bool:
        raise TypeError

    def __bool__(self) -> bool:
        raise TypeError


def _reads_the_time(system: Any, state: Array, control: Array) -> bool:
    with suppress(Exception):
        return not np.array_equal(
            system.dynamics(_NoTime(), state, control), _rate(system, state, control), equal_nan=True
        )
    return True


def _of_a_nonlinear_system(system: Any) -> Imported:
    random = np.random.default_rng(0)
    sizes = (system.nstates, system.ninputs)
    doubt = ""
    points = [[np.full(size, entry) for size, entry in zip(sizes, (0.3, 0.2), strict=True)]]
    points += [[scale * random.standard_normal(size) for size in sizes] for scale in (1, 1, 10, 10, 300)]
    for number, (state, control) in enumerate(points):
        try:
            first = _rate(system, state, control)
        except Exception as error:
            if number or isinstance(error, ValueError) and "domain" in str(error):
                continue
            fix = "Give that parameter in its params." if isinstance(error, KeyError) else "Mend its update function."
            raise InputError(f"the system cannot be evaluated ({type(error).__name__}: {error}). {fix}") from error
        if _reads_the_time(system, state, control):
            if any(not np.array_equal(system.dynamics(t, state, control), first, equal_nan=True) for t in _TRIED_TIMES):
                raise InputError(
                    "the system depends on the time, but problems are time-invariant. Make the time a state."
                )
            doubt = _READS_THE_TIME
    return Imported({"function": partial(_rate, system), "size": system.nstates, "inputs": system.ninputs}, "", doubt)


def imported(system: Any) -> Imported:
    lineage = _lineage(system)
    has_matrices = hasattr(system, "A") and hasattr(system, "B")
    if "pymor" in lineage and hasattr(system, "sampling_time") and has_matrices:
        return _of_pymor(system)
    if lineage & {"control", "scipy"} and (has_matrices or getattr(system, "nstates", None)):
        if system.dt:
            raise InputError(_DISCRETE)
        if has_matrices:
            return Imported({"operator": system.A, "input": system.B}, _FEEDTHROUGH * bool(np.any(system.D)))
        with np.errstate(all="ignore"):
            return _of_a_nonlinear_system(system)
    raise InputError(
        f"a {type(system).__name__} is no system with states. Give a StateSpace of python-control or SciPy, a "
        "python-control nonlinear system, or a pyMOR LTIModel; convert a transfer function with control.ss."
    )
