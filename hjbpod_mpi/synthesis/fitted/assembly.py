"""From trained networks to a law."""

from functools import cached_property

import numpy as np

from ..._types import Array
from ...controller.fitted import FittedLaw, FittedParts, nearest_distances, network
from ...controller.riccati import RiccatiLaw
from ...reduction.basis import Basis, residual_limit
from ..spreading import farthest_first
from .network import outputs_of

_LANDMARKS, _CANDIDATES = 400, 8000
_RADIUS = 1.5  # times the farthest point of the data
_REACH, _LEAST_REACH = 1.3, 0.1  # times the data's largest distance from a landmark, and from the centre
_TINY = 1e-20  # an imaginary step, which gives a derivative without cancellation


class _SinglePrecisionLaw(FittedLaw):
    """For the many closed loops of a fit."""

    @cached_property
    def _singles(self) -> list[Array]:
        return [matrix.astype(np.float32) for matrix in self._matrices["policy"]]

    def _correction(self, points: Array) -> Array:
        return outputs_of(self._singles, np.atleast_2d(points)).reshape(*points.shape[:-1], -1)


def _centred(matrices: list[Array], scales: Array) -> tuple[list[Array], Array]:
    """In double precision, with scaled outputs that are zero at the centre; and the slope there."""
    matrices = [matrix.astype(float) for matrix in matrices]
    matrices[-1] *= scales
    outputs = network([(m[:-1], m[-1]) for m in matrices], 1j * _TINY * np.eye(len(matrices[0]) - 1))
    matrices[-1][-1] -= outputs[0].real
    return matrices, outputs.imag / _TINY


def _landmarks(points: Array) -> Array:
    some = points[:: 1 + len(points) // _CANDIDATES]
    return np.vstack([np.zeros(some.shape[1]), some[farthest_first(some, _LANDMARKS - 1)]])


def fitted_law(
    riccati: RiccatiLaw,
    basis: Basis,
    policy: list[Array],
    scales: Array,
    value: tuple[list[Array], Array] | None = None,
    covered: tuple[Array, Array] | None = None,
) -> FittedLaw:
    """The coordinates of `basis` are the data. `value` is a network and its scales; `covered` are starts and units.

    Without those two the law gives controls only, and fast.
    """
    points, size = basis.coordinates.T, len(basis.centre)
    policy, tangent = _centred(policy, scales)
    farthest = np.linalg.norm(points, axis=1).max()
    landmarks, reach, units, limit = points[:0], 0.0, np.ones(size), 0.0
    if covered is not None:
        landmarks, units, limit = _landmarks(points), covered[1], residual_limit(basis, *covered)
        parts_of_data = np.array_split(points, 1 + len(points) // _CANDIDATES)
        reach = max(_LEAST_REACH * farthest, _REACH * max(nearest_distances(p, landmarks).max() for p in parts_of_data))
    parts = FittedParts(
        np.ascontiguousarray(basis.projector), basis.centre, basis.modes, units, np.array(limit),
        np.array(_RADIUS * farthest), landmarks, np.array(reach), tangent, value[1] if value else np.zeros(2),
    )  # fmt: skip
    return (FittedLaw if value else _SinglePrecisionLaw)(
        riccati, policy, _centred(value[0], np.ones(2))[0] if value else [], parts
    )
