"""The value of a fitted law, from a network that is fitted to what its own closed loops pay."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._types import Array, Comm
from ...controller.riccati import RiccatiLaw
from ...reduction.basis import Basis
from ...simulation.plant import Plant
from ...simulation.rollouts import Rollouts
from .examples import pick_steps
from .network import Batches, new_network, trained


@dataclass(frozen=True)
class ValueOptions:
    """The network of a fitted law's value. It steers nothing, so it gets less effort than the policy.

    Attributes:
        layers: the widths of the hidden ones.
        steps: of the training.
        batch: examples in each step.
        rate: the learning rate.
        samples: states of closed loops that it is fitted to.
        outlier: errors of the logarithm beyond this count linearly, since the value may jump between basins.
        flat: of the median cost: below it, differences count and not ratios.
        first_slopes: of the second output, which enters squared and so could not leave zero.
    """

    layers: tuple[int, ...] = (64, 64)
    steps: int = 1200
    batch: int = 512
    rate: float = 6e-3
    samples: int = 20_000
    outlier: float = 0.3
    flat: float = 1e-2
    first_slopes: float = 0.05


def _batches(points: Array, heights: Array, wanted: Array) -> Batches:
    """Least squares in the logarithm of `heights * exp(a) + (b |x|)^2`, where `a` and `b` are the network's outputs
    less those at the centre. The first term alone could not fill the narrow valleys of a Riccati value."""
    options = ValueOptions()
    points, heights, wanted = (array.astype(np.float32) for array in (points, heights, wanted))
    squares = np.einsum("ij,ij->i", points, points)

    def batch(_: list[Array], random: np.random.Generator, count: int) -> tuple[Array, Callable[[Array], Array]]:
        chosen = random.integers(len(points), size=count)

        def slope_of(outputs: Array) -> Array:
            exponents, roots = (outputs[:count] - outputs[count]).T
            scaled = heights[chosen] * np.exp(exponents)
            added = squares[chosen] * roots
            totals = scaled + added * roots + options.flat
            logarithms = np.log(totals / (wanted[chosen] + options.flat))
            errors = np.clip(logarithms, -options.outlier, options.outlier) / totals
            slopes = np.column_stack([errors * scaled, 2 * errors * added])
            return np.vstack([slopes, -slopes.sum(axis=0)])

        return np.vstack([points[chosen], np.zeros_like(points[:1])]), slope_of

    return batch


def fitted_value(
    plant: Plant, runs: Rollouts, riccati: RiccatiLaw, basis: Basis, seed: int, comm: Comm
) -> tuple[list[Array], Array]:
    """The network, and the law's `value_scales`.

    `runs` are this rank's finite closed loops. Their costs end with the Riccati value, less its constant.
    """
    options = ValueOptions()
    problem = plant.problem
    count = 2 + options.samples // max(comm.allreduce(len(runs)), 1)
    steps, _, to_go = pick_steps(plant, runs, count, np.random.default_rng([seed, 9, comm.rank]))
    steps[0], to_go[0] = 0, runs.costs
    constant = float(riccati.constant) if riccati.constant < np.inf else 0.0
    to_go += constant * np.exp(-problem.discount * (problem.times[-1] - problem.times[steps]))
    states = runs.states[steps, np.arange(len(runs))].reshape(-1, problem.model.size)
    states, to_go = (np.concatenate(comm.allgather(array)) for array in (states, to_go.ravel()))
    heights = riccati.height(states)
    random = np.random.default_rng([seed, 10])
    network = new_network((basis.modes.shape[1], *options.layers, 2), random)
    if not len(states) or riccati.constant == np.inf:
        return network, np.zeros(2)
    usual = float(np.median(np.abs(to_go))) or 1.0
    floor = abs(constant)
    wanted = np.maximum(to_go - riccati.value(states) + heights + floor, 0)
    network[-1][:, 1] = options.first_slopes * random.standard_normal(len(network[-1]))
    batches = _batches(basis.project(states.T).T, (heights + floor) / usual, wanted / usual)
    return trained(
        network, batches, options.steps, options.batch, options.rate, (seed, 11), comm, lambda _: 0.0
    ), np.array([floor, usual])
