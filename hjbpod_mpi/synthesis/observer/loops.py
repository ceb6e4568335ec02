"""Closed loops through the sensors, from many starts at once."""

from collections.abc import Callable

import numpy as np

from ..._types import Array
from ...controller.feedback import Controller
from ...controller.observer import Filter
from ...simulation.policies import Policy, with_memory


def on_estimates(controller: Controller) -> Policy:
    def law(index: int, estimates: Array, previous: Array) -> Array:
        return controller.for_estimates(estimates, previous, time=controller.ending and index * controller.ending.step)

    return with_memory(law, controller.first_control)


def observing(filter: Filter, read: Callable[[int, Array], Array], law: Policy) -> Policy:
    """`read` gives a step's readings of rows of states, and `law` the controls for rows of the filter's estimates."""
    expected, covariances = filter.prior, filter.prior_covariance

    def policy(index: int, states: Array) -> Array:
        nonlocal expected, covariances
        estimates, covariances = filter.corrected(expected, covariances, read(index, states))
        sound = np.isfinite(estimates).all(axis=1) & np.isfinite(covariances.sum(axis=(-1, -2)))
        if not sound.all():
            estimates = np.where(sound[:, None], estimates, filter.prior)  # lest one run spoil the others
            covariances = np.where(sound[:, None, None], covariances, filter.prior_covariance)
        controls = filter.tempered(estimates, law(index, estimates))
        expected, covariances = filter.predicted(estimates, covariances, controls)
        return np.where(sound[:, None], controls, np.nan)

    return policy
