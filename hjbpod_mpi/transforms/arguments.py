"""The controller of a family, as one that takes the plant's own state, the measured parameters and the time."""

from dataclasses import replace

import numpy as np

from .._types import Array
from ..controller.feedback import Controller
from ..controller.observer import Filter
from ..controller.stages import Arguments
from ..problem.parameters import Family


def _stage_of(family: Family) -> Arguments:
    box = family.parameters
    none = np.empty(0)
    lower, upper, nominal = (none, none, none) if box is None else (box.lower, box.upper, box.nominal)
    measured = np.empty(0, bool) if box is None else box.measured
    clock = np.array([family.units[-1], family.period]) if family.has_clock else none
    return Arguments(lower, upper, nominal, family.units[: family.count], measured, clock)


def serves_the_family(controller: Controller, family: Family) -> bool:
    """Whether the controller's law has just the further states of this family."""
    if controller.arguments is None:
        return False
    pairs = zip(controller.arguments.arrays().values(), _stage_of(family).arrays().values(), strict=True)
    return all(own.shape == other.shape and np.allclose(own, other, rtol=1e-9, atol=0) for own, other in pairs)


def _as_given(family: Family) -> tuple[Array, Array, Array]:
    """The places of the own states and of the measured parameters; and each one's unit and its value at 0."""
    told = np.setdiff1d(np.arange(family.first + family.count), family.hidden)
    units = np.append(np.ones(family.first), family.units[: family.count])
    return told, units[told], np.append(np.zeros(family.first), family.nominal)[told]


def given_states(family: Family, states: Array) -> Array:
    """Rows of extended states as the stage `Arguments` takes them."""
    told, units, origins = _as_given(family)
    return states[:, told] * units + origins


def _filter_for_users(filter: Filter, family: Family) -> Filter:
    """It reads the measured parameters in the user's units. It counts the time itself, and is sure of it."""
    told, units, origins = _as_given(family)
    count = len(told) - family.first
    readings = len(filter.sensing) - family.has_clock
    scales = np.append(np.ones(readings - count), units[family.first :])
    offsets = np.append(np.zeros(readings - count), origins[family.first :])
    is_uncertain = ~filter.modes[family.clock].any(axis=0)
    covariances = {
        name: covariance * np.outer(is_uncertain, is_uncertain)
        for name in ("prior_covariance", "process_covariance", "upset_covariance")
        if (covariance := getattr(filter, name)).size
    }
    return replace(
        filter,
        modes=filter.modes[told] * units[:, None],
        centre=filter.centre[told] * units + origins,
        sensing=filter.sensing[:readings] * scales[:, None],
        baseline=filter.baseline[:readings] * scales + offsets,
        variances=filter.variances[:readings] * scales**2,
        periods=filter.periods[:readings],
        prior=filter.prior * is_uncertain,
        **covariances,
    )


def with_arguments(controller: Controller, family: Family | None) -> Controller:
    """For a controller of the extended states. One of a problem that is no family stays as it is."""
    if family is None:
        return controller
    filter = controller.filter and _filter_for_users(controller.filter, family)
    return controller.with_stages(_stage_of(family)).replaced(filter=filter)
