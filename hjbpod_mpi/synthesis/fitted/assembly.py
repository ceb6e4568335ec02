"""From trained networks to a law."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import Array
from ...controller.fitted import FittedLaw, FittedParts, Sides, linear_shares
from ...controller.networks import network
from ...controller.riccati import RiccatiLaw
from ...controller.stages.data_range import nearest_distances
from ...reduction.basis import Basis, residual_limit
from ..spreading import farthest_first
from .network import outputs_of, pulled_back

_LANDMARKS = 400  # training states that mark where the law holds
_CANDIDATES = 8000  # from which they are chosen
_RADIUS = 1.5  # times the farthest point of the data
_REACH = 1.3  # times the data's largest distance from a landmark
_LEAST_REACH = 0.1  # times their largest distance from the centre
_TINY = 1e-20  # an imaginary step, which gives a derivative without cancellation


class Fading(NamedTuple):
    """Beyond the `radius`, the Riccati law's control and the network's tangent give way to a constant `control`."""

    radius: float = np.inf
    control: Array = np.empty(0)


class Correction(NamedTuple):
    """A `network` on the coordinates of `basis`, whose outputs are multiplied by `scales`. The basis holds the data.

    It is added to the Riccati law's control, which is first clipped to `linear_range` unless that is empty.
    With a `gate`, its least output picks between that network and those of the `other_sides`.
    """

    basis: Basis
    scales: Array
    network: list[Array]
    linear_range: Array = np.empty(0)
    fading: Fading = Fading()
    other_sides: tuple[list[Array], ...] = ()
    gate: tuple[Array, ...] = ()


class SinglePrecisionLaw(FittedLaw):
    """For closed loops by the thousand. Its networks are trained in that precision, and take half the time in it."""

    @cached_property
    def _singles(self) -> list[Array]:
        return [matrix.astype(np.float32) for matrix in self._matrices["policy"]]

    @cached_property
    def _single_gate(self) -> list[Array]:
        return [matrix.astype(np.float32) for matrix in self._sides.gate]

    def _sides_of(self, points: Array) -> Array:
        return outputs_of(self._single_gate, points).argmin(axis=1)

    def _correction(self, points: Array) -> Array:
        return outputs_of(self._singles, np.atleast_2d(points)).reshape(*points.shape[:-1], -1)

    def clipped(self, _: int, states: Array) -> Array:
        """As a `Policy`."""
        return np.minimum(np.maximum(self.control(states), self._riccati.lower), self._riccati.upper)

    def pulled_back(self, states: Array, cotangents: Array) -> Array:
        """For each row, `cotangents` times the derivative of the control, as it is within the data."""
        by_points: Array = pulled_back(self._singles, points := self._inputs(states), cotangents)
        faded = self._parts.faded_control
        if faded.size:
            shares = linear_shares(points, self._fading_radius)
            cotangents = cotangents * shares
            linear = self._riccati.unclipped(states) - points @ self._parts.tangent - faded
            along = (cotangents * linear).sum(axis=1, keepdims=True)
            by_points = by_points - 2 / self._fading_radius**2 * shares * along * points
        by_points = by_points - cotangents @ self._parts.tangent.T
        limits = self._parts.linear_range
        if limits.size:
            linear = self._riccati.unclipped(states)
            cotangents = cotangents * ((linear > limits[0]) & (linear < limits[1]))
        return by_points @ self._parts.projector - cotangents @ self._riccati.gain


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


def _bare_parts(correction: Correction, tangent: Array) -> FittedParts:
    """Those that the control needs."""
    basis = correction.basis
    points = correction.basis.coordinates.T
    nothing = np.array(0.0)
    return FittedParts(
        np.ascontiguousarray(basis.projector), basis.centre, basis.modes, np.ones(len(basis.centre)), nothing,
        np.array(_RADIUS * np.linalg.norm(points, axis=1).max()), points[:0], nothing, tangent, np.zeros(2),
        correction.linear_range, np.array(correction.fading.radius), correction.fading.control,
    )  # fmt: skip


def _sides(correction: Correction) -> Sides:
    centred = [_centred(matrices, correction.scales) for matrices in correction.other_sides]
    return Sides([matrix.astype(float) for matrix in correction.gate], centred)


def quick_law(riccati: RiccatiLaw, correction: Correction) -> SinglePrecisionLaw:
    """It gives controls only."""
    policy, tangent = _centred(correction.network, correction.scales)
    return SinglePrecisionLaw(riccati, policy, [], _bare_parts(correction, tangent), _sides(correction))


def fitted_law(
    riccati: RiccatiLaw,
    correction: Correction,
    value: tuple[list[Array], Array],
    covered: tuple[Array, Array] | None = None,
) -> FittedLaw:
    """`value` is a network and its scales; `covered` are starts and units."""
    basis = correction.basis
    policy, tangent = _centred(correction.network, correction.scales)
    points = basis.coordinates.T
    parts = replace(_bare_parts(correction, tangent), value_scales=value[1])
    if covered is not None:
        landmarks = _landmarks(points)
        some = np.array_split(points, 1 + len(points) // _CANDIDATES)
        reach = _REACH * max(nearest_distances(part, landmarks).max() for part in some)
        parts = replace(
            parts, units=covered[1], residual_limit=np.array(residual_limit(basis, *covered)), landmarks=landmarks,
            reach=np.array(max(_LEAST_REACH * parts.radius / _RADIUS, reach)),
        )  # fmt: skip
    return FittedLaw(riccati, policy, _centred(value[0], np.ones(2))[0], parts, _sides(correction))
