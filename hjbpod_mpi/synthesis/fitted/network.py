"""Train the networks of a fitted law, in single precision, with each batch shared among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from ..._types import Array, Comm
from ...linalg.tiles import aligned, multiply
from ...runtime.collective import stop_together_if_due
from ...runtime.rows import blocks
from ..task import Task
from . import kernels

_ROWS_AT_ONCE = 320  # of a network's input, whose hidden layers then stay in cache

Pause = Callable[[int], float]  # collective: a step's number -> the share of the steps to skip ahead to
# The inputs of a batch, and a function from its outputs to the loss's gradient in them
Batch = tuple[Array, Callable[[Array], Array]]
Batches = Callable[[list[Array], np.random.Generator, int], Batch]  # from (network, random, count)


@dataclass(frozen=True)
class TrainingOptions:
    """The optimiser of all networks.

    Attributes:
        momentum: the decay of the gradient's running mean.
        memory: the decay of its running second moments.
        measure_every: steps between updates of the covariances, which take as long as the step itself.
        refresh_every: steps between new eigenvectors, which take far longer.
        usual_side: of a matrix. For a larger one both intervals grow with it, as their share of the time would.
        warm_up: steps over which the learning rate rises, until the moments mean something.
        clip: times the usual length of the gradient, so that one bad batch does not spoil them.
        pause_every: steps between two looks at the clock, each of which is collective.
        training_time: the most of the time that is left. The network still has to be judged.
    """

    momentum: float = 0.95
    memory: float = 0.99
    measure_every: int = 2
    refresh_every: int = 40
    usual_side: int = 80
    warm_up: int = 40
    clip: float = 3.0
    pause_every: int = 50
    training_time: float = 0.5


def pauses(task: Task, name: str, steps: int, stop_if_asked: Callable[[], None] = lambda: None) -> Pause:
    """Short of time, a training is hurried through its falling rates, which leaves a far better network."""
    seconds = task.clock.seconds_left()

    def pause(step: int) -> float:
        stop_if_asked()
        stop_together_if_due(task.comm)
        task.progress.update(f"{name}: step {step} of {steps}", step / steps)
        return 0.0 if seconds == np.inf else (1 - task.clock.seconds_left() / seconds) / TrainingOptions().training_time

    return pause


def new_network(sizes: Sequence[int], random: np.random.Generator) -> list[Array]:
    """Matrices with the bias as last row. The last one is zero, so that training starts from no correction."""
    matrices = [random.standard_normal((rows + 1, columns)) / np.sqrt(2 * rows) for rows, columns in pairwise(sizes)]
    for matrix in matrices:
        matrix[-1] = 0.3 * random.standard_normal(matrix.shape[1])
    matrices[-1][:] = 0
    return [matrix.astype(np.float32) for matrix in matrices]


def outputs_of(matrices: list[Array], points: Array) -> Array:
    """`controller.networks.network` in single precision, several times as fast."""
    outputs = np.empty((len(points), matrices[-1].shape[1]), np.float32)
    for part in blocks(0, len(points), _ROWS_AT_ONCE):
        values = points[part].astype(np.float32)
        for matrix in matrices[:-1]:
            values = multiply(values, matrix[:-1])
            kernels.activate(values, matrix[-1], values[:0])
        outputs[part] = values @ matrices[-1][:-1] + matrices[-1][-1]
    return outputs


def pulled_back(matrices: list[Array], points: Array, cotangents: Array) -> Array:
    """For each row, `cotangents` times the derivative of the outputs in the `points`."""
    points = points.astype(np.float32)
    slopes = []
    for matrix in matrices[:-1]:
        points = multiply(points, matrix[:-1])
        slopes.append(np.empty_like(points))
        kernels.activate(points, matrix[-1], slopes[-1])
    cotangents = cotangents.astype(np.float32) @ matrices[-1][:-1].T
    for matrix, slope in zip(matrices[-2::-1], slopes[::-1], strict=True):
        cotangents = multiply(cotangents * slope, matrix[:-1].T)
    return cotangents


def _gradients(
    matrices: list[Array], points: Array, slope_of: Callable[[Array], Array], out: list[Array], work: list[Array]
) -> None:
    """Backpropagation. `work` keeps two arrays a hidden layer, since new ones would have to be paged in."""
    if not work:
        work += [aligned((2, len(points), matrix.shape[1]), np.float32) for matrix in matrices[:-1]]
    inputs = [points, *(pair[0] for pair in work)]
    for matrix, given, (sums, slopes) in zip(matrices, inputs, work, strict=False):
        kernels.activate(multiply(given, matrix[:-1], out=sums), matrix[-1], slopes)
    cotangent = slope_of(inputs[-1] @ matrices[-1][:-1] + matrices[-1][-1])
    ones = np.ones(len(points), np.float32)
    for index in reversed(range(len(matrices))):
        multiply(inputs[index].T, cotangent, out=out[index][:-1])
        np.matmul(ones, cotangent, out=out[index][-1])
        if index:
            cotangent = multiply(cotangent, matrices[index][:-1].T, out=inputs[index])
            cotangent *= work[index - 1][1]


class _Soap:
    """Adam in the eigenvectors of the gradient's two covariances (Vyas et al., SOAP, 2024), for one matrix."""

    def __init__(self, shape: tuple[int, ...], options: TrainingOptions) -> None:
        self._options = options
        self._covariances = [np.zeros((side, side), np.float32) for side in shape]
        self._left, self._right = (np.eye(side, dtype=np.float32) for side in shape)
        self._right_back = self._right
        self._mean = np.zeros(shape, np.float32)
        self._square = np.zeros(shape, np.float32)
        self._half_turned, self._turned = aligned((2, *shape), np.float32)
        self._steps = 0
        self._slowness = max(max(shape) // options.usual_side, 1)

    def _refresh(self) -> None:
        mean = self._left @ self._mean @ self._right.T
        left, right = (np.linalg.eigh(c / (c.max() or 1))[1] for c in self._covariances)
        self._square = (left.T @ self._left) ** 2 @ self._square @ (self._right.T @ right) ** 2
        self._left = left
        self._right, self._right_back = aligned((2, *right.shape), np.float32)
        self._right[:] = right
        self._right_back[:] = right.T
        self._mean = left.T @ mean @ right

    def write_direction(self, gradient: Array, direction: Array) -> None:
        options = self._options
        if self._steps % (self._slowness * options.measure_every) == 0:
            for covariance, side in zip(self._covariances, (gradient, gradient.T), strict=True):
                covariance *= options.memory
                covariance += multiply(side, side.T)
        if self._steps % (self._slowness * options.refresh_every) == 4:
            self._refresh()
        self._steps += 1
        multiply(multiply(self._left.T, gradient, self._half_turned), self._right, self._turned)
        unbiased = (1 - options.memory**self._steps) ** 0.5 / (1 - options.momentum**self._steps)
        kernels.adam(self._turned, self._mean, self._square, options.momentum, options.memory, unbiased)
        multiply(multiply(self._left, self._turned, self._half_turned), self._right_back, direction)


def _laid_out_like(matrices: list[Array]) -> tuple[Array, list[Array]]:
    """One array for a single message, and its parts in the shapes of the matrices."""
    ends = np.cumsum([matrix.size for matrix in matrices])
    flat = aligned((ends[-1],), np.float32)
    return flat, [part.reshape(matrix.shape) for part, matrix in zip(np.split(flat, ends[:-1]), matrices, strict=True)]


def trained(
    matrices: list[Array],
    batches: Batches,
    steps: int,
    batch: int,
    rate: float,
    seed: Sequence[int],
    comm: Comm,
    pause: Pause,
) -> list[Array]:
    """After so many steps, with a learning rate that falls from `rate` to 0."""
    options = TrainingOptions()
    random = np.random.default_rng([*seed, comm.rank])
    work: list[Array] = []
    weights, network = _laid_out_like(matrices)
    gradient, gradients = _laid_out_like(matrices)
    change, changes = _laid_out_like(matrices)
    weights[:] = np.concatenate([matrix.ravel() for matrix in matrices])
    # Each matrix is updated by one rank; the largest are dealt out first.
    mine = np.argsort([-matrix.size for matrix in matrices], kind="stable")[comm.rank :: comm.size]
    optimisers = {index: _Soap(matrices[index].shape, options) for index in mine}
    usual = 0.0
    skipped = 0
    for taken in range(steps):
        if taken % options.pause_every == 0:
            skipped = max(skipped, int(pause(taken + skipped) * steps) - taken)
        step = taken + skipped
        if step >= steps:
            break
        with np.errstate(all="ignore"):
            _gradients(network, *batches(network, random, -(-batch // comm.size)), gradients, work)
        comm.Allreduce(MPI.IN_PLACE, gradient)
        change[:] = 0
        length = float(np.linalg.norm(gradient.astype(float)))
        if 0 < length < np.inf:
            usual = usual + 0.02 * (min(length, options.clip * usual) - usual) if usual else length
            # This also keeps single precision clear of the loss's own scale.
            gradient *= min(1 / usual, options.clip / length)
            for index, optimiser in optimisers.items():
                optimiser.write_direction(gradients[index], changes[index])
        comm.Allreduce(MPI.IN_PLACE, change)
        change *= rate * min((step + 1) / options.warm_up, 1 - step / steps)
        weights -= change
    return comm.bcast(network)
