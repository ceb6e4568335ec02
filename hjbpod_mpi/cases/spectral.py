"""Benchmarks of the field on Chebyshev and Fourier points."""

import numpy as np

from .. import ControlBox, Model, Pointwise, Polynomial, Problem, QuadraticCost
from .._types import Array

_STARTS = 256  # random initial conditions beside the case's own


def _chebyshev(count: int) -> tuple[Array, Array, Array]:
    """Points from +1 down, the matrix of the derivative, and Clenshaw-Curtis weights."""
    series = np.polynomial.chebyshev
    x = np.cos(np.pi * np.arange(count) / (count - 1))
    identity = np.eye(count)
    coefficients = np.linalg.inv(series.chebvander(x, count - 1))
    derivative = series.chebval(x, series.chebder(identity)).T @ coefficients
    return x, derivative, series.chebval(1.0, series.chebint(identity, lbnd=-1)) @ coefficients


def burgers_2() -> Problem:
    """Unstable Burgers with two inputs, after Nakamura-Zimmerer, Gong and Kang (QRnet, 2021).

    The bounds, discount and time step are ours. It comes with 256 random starts, and their distribution.
    """
    x, derivative, weights = _chebyshev(34)
    x = x[1:-1]
    first = derivative[1:-1, 1:-1]
    second = (derivative @ derivative)[1:-1, 1:-1]

    def bump(left: float, right: float) -> Array:
        return np.maximum(0, -25 * (x - left) * (x - right))

    source = Pointwise(
        lambda w: w * np.exp(-0.1 * w), lambda w: (1 - 0.1 * w) * np.exp(-0.1 * w), outer=np.diag(bump(-0.2, 0.2))
    )
    model = Model(
        0.02 * second,
        np.column_stack([bump(-0.8, -0.4), bump(0.4, 0.8)]),
        nonlinearity=[Polynomial([0, 0, -0.5], outer=first), source],
    )
    waves = np.arange(1, 11)
    shapes = np.sin(np.pi * np.outer(waves, x))
    starts = np.random.default_rng(2021).uniform(-1, 1, (1 + _STARTS, 10)) / waves @ shapes
    return Problem(
        model, QuadraticCost(weights[1:-1], 0.5), ControlBox([-10, -10], [10, 10]), starts[0], discount=0.05, step=0.04,
        horizon=10, stepping="semi-implicit", other_starts=starts[1:], coordinates=x, name="burgers-2",
        certify_from=lambda random: random.uniform(-1, 1, 10) / waves @ shapes,
    )  # fmt: skip


def kuramoto() -> Problem:
    """Kuramoto-Sivashinsky on the chaotic domain of Bucci et al. (2019), with 256 starts on the attractor.

    The actuators and the cost are ours.
    """
    size = 32
    length = 22.0
    step = 0.1
    x = length * np.arange(size) / size
    waves = 2 * np.pi * np.fft.rfftfreq(size, length / size)

    def multiplier(symbol: Array) -> Array:  # `irfft` drops the imaginary part of the highest mode
        return np.fft.irfft(symbol[:, None] * np.fft.rfft(np.eye(size), axis=0), axis=0)

    distances = (x[:, None] - length / 5 * np.arange(5) + length / 2) % length - length / 2
    convection = Polynomial([0, 0, -0.5], outer=multiplier(1j * waves))
    model = Model(multiplier(waves**2 - waves**4), np.exp(-(distances**2) / 2), nonlinearity=convection)
    starts = 0.3 * np.random.default_rng(2019).standard_normal((size, 1 + _STARTS))
    starts -= starts.mean(axis=0)
    implicit = step * np.linalg.inv(np.eye(size) - step * model.operator)
    free = np.zeros((5, 1 + _STARTS))
    for _ in range(round(150 / step)):
        starts += implicit @ model.rate(starts, free)
    return Problem(
        model, QuadraticCost(length / size, 1), ControlBox([-1] * 5, [1] * 5), starts[:, 0], discount=0.05, step=step,
        horizon=25, stepping="semi-implicit", other_starts=starts.T[1:], coordinates=x, name="kuramoto",
    )  # fmt: skip


def interface() -> Problem:
    """Move the front of an Allen-Cahn equation; example 9 of Corbin and Kramer's PPR code.

    The bounds, discount and time step are ours.
    """
    x, derivative, _ = _chebyshev(33)
    diffusion = 0.01 * derivative @ derivative
    diffusion[[0, -1]] = 0
    return Problem(
        Model(diffusion, np.eye(33)[:, [8, 16, 24]], nonlinearity=Polynomial([0, 1, 0, -1])),
        QuadraticCost(0.1, 1, target=np.tanh((x - 0.5) / np.sqrt(0.02))), ControlBox([-10] * 3, [10] * 3),
        0.53 * x + 0.47 * np.sin(-1.5 * np.pi * x), discount=0.01, step=0.1, horizon=100, stepping="semi-implicit",
        coordinates=x, name="interface",
    )  # fmt: skip
