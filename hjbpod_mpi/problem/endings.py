"""How a run may end: at the horizon with a last cost, or in a target set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._types import Array
from ..errors import InputError
from .arrays import from_petsc, is_function
from .cost import AnyCost, FunctionCost, QuadraticCost
from .functions import ColumnFunction, column_jacobians
from .model import AnyModel
from .stacking import unstacked

OfColumns = Callable[[Array], Array]
_PROBES = 40  # states at which a target set is looked at


def of_columns(function: Any, name: str, model: AnyModel, start: Array, shape: tuple[int, ...] = ()) -> OfColumns:
    """A user's function of one of the model's states, for columns of real states. It is tried at the `start`."""
    if not callable(function):
        raise InputError(f"{name} must be a function of the state, not {function!r:.60}.")
    as_given = unstacked if model.is_complex else np.asarray
    checked = ColumnFunction(lambda state, _: function(as_given(state)), name, shape)
    at_start = checked(start, np.zeros(1))
    if not np.isfinite(at_start).all():
        raise InputError(f"{name} is NaN or infinite at initial_state. Make it finite everywhere.")
    return lambda states: checked(states, np.zeros((1, states.shape[1])))


def checked_target_set(function: Any, model: AnyModel, start: Array, target: Array) -> OfColumns:
    """It must be a level. A test for being inside would be read the wrong way round, since 0 counts as inside."""
    level = of_columns(function, "target_set", model, start)
    at_start = np.asarray(function(unstacked(start) if model.is_complex else start.copy()))
    reach = np.abs(start - target) + 0.1 * np.abs(start - target).max()
    probes = target + np.linspace(0, 2, _PROBES)[:, None] * reach * np.random.default_rng(0).uniform(-1, 1, len(start))
    with np.errstate(all="ignore"):
        is_zero_or_one = not at_start.any() and np.isin(np.nan_to_num(level(probes.T)), (0, 1)).all()
    if at_start.dtype == bool or is_zero_or_one:
        raise InputError(
            "target_set gives true or false, but must give a number that is at most 0 inside the set. For "
            "`abs(y[0]) < 0.1`, write `abs(y[0]) - 0.1`."
        )
    return level


def lifting(function: OfColumns, modes: Array, centre: Array) -> OfColumns:
    """The function for the coordinates `x` of `centre + modes @ x`."""
    return lambda points: function(modes @ points + centre[:, None])


@dataclass(frozen=True, eq=False)
class TerminalCost:
    """For columns of states. It stands in for a `Quadratic` in the optimiser."""

    price: OfColumns
    target: Array
    is_quadratic: bool  # whether it is a weight on the deviation from the target

    def __call__(self, states: Array) -> Array:
        return self.price(states)

    def gradients(self, states: Array) -> Array:
        return column_jacobians(lambda y, _: self.price(y), states, np.zeros((1, states.shape[1])))[0].T

    @cached_property
    def form(self) -> Array:
        """Half the positive part of its second derivative at the target."""
        cost = FunctionCost(lambda y, _: self.price(y.reshape(len(y), -1)))
        return cost.hessians(self.target, np.zeros(1))[0] / 2

    def for_coordinates(self, modes: Array, centre: Array, target: Array) -> Self:
        return replace(self, price=lifting(self.price, modes, centre), target=target)


def checked_terminal_cost(given: Any, model: AnyModel, cost: AnyCost, target: Array, start: Array) -> TerminalCost:
    """From a function, or from a weight on what the running `cost` weighs: the state, or its outputs."""
    if is_function(given):
        return TerminalCost(of_columns(given, "terminal_cost", model, start), target, False)
    try:
        output = cost.output if isinstance(cost, QuadraticCost) else None
        weighed = QuadraticCost(from_petsc(given), output=output).fitted_to(model)
    except InputError as error:
        raise InputError(str(error).replace("state_weight", "terminal_cost")) from None
    return TerminalCost(lambda states: weighed.squared_lengths(states - target[:, None]), target, True)
