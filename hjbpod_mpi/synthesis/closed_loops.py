"""A controller's closed loops from many starts: on the full model, or as the surrogate sees them."""

from collections.abc import Callable
from typing import NamedTuple

from .._types import Array
from ..controller.feedback import Controller
from ..controller.restriction import restricted
from ..optimisation.groundwork import Groundwork
from ..problem.quadratic import Quadratic
from ..simulation.steering import Steering, feedback

_LIFTED_UP_TO = 2000  # unknowns; beyond, lifting each state would cost more than all else


class OnSurrogate(NamedTuple):
    """Both take rows of the surrogate's coordinates."""

    steering: Steering
    value: Callable[[Array], Array]


def on_surrogate(groundwork: Groundwork, controller: Controller) -> OnSurrogate:
    surrogate = groundwork.training.surrogate
    basis = surrogate.basis
    if len(basis.centre) <= _LIFTED_UP_TO or not groundwork.makes_the_laws:
        return OnSurrogate(surrogate.steering(feedback(controller)), lambda x: controller.value(surrogate.lift(x)))
    root = groundwork.length_root
    small = restricted(controller, basis.centre, basis.modes, basis.projector, root)
    return OnSurrogate(lambda _, x: small(x @ root.T), lambda x: small.value(x @ root.T))


def costs_of(groundwork: Groundwork, controller: Controller, starts: Array, terminal: Quadratic | None = None) -> Array:
    """As `Groundwork.costs`."""
    reduced = None if groundwork.affords(len(starts)) else on_surrogate(groundwork, controller).steering
    return groundwork.costs(feedback(controller), starts, terminal, reduced)
