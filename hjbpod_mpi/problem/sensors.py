"""What can be measured of the state."""

import copy
from typing import Any, Self

import numpy as np
import scipy.sparse as sparse

from .._types import Array
from ..errors import InputError
from .arrays import MayBeDistributed, as_matrix, as_vector, is_complex, numeric_array, shape_text
from .model import AnyModel
from .stacking import stacked_matrix

_MOST_SENSORS = 256  # the stated limit


class Sensors(MayBeDistributed):
    """The measurements `matrix @ y`, plus Gaussian noise. With them a solve also designs an `Observer`.

    Args:
        matrix: a row for each sensor; 256 at most.
        noise: the standard deviation; one number, or one for each sensor.

    Example:
        >>> import numpy as np
        >>> import hjbpod_mpi as hjb
        >>> thermometers = hjb.Sensors(np.eye(80)[[25, 55]], noise=0.01)
        >>> thermometers.matrix.shape
        (2, 80)
    """

    def __init__(self, matrix: Any, noise: Any = 0) -> None:
        if self.waits_for_its_model(matrix=matrix, noise=noise):
            return
        self.matrix = numeric_array(matrix, "matrix", as_matrix)
        self.noise = as_vector(noise, "noise")
        if not self.noise.size or self.noise.min() < 0:
            raise InputError("noise is the sensors' standard deviation: a positive number or 0, or one for each.")

    def fitted_to(self, model: AnyModel) -> Self:
        """With their shapes checked against a model."""
        sensors = copy.copy(self)
        matrix = self.matrix
        noise = self.noise
        if model.is_complex and matrix.shape[1] == model.size // 2:
            matrix = stacked_matrix(matrix)
            noise = np.tile(noise, 2) if len(noise) > 1 else noise
        if model.size not in matrix.shape or is_complex(matrix):
            raise InputError(
                f"matrix must be real, with a row of {model.size} entries for each sensor, but is {shape_text(matrix)}."
            )
        sensors.matrix = matrix if matrix.shape[1] == model.size else matrix.T
        count = sensors.matrix.shape[0]
        if count > _MOST_SENSORS:
            raise InputError(f"there are {count:,} sensors; the limit is {_MOST_SENSORS}. Average some, or drop them.")
        sensors.noise = noise * np.ones(count) if len(noise) == 1 else as_vector(noise, "noise", count)
        return sensors

    def read(self, states: Array, random: np.random.Generator) -> Array:
        """Of one state, or of each row."""
        exact = (self.matrix @ states.T).T
        return exact + self.noise * random.standard_normal(exact.shape)


def whole_state(size: int) -> Sensors:
    """Exact readings of every entry, of which there may be more than of sensors."""
    sensors = Sensors([[1.0]])
    sensors.matrix = sparse.eye_array(size, format="csr")
    sensors.noise = np.zeros(size)
    return sensors
