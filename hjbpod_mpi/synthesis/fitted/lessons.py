"""What a fit learns from: states along optimal runs, each with a model of what any control would cost there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Array, Comm
from ...optimisation.directions import control_models
from ...optimisation.riccati import LocalLaw
from ...reduction.basis import Basis
from ...reduction.pod import compute_basis
from ...reduction.snapshots import Snapshots
from ...runtime.rows import blocks, owned_rows
from ...simulation.bundle import Bundle, costs_to_go
from ...simulation.plant import Plant
from .network import Batches

_MOST_MODES, _WEAKEST_MODE = 48, 1e-3
_UNSEEN_SHARE = 1e-4  # the weight of states in which the Riccati value is flat
_LAST_SHARE = 0.1  # of the steps: there the optimum already leans on the final cost, which is only a model
_MODEL_ENTRIES = 20_000_000
_PROBE = 0.01  # the step of the differences that give the network's slope at the centre


def pick_steps(plant: Plant, runs: Bundle, count: int, random: np.random.Generator) -> tuple[Array, Array, Array]:
    """For each run, `count` steps drawn where much is still at stake.

    Also gives the weights that turn a sum over them into one over all steps, and the costs to go from them.
    """
    to_go = costs_to_go(plant, runs)
    discounts = np.exp(-plant.problem.discount * plant.problem.times[:-1, None])
    stakes = np.sqrt(np.abs(to_go) / (np.abs(to_go).max(axis=0) + 1e-300)) + 0.02 * discounts
    stakes[len(stakes) - int(_LAST_SHARE * len(stakes)) :] = 0
    chances = stakes / stakes.sum(axis=0)
    draws = (np.arange(count)[:, None] + random.random((count, len(runs)))) / count
    steps = (np.cumsum(chances, axis=0)[None, :-1] < draws[:, None]).sum(axis=1)
    weights = np.take_along_axis(discounts / (count * chances + 1e-300), steps, axis=0)
    return steps, weights, np.take_along_axis(to_go, steps, axis=0) / discounts[steps, 0]


def fitting_basis(states: Array, form: Array, target: Array, comm: Comm, at_most: int = _MOST_MODES) -> Basis:
    """The POD of the rows in the inner product of the Riccati value, scaled for a network's input.

    Weak modes are magnified half of the way to the strongest, as far as logarithms go.
    """
    offsets, (values, axes) = states - target, np.linalg.eigh(form)
    floor = _UNSEEN_SHARE * np.sum((offsets @ form) * offsets) / (np.sum(offsets**2) or 1.0)
    roots = np.sqrt(values.clip(0) + (floor if floor > 0 else 1.0))
    into, back = comm.bcast(((axes * roots).T, axes / roots))
    columns = into @ offsets.T / np.sqrt(len(states))
    basis = compute_basis(
        Snapshots(columns[owned_rows(len(into), comm)], len(into)), comm, energy=1 - 1e-12, at_most=at_most
    )
    sizes = basis.singular_values[: basis.modes.shape[1]]
    sizes = sizes[sizes >= _WEAKEST_MODE * sizes[0]]
    scales, modes = np.sqrt(sizes * sizes[0]), basis.modes[:, : len(sizes)]
    projector = (modes / scales).T @ into
    return replace(
        basis, modes=back @ modes * scales, projector=projector, centre=target, coordinates=projector @ offsets.T
    )


@dataclass(frozen=True, eq=False)
class Lessons:
    """A row each. At `points + d`, the slope of the relative cost in the control `u` is
    `slopes + couplings @ d + curvatures @ (u - controls)`. `riccati` is the unclipped Riccati control at `points`."""

    points: Array
    riccati: Array
    controls: Array
    slopes: Array
    couplings: Array
    curvatures: Array

    def __getitem__(self, chosen: Array | slice) -> "Lessons":
        return Lessons(*(array[chosen] for array in vars(self).values()))


def joined_lessons(parts: Sequence[Lessons]) -> Lessons:
    return Lessons(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def lessons_from(
    plant: Plant, local: LocalLaw, basis: Basis, runs: Bundle, emphasis: Array, count: int, random: np.random.Generator
) -> list[Lessons]:
    """`count` from each of the finite, nearly optimal `runs`, whose costs count `emphasis` times."""
    size, inputs = runs.states.shape[2], runs.controls.shape[2]
    found = []
    for part in blocks(0, len(runs), 1 + _MODEL_ENTRIES // (len(runs.states) * inputs * (size + inputs))):
        some = runs[part]
        steps, weights, _ = pick_steps(plant, some, count, random)
        picked = steps.ravel(), np.tile(np.arange(len(some)), count)
        models = control_models(plant, some, local.value)[picked] * (weights * emphasis[part]).reshape(-1, 1, 1)
        states = some.states[picked]
        arrays = basis.project(states.T).T, local.offset - states @ local.gain.T, some.controls[picked]
        slopes = models[:, :, -1], models[:, :, :size] @ basis.modes, models[:, :, size:-1]
        lessons = Lessons(*(np.ascontiguousarray(array, dtype=np.float32) for array in (*arrays, *slopes)))
        found.append(lessons[np.isfinite(models).all(axis=(1, 2))])
    return found


def correction_scales(lessons: Lessons, lower: Array, upper: Array) -> Array:
    """The usual size of each input's correction."""
    wrong = np.clip(lessons.riccati, lower, upper).astype(np.float32) != lessons.controls
    squares = (wrong * (lessons.controls - lessons.riccati).astype(float) ** 2).sum(axis=0) / wrong.sum(axis=0).clip(1)
    return np.sqrt(squares) + 1e-3 * np.abs(lessons.controls).mean(axis=0)


def policy_batches(lessons: Lessons, gain: Array, scales: Array, lower: Array, upper: Array, nudge: float) -> Batches:
    """The loss is the relative cost that the law's clipped control adds, at states nudged off the lessons.

    `gain` is the Riccati law's in the lessons' coordinates. The law's correction is the network less its value
    and slope at the centre, times `scales`; a few more rows of each batch measure those two.
    """
    modes = lessons.points.shape[1]
    gain, scales, lower, upper = (array.astype(np.float32) for array in (gain, scales, lower, upper))
    probes = _PROBE * np.vstack([np.eye(modes), -np.eye(modes), np.zeros(modes)]).astype(np.float32)
    spread = np.sqrt(np.mean(lessons.points**2, axis=0))
    spread *= np.float32(nudge) / np.linalg.norm(spread)

    def batch(random: np.random.Generator, count: int) -> tuple[Array, Callable[[Array], Array]]:
        some = lessons[random.integers(len(lessons.points), size=count)]
        sizes = np.sqrt(np.einsum("ij,ij->i", some.points, some.points))[:, None]
        moves = random.standard_normal((count, modes), np.float32) * spread * sizes
        points = some.points + moves
        weights = np.hstack([-points, points, np.full((count, 1), -2 * _PROBE, np.float32)]) / (2 * _PROBE)

        def slope_of(outputs: Array) -> Array:
            wanted = some.riccati - moves @ gain.T + scales * (outputs[:count] + weights @ outputs[count:])
            applied = np.clip(wanted, lower, upper)
            slopes = some.slopes + np.einsum("kij,kj->ki", some.couplings, moves)
            slopes += np.einsum("kij,kj->ki", some.curvatures, applied - some.controls)
            # Beyond a bound nothing is lost if the bound is right, and otherwise the law is drawn back.
            beyond = wanted - applied
            slopes = np.where(slopes * beyond < 0, 0, slopes + np.einsum("kii->ki", some.curvatures) * beyond) * scales
            return np.vstack([slopes, weights.T @ slopes])

        return np.vstack([points, probes]), slope_of

    return batch
