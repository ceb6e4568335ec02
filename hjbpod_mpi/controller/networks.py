"""The small neural networks of a fitted law."""

from collections.abc import Sequence

import numpy as np

from .._types import Array

_LARGEST_ARGUMENT = 80.0  # of an exponential that is finite in single precision
MOST_EXPONENT = 30.0  # keeps the value finite where the network extrapolates


def ramp(sums: Array) -> Array:
    """The activation `z (1 + tanh z)`, in a form that is faster than tanh."""
    return sums / (0.5 + 0.5 * np.exp(np.minimum(-2 * sums, _LARGEST_ARGUMENT)))


def network(layers: Sequence[tuple[Array, Array]], points: Array) -> Array:
    """Each layer is a matrix and a bias. All but the last are followed by the `ramp`."""
    for matrix, bias in layers[:-1]:
        points = ramp(points @ matrix + bias)
    return points @ layers[-1][0] + layers[-1][1]


def layers_in(arrays: dict[str, Array], name: str) -> list[Array]:
    """The matrices that are stored as `name_0`, `name_1` and so on."""
    count = sum(key.removeprefix(f"{name}_").isdigit() for key in arrays)
    return [arrays[f"{name}_{index}"] for index in range(count)]
