"""Plants with limits: state bounds, a slew limit, set points and disturbances."""

import numpy as np
from mpi4py import MPI

from .. import ControlBox, FunctionModel, Model, Polynomial, Problem, QuadraticCost, Sensors, StateBounds, steady_state
from .._types import Array
from .one_dimensional import second_difference

_ROD = np.arange(1, 31) / 31


def _react(y: Array, u: Array) -> Array:
    concentration, temperature = y
    reacting = 7.2e10 * np.exp(-8750 / temperature) * concentration
    heating = 50000 / 239 * reacting + 500 / 239 * (u[0] - temperature)
    return np.array([1 - concentration - reacting, 350 - temperature + heating])


def reactor() -> Problem:
    """The stirred tank of pc-gym, whose temperature has to stay within 6 K. The control is the coolant's."""
    target = np.array([0.9, 8750 / np.log(7.2e10 * 9)])
    steady = -_react(target, np.zeros(1))[1] * 239 / 500
    return Problem(
        FunctionModel(_react, size=2), QuadraticCost([1000 / 0.09, 0], 2.5e-5, target=target, control_target=steady),
        ControlBox(290, 310), [0.8, 326], discount=0, step=26 / 120, horizon=13, stepping="accurate",
        state_bounds=StateBounds([-np.inf, 321], [np.inf, 327]), name="reactor",
        other_starts=lambda random: random.uniform([0.8, 321.5], [0.85, 326.5]),
    )  # fmt: skip


def _hoist(y: Array, u: Array) -> Array:
    return np.array([y[2], y[3], u[0], -4 * np.sin(y[1]) - u[0] * np.cos(y[1])])


def crane() -> Problem:
    """Move a load, with limits on its swing, the trolley's speed and the rate of the acceleration."""
    spread = np.array([4, 0.1, 0.2, 0.1])
    limits = np.array([np.inf, 0.25, 1, np.inf])
    return Problem(
        FunctionModel(_hoist, size=4), QuadraticCost([1, 1, 0.1, 0.1], 0.01, slew_weight=0.01),
        ControlBox(-2, 2, max_slew=4), [4, 0, 0, 0], discount=0, step=0.1, horizon=14, stepping="accurate",
        state_bounds=StateBounds(-limits, limits), other_starts=lambda random: spread * random.uniform(-1, 1, 4),
        name="crane",
    )  # fmt: skip


def _rod() -> Model:
    heater = np.exp(-50 * (_ROD - 0.3) ** 2)
    return Model(0.05 * second_difference(30, 1 / 31), heater, nonlinearity=Polynomial([0, 0, 0, -1]))


def hot_spot() -> Problem:
    """Heat a rod fast, without overheating it under the heater."""
    target = steady_state(_rod(), control=1, comm=MPI.COMM_SELF)
    wave = 0.05 * np.sin(2 * np.pi * _ROD)
    return Problem(
        _rod(), QuadraticCost(1 / 31, 1e-4, target=target, control_target=1), ControlBox(0, 6), 0 * target,
        discount=0, step=0.05, horizon=4, stepping="accurate", state_bounds=StateBounds(-np.inf, 0.65),
        other_starts=lambda random: random.uniform(0, 0.5) * target + random.uniform(-1, 1) * wave,
        coordinates=_ROD, name="hot-spot",
    )  # fmt: skip


def set_point() -> Problem:
    """Hold the middle of that rod at any of a range of temperatures, from one sensor, though the model is wrong."""
    middle = np.eye(30)[[15]]
    return Problem(
        _rod(), QuadraticCost(1, 0.01, output=middle, output_target=0.3), ControlBox(-3, 3), 0 * _ROD,
        discount=0.1, step=0.05, horizon=8, stepping="accurate", sensors=Sensors(middle, 0.001),
        set_point_range=(0.1, 0.45), disturbance=np.ones(30), coordinates=_ROD, name="set-point",
    )  # fmt: skip
