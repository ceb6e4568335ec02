"""The growing modes of a model at its target, and which of them the inputs cannot reach."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from .._types import Array, Matrix
from ..problem.expansion import linearised_rate
from ..problem.factors import factors_to_solve_with
from ..problem.problem import Problem
from ..runtime.collective import on_root
from ..simulation.plant import Plant

_SLOWEST_GROWTH = 1e-3  # over the horizon
_NEARLY_A_MODE = 0.05  # residual of an eigenpair, relative to its growth rate
_INVERSE_ITERATIONS = 12  # that refine one eigenvalue
_POWER_STEPS = 8  # of the power method
_PERTURBATION = 1e-6  # the relative increment of a finite difference
_MOST_REFINED = 24  # growing modes
_SAME_RATE = 1e-7  # the relative distance within which two eigenvalues are one
_CANCELLED = 1e-8  # share of the sum of its terms below which an input's effect on a mode is zero
_ROUNDED = 1e-13  # the same, as a share of the input's largest entry


class Modes(NamedTuple):
    """Eigenvalues, and orthonormal real columns that span their vectors."""

    rates: Array
    space: Array


def least_growth(problem: Problem) -> float:
    """Rates below this do not count as growth: conserved quantities and undamped waves are stable enough."""
    return _SLOWEST_GROWTH / problem.times[-1]


def ordered_schur(problem: Problem, matrix: Array, threshold: float) -> tuple[Array, Array, int]:
    """Its real Schur form and vectors, with the modes that grow faster than `threshold` first, and their number."""

    def grows(real: float, imaginary: float) -> bool:
        return bool(problem.growth_rates(complex(real, imaginary)).real > threshold)

    return scipy.linalg.schur(matrix, sort=grows)


def growing_modes(problem: Problem) -> Modes:
    """Of a model that can be held densely."""
    scales = problem.scales
    with np.errstate(all="ignore"):
        jacobian = np.nan_to_num(linearised_rate(problem)[:, : len(scales)], posinf=0, neginf=0)
    triangle, vectors, count = ordered_schur(problem, jacobian * scales / scales[:, None], least_growth(problem))
    return Modes(np.linalg.eigvals(triangle[:count, :count]), np.linalg.qr(scales[:, None] * vectors[:, :count])[0])


def _pencil(problem: Problem) -> tuple[Matrix, Matrix]:
    """The Jacobian at the target and the mass matrix, in comparable units."""
    model = problem.model
    into = sparse.diags_array(1 / problem.scales)
    back = sparse.diags_array(problem.scales)
    jacobian = into @ sparse.csr_array(model.jacobians(problem.target, problem.rest_control)[0]) @ back
    return jacobian, sparse.eye_array(model.size) if model.mass is None else into @ sparse.csr_array(model.mass) @ back


def _nearest_mode(
    pencil: Callable[[], tuple[Matrix, Matrix]], rate: complex, vector: Array
) -> tuple[complex, Array] | None:
    """The eigenpair near a guess, by inverse iteration unless the guess is one already."""
    jacobian, mass = pencil()
    factors = None
    for _ in range(_INVERSE_ITERATIONS):
        weighted, moved = mass @ vector, jacobian @ vector
        if factors is not None:
            rate = np.vdot(weighted, moved) / np.vdot(weighted, weighted)
        if np.linalg.norm(moved - rate * weighted) <= _NEARLY_A_MODE * abs(rate.real) * np.linalg.norm(weighted):
            return rate, vector
        try:
            factors = factors or factors_to_solve_with(jacobian - complex(rate) * mass, "confirming an unstable mode")
        except RuntimeError:  # an exactly singular shift
            return None
        vector = factors.solve(weighted.astype(complex))
        vector /= vector[np.abs(vector).argmax()]
    return None


def _grows_in_the_plant(plant: Plant, rate: complex, vector: Array) -> bool:
    """By a few of the plant's own steps, whose factors are at hand. `vector` is in comparable units."""
    problem = plant.problem
    step = plant.problem.typical_step
    size = _PERTURBATION * (np.abs((problem.initial_state - problem.target) / problem.scales).max() or 1.0)
    rest = plant.stepper.advance(problem.target, problem.rest_control, step)[0]

    def stepped(part: Array) -> Array:
        perturbed = problem.target + size * problem.scales * part
        return (plant.stepper.advance(perturbed, problem.rest_control, step)[0] - rest) / (size * problem.scales)

    for _ in range(_POWER_STEPS):
        vector = vector / np.abs(vector).max()
        moved = stepped(vector.real) + 1j * stepped(vector.imag) if rate.imag else stepped(vector.real)
        factor = np.vdot(vector, moved) / np.vdot(vector, vector)
        if np.linalg.norm(moved - factor * vector) <= _NEARLY_A_MODE * rate.real * step * np.linalg.norm(vector):
            return bool(abs(np.log(abs(factor)) / step - rate.real) <= rate.real / 2)
        vector = moved
    return False


def _lifted(modes: Array, vector: Array) -> Array:
    """Part by part, since NumPy would make a complex copy of the modes."""
    return modes @ vector.real + 1j * (modes @ vector.imag) if np.iscomplexobj(vector) else modes @ vector


def confirmed_modes(plant: Plant, rates: Array, modes: Array, vectors: Array) -> Modes:
    """Of the growing modes that a reduced model shows, those that the large model has too.

    `vectors` are in the coordinates of `modes`. It is collective if the plant's runs are.
    """
    problem = plant.problem
    model = problem.model
    threshold = least_growth(problem)
    scales = problem.scales
    pencil = cache(partial(_pencil, problem))  # large, and seldom needed
    found: list[complex] = []
    space = np.empty((model.size, 0))
    for index in np.flatnonzero((rates.real > threshold) & (rates.imag >= 0))[:_MOST_REFINED]:
        guess: tuple[complex, Array] = rates[index], _lifted(modes, vectors[:, index]) / scales
        refined = partial(_nearest_mode, pencil, *guess)
        mode: tuple[complex, Array] | None = guess
        if not plant.is_large or not _grows_in_the_plant(plant, *guess):
            mode = refined() if plant.runs_alone else on_root(plant.comm, refined)  # its factors are whole
        if mode is None or mode[0].real <= threshold:
            continue
        rate, vector = mode
        oscillates = abs(rate.imag) > _NEARLY_A_MODE * rate.real
        columns = np.column_stack([vector.real, vector.imag][: 1 + oscillates]) / np.linalg.norm(vector)
        wider = scipy.linalg.orth(np.hstack([space, columns]), rcond=_NEARLY_A_MODE**2)
        if wider.shape[1] > space.shape[1]:
            found = [*found, *[rate, np.conj(rate)][: wider.shape[1] - space.shape[1]]]
            space = wider
    return Modes(np.array(found), np.linalg.qr(scales[:, None] * space)[0])


def unreachable_modes(problem: Problem, threshold: float) -> Modes:
    """Of a small model: the modes that grow faster than `threshold` and that no input moves, by Hautus's test.

    The space is that of their left vectors, which measure them.
    """
    with np.errstate(all="ignore"):
        rate = linearised_rate(problem)
    return _untouched_modes(problem, rate[:, : len(rate)], rate[:, len(rate) : -1], threshold)


def unseen_modes(problem: Problem, sensors: Array) -> Modes:
    """Of a small model: the growing modes that no row of `sensors` measures."""
    with np.errstate(all="ignore"):
        rate = linearised_rate(problem)
    return _untouched_modes(problem, rate[:, : len(rate)].T, sensors.T, least_growth(problem))


def _untouched_modes(problem: Problem, jacobian: Array, inputs: Array, threshold: float) -> Modes:
    size = len(jacobian)
    if not np.isfinite(jacobian.sum() + inputs.sum()):
        return Modes(np.empty(0), np.empty((size, 0)))
    triangle, vectors, count = ordered_schur(problem, jacobian.T, threshold)
    block = triangle[:count, :count]
    rates: list[complex] = []
    seen: list[complex] = []
    lefts = [np.empty((size, 0))]
    alike = _SAME_RATE * max(np.abs(block).max(initial=0), abs(threshold))
    for value in np.linalg.eigvals(block):
        if any(abs(value - other) <= alike for other in seen):
            continue
        seen.append(value)
        _, sizes, right = np.linalg.svd(block - value * np.eye(count))
        left = vectors[:, :count] @ right[sizes <= max(alike, sizes[-1])].conj().T
        # What rounding leaves of a sum that cancels, or of an entry that is zero.
        noise = _CANCELLED * np.abs(left).max(axis=1) @ np.abs(inputs) + _ROUNDED * np.abs(inputs).max(axis=0)
        combinations, strengths, _ = np.linalg.svd(left.T @ inputs / np.where(noise > 0, noise, 1))
        missed = left @ combinations[:, int(np.sum(strengths > 1)) :].conj()
        rates += [value] * missed.shape[1]
        lefts += [missed.real, missed.imag]
    space = scipy.linalg.orth(np.hstack(lefts), rcond=1e-6) if rates else lefts[0]
    return Modes(problem.growth_rates(rates), space)


def describe_unreachable(rates: Sequence[complex]) -> str:
    modes = "An unstable mode" if len(rates) == 1 else f"{len(rates)} unstable modes"
    return (
        f"{modes} (growth rate {np.real(rates).max():.3g}) cannot be reached by the inputs, so no controller can "
        "stabilise the target: whatever excites it diverges. Add or move an actuator."
    )
