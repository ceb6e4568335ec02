"""A quadratic function of the state, such as the value of a Riccati law."""

from dataclasses import dataclass

import numpy as np

from .._types import Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """`d @ form @ d + slope @ d`, with `d = x - centre`, for each column `x`."""

    form: Array
    slope: Array
    centre: Array

    def __call__(self, points: Array) -> Array:
        offsets = points - self.centre[:, None]
        return np.einsum("ij,ij->j", self.form @ offsets + self.slope[:, None], offsets)

    def at(self, point: Array) -> Array:
        """For one point, in half the operations."""
        offset = point - self.centre
        upper = np.triu(self.form + self.form.T) - np.diag(self.form.diagonal())
        return (upper @ offset + self.slope) @ offset

    def gradients(self, points: Array) -> Array:
        return 2 * self.form @ (points - self.centre[:, None]) + self.slope[:, None]

    def zeroed(self) -> "Quadratic":
        return Quadratic(0 * self.form, 0 * self.slope, self.centre)
