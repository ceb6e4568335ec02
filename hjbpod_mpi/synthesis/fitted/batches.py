"""The batches on which a law's network is trained, and the slope of their loss."""

import numpy as np

from ..._types import Array
from ...controller.fitted import linear_shares
from ...problem.controls import ControlSet
from ...runtime.rows import blocks
from . import kernels
from .assembly import Correction
from .examples import Examples
from .network import Batch, outputs_of

_NOISE_ROWS = 4096  # of random numbers that are drawn once and reused
_PROBE = 0.01  # the step of the differences that give the network's slope at the centre
_ROWS_AT_ONCE = 4096  # of a pass over all examples
_DRAWN_TOGETHER = 50  # batches, since the chances take longer to sum than a batch to draw
_EVEN_SHARE = 0.3  # of the draws ignore the errors, so that no example's weight is large, and stale errors are renewed


class PolicyBatches:
    """The loss is the relative cost that the law's clipped control adds, at states perturbed off the examples.

    `gain` is the Riccati law's in the examples' coordinates. The law's correction is the network less its value
    and slope at the centre, times its scales; a few more rows of each batch measure those two.

    Most examples are soon learnt, and a few along a constraint or at the edge of the data hold nearly all of the
    gradient. So they are drawn by importance: the more often, and with the less weight, the larger their slope was.
    """

    def __init__(
        self, examples: Examples, gain: Array, correction: Correction, controls: ControlSet, perturbation: float
    ) -> None:
        modes = examples.points.shape[1]
        inputs = len(gain)
        unlimited = np.outer([-np.inf, np.inf], np.ones(inputs))
        linear = correction.linear_range if correction.linear_range.size else unlimited
        faded_control = np.resize(correction.fading.control, inputs)
        self._limits = np.array([controls.lower, controls.upper, correction.scales, *linear, faded_control], np.float32)
        self._gain = np.ascontiguousarray(gain, np.float32)
        self._points, *self._models = vars(examples).values()
        self._fading_radius = correction.fading.radius
        self._probes = _PROBE * np.vstack([np.eye(modes), -np.eye(modes), np.zeros(modes)]).astype(np.float32)
        spread = np.sqrt(np.mean(examples.points**2, axis=0))
        self._spread = spread * (np.float32(perturbation) / np.linalg.norm(spread))
        self._noise = np.random.default_rng(0).standard_normal((_NOISE_ROWS, modes), np.float32)  # drawing takes long
        self._errors = np.zeros(len(examples.points), np.float32)
        self._weights = np.ones(len(examples.points), np.float32)
        self._is_surveyed = False
        self._drawn: list[Array] = []

    def _batch(self, chosen: Array, random: np.random.Generator) -> Batch:
        count = len(chosen)
        modes = self._points.shape[1]
        points = np.empty((count + len(self._probes), modes), np.float32)
        moves = self._noise.take(random.integers(_NOISE_ROWS, size=count), axis=0)
        points[count:] = self._probes
        kernels.perturb(chosen, self._points, self._spread, moves, points)
        shares = linear_shares(points[:count], self._fading_radius)
        faded = shares * points[:count]

        def slope_of(outputs: Array) -> Array:
            ahead = outputs[count : count + modes]
            behind = outputs[count + modes : -1]
            centre = outputs[-1]
            slopes = outputs[:count]
            slopes -= centre + faded @ ((ahead - behind) / (2 * _PROBE))
            kernels.regret_slopes(chosen, *self._models, self._gain, self._limits, moves, shares, slopes)
            kernels.weigh(chosen, self._weights, self._errors, slopes)
            behind[:] = faded.T @ slopes / (2 * _PROBE)
            ahead[:] = -behind
            centre[:] = -slopes.sum(axis=0)
            return outputs

        return points, slope_of

    def _survey(self, network: list[Array], random: np.random.Generator) -> None:
        """Measure the error of each example."""
        for part in blocks(0, len(self._points), _ROWS_AT_ONCE):
            points, slope_of = self._batch(np.arange(part.start, part.stop), random)
            slope_of(outputs_of(network, points))
        self._is_surveyed = True

    def _draw(self, random: np.random.Generator, count: int) -> None:
        """The examples of the next batches, and the weights that go with their chances."""
        errors = np.nan_to_num(self._errors.astype(float), posinf=0) + 1e-300
        chances = _EVEN_SHARE + (1 - _EVEN_SHARE) * errors / errors.mean()
        self._weights[:] = 1 / chances
        drawn = random.choice(len(chances), (_DRAWN_TOGETHER, count), p=chances / chances.sum())
        self._drawn = list(drawn)

    def __call__(self, network: list[Array], random: np.random.Generator, count: int) -> Batch:
        if not self._is_surveyed:
            self._survey(network, random)
        if not self._drawn:
            self._draw(random, count)
        return self._batch(self._drawn.pop(), random)
