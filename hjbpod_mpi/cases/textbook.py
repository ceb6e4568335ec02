"""Small textbook problems, each a plain NumPy function with the starts that its controller must serve."""

import numpy as np

from .. import ControlBox, FunctionModel, Problem, QuadraticCost, StepModel
from .._types import Array

_INERTIA = np.array([5.0, 5.1, 2.0])


def _swing(y: Array, u: Array) -> Array:
    speed = np.clip(y[1] + 0.05 * (15 * np.sin(y[0]) + 3 * u[0]), -8, 8)
    return np.array([y[0] + 0.05 * speed, speed])


def pendulum() -> Problem:
    """Gymnasium's Pendulum-v1, whose motor is too weak to lift it directly. The angle is measured from upright."""
    return Problem(
        StepModel(_swing, size=2), QuadraticCost([1, 0.1], 0.001), ControlBox(-2, 2), [np.pi, 0],
        discount=0, step=0.05, horizon=10, periodic={0: 2 * np.pi}, name="pendulum",
        other_starts=lambda random: random.uniform([-np.pi, -1], [np.pi, 1]),
    )  # fmt: skip


def _oscillate(y: Array, u: Array) -> Array:
    return np.array([y[1], 2 * (1 - y[0] ** 2) * y[1] - y[0] + u[0]])


def _on_the_square(random: np.random.Generator) -> Array:
    point = random.uniform(-1, 1, 2)
    return 3 * point / np.abs(point).max()


def van_der_pol() -> Problem:
    """The oscillator as in T. Nakamura-Zimmerer's optimalcontrol package; the time step is ours."""
    return Problem(
        FunctionModel(_oscillate, size=2), QuadraticCost(0.5, 2), ControlBox(-1, 1), [3.0, 1.0],
        discount=0, step=0.1, horizon=30, stepping="accurate", other_starts=_on_the_square, name="van-der-pol",
    )  # fmt: skip


def _balance(y: Array, u: Array) -> Array:
    _, angle, speed, spin = y
    sine, cosine = np.sin(angle), np.cos(angle)
    force = (u[0] + 0.1 * sine * (9.81 * cosine - 0.8 * spin**2)) / (1 + 0.1 * sine**2)
    return np.array([speed, spin, force, (force * cosine + 9.81 * sine) / 0.8])


def cart_pole() -> Problem:
    """Swing up a pole that hangs from a cart; the model and weights of the acados example."""
    hanging = np.array([0, np.pi, 0, 0])
    spread = np.array([0.3, 0.3, 0.5, 0.5])
    return Problem(
        FunctionModel(_balance, size=4), QuadraticCost([1000, 1000, 0.01, 0.01], 0.01), ControlBox(-80, 80), hanging,
        discount=0, step=0.02, horizon=3, stepping="accurate", name="cart-pole",
        other_starts=lambda random: hanging + spread * random.uniform(-1, 1, 4),
    )  # fmt: skip


def _tumble(y: Array, u: Array) -> Array:
    axis = y[:3]
    scalar = y[3]
    spin = y[4:]
    turning = (scalar * spin - np.cross(spin, axis)) / 2
    return np.concatenate([turning, [-spin @ axis / 2], -(np.cross(spin, _INERTIA * spin) + u) / _INERTIA])


def _attitude(yaw: float, pitch: float, roll: float, direction: Array) -> Array:
    """The quaternion with its scalar part last and not negative, and a spin of 5 degrees a second."""
    cy, cp, cr = np.cos(np.array([yaw, pitch, roll]) / 2)
    sy, sp, sr = np.sin(np.array([yaw, pitch, roll]) / 2)
    axis = [sr * cp * cy - cr * sp * sy, cr * sp * cy + sr * cp * sy, cr * cp * sy - sr * sp * cy]
    quaternion = np.append(axis, cr * cp * cy + sr * sp * sy)
    return np.append(np.copysign(1, quaternion[3]) * quaternion, np.radians(5) * direction / np.linalg.norm(direction))


def _any_attitude(random: np.random.Generator) -> Array:
    yaw, pitch, roll = np.pi * random.uniform([-1, -0.5, -1], [1, 0.5, 1])
    return _attitude(yaw, pitch, roll, random.standard_normal(3))


def satellite() -> Problem:
    """Turn a tumbling rigid body to a given attitude, as in the optimalcontrol package; the time step is ours."""
    cost = QuadraticCost([0.5, 0.5, 0.5, 0, 5, 5, 5], 25, target=[0, 0, 0, 1, 0, 0, 0])
    return Problem(
        FunctionModel(_tumble, size=7, inputs=3), cost, ControlBox([-0.02] * 3, [0.02] * 3),
        _attitude(2.0, 0.5, -1.0, np.ones(3)), discount=0, step=1, horizon=120, stepping="accurate",
        other_starts=_any_attitude, name="satellite",
    )  # fmt: skip
